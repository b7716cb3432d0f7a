"""The Grenander fit, with its derivative in the points and the bounds.

While its pieces keep their points, and the bounds bite on the same ones, the fit is an explicit
function of the pieces' ends. The pieces at `upper` and at `lower` leave some mass, which the *free*
ones share by their counts.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.numerics import magnification
from jaxmono.kernels.bounded import Bounds
from jaxmono.kernels.grenander import Pieces, fit_sorted


def _log(x: Array, wanted: Array) -> Array:
    """A log whose derivative is 0, and never NaN, where it is not wanted."""
    return jnp.log(jnp.where(wanted & (x > 0), x, 1))


def _explicit(
    fit: Pieces, extend_tail: bool, ordered: Array, bounds: Bounds
) -> tuple[Array, Array]:
    """The ends and, up to constants, the log-heights of fits near one with a plain tail."""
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
    if not extend_tail:
        return ends, logs
    last = real.sum() - 1
    height = fit.heights[last] * jnp.exp(logs[last] - lax.stop_gradient(logs[last]))
    extended = jnp.where(real, logs, logs[last]) - jnp.log1p(height * (1 - ordered[-1]))
    no_tail = (bounds.lower == 0) & (bounds.upper * ordered[-1] >= 1)
    return ends, jnp.where(no_tail, extended, logs)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def moving_fit(ordered: Array, bounds: Bounds, extend_tail: bool) -> tuple[Pieces, Array]:
    """The fit to sorted points [n] in (0, 1], and zeros [n + 1] to add to its log-heights.

    The zeros carry the derivative of the log-heights, since that of a height could overflow.
    """
    fit = fit_sorted(ordered, jnp.ones(ordered.shape, bool), bounds, extend_tail)
    # Under `vmap` a result must be batched if its derivative is, and `zeros_like` would not be.
    return fit, 0 * fit.counts


@moving_fit.defjvp
def _slopes(
    extend_tail: bool, primals: tuple[Array, Bounds], tangents: tuple[Array, Bounds]
) -> tuple[tuple[Pieces, Array], tuple[Pieces, Array]]:
    fit, zeros = moving_fit(*primals, extend_tail)
    plain = lax.stop_gradient(moving_fit(*primals, False)[0] if extend_tail else fit)
    ends, logs = jax.jvp(partial(_explicit, plain, extend_tail), primals, tangents)[1]
    still = jnp.zeros_like(ends)
    return (fit, zeros), (Pieces(ends, still, still), logs)
