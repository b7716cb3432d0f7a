"""The offline Grenander fit to sorted points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.numerics import magnification, settled
from jaxmono.kernels.dispatch import Operation
from jaxmono.kernels.plain import bounded
from jaxmono.kernels.plain.bounded import Bounds, Edge, Turn, Vertex
from jaxmono.kernels.plain.groups import packed
from jaxmono.kernels.plain.pooling import pool


class Pieces(NamedTuple):
    """The bins of a fit, [n + 1] a field. Those after the tail repeat it, with a width of 0."""

    ends: Array
    heights: Array
    counts: Array


class EdgeList(NamedTuple):
    """The least concave majorant as a list of edges. Unused ones are flat and beyond 1."""

    edges: Edge  # [n + 1] a field

    @classmethod
    def of(cls, points: Array, held: Array) -> "EdgeList":
        """The hull of the first `held` of some sorted, magnified points."""
        places = jnp.arange(points.size, dtype=jnp.int32)
        real = places < held
        gaps = jnp.where(real, jnp.diff(points, prepend=0), 2 * magnification(points.dtype))
        # Each edge is a block of the increasing fit to the gaps.
        means = pool(gaps, jnp.ones((), gaps.dtype)).fit
        total = packed(places + 1, real & (jnp.diff(means, append=jnp.inf) > 0), held, spare=1)
        base = jnp.pad(total[:-1], (1, 0))
        end = jnp.where(total > base, points[total - 1], jnp.inf)
        base, rise = (count.astype(points.dtype) for count in (base, total - base))
        return cls(Edge(jnp.pad(end[:-1], (1, 0)), end, base, rise))

    def vertex_where(self, turn: Turn) -> Vertex:
        index = jnp.argmin(turn(self.edges))
        left, right = (Edge(*(field[i] for field in self.edges)) for i in (index - 1, index))
        ceiling = jnp.where(index == 0, jnp.inf, left.slope)
        return Vertex(right.start, right.base, right.slope, ceiling)

    def pieces(self, bounds: Bounds, extend_tail: Array | bool) -> Pieces:
        """The fit within some bounds, which has a piece for each edge."""
        edges = self.edges
        largest = jnp.max(jnp.where(edges.rise > 0, edges.end, 0))
        fit = bounded.solve(self, bounds, bounded.needs_level(largest, bounds))
        # A weighted edge can rise by less than 1, and then its width times the level can underflow.
        slope = settled(edges.slope)
        heights = bounded.height(edges.end, slope, largest, fit.scaling, bounds, extend_tail)
        heights = jnp.where(bounds.sound, lax.cummin(heights), jnp.nan)
        return Pieces(jnp.minimum(edges.end / magnification(largest.dtype), 1), heights, edges.rise)


def _plain(ordered: Array, counted: Array, bounds: Bounds, extend_tail: Array) -> Pieces:
    points = packed(ordered, counted, 1) * magnification(ordered.dtype)
    return EdgeList.of(points, counted.sum(dtype=jnp.int32)).pieces(bounds, extend_tail)


def _results(ordered: Array, *_: object) -> Pieces:
    return Pieces(*[jax.ShapeDtypeStruct((ordered.size + 1,), ordered.dtype)] * 3)  # type: ignore[arg-type]


def scratch(ordered: Array, *_: object) -> int:
    """The kernel keeps a position and a total for each point."""
    return 2 * ordered.size * ordered.dtype.itemsize


# The fit to those of the sorted points [n] in (0, 1] that are counted [n]. It has no derivative.
fit_sorted = Operation("grenander", _plain, _results, scratch=scratch)
