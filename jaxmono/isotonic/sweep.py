"""The CPU schedule of online Grenander: one pass that keeps the hull as a linked list.

An observation at x can only break the hull edge (u, v] that holds it, or remove vertices
to the left of it. It lowers the slack of no point under that edge by more than 1 / (x - u),
so each edge carries a bound on its slack, and is searched only when the bound runs out. On
random data that is rare, and a step costs a few short vector operations.

A contrived stream can change much of the hull at every step. So the sweep counts its work
and gives up past a budget, and the caller turns to the hull tree.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.native import one_kernel, pick, put, sealed
from jaxmono.isotonic import bounded
from jaxmono.isotonic.bounded import Bounds, Edge, Fit, Turn, Vertex
from jaxmono.isotonic.buckets import Buckets, Point


def _edge(start: Point, end: Point) -> Edge:
    return Edge(start.position, end.position, start.total, end.total - start.total)


class _Hull(NamedTuple):
    """Vertices from the origin to the last leaf. An edge is named by its right end."""

    counts: Buckets
    previous: Array  # [leaves]: the vertex before this one, or -1 for a leaf off the hull
    following: Array  # [leaves]: the vertex after; from off the hull, a way back onto it
    slack: Array  # [leaves]: a bound on the slack under each edge; negative if in doubt

    @classmethod
    def empty(cls, positions: Array) -> "_Hull":
        size = positions.size
        leaf = jnp.arange(size, dtype=jnp.int32)
        previous = jnp.where((leaf == 0) | (leaf == size - 1), 0, -1).astype(jnp.int32)
        following = jnp.full(size, size - 1, jnp.int32)
        return cls(Buckets.empty(positions), previous, following, jnp.zeros(size, positions.dtype))

    def before(self, vertex: Point) -> Point:
        return self.counts.point(pick(self.previous, vertex.leaf))

    def after(self, vertex: Point) -> Point:
        return self.counts.point(pick(self.following, vertex.leaf))

    def vertex_where(self, turn: Turn, near: Array) -> Vertex:
        """The vertex that ends the edges at which `turn` says to go right."""

        def retreat(leaf: Array) -> Array:
            previous = pick(self.previous, leaf)
            return jnp.where(previous < 0, pick(self.following, leaf), previous)

        def too_far(leaf: Array) -> Array:
            point = self.counts.point(leaf)
            off_hull = pick(self.previous, leaf) < 0
            return off_hull | ((leaf > 0) & ~turn(_edge(self.before(point), point)))

        def too_near(leaf: Array) -> Array:
            point = self.counts.point(leaf)
            return turn(_edge(point, self.after(point)))

        # One direction at a time, so that no rounding can make the walk swing for ever.
        leaf = lax.while_loop(too_far, retreat, near)
        leaf = lax.while_loop(too_near, lambda leaf: pick(self.following, leaf), leaf)
        point = self.counts.point(leaf)
        left = _edge(self.before(point), point)
        right = _edge(point, self.after(point))
        ceiling = jnp.where(leaf == 0, jnp.inf, left.slope)
        return Vertex(leaf, point.position, point.total, right.slope, ceiling, left.start)

    def edge_holding(self, leaf: Array, near: Array) -> tuple[Array, Array]:
        """The edge whose span holds a leaf, and the number of steps to it from `near`."""

        def misplaced(at: tuple[Array, Array]) -> Array:
            previous = pick(self.previous, at[0])
            return (previous < 0) | (previous >= leaf) | (at[0] < leaf)

        def step(at: tuple[Array, Array]) -> tuple[Array, Array]:
            previous = pick(self.previous, at[0])
            return jnp.where(previous >= leaf, previous, pick(self.following, at[0])), at[1] + 1

        return lax.while_loop(misplaced, step, (near, jnp.int32(0)))


class _Look(NamedTuple):
    """An edge under repair, and what is wrong with it."""

    earlier: Array  # the vertex before `start`
    start: Point
    end: Point
    following: Array
    doubtful: Array  # its slack has run out
    dented: Array  # it is steeper than the edge before it


@sealed
def _look(hull: _Hull, leaf: Array) -> _Look:
    end = hull.counts.point(leaf)
    start = hull.before(end)
    earlier = hull.before(start)
    dented = _edge(earlier, start).slope < _edge(start, end).slope  # NaN, so false, at the origin
    following = pick(hull.following, leaf)
    return _Look(earlier.leaf, start, end, following, pick(hull.slack, leaf) < 0, dented)


class _Repair(NamedTuple):
    hull: _Hull
    look: _Look
    work: Array


def _split(state: _Repair) -> _Repair:
    """Search a doubtful edge. Either its slack is renewed or a point becomes a vertex."""
    hull, look, work = state
    counts, found = hull.counts.weakest(look.start, look.end)
    start, end = look.start.leaf, look.end.leaf
    # With nothing to split, the new vertex is the old end and the last writes restore it.
    middle = jnp.where(found.slack < 0, found.leaf, end)
    hull = _Hull(
        counts,
        put(put(hull.previous, end, middle), middle, start),
        put(put(put(hull.following, middle, end), start, middle), end, look.following),
        put(put(hull.slack, end, found.slack), middle, found.slack),
    )
    return _Repair(hull, _look(hull, middle), work + found.scans + 1)


def _move(state: _Repair) -> _Repair:
    """Remove the vertex where an edge is dented, or else go on to the next edge."""
    hull, look, work = state
    start, end = look.start.leaf, look.end.leaf
    # Without a dent these writes change nothing.
    new_start = jnp.where(look.dented, look.earlier, start)
    previous = put(hull.previous, start, jnp.where(look.dented, -1, look.earlier))
    hull = hull._replace(
        previous=put(previous, end, new_start),
        following=put(hull.following, new_start, end),
        slack=put(hull.slack, end, jnp.where(look.dented, 0, pick(hull.slack, end))),
    )
    return _Repair(hull, _look(hull, jnp.where(look.dented, end, look.following)), work + 1)


def _settle(hull: _Hull, last: Array) -> tuple[_Hull, Array]:
    """Restore the hull after an observation under one edge: Graham's scan up to its end."""

    def must_move(state: _Repair) -> Array:
        look = state.look
        return ~look.doubtful & (look.dented | (look.end.leaf != last))

    def proceed(state: _Repair) -> _Repair:
        state = lax.while_loop(lambda state: state.look.doubtful, _split, state)
        return lax.while_loop(must_move, _move, state)

    start = _Repair(hull, _look(hull, last), jnp.int32(0))
    end = lax.while_loop(lambda state: state.look.doubtful | must_move(state), proceed, start)
    return end.hull, end.work


