"""Sorting numbers, more quickly than XLA does."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core.numerics import integer_like
from jaxmono.kernels.dispatch import Operation, Target
from jaxmono.kernels.plain.groups import group_sums
from jaxmono.kernels.plain.search import count_below


def _plain(x: Array, target: Target) -> Array:
    if target == "derivative":
        return jnp.sort(x)
    # Such floats are in the order of their bits, which XLA sorts several times faster.
    bits = lax.bitcast_convert_type(x, integer_like(x.dtype))
    return lax.bitcast_convert_type(lax.sort(bits, is_stable=False), x.dtype)


def _scratch(x: Array) -> int:
    """The kernel keeps each key, and two items of 8 bytes for it."""
    return x.size * (16 + x.dtype.itemsize)


# From [n] to [n]. No value may have its sign bit set, as -0.0 has.
sort_positive = Operation("sort", _plain, lambda x: x, tuned=True, scratch=_scratch)


def with_shares(ordered: Array, x: Array, shares: Array) -> tuple[Array, Array]:
    """Points [n] in order, and their shares in that order. The first of a tie has all of its."""
    # Sorting pairs is slow, so each share is sent to its point's place.
    return ordered, group_sums(shares, count_below(ordered, x), x.size)


def _weighted_plain(x: Array, shares: Array) -> tuple[Array, Array]:
    return with_shares(sort_positive(x), x, shares)


# `with_shares` for points that `sort_positive` can take.
sort_weighted = Operation(
    "sort_weighted", _weighted_plain, lambda *pair: pair, scratch=lambda x, _: 2 * _scratch(x)
)


def sort_signed(x: Array) -> Array:
    """Finite numbers [n] of either sign, in order. Two such sorts take less time than XLA's one."""
    above, below = (sort_positive(jnp.where(side > 0, side, 0)) for side in (x, -x))
    return above - below[::-1]


def in_order(x: Array, is_positive: bool) -> Array:
    """Finite points [n] in order. It is quicker to know that all lie above 0."""
    return sort_positive(x) if is_positive else sort_signed(x)


def in_order_with(x: Array, shares: Array, is_positive: bool) -> tuple[Array, Array]:
    """Finite points [n] in order, and their shares. The first of a tie has the whole tie's."""
    if is_positive:
        return sort_weighted(jnp.where(x == 0, 0, x), shares)  # It cannot take -0.0.
    return with_shares(sort_signed(x), x, shares)


def _flipped(bits: np.ndarray) -> np.ndarray:
    """Turn the bits of float32 numbers into integers that are in the same order, or back again."""
    return bits ^ (bits >> 31 & 0x7FFFFFFF)


def sorted_together(x: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy's numbers [..., n] in order, and their labels in that same order. None may be NaN."""
    labels = np.broadcast_to(labels, x.shape)
    if x.dtype != np.float32 or labels.itemsize != 4:
        order = x.argsort(axis=-1)
        return np.take_along_axis(x, order, -1), np.take_along_axis(labels, order, -1)
    # NumPy sorts integers several times faster than it finds an order, so each pair becomes one.
    pairs = np.left_shift(_flipped(x.view(np.int32)), 32, dtype=np.int64)
    pairs |= labels.view(np.uint32)
    pairs.sort(axis=-1)
    labels = pairs.astype(np.uint32).view(labels.dtype)
    pairs >>= 32
    return _flipped(pairs.astype(np.int32)).view(x.dtype), labels
