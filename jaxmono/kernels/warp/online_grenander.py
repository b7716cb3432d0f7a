"""Online Grenander: a thread scores each step, by that step's version of the hull tree."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array

from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.warp import bounded, examples, hull_tree
from jaxmono.kernels.warp.arithmetic import Ints, precision
from jaxmono.kernels.warp.backend import Method
from jaxmono.kernels.warp.calls import Launch, kernel, launched
from jaxmono.kernels.warp.hull_tree import Links
from jaxmono.kernels.warp.intrinsics import own


@functools.cache
def _score(dtype: np.dtype) -> Any:
    real, _, Reals, Fours, *_ = precision(dtype)
    Tree, log_score = hull_tree.searches(dtype).Tree, bounded.fits(dtype).log_score

    @kernel
    def score(
        x: Reals, steps: Ints, bounds: Reals, bridges: Fours, links: Links, log_f: Reals
    ) -> None:
        stream, step = wp.tid()
        tree, root = (
            Tree(own(bridges, stream), own(links, stream)),
            links.shape[1] - x.shape[1] + step,
        )
        value = real(0)
        if (step >= steps[stream, 0] and step < steps[stream, 1]) or wp.isnan(bounds[stream, 0]):
            value = log_score(tree, root, bounds[stream], x[stream, step])
        log_f[stream, step] = value

    return score


def _run(x: Array, start: Array, stop: Array, bounds: Bounds) -> Array:
    launches, operands, results = hull_tree.persistent(x[:-1])
    operands |= {"x": hull_tree.magnified(x), "steps": jnp.stack([start, stop])}
    operands |= {"bounds": bounded.as_array(bounds)}
    launches.append(Launch(_score(x.dtype), x.size))
    return launched(launches, operands, results | {"log_f": x})["log_f"]


def _example(like: Any, *_: Any) -> examples.Example:
    x, bounds = examples.bounded_streams(like.dtype)
    start = np.arange(len(x), dtype=np.int32) % 3
    return (x, start, x.shape[1] - start, bounds), {}


METHOD = Method(_run, _example)
