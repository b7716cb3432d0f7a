"""NVRTC, the compiler of CUDA C++ that JAX's CUDA extras install."""

import ctypes
import functools
import importlib.util
from pathlib import Path

_OPTIONS = (
    "--std=c++17",
    "--device-as-default-execution-space",
    # A card would fuse products with sums where a CPU does not, so only `fma` may do that.
    "--fmad=false",
    f"--include-path={Path(__file__).parent}",
)


@functools.cache
def library(major: int) -> ctypes.CDLL:
    """NVRTC 12 or 13: from NVIDIA's wheel, or else the system's own, as for `jax[cuda13-local]`."""
    wheels = getattr(importlib.util.find_spec("nvidia"), "submodule_search_locations", None) or ()
    name = f"libnvrtc.so.{major}"
    for path in (path for root in wheels for path in Path(root).glob(f"*/lib/{name}")):
        # NVRTC opens this library by its bare name, which finds it only if it is loaded already.
        for builtins in path.parent.glob(f"libnvrtc-builtins.so.{major}.*"):
            ctypes.CDLL(str(builtins))
        return ctypes.CDLL(str(path))
    return ctypes.CDLL(name)


def major_of_jax() -> int:
    """The release of CUDA that JAX's plugin is for, and so the driver too."""
    return 13 if importlib.util.find_spec("jax_cuda13_plugin") else 12


def version(major: int) -> str:
    parts = ctypes.c_int(), ctypes.c_int()
    library(major).nvrtcVersion(*map(ctypes.byref, parts))
    return ".".join(str(part.value) for part in parts)


@functools.cache
def cubin(text: str, capability: str, major: int) -> bytes:
    """Machine code for a compute capability such as "9.0". A driver may refuse a newer PTX."""
    nvrtc, program, size = library(major), ctypes.c_void_p(), ctypes.c_size_t()
    options = [*_OPTIONS, f"--gpu-architecture=sm_{capability.replace('.', '')}"]
    listed = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), text.encode(), b"call.cu", 0, None, None)
    try:
        failed = nvrtc.nvrtcCompileProgram(program, len(options), listed)
        wanted = "nvrtcGetProgramLog" if failed else "nvrtcGetCUBIN"
        nvrtc[f"{wanted}Size"](program, ctypes.byref(size))
        nvrtc[wanted](program, found := ctypes.create_string_buffer(size.value))
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    if failed:
        raise RuntimeError(
            f"NVRTC {version(major)} cannot compile for compute capability {capability}:"
            f" {found.value.decode(errors='replace').strip()}"
        )
    return found.raw
