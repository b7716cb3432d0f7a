"""Numbers as the kernels need them, in either precision."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import warp as wp

from jaxmono.core.numerics import magnification

INFINITY, NAN = math.inf, math.nan
Ints: Any = wp.array2d(dtype=int)


class Precision(NamedTuple):
    """The types and constants of one precision. A kernel's own literals are only float32."""

    real: Any
    four: Any  # so many numbers, which a thread reads at once
    Reals: Any
    Fours: Any
    tiny: Any
    whole: Any  # the magnified position of 1


@functools.cache
def precision(dtype: np.dtype) -> Precision:
    real = wp.dtype_from_numpy(dtype)
    four = wp.types.vector(4, real)
    arrays = wp.array2d(dtype=real), wp.array2d(dtype=four)
    return Precision(real, four, *arrays, real(np.finfo(dtype).tiny), real(magnification(dtype)))


def _fused(real: Any, name: str) -> Any:
    @wp.func_native(
        f"\n#ifdef __CUDA_ARCH__\nreturn {name}(a, b, c);\n"
        f"#else\nreturn __builtin_{name}(a, b, c);\n#endif\n"
    )
    def fused(a: real, b: real, c: real) -> real: ...

    return fused


# These give a * b + c with one rounding, on a CPU as on a card.
FMA = {wp.float32: _fused(wp.float32, "fmaf"), wp.float64: _fused(wp.float64, "fma")}
