"""One step of online Grenander: build the tree of a sorted past's hull, and score a point by it."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array

from jaxmono.kernels.plain import online_grenander
from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.warp import bounded, examples, halving, hull_tree
from jaxmono.kernels.warp.arithmetic import Ints, precision
from jaxmono.kernels.warp.backend import Method
from jaxmono.kernels.warp.calls import Launch, kernel, launched
from jaxmono.kernels.warp.halving import NODES, middle_of, span_of
from jaxmono.kernels.warp.hull_tree import LEAF, LEFT, Links
from jaxmono.kernels.warp.intrinsics import own

# Of tied points only the last is on the hull. The others' leaves have this in place of a child.
_EMPTY = -2


@wp.func
def _row_of(first: int, end: int) -> int:
    """Leaves have the even rows, and inner nodes the odd ones."""
    return wp.where(end - first == 1, 2 * first, 2 * middle_of(first, end) - 1)


@functools.cache
def _kernels(dtype: np.dtype) -> tuple[Any, Any]:
    real, four, Reals, Fours, *_ = precision(dtype)
    hull, log_score = hull_tree.searches(dtype), bounded.fits(dtype).log_score

    @wp.func
    def add_leaf(tree: hull.Tree, points: wp.array(dtype=real), place: int, size: int) -> None:
        x = points[place]
        count = real(place + 1)
        is_tied = place + 1 < size and points[wp.min(place + 1, size - 1)] == x
        tree.bridges[2 * place] = four(x, x, count, count)
        tree.links[2 * place] = wp.vec4i(wp.where(is_tied, _EMPTY, LEAF), LEAF, 0, 0)

    @kernel
    def build(depth: int, points: Reals, sizes: Ints, bridges: Fours, links: Links) -> None:
        """Every count is from the origin, so no link has any to pass over."""
        stream, subtree = wp.tid()
        tree = hull.Tree(own(bridges, stream), own(links, stream))
        size = sizes[stream, 0]
        if size == 1 and depth == 0:
            add_leaf(tree, points[stream], 0, size)
        for turn in range(NODES):
            first, end = span_of(size, depth, subtree, turn)
            if end - first > 1:
                middle = middle_of(first, end)
                if middle - first == 1:
                    add_leaf(tree, points[stream], first, size)
                if end - middle == 1:
                    add_leaf(tree, points[stream], middle, size)
                left, right = _row_of(first, middle), _row_of(middle, end)
                only = wp.where(tree.links[left][LEFT] == _EMPTY, right, left)
                bridge = tree.bridges[only]
                made = tree.links[only]
                if only == left and tree.links[right][LEFT] != _EMPTY:
                    made = wp.vec4i(left, right, 0, 0)
                    bridge = hull.bridge_of(tree, made, points[stream, middle])
                tree.bridges[2 * middle - 1] = bridge
                tree.links[2 * middle - 1] = made

    @kernel
    def score(
        x: Reals, sizes: Ints, bounds: Reals, bridges: Fours, links: Links, log_f: Reals
    ) -> None:
        stream, _ = wp.tid()
        tree, root = (
            hull.Tree(own(bridges, stream), own(links, stream)),
            _row_of(0, sizes[stream, 0]),
        )
        log_f[stream, 0] = log_score(tree, root, bounds[stream], x[stream, 0])

    return build, score


def _run(ordered: Array, held: Array, x: Array, bounds: Bounds) -> tuple[Array, Array]:
    build, score = _kernels(x.dtype)
    operands = {
        "points": jnp.pad(hull_tree.magnified(ordered[:-1]), (1, 0)),
        "sizes": jnp.clip(held, 0, ordered.size - 1) + 1,
        "x": hull_tree.magnified(x),
        "bounds": bounded.as_array(bounds),
    }
    launches = [*halving.launches(build, ordered.size), Launch(score, 1)]
    results = hull_tree.rows(2 * ordered.size, x.dtype) | {"log_f": x}
    return online_grenander.inserted(ordered, x), launched(launches, operands, results)["log_f"]


def _example(like: Any, *_: Any) -> examples.Example:
    x, bounds = examples.bounded_streams(like.dtype)
    held = 7 * np.arange(len(x), dtype=np.int32) % x.shape[1]
    past = np.sort(np.where(np.arange(x.shape[1]) < held[:, None], x, 1))
    return (past, held, x[:, -1], bounds), {}


METHOD = Method(_run, _example)
