"""The offline fit's log-likelihood at some times, from those times' versions of the hull tree."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array

from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.warp import bounded, examples, hull_tree
from jaxmono.kernels.warp.arithmetic import Ints, precision
from jaxmono.kernels.warp.backend import Method, UnsuitedError
from jaxmono.kernels.warp.calls import Launch, kernel, launched
from jaxmono.kernels.warp.hull_tree import Links
from jaxmono.kernels.warp.intrinsics import own

# A hull may have an edge for each point, so a thread takes only so many points of one fit.
_PART = 1024


@functools.cache
def _add_up(dtype: np.dtype) -> Any:
    real, _, Reals, Fours, *_ = precision(dtype)
    hull, fits = hull_tree.searches(dtype), bounded.fits(dtype)

    @wp.func
    def is_counted(edge: hull.Edge, count: real) -> bool:
        return edge.top <= count

    @kernel
    def add_up(
        size: int, prefixes: Ints, bounds: Reals, bridges: Fours, links: Links, sums: Reals
    ) -> None:
        stream, item = wp.tid()
        time = prefixes[stream, item % prefixes.shape[1]]
        first = item // prefixes.shape[1] * _PART
        tree, root = (
            hull.Tree(own(bridges, stream), own(links, stream)),
            links.shape[1] - 1 - size + time,
        )
        count, last, total = real(first), real(wp.min(first + _PART, time)), wp.float64(0)
        if count < last:
            fit = fits.solve(tree, root, bounds[stream])
            while count < last:
                edge = hull.vertex_where(tree, root, is_counted, count).right
                top = wp.clamp(edge.top, count + real(1), last)
                total += wp.float64((top - count) * wp.log(fits.height(fit, edge)))
                count = top
        sums[stream, item] = real(total)

    return add_up


def _run(x: Array, bounds: Bounds, times: tuple[int, ...]) -> Array:
    x = x[: times[-1]]
    # Beyond this the tree's counts would round, and a thread might never finish.
    if x.size >= 2 ** (jnp.finfo(x.dtype).nmant + 1):
        raise UnsuitedError
    launches, operands, results = hull_tree.persistent(x)
    operands |= {"prefixes": jnp.array(times, jnp.int32), "bounds": bounded.as_array(bounds)}
    results["sums"] = jax.ShapeDtypeStruct((-(-x.size // _PART), len(times)), x.dtype)
    launches.append(Launch(_add_up(x.dtype), results["sums"].size, (x.size,)))
    return launched(launches, operands, results)["sums"].sum(axis=0)


def _example(like: Any, *_: Any) -> examples.Example:
    x, bounds = examples.bounded_streams(like.dtype)
    return (x, bounds), {"times": (1, 2, 9, x.shape[1])}


METHOD = Method(_run, _example)
