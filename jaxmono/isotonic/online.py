"""The online Grenander scores of a whole stream, by whichever schedule suits the platform."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.numerics import magnification, sort_positive
from jaxmono.core.schedule import by_platform
from jaxmono.isotonic import bounded
from jaxmono.isotonic.bounded import Bounds, Scaling
from jaxmono.isotonic.buckets import bucket_shape
from jaxmono.isotonic.sweep import sweep
from jaxmono.isotonic.tree import tree_depth, tree_slopes

# Up to this length the sweep's worst case costs about what the tree does, so the tree is
# not compiled.
SHORT_STREAM = 2**14
# Steps of work that the sweep may average per observation. Random data need about 3.
ALLOWANCE = 64


def _leaves(x: Array, size: int) -> tuple[Array, Array]:
    """`size` increasing positions, and which of them each observation is.

    They are the origin, the distinct values, then filler beyond 1. All are magnified.
    """
    ordered = sort_positive(x)
    is_new = jnp.concatenate([jnp.ones(1, bool), ordered[1:] > ordered[:-1]])
    rank = jnp.cumsum(is_new, dtype=jnp.int32)
    filler = 2 * magnification(x.dtype) * jnp.arange(size, dtype=x.dtype)
    positions = filler.at[rank].set(ordered, indices_are_sorted=True, mode="promise_in_bounds")
    return positions, jnp.searchsorted(positions, x, method="scan").astype(jnp.int32)


@jax.jit
def _by_tree(x: Array, largest: Array, stop: Array, bounds: Bounds) -> Array:
    positions, leaves = _leaves(x, 1 << tree_depth(x.size))
    return tree_slopes(positions, leaves, largest, bounds)


def _on_cpu(x: Array, largest: Array, stop: Array, bounds: Bounds) -> Array:
    shape = bucket_shape(x.size + 2)
    positions, leaves = _leaves(x, math.prod(shape))
    allowance = jnp.float32(math.inf if x.size <= SHORT_STREAM else ALLOWANCE)
    slopes, finished = sweep(positions.reshape(shape), leaves, largest, stop, bounds, allowance)
    if x.size <= SHORT_STREAM:
        return slopes
    return lax.cond(finished, lambda: slopes, lambda: _by_tree(x, largest, stop, bounds))


_slopes = by_platform(cpu=_on_cpu, accelerator=_by_tree)


def online_log_heights(x: Array, stop: Array, bounds: Bounds) -> Array:
    """log f_t(x_t) for a non-empty stream in (0, 1]. Entries from `stop` on mean nothing."""
    x = x * magnification(x.dtype)
    largest = jnp.concatenate([jnp.zeros(1, x.dtype), lax.cummax(x)[:-1]])
    slope, *scaling = _slopes(x, largest, stop, bounds).T
    return jnp.log(bounded.height(x, slope, largest, Scaling(*scaling), bounds, extend_tail=True))
