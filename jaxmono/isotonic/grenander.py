"""The offline Grenander fit: the maximum-likelihood decreasing density, within bounds."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.numerics import Values, is_concrete, magnification, sort_positive
from jaxmono.densities.histogram import Histogram, unchecked
from jaxmono.isotonic import bounded
from jaxmono.isotonic.bounded import Bounds, Edge, Fit, Turn, Vertex
from jaxmono.isotonic.pava import pooling

# A tie has width 0, so its slope is infinite or NaN and it joins the edge before it.
_pool = pooling(
    lambda a, b: a.slope > b.slope, lambda a, b: Edge(a.start, b.end, a.base, a.rise + b.rise)
)


class _Hull(NamedTuple):
    """The least concave majorant as a list of edges. Unused ones are flat and beyond 1."""

    edges: Edge  # [n + 1] a field

    @classmethod
    def of(cls, ordered: Array, counts: Array, length: Array) -> "_Hull":
        """The hull of the first `length` sorted, magnified points, each seen `counts` times."""
        zero = jnp.zeros(1, ordered.dtype)
        steps = Edge(jnp.concatenate([zero, ordered[:-1]]), ordered, jnp.zeros_like(counts), counts)
        pooled = _pool(steps, length)
        used = (jnp.arange(ordered.size, dtype=jnp.int32) < pooled.size) & (pooled.blocks.rise > 0)
        end = jnp.concatenate([jnp.where(used, pooled.blocks.end, jnp.inf), zero + jnp.inf])
        rise = jnp.concatenate([jnp.where(used, pooled.blocks.rise, 0), zero])
        return cls(Edge(jnp.concatenate([zero, end[:-1]]), end, jnp.cumsum(rise) - rise, rise))

    def vertex_where(self, turn: Turn, near: Array) -> Vertex:
        index = jnp.argmin(turn(self.edges))
        left, right = (Edge(*(field[i] for field in self.edges)) for i in (index - 1, index))
        ceiling = jnp.where(index == 0, jnp.inf, left.slope)
        return Vertex(near, right.start, right.base, right.slope, ceiling, left.start)

    def heights(self, bounds: Bounds, extend_tail: bool) -> Array:
        """The fit's height on each edge, which for unused edges is the tail's."""
        edges = self.edges
        largest = jnp.max(jnp.where(edges.rise > 0, edges.end, 0))
        wanted = bounded.needs_level(largest, bounds)
        fit = bounded.solve(self, Fit.unknown(largest.dtype), bounds, wanted)
        return bounded.height(edges.end, edges.slope, largest, fit.scaling, bounds, extend_tail)


def fit_sorted(ordered: Array, length: Array, bounds: Bounds, extend_tail: bool) -> Histogram:
    """The fit to the first `length` of some sorted points in (0, 1], with a bin to spare."""
    scale = magnification(ordered.dtype)
    hull = _Hull.of(ordered * scale, jnp.ones_like(ordered), length)
    breakpoints = jnp.minimum(jnp.concatenate([hull.edges.start[:1], hull.edges.end]) / scale, 1)
    return unchecked(breakpoints, jnp.log(hull.heights(bounds, extend_tail)))


def best_log_likelihoods(x: Array, times: Array, bounds: Bounds) -> Array:
    """The offline fit's log-likelihood on `x[:t]`, for each t in `times`."""
    arrival = jnp.argsort(x).astype(jnp.int32)
    ordered = x[arrival] * magnification(x.dtype)

    def at(time: Array) -> Array:
        hull = _Hull.of(ordered, (arrival < time).astype(x.dtype), jnp.int32(x.size))
        heights = jnp.where(hull.edges.rise > 0, hull.heights(bounds, extend_tail=False), 1)
        return jnp.sum(hull.edges.rise * jnp.log(heights))

    return lax.map(at, times)


@partial(jax.jit, static_argnums=3)
def _fit(x: Array, lower: ArrayLike, upper: ArrayLike, extend_tail: bool) -> tuple[Array, Array]:
    bounds = lax.stop_gradient(Bounds.of(lower, upper, x.dtype))

    def fit_one(sample: Array) -> tuple[Array, Array]:
        safe, bad = checks.made_safe(lax.stop_gradient(sample))
        ordered = sort_positive(safe) if safe.size else jnp.ones(1, x.dtype)
        fit = fit_sorted(ordered, jnp.int32(safe.size), bounds, extend_tail)
        return fit.breakpoints, jnp.where(bad.any() | ~bounds.sound, jnp.nan, fit.log_heights)

    return jnp.vectorize(fit_one, signature="(n)->(a),(b)")(x)


def grenander(
    x: Values, lower: ArrayLike = 0.0, upper: ArrayLike = math.inf, extend_tail: bool = False
) -> Histogram:
    """The decreasing density within [lower, upper] under which `x` is most likely.

    Args:
        x: [..., n] in [0, 1]. With no data the fit is uniform.
        lower: the least height allowed, at most 1.
        upper: the greatest, at least 1.
        extend_tail: where the fit would be 0 beyond the largest point, continue its last
            height to 1 and renormalise, as `OnlineGrenander` does.

    Returns:
        A histogram. Under `jit` or `vmap` it is padded to n + 1 bins.

    >>> fit = jm.grenander([0.1, 0.2, 0.6], lower=0.5, upper=2.0)
    >>> print(np.round(fit.heights, 3))
    [2.  1.  0.5]
    """
    checks.require_bounds(lower, upper)
    x = checks.observations(x)
    checks.require_stream(x)
    checks.require_exact_counts(x.shape[-1], x.dtype)
    breakpoints, log_heights = _fit(x, lower, upper, bool(extend_tail))
    if is_concrete(breakpoints):
        bins = int((np.asarray(breakpoints) < 1).sum(axis=-1).max(initial=1))
        breakpoints, log_heights = breakpoints[..., : bins + 1], log_heights[..., :bins]
    return unchecked(breakpoints, log_heights)
