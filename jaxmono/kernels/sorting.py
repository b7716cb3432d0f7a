"""Sorting numbers that are not negative."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.numerics import integer_like
from jaxmono.kernels.dispatch import Operation, Target


def _schedule(x: Array, target: Target) -> Array:
    if target == "derivative":
        return jnp.sort(x)
    # Such floats are in the order of their bits, which XLA sorts several times faster.
    bits = lax.bitcast_convert_type(x, integer_like(x.dtype))
    return lax.bitcast_convert_type(lax.sort(bits, is_stable=False), x.dtype)


def _scratch(x: Array) -> int:
    """The kernel keeps each key, and two items of 8 bytes for it."""
    return x.size * (16 + x.dtype.itemsize)


# From [n] to [n]. No value may have its sign bit set, as -0.0 has.
sort_positive = Operation("sort", _schedule, lambda x: x, tuned=True, scratch=_scratch)
