"""Builds `kernels/driver.cc` under a sanitizer, and sends it calls."""

import contextlib
import os
import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from jaxmono.kernels.cpu import build, library


class Driver:
    def __init__(self, process):
        self._process = process

    def batch(self, streams, threads, name, operands, *results):
        """Operands are [streams or 1, items]. Each result is one stream's length and a dtype."""
        likes = [(a.dtype, *a.shape) for a in operands]
        likes += [(np.dtype(kind), streams, length) for length, kind in results]
        words = [name, streams, threads, len(operands)]
        words += [word for dtype, *shape in likes for word in (dtype.kind, dtype.itemsize, *shape)]
        line = " ".join(map(str, words)).encode() + b"\n"
        self._process.stdin.write(line + b"".join(array.tobytes() for array in operands))
        self._process.stdin.flush()
        if fault := self._process.stdout.readline().strip():
            raise ValueError(fault.decode())
        answers = [np.empty(shape, dtype) for dtype, *shape in likes[len(operands) :]]
        for answer in answers:
            size = self._process.stdout.readinto(answer.reshape(-1).view(np.uint8))
            assert size == answer.nbytes, "A sanitizer stopped the kernel."
        return answers

    def __call__(self, name, operands, *results):
        """One stream. Plain floats take the first operand's dtype.

        It is run twice, so that the second run finds whatever the first one left behind.
        """
        kinds = {float: operands[0].dtype, int: np.int32}
        arrays = [np.asarray(one, kinds.get(type(one))).reshape(1, -1) for one in operands]
        return [answer[1] for answer in self.batch(2, 1, name, arrays, *results)]


@contextlib.contextmanager
def built(variant, sanitizers, folder):
    if build.compiler() is None or not library.is_ready():
        pytest.skip(library.description())
    if not library.choice().library.jaxmono_supports(variant.vector_bytes):
        # The compiler then makes each wide vector of narrow ones.
        variant = variant._replace(flags=())
    flags = ["-O0", "-pthread", "-fno-sanitize-recover=all", *sanitizers, *build.WARNINGS_AS_ERRORS]
    command = [folder / "driver"]
    build.compile_source(Path(__file__).parent / "kernels" / "driver.cc", *command, variant, flags)
    # Older sanitizers cannot start under the address randomisation of newer Linux kernels.
    steady = ["setarch", platform.machine(), "--addr-no-randomize"]
    if (
        shutil.which("setarch")
        and not subprocess.run([*steady, "true"], capture_output=True).returncode
    ):
        command = steady + command
    # Leak detection needs `ptrace`, which containers often forbid.
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, **pipes) as process:
        yield Driver(process)
    assert process.returncode == 0
