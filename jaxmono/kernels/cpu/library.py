"""Find the compiled kernels that suit this processor, and hand them to XLA."""

import contextvars
import ctypes
import functools
import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from jaxmono.kernels import custom_calls, switch
from jaxmono.kernels.cpu import build

TARGET = "jaxmono"
_REMEDY = "For the fast path, install a C++17 compiler (GCC or Clang) and reinstall jaxmono"

# Whether the program that is being lowered lets a kernel's results take its operands' memory.
writes_in_place = contextvars.ContextVar("writes_in_place", default=True)


class Choice(NamedTuple):
    library: ctypes.CDLL | None
    reason: str  # the variant's name, or why there is none
    wanted: bool = True


def _release(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:3]]


def fault_of_build() -> str | None:
    """Why the libraries that were built must not be loaded, if they must not."""
    if not (build.BUILT / build.STAMP).exists():
        return "the kernels were not built"
    stamp = json.loads((build.BUILT / build.STAMP).read_text())
    if stamp["sources"] != build.source_digest():
        return "the kernels were built from other sources"
    if _release(stamp["jaxlib"]) > _release(jaxlib.__version__):
        return f"the kernels were built for jaxlib {stamp['jaxlib']} or later"
    return None


def _load(cap: str) -> Choice:
    if fault := fault_of_build():
        return Choice(None, fault)
    portable = ctypes.CDLL(str(build.BUILT / build.PORTABLE.file))
    names = [variant.name for variant in build.VARIANTS]
    for variant in build.VARIANTS[names.index(cap) if cap in names else 0 : -1]:
        path = build.BUILT / variant.file
        if portable.jaxmono_supports(variant.vector_bytes) and path.exists():
            return Choice(ctypes.CDLL(str(path)), variant.name)
    return Choice(portable, build.PORTABLE.name)


@functools.cache
def choice() -> Choice:
    setting = switch.setting()
    if setting in switch.OFF:
        return Choice(None, f"JAXMONO_KERNELS={setting}", wanted=False)
    try:
        return _load(setting)
    except OSError as error:
        return Choice(None, f"the kernels did not load: {error}")


def description() -> str:
    """What a CPU runs, in a few words."""
    library, reason, _ = choice()
    return f"compiled kernels, {reason}" if library else f"plain JAX: {reason}"


@functools.cache
def is_ready() -> bool:
    """Whether CPU programs can call `TARGET`. If not, and the user did not ask for that, warn."""
    library, reason, wanted = choice()
    if library is not None:
        try:
            # A handler that XLA rejects before its CPU client exists stops that from starting.
            jax.devices("cpu")
            jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.jaxmono_run))
            jax.ffi.register_ffi_target_as_batch_partitionable(TARGET)
        except (AttributeError, RuntimeError, TypeError) as error:
            reason = f"jaxlib refused the kernels: {error}"
        else:
            return True
    if wanted:
        switch.warn_of_fallback(reason, _REMEDY)
    return False


def lower(context: Any, values: Sequence[Any], call: Any) -> Any:
    """Lower an operation to a call of its C++ kernel."""

    def target(markers: int) -> tuple[str, dict[str, Any]]:
        return TARGET, {"kernel": call.operation.kernel, "markers": np.int64(markers)}

    aliases = {
        operand: result
        for operand, result in call.operation.in_place
        if writes_in_place.get()
        and context.avals_in[operand].shape == context.avals_out[result].shape
    }
    return custom_calls.lower(context, values, call, target, aliases)
