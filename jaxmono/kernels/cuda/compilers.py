"""From a kernel's source to code that XLA can launch: on a card, or in the emulator on a CPU."""

import contextlib
import ctypes
import functools
import hashlib
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmono.kernels.cpu import build, library
from jaxmono.kernels.cuda import nvrtc
from jaxmono.runtime.host import host_device

TARGET = "jaxmono_cuda"
SOURCES = Path(__file__).parent
_MODELLED_CAPABILITY = "9.0"  # an H100's, for a program that is lowered with no card
_EMULATOR_FLAGS = ("-O1", "-shared", "-fPIC", "-ffp-contract=off", "-fno-strict-aliasing")
# The emulator's entry for one kernel, as `launch.cc` calls it.
_ENTRY = """
extern "C" void emulated_{0}(unsigned blocks, unsigned threads, const void* call) {{
  emulator::launch([](const void* own) {{ {0}(*(const Call*)own); }}, blocks, threads, call);
}}"""


def devices(platform: str) -> list[Any]:
    """This process's GPUs if the platform is CUDA and it has any, and otherwise the CPU."""
    with contextlib.suppress(RuntimeError):
        if platform == "cuda":
            return jax.local_devices(backend="cuda")
    return [host_device()]


@functools.cache
def _sources_digest() -> bytes:
    paths = sorted([*SOURCES.glob("*.cu"), *SOURCES.glob("*.h"), build.SOURCES / "bounded.h"])
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def digest(text: str) -> str:
    """A name for the kernels that a text includes, which is the same in every process."""
    return hashlib.sha256(_sources_digest() + text.encode()).hexdigest()[:24]


@functools.cache
def handler() -> ctypes.CDLL:
    """The library that `launch.cc` was built into. It raises an OSError if there is none."""
    if fault := library.fault_of_build():
        raise OSError(fault)
    return ctypes.CDLL(str(build.BUILT / build.LAUNCHER))


@functools.cache
def _register(platform: str) -> None:
    if platform == "cpu":
        # A handler that XLA rejects before its CPU client exists stops that from starting.
        jax.devices("cpu")
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler().jaxmono_emulate))
    else:
        stages = "initialize", "execute"
        bundle = {stage: jax.ffi.pycapsule(handler()[f"jaxmono_{stage}"]) for stage in stages}
        jax.ffi.register_ffi_target(TARGET, bundle, platform="CUDA")
    jax.ffi.register_ffi_target_as_batch_partitionable(TARGET)


def obstacle(platform: str) -> str | None:
    """Why no kernel can be compiled or launched on a platform, if none can."""
    try:
        handler()
    except OSError as error:
        return f"the launcher of the CUDA kernels did not load ({error})"
    if platform == "cpu":
        return None if build.compiler() else "the emulator of CUDA needs a C++ compiler"
    try:
        nvrtc.library(nvrtc.major_of_jax())
    except OSError:
        return f"NVRTC was not found, which jax[cuda{nvrtc.major_of_jax()}] installs"
    return None


@functools.cache
def emulated(text: str, kernel_names: frozenset[str]) -> dict[str, Any]:
    """For each kernel, a C function that runs it on a CPU."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "call.cc"), Path(folder, f"{digest(text)}.so")
        source.write_text(text + "".join(map(_ENTRY.format, kernel_names)))
        build.compile_source(source, target, build.PORTABLE, [*_EMULATOR_FLAGS, f"-I{SOURCES}"])
        compiled = ctypes.CDLL(str(target))
    return {name: compiled[f"emulated_{name}"] for name in kernel_names}


def code_for(platform: str, text: str, kernel_names: frozenset[str]) -> dict[str, Any]:
    """Compile a call's kernels, and return the attributes by which its handler finds them."""
    _register(platform)
    if platform == "cpu":
        for name, function in emulated(text, kernel_names).items():
            handler().jaxmono_stand_in(digest(text).encode(), name.encode(), function)
        return {}
    cards = [device for device in devices(platform) if device.platform != "cpu"]
    capabilities = sorted({card.compute_capability for card in cards} or {_MODELLED_CAPABILITY})
    cubins = [nvrtc.cubin(text, capability, nvrtc.major_of_jax()) for capability in capabilities]
    return {"cubins": b"".join(cubins), "lengths": np.array([*map(len, cubins)])}
