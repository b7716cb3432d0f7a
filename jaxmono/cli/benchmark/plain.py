"""Each operation as one would first write it in JAX, on one stream.

`jaxmono benchmark` times these beside the library. In float64 they are its reference too, where
they are quick enough, so they share no code with it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

_SCALE = 2.0**64  # so that the gaps between the tiniest points stay normal numbers


def _least_of_greatest(means: Array) -> Array:
    """[k]: the least over i <= k of the greatest over j >= k, of means [i, j] that end at j."""
    greatest = lax.cummax(means, axis=1, reverse=True)
    return jnp.min(jnp.where(jnp.tri(len(means), dtype=bool).T, greatest, jnp.inf), axis=0)


def decreasing_fit(y: Array, weights: Array | float = 1.0) -> Array:
    """Isotonic regression by its min-max formula."""
    upper = jnp.tri(y.size, dtype=y.dtype).T * weights
    totals = jnp.cumsum(upper, 1)
    return _least_of_greatest(jnp.cumsum(upper * y[None], 1) / jnp.where(totals > 0, totals, 1))


def grenander(x: Array, held: Array | int, at: Array, lower: float, upper: float) -> Array:
    """The log-heights at some points of OG's fit to `x[:held]`."""
    points = jnp.sort(jnp.where(jnp.arange(x.size) < held, x, 1))
    edges = _SCALE * jnp.concatenate([jnp.zeros(1, x.dtype), points, jnp.ones(1, x.dtype)])
    totals = jnp.minimum(jnp.arange(edges.size), held).astype(x.dtype)
    runs, widths = edges[None, 1:] - edges[:-1, None], jnp.diff(edges) / _SCALE
    slopes = jnp.where(runs > 0, (totals[None, 1:] - totals[:-1, None]) / runs, 0)
    heights = jnp.where(widths > 0, _least_of_greatest(slopes) / held * _SCALE, 0)
    largest = points[held - 1]
    if lower == 0:
        last = jnp.min(jnp.where(heights > 0, heights, jnp.inf))
        heights = jnp.maximum(heights, last) / (1 + last * (1 - largest))
    else:

        def halve(_: Array, ends: Array) -> Array:
            middle = ends.mean()
            too_high = jnp.clip(jnp.exp(middle) * heights, lower, upper) @ widths > 1
            return jnp.where(too_high, ends.at[1].set(middle), ends.at[0].set(middle))

        factor = jnp.exp(lax.fori_loop(0, 60, halve, jnp.array([-30, 30], x.dtype))[0])
        tail = jnp.maximum(lower, (1 - upper * largest) / (1 - largest))
        heights = jnp.where(heights > 0, jnp.clip(factor * heights, lower, upper), tail)
    return jnp.where(held == 0, 0, jnp.log(heights[jnp.searchsorted(points, at)]))


def online_grenander(x: Array, lower: float, upper: float) -> Array:
    return lax.map(lambda t: grenander(x, t, x[t], lower, upper), jnp.arange(x.size))


def fixed_share(rows: Array, first: Array, shares: Array, log_prior: Array, donors: slice) -> Array:
    """A Bayes mixture of log-scores [n, m], whose donors give a share to the prior."""

    def step(logs: Array, observed: tuple[Array, Array]) -> tuple[Array, Array]:
        row, share = observed
        log_f = logsumexp(logs + row)
        logs += row - log_f
        gift = jnp.log(share) + logsumexp(logs[donors]) + log_prior
        return jnp.logaddexp(logs.at[donors].add(jnp.log1p(-share)), gift), log_f

    return lax.scan(step, first, (rows, shares))[1]


def aggregation(row_at: Callable[[Array], Array], x: Array) -> Array:
    """Each step looks up its own row. Those of a whole batch would fill a card's memory."""

    def step(logs: Array, point: Array) -> tuple[Array, Array]:
        joint = logs + row_at(point)
        return joint - (log_f := logsumexp(joint)), log_f

    row = row_at(x[0])
    return lax.scan(step, jnp.full_like(row, -jnp.log(row.size)), x)[1]


def context_tree(rows: Array, covariate: Array, depth: int) -> Array:
    """A mixture of log-scores [n, m] in each cell of a covariate, and of its halves, and so on."""

    def scores(low: float, width: float, depth: int) -> Array:
        is_inside = (covariate >= low) & (covariate < low + width)
        own = aggregation(lambda row: row, jnp.where(is_inside[:, None], rows, 0))
        if not depth:
            return own
        halves = sum(scores(at, width / 2, depth - 1) for at in (low, low + width / 2))
        return aggregation(lambda row: row, jnp.stack([own, halves], axis=1))

    return scores(0, 1, depth)


def recursion(rows: Array, parts: Array) -> Array:
    def step(weights: Array, observed: tuple[Array, Array]) -> tuple[Array, Array]:
        joint = weights * jnp.exp(observed[0])
        return weights + observed[1] * (joint / joint.sum() - weights), jnp.log(joint.sum())

    return lax.scan(step, jnp.full_like(rows[0], 1 / rows.shape[1]), (rows, parts))[1]


def detector(bets: Array, summed: bool) -> Array:
    def step(statistic: Array, bet: Array) -> tuple[Array, Array]:
        return ((jnp.logaddexp if summed else jnp.maximum)(statistic, 0) + bet,) * 2

    return lax.scan(step, jnp.array(-jnp.inf, bets.dtype), bets)[1]


def earlier_above(x: Array) -> Array:
    return jnp.sum(jnp.tri(x.size, dtype=bool) & (x[None] > x[:, None]), axis=1)
