"""The Grenander fit, with its derivative in the points, their weights and the bounds.

While its pieces keep their points, and the bounds bite on the same ones, the fit is an explicit
function of the pieces' ends. The pieces at `upper` and at `lower` leave some mass, which the *free*
ones share by their counts, or by their weights if there are any.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.numerics import magnification
from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.plain.grenander import Pieces, fit_sorted
from jaxmono.kernels.plain.groups import group_sums
from jaxmono.kernels.plain.search import count_below
from jaxmono.kernels.plain.weighted_fit import fit_weighted


def _log(x: Array, wanted: Array) -> Array:
    """A log whose derivative is 0, and never NaN, where it is not wanted."""
    return jnp.log(jnp.where(wanted & (x > 0), x, 1))


def _explicit(
    fit: Pieces, extend_tail: bool, ordered: Array, shares: Array, bounds: Bounds
) -> tuple[Array, Array]:
    """The ends and, up to constants, the log-heights of fits near one with no extended tail."""
    real, scale = fit.counts > 0, magnification(ordered.dtype)
    totals = jnp.cumsum(fit.counts.astype(jnp.int32))
    ends = jnp.where(real, ordered[totals - 1], 1)
    widths = jnp.diff(ends, prepend=0)
    capped = real & (fit.heights >= bounds.upper)
    free = real & ~capped & (fit.heights > bounds.lower)
    upper, low_width = jnp.where(capped.any(), bounds.upper, 0), widths.sum(where=~capped & ~free)
    left = 1 - upper * widths.sum(where=capped) - bounds.lower * low_width
    # With no free piece, the mass that is left goes to the tail.
    low = bounds.lower + jnp.where(free.any(), 0, left) / jnp.where(low_width > 0, low_width, 1)
    logs = jnp.where(capped, _log(upper, capped), _log(low, fit.heights > 0))
    logs = jnp.where(free, _log(left, free) - _log(jnp.diff(scale * ends, prepend=0), free), logs)
    if shares.dtype != bool:
        piece = count_below(fit.ends, ordered)
        held = group_sums(shares, piece, ends.size)
        logs = jnp.where(free, logs + _log(held, free) - _log(held.sum(where=free), free), logs)
    if not extend_tail:
        return ends, logs
    last = real.sum() - 1
    height = fit.heights[last] * jnp.exp(logs[last] - lax.stop_gradient(logs[last]))
    extended = jnp.where(real, logs, logs[last]) - jnp.log1p(height * (1 - ends[last]))
    no_tail = (bounds.lower == 0) & (bounds.upper * ends[last] >= 1)
    return ends, jnp.where(no_tail, extended, logs)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def moving_fit(
    ordered: Array, shares: Array, bounds: Bounds, extend_tail: bool
) -> tuple[Pieces, Array]:
    """The fit to sorted points [n] in (0, 1], and zeros [n + 1] to add to its log-heights.

    `shares` [n] are the points' weights, which add up to 1. For equal weights they are booleans,
    false for padding at the end. The zeros carry the derivative of the log-heights, since that of
    a height could overflow.
    """
    if shares.dtype == bool:
        fit = fit_sorted(ordered, shares, bounds, extend_tail)
    else:
        fit = fit_weighted(ordered, shares, bounds, extend_tail)
    # Under `vmap` a result must be batched if its derivative is, and `zeros_like` would not be.
    return fit, 0 * fit.counts


_Inputs = tuple[Array, Array, Bounds]


@moving_fit.defjvp
def _derivatives(
    extend_tail: bool, primals: _Inputs, tangents: _Inputs
) -> tuple[tuple[Pieces, Array], tuple[Pieces, Array]]:
    fit, zeros = moving_fit(*primals, extend_tail)
    unextended = lax.stop_gradient(moving_fit(*primals, False)[0] if extend_tail else fit)
    ends, logs = jax.jvp(partial(_explicit, unextended, extend_tail), primals, tangents)[1]
    still = jnp.zeros_like(ends)
    return (fit, zeros), (Pieces(ends, still, still), logs)
