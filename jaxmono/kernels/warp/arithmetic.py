"""Numbers as the kernels need them, in either precision."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import warp as wp

from jaxmono.core.numerics import magnification
from jaxmono.kernels.warp.intrinsics import fma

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


@wp.func
def fused(a: Any, b: Any, c: Any) -> Any:
    """a * b + c for fours, with one rounding."""
    return wp.vector(
        fma(a[0], b[0], c[0]), fma(a[1], b[1], c[1]), fma(a[2], b[2], c[2]), fma(a[3], b[3], c[3])
    )


@wp.func
def sum_of(four: Any) -> Any:
    return (four[0] + four[1]) + (four[2] + four[3])
