"""Online Grenander: log f_t(x_t) at every step of a stream, or at one more step."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.numerics import magnification
from jaxmono.kernels.dispatch import Operation, Target
from jaxmono.kernels.plain import bounded
from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.plain.grenander import fit_sorted
from jaxmono.kernels.plain.hull_tree import tree_depth, tree_slopes
from jaxmono.kernels.plain.search import count_below
from jaxmono.kernels.plain.sorting import sort_positive


def _leaves(x: Array, size: int) -> tuple[Array, Array]:
    """`size` increasing positions, and which of them each observation is.

    They are the origin, the distinct values, then filler beyond 1. All are magnified.
    """
    ordered = sort_positive(x)
    is_new = jnp.concatenate([jnp.ones(1, bool), ordered[1:] > ordered[:-1]])
    rank = jnp.cumsum(is_new, dtype=jnp.int32)
    filler = 2 * magnification(x.dtype) * jnp.arange(size, dtype=x.dtype)
    positions = filler.at[rank].set(ordered, indices_are_sorted=True, mode="promise_in_bounds")
    return positions, count_below(positions, x)


def _plain(x: Array, start: Array, stop: Array, bounds: Bounds, target: Target) -> Array:
    x = x * magnification(x.dtype)
    largest = jnp.concatenate([jnp.zeros(1, x.dtype), lax.cummax(x)[:-1]])
    slope, scaling = tree_slopes(*_leaves(x, 1 << tree_depth(x.size)), largest, bounds, target)
    heights = bounded.height(x, slope, largest, scaling, bounds, extend_tail=True)
    steps = jnp.arange(x.size, dtype=jnp.int32)
    log_f = jnp.where((steps >= start) & (steps < stop), jnp.log(heights), 0)
    return jnp.where(bounds.sound, log_f, jnp.nan)


def _scratch(x: Array, *_: object) -> int:
    """For a point: 16 bytes to sort it, two integers and five floats, and two more in shortlists.

    A contrived stream that is handed to the hull tree can take 22 more floats.
    """
    return x.size * (24 + 7 * x.dtype.itemsize)


# The scores of a stream [n] in (0, 1], from step `start` up to `stop`. The others are 0. It
# has no derivative.
online_log_heights = Operation(
    "online_grenander",
    _plain,
    lambda x, *_: x,
    in_turns=True,
    tuned=True,
    scratch=_scratch,
    cuda="online_grenander",
)


def inserted(ordered: Array, x: Array) -> Array:
    """Sorted numbers with one more among them, and without the greatest."""
    return jnp.minimum(ordered, jnp.maximum(jnp.concatenate([x[None], ordered[:-1]]), x))


def _step(ordered: Array, held: Array, x: Array, bounds: Bounds) -> tuple[Array, Array]:
    counted = jnp.arange(ordered.size, dtype=jnp.int32) < jnp.minimum(held, ordered.size - 1)
    fit = fit_sorted(ordered, counted, bounds, True)
    return inserted(ordered, x), jnp.log(fit.heights[count_below(fit.ends[:-1], x)])


# The first `held` of `ordered` are a sorted past, and the rest are 1. The results are that array
# with one more point x in (0, 1], and the score of x. It has no derivative.
score_and_insert = Operation(
    "grenander_step",
    _step,
    lambda ordered, held, x, bounds: (ordered, x),
    in_place=((0, 0),),
    cuda="grenander_step",
)
