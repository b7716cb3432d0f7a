"""Isotonic regression: by a stack for a short stream, and by a tree of joins for a long one.

`plain/pooling.py` explains a join's level, and the excess of a fit over a value. A node of the
tree keeps its level, so a value's fit is that value clamped by the levels above it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array
from warp import float64

from jaxmono.kernels.plain import pooling
from jaxmono.kernels.warp import examples, halving
from jaxmono.kernels.warp.arithmetic import Ints, precision
from jaxmono.kernels.warp.backend import Method
from jaxmono.kernels.warp.calls import Launch, kernel, launched
from jaxmono.kernels.warp.halving import NODES, middle_of, span_of
from jaxmono.kernels.warp.intrinsics import own

_SHORT = 256  # values, which one thread pools sooner than the tree's launches would
_Flags: Any = wp.array2d(dtype=wp.bool)


@wp.struct
class _Block:
    mean: float64
    weight: float64


@wp.struct
class _Node:
    block: _Block  # all its values
    least: float64  # the two ends of its fit
    most: float64
    level: float64
    excess: float64  # of the right child's fit over the level
    deficit: float64  # of the left child's fit under it
    first: int  # the places that the join pools
    end: int


_Nodes: Any = wp.array2d(dtype=_Node)
_NODE_BYTES = wp.types.type_size_in_bytes(_Node)


@wp.func
def _pooled(mean: Any, weight: Any, other_mean: Any, other_weight: Any) -> Any:
    """A correction to the heavier mean neither overflows nor drifts as a long block grows."""
    heavy = wp.where(weight > other_weight, mean, other_mean)
    light = wp.where(weight > other_weight, other_mean, mean)
    share = wp.min(weight, other_weight) / (weight + other_weight)
    return heavy + (share * light - share * heavy)


@wp.func
def _merged(a: _Block, b: _Block) -> _Block:
    return _Block(_pooled(a.mean, a.weight, b.mean, b.weight), a.weight + b.weight)


@wp.func
def _over(block: _Block, level: float64) -> float64:
    return block.weight * (block.mean - level)


@functools.cache
def _tree(dtype: np.dtype) -> tuple[Any, Any]:
    real, _, Reals, *_ = precision(dtype)

    @wp.struct
    class Tree:
        y: wp.array(dtype=real)
        weights: wp.array(dtype=real)
        nodes: wp.array(dtype=_Node)

    @wp.struct
    class Side:
        """A search of one child for the last value that is pooled. It ends with an empty range."""

        first: int
        end: int
        node: _Node
        pooled: _Block  # what lies between the range and the join
        rest: _Block  # and what lies beyond the range

    @wp.func
    def node_of(tree: Tree, first: int, end: int) -> _Node:
        if end - first > 1:
            return tree.nodes[middle_of(first, end)]
        y = tree.y[first]
        weight = tree.weights[wp.min(first, tree.weights.shape[0] - 1)]
        value, zero = float64(y), float64(0)
        return _Node(_Block(value, float64(weight)), value, value, value, zero, zero, 0, 0)

    @wp.func
    def moved(tree: Tree, side: Side, right: bool, pools: bool) -> Side:
        """Go down to one child, and pool the other or leave it out. A leaf has only itself."""
        first = side.first
        end = side.end
        node = _Node()
        passed = side.node.block
        if end - first == 1:
            first = wp.where(right, end, first)
            end = first
        else:
            middle = middle_of(first, end)
            other = node_of(tree, wp.where(right, first, middle), wp.where(right, middle, end))
            first, end = wp.where(right, middle, first), wp.where(right, end, middle)
            node = node_of(tree, first, end)
            passed = other.block
        grown = _merged(wp.where(pools, side.pooled, side.rest), passed)
        pooled, rest = wp.where(pools, grown, side.pooled), wp.where(pools, side.rest, grown)
        return Side(first, end, node, pooled, rest)

    @wp.func
    def join(tree: Tree, first: int, middle: int, end: int) -> _Node:
        left, right = node_of(tree, first, middle), node_of(tree, middle, end)
        a = Side(first, middle, left, _Block(), _Block())
        b = Side(middle, end, right, _Block(), _Block())
        # The level lies between these. A node whose own level does not needs no test.
        low, high = float64(right.least), float64(left.most)
        if low >= high:
            a, b = (
                Side(middle, middle, left, _Block(), left.block),
                Side(middle, middle, right, _Block(), right.block),
            )
        while a.first < a.end or b.first < b.end:
            a_open, b_open = a.first < a.end, b.first < b.end
            # A settled side's excess is linear, so it can be read at the other side's level.
            a_level = wp.where(a_open, a.node.level, b.node.level)
            b_level = wp.where(b_open, b.node.level, a.node.level)
            higher = a.node.excess + _over(a.pooled, a_level) > b.node.deficit - _over(
                b.pooled, b_level
            )
            on_left = a_open and (not b_open or higher != (a_level > b_level))
            if a_open and not (low < a_level and a_level < high):
                on_left, higher = True, a_level <= low
            elif b_open and not (low < b_level and b_level < high):
                on_left, higher = False, b_level <= low
            elif higher:
                low = wp.where(on_left, a_level, b_level)
            else:
                high = wp.where(on_left, a_level, b_level)
            side = moved(tree, wp.where(on_left, a, b), higher, higher != on_left)
            a, b = wp.where(on_left, side, a), wp.where(on_left, b, side)
        level = float64(high)
        if a.first < b.end:
            level = wp.clamp(_merged(a.pooled, b.pooled).mean, low, high)
        least, most = wp.min(left.least, level), wp.max(right.most, level)
        block, excess = _merged(left.block, right.block), _over(b.rest, level)
        return _Node(block, least, most, level, excess, -_over(a.rest, level), a.first, b.end)

    @kernel
    def build(depth: int, y: Reals, weights: Reals, nodes: _Nodes) -> None:
        stream, subtree = wp.tid()
        tree = Tree(own(y, stream), weights[stream], nodes[stream])
        for turn in range(NODES):
            first, end = span_of(y.shape[1], depth, subtree, turn)
            if end - first > 1:
                middle = middle_of(first, end)
                nodes[stream, middle] = join(tree, first, middle, end)

    @kernel
    def fill(y: Reals, nodes: _Nodes, fit: Reals, starts: _Flags) -> None:
        stream, place = wp.tid()
        first = wp.int32(0)
        end = y.shape[1]
        begins = wp.bool(True)
        root = nodes[stream, middle_of(first, end)]
        low, high = float64(root.least), float64(root.most)
        while end - first > 1:
            middle = middle_of(first, end)
            node = nodes[stream, middle]
            begins = begins and not (node.first < place and place < node.end)
            if place < middle:
                end = middle
                high = wp.clamp(node.level, low, high)
            else:
                first = middle
                low = wp.clamp(node.level, low, high)
        fit[stream, place] = real(wp.clamp(float64(y[stream, place]), low, high))
        starts[stream, place] = begins

    return build, fill


@functools.cache
def _stack(dtype: np.dtype) -> Any:
    Reals = precision(dtype).Reals

    @kernel
    def stack(
        y: Reals, weights: Reals, totals: Reals, firsts: Ints, fit: Reals, starts: _Flags
    ) -> None:
        """A block's mean, weight and first place are kept at its last place."""
        stream, _ = wp.tid()
        for place in range(y.shape[1]):
            mean = y[stream, place]
            weight = weights[stream, wp.min(place, weights.shape[1] - 1)]
            first = place
            while first > 0 and fit[stream, wp.max(first - 1, 0)] > mean:
                mean = _pooled(fit[stream, first - 1], totals[stream, first - 1], mean, weight)
                weight = weight + totals[stream, first - 1]
                first = firsts[stream, first - 1]
            fit[stream, place] = mean
            totals[stream, place] = weight
            firsts[stream, place] = first
        begin = y.shape[1]
        for place in range(y.shape[1] - 1, -1, -1):
            if place < begin:
                begin = firsts[stream, place]
            else:
                fit[stream, place] = fit[stream, place + 1]
            starts[stream, place] = place == begin

    return stack


def _run(y: Array, weights: Array) -> pooling.Pooled:
    good = pooling.is_good(y, weights)
    if y.size <= _SHORT:
        launches = [Launch(_stack(y.dtype), 1)]
        scratch = {"totals": y, "firsts": jax.ShapeDtypeStruct(y.shape, jnp.int32)}
    else:
        build, fill = _tree(y.dtype)
        launches = [*halving.launches(build, y.size), Launch(fill, y.size)]
        scratch = {"nodes": jax.ShapeDtypeStruct((y.size, _NODE_BYTES // 8), jnp.float64)}
    results = scratch | {"fit": y, "starts": jax.ShapeDtypeStruct(y.shape, bool)}
    found = launched(launches, {"y": y, "weights": weights}, results)
    return pooling.Pooled(jnp.where(good, found["fit"], jnp.nan), found["starts"])


def _example(like: Any, _: Any) -> examples.Example:
    x = examples.hard_streams(examples.STEPS + _SHORT * (like.size > _SHORT), like.dtype)
    return (x, x[::-1] + like.dtype.type(0.01)), {}


# Rounding decides whether values with equal means are one block, so only the fit must agree.
METHOD = Method(_run, _example, lambda pooled: pooled.fit)
