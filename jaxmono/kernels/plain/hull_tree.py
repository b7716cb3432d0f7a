"""The hull at every step of a stream, as a persistent tree: O(n log² n) in all.

The leaves are the origin and the distinct values of the whole stream. A value that has not
arrived lies on the staircase of those that have, so it cannot change the hull. An inner
node stores its *bridge*, the hull edge that joins its children's hulls (Overmars and van
Leeuwen, "Maintenance of configurations in the plane"). Each observation makes a new version
of every node above its leaf. All n versions of a level are found together, and then all n
steps are scored together, so the sequential depth is O(log² n).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.kernels.dispatch import Target
from jaxmono.kernels.plain import bounded
from jaxmono.kernels.plain.bounded import Bounds, Edge, Scaling, Turn, Vertex
from jaxmono.runtime.sharding import repeat, scan

T = TypeVar("T")
Flags = Sequence[Array]

# The rows of the tree: the hull's two imaginary outer edges, every leaf while it is empty, and
# then n versions for each level. An empty subtree is flat, so its first leaf stands for it.
_VERTICAL, _FLAT, _EMPTY = 0, 1, 2
# A GPU waits for its host on each iteration of a loop of unknown length. So levels are grouped in
# stages, and each level of a stage takes as many iterations as the last one needs.
_STAGES = 5


def _at(field: Array, rows: Array | tuple[Array, Array]) -> Array:
    return field.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Bridges(NamedTuple):
    """An array for each field, with counts within the node. A leaf's bridge has width 0.

    Field k of row r is at r + k. XLA would store an index that several fields shared.
    """

    start: Array
    end: Array
    base: Array  # observations at or below `start`
    top: Array  # and at or below `end`
    slope: Array  # NaN at a leaf

    def at(self, row: Array) -> "_Bridges":
        return _Bridges(*(_at(field, row + k) for k, field in enumerate(self)))

    def written(
        self, row: Array | int, start: Array, end: Array, base: Array, top: Array
    ) -> "_Bridges":
        new = start, end, base, top, (top - base) / (end - start)
        write = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
        return _Bridges(*(write(field, new[k], row + k) for k, field in enumerate(self)))


class _Links(NamedTuple):
    """The versions of the inner nodes, [levels, n] a field."""

    children: Array  # [levels, n, 2]: their rows
    left_count: Array  # observations in the left child
    divide: Array  # the right child's first leaf


class _Cursor(NamedTuple):
    row: Array
    below: Array  # observations left of this subtree


class _Tree(NamedTuple):
    bridges: _Bridges
    links: _Links

    @property
    def rows(self) -> int:
        return self.bridges.start.size

    def edge(self, cursor: _Cursor) -> Edge:
        start, end, base, top, _ = self.bridges.at(cursor.row)
        return Edge(start, end, cursor.below + base, top - base)

    def moved(self, cursor: _Cursor, left: Array, right: Array) -> _Cursor:
        place = jnp.maximum(cursor.row - (self.rows - self.links.divide.size), 0)
        # Twice a place need not fit in 32 bits, so the two children keep an axis of their own.
        child = _at(self.links.children.reshape(-1, 2), (place, right.astype(jnp.int32)))
        passed = jnp.where(right, _at(self.links.left_count.ravel(), place), 0)
        return _Cursor(jnp.where(left | right, child, cursor.row), cursor.below + passed)


def _search(
    decide: Callable[[T], Flags],
    move: Callable[[T, Flags], T],
    state: T,
    iterations: Any,
    target: Target,
) -> T:
    """Make some moves. Past its end a search must stand still, as it must if no flag is set.

    Each decision is stored, as bits. XLA would otherwise repeat the tests for each field that
    they move, and among collinear points the copies can round differently.
    """

    def bits(state: T) -> Array:
        flags = [flag.astype(jnp.uint8) << place for place, flag in enumerate(decide(state))]
        return sum(flags[1:], flags[0])

    def moved(state: T, bits: Array) -> T:
        return move(state, [bits & (1 << place) > 0 for place in range(4)])

    if target == "accelerator":

        def once(state: T) -> T:
            return lax.optimization_barrier(moved(state, lax.optimization_barrier(bits(state))))

        # A second move lands in the arrays that the first has left, which saves copying them.
        return repeat(-(-iterations // 2), lambda state: once(once(state)), state)

    def step(carried: tuple[T, Array]) -> tuple[T, Array]:
        return (state := moved(*carried)), bits(state)

    # A CPU's compiler ignores barriers, but must store a loop's state.
    still = jnp.zeros(jax.tree.leaves(state)[0].shape, jnp.uint8)
    return repeat(iterations + 1, step, (state, still))[0]


def _moves(bridges: _Bridges, a: _Cursor, b: _Cursor, divide: Array) -> Flags:
    """One step of the search for the bridge between two hulls that `divide` separates.

    The results say left and right, for each cursor. At least one goes down a
    level, unless both are at leaves. Every test compares sums of positive terms, so it keeps
    its relative accuracy at any scale.
    """
    _, a_end, _, a_top, a_slope = bridges.at(a.row)
    b_start, _, b_base, _, b_slope = bridges.at(b.row)
    gap = (b.below + b_base) - (a.below + a_top)
    link = gap / (b_start - a_end)
    a_left, b_right = link > a_slope, link < b_slope
    concave, a_leaf, b_leaf = ~(a_left | b_right), jnp.isnan(a_slope), jnp.isnan(b_slope)
    a_higher = a_slope * (divide - a_end) + b_slope * (b_start - divide) >= gap
    a_right = concave & ~a_leaf & (b_leaf | a_higher)
    return a_left, a_right, concave & ~b_leaf & ~a_right, b_right


def _link(leaves: Array, size: int, dtype: jnp.dtype) -> tuple[_Links, Array, Array]:
    """The links, and for the leaves' own versions which leaf each is and how many it holds.

    The root's versions are in order of arrival. A stable partition by the next bit of the leaf
    gives the order of the level below, in which each node's versions are still together.
    """
    n = leaves.size
    places = jnp.arange(n, dtype=jnp.int32)

    def partition(state: tuple[Array, Array], level: Array) -> tuple[tuple[Array, Array], _Links]:
        leaf, begin = state  # for each version: the leaf that made it, and its node's first place
        high = leaf >> level & 1
        highs = jnp.cumsum(high, dtype=jnp.int32)
        lows, others = n - highs[-1], _at(highs - high, begin)
        left_count, left, right = (
            places - begin + 1 - (highs - others),
            places - highs,
            lows + highs - 1,
        )
        first, divide = _EMPTY + size + level * n, (leaf >> level | 1) << level
        children = [
            jnp.where(left_count > 0, first + left, _EMPTY + divide - (1 << level)),
            jnp.where(highs > others, first + right, _EMPTY + divide),
        ]
        target = jnp.zeros_like(leaf).at[jnp.where(high == 1, right, left)]
        moved = partial(
            target.set, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
        )
        state = moved(leaf), moved(jnp.where(high == 1, lows + others, begin - others))
        return state, _Links(jnp.stack(children, axis=1), left_count.astype(dtype), divide)

    levels = jnp.arange(tree_depth(n), dtype=jnp.int32)
    (leaf, begin), links = scan(partition, (leaves, jnp.zeros_like(leaves)), levels, reverse=True)
    return links, leaf, (places - begin + 1).astype(dtype)


def _build(positions: Array, leaves: Array, target: Target) -> _Tree:
    n, depth, dtype = leaves.size, tree_depth(leaves.size), positions.dtype
    rows = _EMPTY + positions.size + (depth + 1) * n
    if rows + len(_Bridges._fields) >= 2**31:
        raise ValueError(
            f"A stream of {n:,} is too long for the hull tree, whose rows are counted in 32 bits."
            " Use at most 71 million points."
        )
    links, leaf, ties = _link(leaves, positions.size, dtype)

    def add_level(iterations: int | None, state: tuple[Array, _Bridges]) -> tuple[Array, _Bridges]:
        """Join the nodes of a level in pairs."""
        level, bridges = state
        own = _Links(
            *(
                lax.dynamic_index_in_dim(field, level, 0, False, allow_negative_indices=False)
                for field in links
            )
        )
        tree, divide = _Tree(bridges, links), _at(positions, own.divide)

        def move(pair: tuple[_Cursor, _Cursor], flags: Flags) -> tuple[_Cursor, _Cursor]:
            return tree.moved(pair[0], *flags[:2]), tree.moved(pair[1], *flags[2:])

        a = _Cursor(own.children[:, 0], jnp.zeros(n, dtype))
        b = _Cursor(own.children[:, 1], own.left_count)
        most = 2 * level if iterations is None else iterations
        a, b = _search(lambda pair: _moves(bridges, *pair, divide), move, (a, b), most, target)
        left, right = tree.edge(a), tree.edge(b)
        first = _EMPTY + positions.size + (level + 1) * n
        return level + 1, bridges.written(first, left.start, right.start, left.base, right.base)

    def lowest(outer: list[float], empty: Array, full: Array) -> Array:
        return jnp.concatenate([jnp.array(outer, dtype), empty, full])

    points, counts = (positions, _at(positions, leaf)), (jnp.zeros_like(positions), ties)
    bridges = _Bridges(*(jnp.zeros(rows + k, dtype) for k in range(len(_Bridges._fields))))
    ends = lowest([0, np.inf], *points), lowest([0, 0], *points)
    bridges = bridges.written(0, *ends, lowest([-1, 0], *counts), lowest([0, 0], *counts))
    stages = min(_STAGES, depth) if target == "accelerator" else 1
    for levels in np.array_split(np.arange(depth, dtype=np.int32), stages):
        iterations = 2 * int(levels[-1]) if target == "accelerator" else None
        _, bridges = repeat(
            len(levels), partial(add_level, iterations), (jnp.int32(levels[0]), bridges)
        )
    return _Tree(bridges, links)


class _Descent(NamedTuple):
    at: _Cursor
    left: _Cursor  # the last edge of the hull that was passed on the left
    right: _Cursor


class _Hull(NamedTuple):
    """The hull at one time."""

    tree: _Tree
    root: Array
    target: Target

    def vertex_where(self, turn: Turn) -> Vertex:
        tree = self.tree

        def decide(old: _Descent) -> Flags:
            bridge, left, right = map(tree.edge, old)
            # A bridge that lies under an edge already passed is not on the hull.
            inner, too_left = bridge.start < bridge.end, bridge.end <= left.end
            on_hull = ~too_left & (bridge.start < right.start)
            onward = jnp.where(on_hull, turn(bridge), too_left)
            return inner & ~onward, inner & onward, on_hull

        def move(old: _Descent, flags: Flags) -> _Descent:
            leftward, rightward, passed = flags[:3]
            return _Descent(
                tree.moved(old.at, leftward, rightward),
                jax.tree.map(partial(jnp.where, passed & rightward), old.at, old.left),
                jax.tree.map(partial(jnp.where, passed & leftward), old.at, old.right),
            )

        zero = jnp.zeros((), tree.bridges.start.dtype)
        tops = (_Cursor(jnp.asarray(row, jnp.int32), zero) for row in (self.root, _VERTICAL, _FLAT))
        end = _search(decide, move, _Descent(*tops), len(tree.links.divide), self.target)
        # Among collinear points the descent may end off the hull, but the edges are on it.
        left, right = tree.edge(end.left), tree.edge(end.right)
        return Vertex(left.end, left.base + left.rise, right.slope, left.slope)


def tree_depth(n: int) -> int:
    """Levels above the leaves in the tree for n observations and the origin."""
    return n.bit_length()


def tree_slopes(
    positions: Array, leaves: Array, largest: Array, bounds: Bounds, target: Target
) -> tuple[Array, Scaling]:
    """At each step: the slope above the observation, and what turns it into a height."""
    tree = _build(positions, leaves, target)

    def score(root: Array, x: Array, reach: Array) -> tuple[Array, Scaling]:
        hull = _Hull(tree, root, target)
        fit = bounded.solve(hull, bounds, bounded.needs_level(reach, bounds))
        return hull.vertex_where(lambda edge: edge.end < x).floor, fit.scaling

    roots = tree.rows - 1 + jnp.arange(-leaves.size, 0, dtype=jnp.int32)
    return jax.vmap(score)(roots, _at(positions, leaves), largest)
