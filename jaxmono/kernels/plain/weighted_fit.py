"""The offline Grenander fit to points that have weights."""

import jax.numpy as jnp
from jax import Array

from jaxmono.core.numerics import magnification
from jaxmono.kernels.plain.bounded import Bounds, Edge
from jaxmono.kernels.plain.grenander import EdgeList, Pieces
from jaxmono.kernels.plain.groups import packed
from jaxmono.kernels.plain.pooling import pool
from jaxmono.kernels.plain.running import running_sum


def least_share(dtype: jnp.dtype) -> float:
    """A magnified gap over a smaller share of the weight could overflow."""
    return 2.0**-56 if dtype.itemsize == 4 else 2.0**-800


def fit_weighted(ordered: Array, shares: Array, bounds: Bounds, extend_tail: bool) -> Pieces:
    """The fit to sorted points [n] in (0, 1], whose shares [n] add up to 1 and may be 0.

    A piece's count is the number of points that it spans, whatever their shares.
    """
    n, dtype = ordered.size, ordered.dtype
    scale, least = magnification(dtype), least_share(dtype)
    places = jnp.arange(n, dtype=jnp.int32)
    kept = packed(places, shares > 0, n)
    real = kept < n
    points, weights = (
        scale * ordered[kept],
        jnp.where(real, jnp.maximum(shares[kept], least), least),
    )
    # Each edge of the hull is a block of the increasing fit to the gap that a unit of weight takes.
    means = pool(jnp.where(real, jnp.diff(points, prepend=0), 2 * scale) / weights, weights).fit
    last = real & (jnp.diff(means, append=jnp.inf) > 0)
    lasts = packed(places, last, real.sum(dtype=jnp.int32) - 1, spare=1)
    counts = jnp.diff(kept[lasts], prepend=-1)
    end = jnp.where(counts > 0, points[lasts], jnp.inf)
    start = jnp.pad(end[:-1], (1, 0))
    # A block's mean is its width over its weight, so the weights need not be added up again.
    rise = jnp.where(counts > 0, (end - start) / means[lasts], 0)
    base = jnp.pad(running_sum(rise)[:-1], (1, 0))
    fit = EdgeList(Edge(start, end, base, rise)).pieces(bounds, extend_tail)
    return fit._replace(counts=counts.astype(dtype))
