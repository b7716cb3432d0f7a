"""Isotonic regression: by a stack for a short stream, and by a tree of joins for a long one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.kernels.cuda import examples, halving
from jaxmono.kernels.cuda.backend import Method
from jaxmono.kernels.cuda.calls import Launch, launched
from jaxmono.kernels.plain import pooling

_SHORT = 256  # values, which one thread pools sooner than the tree's launches would
_NODE_DOUBLES = 8


def _variant(streams: int, y: Any, _: Any) -> dict[str, int]:
    return {"by_tree": y.size > _SHORT}


def _run(y: Array, weights: Array, by_tree: bool) -> pooling.Pooled:
    operands = {"y": y, "weights": weights}
    results = {"starts": jax.ShapeDtypeStruct(y.shape, bool), "fit": y}
    if by_tree:
        launches = [*halving.launches("join_pools", y.size), Launch("fill_pools", y.size)]
        results = {"nodes": jax.ShapeDtypeStruct((y.size, _NODE_DOUBLES), jnp.float64)} | results
        constants = {"levels": halving.LEVELS, "node_doubles": _NODE_DOUBLES}
        found = launched("pooling_tree.cu", launches, operands, results, **constants)
    else:
        launches = [Launch("pool_by_stack", 1)]
        found = launched("pooling_stack.cu", launches, operands, results, most_values=_SHORT)
    fit = jnp.where(pooling.is_good(y, weights), found["fit"], jnp.nan)
    return pooling.Pooled(fit, found["starts"])


def _example(dtype: np.dtype, by_tree: bool) -> examples.Example:
    x = examples.hard_streams(examples.STEPS + _SHORT * by_tree, dtype)
    return (x, x[::-1] + dtype.type(0.01)), {}


# Rounding decides whether values with equal means are one block, so only the fit must agree.
METHOD = Method(_run, _example, _variant, lambda pooled: pooled.fit)
