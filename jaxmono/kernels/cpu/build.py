"""Compile the C++ kernels. Installing runs this file by its path, so it imports no jaxmono."""

import hashlib
import json
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

SOURCES = Path(__file__).parent
BUILT = SOURCES / "built"
STAMP = "stamp.json"
# The handler that launches the CUDA kernels, which are themselves compiled when they are needed.
LAUNCHER, LAUNCHER_SOURCE = "liblaunch.so", SOURCES.parent / "cuda" / "launch.cc"
WARNINGS_AS_ERRORS = ("-Wall", "-Wextra", "-Wshadow", "-Werror")

# Neither math flag changes a result. The ABI of vectors is moot, since none crosses a library.
_FLAGS = ("-std=c++17", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi")
_AVX2 = ("-mavx2", "-mfma", "-mbmi", "-mbmi2", "-mpopcnt")
_AVX512 = (*_AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw")


class Variant(NamedTuple):
    """One build. Each is a library of its own, so that no wide instruction leaks into another."""

    name: str
    vector_bytes: int
    flags: tuple[str, ...]

    @property
    def file(self) -> str:
        return f"lib{self.name}.so"


PORTABLE = Variant("portable", 16, ())
VARIANTS = (Variant("avx512", 64, _AVX512), Variant("avx2", 32, _AVX2), PORTABLE)


class BuildError(RuntimeError):
    """There is no compiler, or it failed."""


def source_digest() -> str:
    paths = sorted(path for path in SOURCES.iterdir() if path.suffix in (".h", ".cc"))
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in [*paths, LAUNCHER_SOURCE])
    ).hexdigest()


def platform_of_wheel() -> tuple[str, list[str]]:
    """The tag of a wheel that is built here, and the compiler's flags that make it true.

    On macOS, Python's own platform may name two architectures, or a minor version, which pip takes
    for none from macOS 11 on. The kernels are built for one architecture, and any macOS from 11.
    """
    if platform.system() != "Darwin":
        return sysconfig.get_platform().replace("-", "_").replace(".", "_"), []
    machine = platform.machine()
    return f"macosx_11_0_{machine}", ["-arch", machine, "-mmacosx-version-min=11.0"]


def compiler() -> list[str] | None:
    if chosen := os.environ.get("CXX"):
        return shlex.split(chosen)
    return next(([path] for path in map(shutil.which, ("c++", "g++", "clang++")) if path), None)


def compile_source(source: Path, target: Path, variant: Variant, flags: Sequence[str]) -> None:
    command = compiler()
    if command is None:
        raise BuildError("no C++ compiler was found")
    command += [*_FLAGS, *variant.flags, f"-DJAXMONO_VECTOR_BYTES={variant.vector_bytes}", *flags]
    # Before version 2.34, glibc keeps `dlopen` in a library of its own.
    command += [f"-I{SOURCES}", str(source), "-o", str(target), "-ldl"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildError(f"{command[0]} did not run: {error}") from error
    if done.returncode:
        raise BuildError(f"{shlex.join(command)} failed.\n{done.stderr}")


def build(folder: Path, strict: bool = False) -> list[BuildError]:
    """Write each library that compiles to a folder. With `strict`, a warning is a failure."""
    jaxlib = metadata.distribution("jaxlib")
    flags = ["-O3", "-shared", "-fPIC", "-pthread", "-fvisibility=hidden"]
    flags += ["-isystem", str(jaxlib.locate_file("jaxlib/include"))]
    flags += platform_of_wheel()[1]
    flags += WARNINGS_AS_ERRORS if strict else ()

    def attempt(source: Path, file: str, variant: Variant) -> BuildError | None:
        try:
            compile_source(source, folder / file, variant, flags)
        except BuildError as error:
            return error
        return None

    variants = VARIANTS if platform.machine().lower() in ("x86_64", "amd64") else (PORTABLE,)
    jobs = [(SOURCES / "dispatch.cc", variant.file, variant) for variant in variants]
    jobs.append((LAUNCHER_SOURCE, LAUNCHER, PORTABLE))
    with ThreadPoolExecutor(len(jobs)) as pool:
        errors = [error for error in pool.map(lambda job: attempt(*job), jobs) if error]
    if (folder / PORTABLE.file).exists():
        stamp = {"jaxlib": jaxlib.version, "sources": source_digest()}
        (folder / STAMP).write_text(json.dumps(stamp))
    return errors
