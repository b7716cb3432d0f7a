"""Starting Warp without a word of output, and finding the devices that it is to serve."""

import contextlib
import functools
import importlib.util
import os
import sys
import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Any

import jax

from jaxmono.kernels.runtime.host import host_device


def is_installed() -> bool:
    return importlib.util.find_spec("warp") is not None


def devices(platform: str) -> list[Any]:
    """This process's GPUs if the platform is CUDA and it has any, and otherwise the CPU."""
    with contextlib.suppress(RuntimeError):
        if platform == "cuda":
            return jax.local_devices(backend="cuda")
    return [host_device()]


def quietly() -> Any:
    """A context in which Warp does not report its progress. Its setting is the user's elsewhere."""
    import warp as wp

    return wp.ScopedLogLevel(wp.LOG_WARNING)


@contextlib.contextmanager
def _errors_into(file: IO[bytes]) -> Iterator[None]:
    """Warp's C++ writes straight to the process's standard error."""
    sys.stderr.flush()
    saved = os.dup(2)
    os.dup2(file.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def _start() -> None:
    import warp as wp

    try:
        wp.init()
        writable = os.access(wp.config.kernel_cache_dir or "", os.W_OK)
    except OSError:
        writable = False
    if not writable:
        # Warp cannot compile without a cache, so this process gets one of its own.
        folder = tempfile.TemporaryDirectory(prefix="jaxmono-warp-")
        weakref.finalize(wp, folder.cleanup)
        wp.config.kernel_cache_dir = folder.name
        wp.init()


@functools.cache
def _started() -> tuple[str | None, str]:
    """Why Warp could not start, if it could not, and what it would have printed."""
    with tempfile.TemporaryFile() as output:
        try:
            with _errors_into(output), quietly():
                _start()
        except Exception as error:  # A broken install can fail in any way.
            return f"Warp did not start ({error!r:.200})", ""
        output.seek(0)
        return None, " ".join(output.read().decode(errors="replace").split())


def obstacle(on_gpu: bool) -> str | None:
    """Start Warp, and say why it cannot run on a GPU, or else on the CPU, if it cannot."""
    if not is_installed():
        return "Warp is not installed"
    failure, printed = _started()
    if failure or not on_gpu:
        return failure
    import warp as wp

    # With a driver older than its wheel's CUDA, Warp starts and then fails with an IndexError.
    if wp.is_cuda_available():
        return None
    needed, found = wp.get_cuda_toolkit_version(), wp.get_cuda_driver_version()
    if needed and (not found or found[0] < needed[0]):
        has = f"this one is for CUDA {found[0]}.{found[1]}" if found else "none was found"
        return f"Warp needs a driver for CUDA {needed[0]}, and {has}"
    return f"Warp can use no GPU ({printed or 'it gives no reason'})"