class _Run(NamedTuple):
    time: Array
    hull: _Hull
    hints: Array  # [buckets]: the edge that held each bucket's latest observation
    fit: Fit
    slopes: Array  # [n, 3]: at each step the slope above x, then the `Scaling`
    credit: Array  # work left before giving up


@sealed
def _score(
    hull: _Hull, leaf: Array, end: Array, fit: Fit, largest: Array, bounds: Bounds
) -> tuple[Array, Array, Array, Fit]:
    """The slopes that score an observation, the slack it uses, its leaf and the next fit.

    The leaf passes through so that the writes which use it wait for these reads.
    """
    fit = Fit.between(fit.cap, fit.foot, bounds)
    doubtful = bounded.needs_level(largest, bounds) & ~fit.is_certain(bounds)
    fit = bounded.solve(hull, fit, bounds, doubtful)
    vertex = hull.counts.point(end)
    edge, x = _edge(hull.before(vertex), vertex), hull.counts.point(leaf).position
    slopes = jnp.stack([edge.slope, *fit.scaling])
    return slopes, 1 / (x - edge.start), jnp.where(edge.rise < 0, 0, leaf), fit.after(x, bounds)


@one_kernel
def sweep(
    positions: Array, leaves: Array, largest: Array, stop: Array, bounds: Bounds, allowance: Array
) -> tuple[Array, Array]:
    """The slopes of the first `stop` steps, and whether the sweep got that far.

    Each step may read `allowance` buckets on average.
    """

    def step(run: _Run) -> _Run:
        hull, leaf = run.hull, pick(leaves, run.time)
        bucket = hull.counts.bucket_of(leaf)
        end, steps = hull.edge_holding(leaf, pick(run.hints, bucket))
        slopes, used, leaf, fit = _score(hull, leaf, end, run.fit, pick(largest, run.time), bounds)
        slack = put(hull.slack, end, pick(hull.slack, end) - used)
        hull, work = _settle(hull._replace(counts=hull.counts.insert(leaf), slack=slack), end)
        credit = run.credit + allowance - (work + steps).astype(allowance.dtype)
        hints = put(run.hints, bucket, end)
        return _Run(run.time + 1, hull, hints, fit, put(run.slopes, run.time, slopes), credit)

    start = _Run(
        time=jnp.int32(0),
        hull=_Hull.empty(positions),
        hints=jnp.full(len(positions), positions.size - 1, jnp.int32),
        fit=Fit.unknown(positions.dtype),
        slopes=jnp.ones((leaves.size, 3), positions.dtype),
        credit=allowance * (1 + leaves.size // 8),
    )
    end = lax.while_loop(lambda run: (run.time < stop) & (run.credit >= 0), step, start)
    return end.slopes, end.time >= stop
