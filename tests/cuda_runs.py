"""Every CUDA kernel with its hard example."""

import functools

import jax
import numpy as np

from jaxmono.core.programs import equations
from jaxmono.kernels import dispatch
from jaxmono.kernels.cuda import backend
from jaxmono.kernels.plain import (
    bayes,
    descent,
    fixed_share,
    hindsight,
    online_grenander,
    pooling,
    recursion,
    sleeping,
    spline,
)

# Between them these launch every kernel, with each way of dealing members out among lanes.
CASES = {
    "OG by a warp": (online_grenander.online_log_heights, {"words": 1}),
    "OG by a warp with more words": (online_grenander.online_log_heights, {"words": 3}),
    "OG by the tree": (online_grenander.online_log_heights, {"words": 0}),
    "OG's update": (online_grenander.score_and_insert, {}),
    "regret by a warp": (hindsight._fits, {"words": 1}),
    "regret by the tree": (hindsight._fits, {"words": 0}),
    "pooling by a stack": (pooling.pool, {"by_tree": False}),
    "pooling by the tree": (pooling.pool, {"by_tree": True}),
    "EA": (bayes.bayes, {"each": 8}),
    "fixed share": (fixed_share.share, {"lanes": 32, "each": 4}),
    "sleeping": (sleeping.wake, {"lanes": 2, "each": 4}),
    "recursion": (recursion.recur, {"lanes": 8, "each": 16}),
    "online gradient": (descent._by_default, {"lanes": 8, "each": 4}),
    "spline": (spline.refit, {"members": 8, "blocks": 6, "spans": 48, "span": 5}),
}


def example(name, dtype):
    """A case's operands, a function that runs its kernels on them, and one that runs its operation.

    They need float64 to be enabled.
    """
    operation, variant = CASES[name]
    method = backend.method_of(operation)
    operands, settings = method.example(np.dtype(dtype), **variant)

    def batched(function):
        return jax.vmap(lambda *stream: method.compared(function(*stream, **settings)))

    return operands, batched(functools.partial(method.run, **variant)), batched(operation)


def calls_in(function, *arguments):
    """The calls of operations that a function makes."""
    program = jax.make_jaxpr(function)(*arguments)
    ours = (each for each in equations(program.jaxpr) if each.primitive is dispatch._primitive)
    return [each.params["call"] for each in ours]


def source(name, dtype):
    """The text that is compiled for a case, and the kernels that it launches."""
    with jax.enable_x64(True):
        operands, kernels, _ = example(name, dtype)
        (call,) = calls_in(kernels, *operands)
    settings = dict(call.settings)
    return settings["text"], {launch.kernel for launch in settings["launches"]}
