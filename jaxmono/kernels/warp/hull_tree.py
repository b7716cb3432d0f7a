"""Hulls as trees of bridges, which `plain/hull_tree.py` explains.

A *row* of a tree is a node, or one version of it. It has a bridge, with counts from the node's own
first point, and links to its children. A node with one empty child is a copy of the other, so no
search passes through it. The origin is a leaf that counts as one point.
"""

import functools
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array, lax

from jaxmono.core.numerics import at_least_tiny, integer_like, magnification
from jaxmono.kernels.warp.arithmetic import Ints, precision
from jaxmono.kernels.warp.calls import Launch, kernel
from jaxmono.kernels.warp.intrinsics import own

# A row's links: its children's rows, the points in the left one, and the step that made it.
LEFT, RIGHT, LEFT_COUNT, TIME = range(4)
LEAF = -1  # in place of a child
Links: Any = wp.array2d(dtype=wp.vec4i)


@functools.cache
def searches(dtype: np.dtype) -> SimpleNamespace:
    """The types of a tree, and the two ways to go down one."""
    real, four, *_, whole = precision(dtype)

    @wp.struct
    class Tree:
        bridges: wp.array(dtype=four)
        links: wp.array(dtype=wp.vec4i)

    @wp.struct
    class Edge:
        start: real
        end: real
        base: real  # observations at or below `start`
        top: real  # and at or below `end`

    @wp.struct
    class Vertex:
        left: Edge
        right: Edge

    @wp.struct
    class Cursor:
        edge: Edge
        links: wp.vec4i
        below: real  # observations left of this subtree

    @wp.func
    def at(tree: Tree, row: int, below: real) -> Cursor:
        bridge = tree.bridges[row]
        edge = Edge(bridge[0], bridge[1], below + bridge[2], below + bridge[3])
        return Cursor(edge, tree.links[row], below)

    @wp.func
    def child(tree: Tree, node: Cursor, right: bool) -> Cursor:
        passed = real(wp.where(right, node.links[LEFT_COUNT], 0))
        return at(tree, wp.where(right, node.links[RIGHT], node.links[LEFT]), node.below + passed)

    @wp.func
    def bridge_of(tree: Tree, links: wp.vec4i, divide: real) -> four:
        """The bridge between a node's two children, which `divide` separates."""
        a, b = at(tree, links[LEFT], real(0)), at(tree, links[RIGHT], real(links[LEFT_COUNT]))
        while wp.max(a.links[LEFT], b.links[LEFT]) != LEAF:
            gap, link = b.edge.base - a.edge.top, b.edge.start - a.edge.end
            a_width, a_rise = a.edge.end - a.edge.start, a.edge.top - a.edge.base
            b_width, b_rise = b.edge.end - b.edge.start, b.edge.top - b.edge.base
            # Both are false at a leaf, whose bridge has no width.
            a_left, b_right = gap * a_width > a_rise * link, gap * b_width < b_rise * link
            a_moves, b_moves = bool(a_left), bool(b_right)
            if not (a_left or b_right):
                a_moves = b.links[LEFT] == LEAF
                if wp.min(a.links[LEFT], b.links[LEFT]) != LEAF:
                    reach = a_rise * (divide - a.edge.end) / a_width - gap
                    a_moves = reach * b_width >= b_rise * (divide - b.edge.start)
                b_moves = not a_moves
            if a_moves:
                a = child(tree, a, not a_left)
            if b_moves:
                b = child(tree, b, b_right)
        return four(a.edge.start, b.edge.start, a.edge.base, b.edge.base)

    @wp.func
    def vertex_where(tree: Tree, root: int, turn: wp.Function, given: Any) -> Vertex:
        """The vertex of a root's hull at which `turn(edge, given)` becomes false."""
        # The last edges passed on each side. Beyond 1 the hull is flat.
        left, right = Edge(), Edge(real(2) * whole, real(4) * whole, real(0), real(0))
        node = at(tree, root, real(-1))
        while node.links[LEFT] != LEAF:
            # A bridge that lies under an edge already passed is not on the hull.
            onward = node.edge.end <= left.end
            if not onward and node.edge.start < right.start:
                onward = turn(node.edge, given)
                left, right = wp.where(onward, node.edge, left), wp.where(onward, right, node.edge)
            node = child(tree, node, onward)
        return Vertex(left, right)

    return SimpleNamespace(**locals())


