"""Limits on the height at which a decreasing density starts, from its Grenander fit.

Let N points lie below x, where the true mass is u. For a constant c of either sign, (1 + c / u)^N
is a martingale as u falls from 1, so by Ville's inequality it stays small at every x at once. That
bounds the mass below each x from both sides. The methods page has the proof.
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.runtime.sharding import compiled, over_streams, streams

# The bounds are tightest at 1.5 (n / steepness)^(2/3) points, where the noise is about the fall.
# The upper limit is tried at these shares of that. The coverage is proved for any such numbers.
_POINTS, _TRIED = 1.5, (0.25, 0.5, 1.0)


def _limits(edges: Array, masses: Array, n: Array, nats: Array, steepness: Array) -> Array:
    distances, is_held = edges - edges[0], masses > 0
    below = jnp.pad(jnp.cumsum(masses / masses.sum()), (1, 0))
    points = jnp.clip(_POINTS * (n / steepness) ** (2 / 3), 1, n)

    # At the end of a piece the fit's mass is the sample's, and f(0) is at least the mean height.
    c = jnp.sqrt(8 * nats * points) / n
    counts, ends = (jnp.where(is_held, row, 1) for row in (n * below[1:], distances[1:]))
    least = c / jnp.expm1(jnp.minimum((n * jnp.log1p(c) + nats) / counts, 80))
    lower = (least / ends).max(where=is_held, initial=0)

    # Anywhere else the fit's mass is at least the sample's. If values were rounded, that is so only
    # at whole steps, and the narrowest piece that the support has not cut short is a few of those.
    widths = jnp.diff(edges)
    step = widths.min(where=is_held & (edges[1:] < edges[-1]), initial=widths.max())
    shares = points / n * jnp.array(_TRIED, edges.dtype)
    parts = (shares[:, None] - below[None, :-1]) / jnp.where(is_held, jnp.diff(below), 1)[None]
    x = (parts.clip(0, 1) * widths[None]).sum(axis=1)
    steps = jnp.ceil(lax.stop_gradient(x / step) - 1e-3).clip(1, 2**24)
    x = jnp.where(steps < 2**24, step * steps, x)
    parts = (x[:, None] - distances[None, :-1]) / jnp.where(widths > 0, widths, 1)[None]
    counts = n * (parts.clip(0, 1) * masses[None]).sum(axis=1) / masses.sum()
    c = jnp.minimum((jnp.sqrt(2 * nats * points) + nats) / n, 0.5)
    fall = steepness * c / -jnp.expm1((n * jnp.log1p(-c) + nats) / counts)
    # By the condition, the mass below x is at least (1 - exp(-steepness f(0) x)) / steepness.
    is_bounded = (fall > 0) & (fall < 1)
    most = -jnp.log1p(-jnp.where(is_bounded, fall, 0)) / (steepness * x)
    is_sound = (
        (n >= 1)
        & (nats > math.log(2))
        & (steepness > 0)
        & jnp.isfinite(below[-1] + nats + steepness)
    )
    return jnp.where(
        is_sound, jnp.stack([lower, most.min(where=is_bounded, initial=jnp.inf)]), jnp.nan
    )


@compiled(batch=lambda edges, *_: streams(edges))
def start_limits(
    edges: Array, masses: Array, n: ArrayLike, log_alpha: ArrayLike, steepness: ArrayLike
) -> Array:
    """[..., 2], from fits' edges [..., k + 1] and their masses [..., k] up to a factor."""
    size, level, steep = (jnp.asarray(v).astype(edges.dtype) for v in (n, log_alpha, steepness))
    one = partial(_limits, n=size, nats=math.log(2) - level, steepness=steep)
    return over_streams(one, edges, masses)