@wp.func
def count_below(ordered: wp.array(dtype=Any), x: Any) -> int:
    low = wp.int32(0)
    high = ordered.shape[0]
    while low < high:
        middle = low + ((high - low) >> 1)
        if ordered[middle] < x:
            low = middle + 1
        else:
            high = middle
    return low


@functools.cache
def _builders(dtype: np.dtype) -> tuple[Any, Any]:
    """Each level has a row for each point. A node's versions lie together, in order of arrival."""
    real, four, Reals, Fours, *_ = precision(dtype)
    Tree, bridge_of = searches(dtype).Tree, searches(dtype).bridge_of

    @kernel
    def leaves(ordered: Reals, times: Ints, firsts: Ints, bridges: Fours, links: Links) -> None:
        """Tied points share a leaf, which is named by the first of their places."""
        stream, place = wp.tid()
        x = ordered[stream, place]
        first = place
        if place > 0 and ordered[stream, place - 1] == x:
            first = count_below(ordered[stream], x)
        count = real(place - first + 1)
        firsts[stream, place] = first
        bridges[stream, place] = four(x, x, count, count)
        links[stream, place] = wp.vec4i(LEAF, LEAF, 0, times[stream, place])

    @wp.func
    def begin(firsts: wp.array(dtype=int), leaf: int) -> int:
        """The first place of the leaves from this one on."""
        if leaf >= firsts.shape[0]:
            return firsts.shape[0]
        if firsts[leaf] == leaf:
            return leaf
        return count_below(firsts, leaf)

    @kernel
    def join(level: int, ordered: Reals, firsts: Ints, bridges: Fours, links: Links) -> None:
        """Make the version of its parent that each version on a level brings about."""
        stream, place = wp.tid()
        tree = Tree(own(bridges, stream), own(links, stream))
        size = ordered.shape[1]
        leaf, half, old = firsts[stream, place] & -(2 << level), 1 << level, level * size
        first, middle = begin(firsts[stream], leaf), begin(firsts[stream], leaf + half)
        is_right = place >= middle
        made = tree.links[old + place]
        # Find how many of the sibling's versions came earlier.
        low = wp.where(is_right, first, middle)
        high = middle
        if not is_right:
            high = begin(firsts[stream], leaf + 2 * half)
        while low < high:
            probe = low + ((high - low) >> 1)
            if tree.links[old + probe][TIME] < made[TIME]:
                low = probe + 1
            else:
                high = probe
        left, right = wp.where(is_right, low - 1, place), wp.where(is_right, place, low - 1)
        bridge = tree.bridges[old + place]
        if left >= first and right >= middle:
            made = wp.vec4i(old + left, old + right, left + 1 - first, made[TIME])
            bridge = bridge_of(tree, made, ordered[stream, middle])
        row = old + size + left + (right + 1 - middle)
        tree.bridges[row] = bridge
        tree.links[row] = made

    return leaves, join


def magnified(x: Array) -> Array:
    """Any numbers as positions that the hulls can take."""
    return jnp.where(x <= 1, at_least_tiny(x), 1) * magnification(x.dtype)


def rows(count: int, dtype: np.dtype) -> dict[str, Any]:
    """The arrays of a tree of so many rows."""
    fields = {"bridges": dtype, "links": np.dtype(np.int32)}
    return {name: jax.ShapeDtypeStruct((count, 4), of) for name, of in fields.items()}


def persistent(x: Array) -> tuple[list[Launch], dict[str, Array], dict[str, Any]]:
    """The launches, operands and results that build a stream's tree.

    The last rows are the root's versions, from that of the origin alone to that of all of `x`.
    """
    size, depth = x.size + 1, x.size.bit_length()
    bits = lax.bitcast_convert_type(jnp.pad(magnified(x), (1, 0)), integer_like(x.dtype))
    bits, times = lax.sort_key_val(bits, jnp.arange(size, dtype=jnp.int32), is_stable=True)
    leaves, join = _builders(x.dtype)
    return (
        [Launch(leaves, size), *(Launch(join, size, (level,)) for level in range(depth))],
        {"ordered": lax.bitcast_convert_type(bits, x.dtype), "times": times},
        {"firsts": times, **rows((depth + 1) * size, x.dtype)},
    )
