"""The offline fit's log-likelihood at some times along a stream."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.kernels.cuda import examples, hulls
from jaxmono.kernels.cuda.backend import Method, UnsuitedError
from jaxmono.kernels.cuda.calls import WARP, Launch, launched
from jaxmono.kernels.plain.bounded import Bounds

_PART = 1024  # points of one fit, which a thread of the tree adds up


def _run(x: Array, bounds: Bounds, times: tuple[int, ...], words: int) -> Array:
    x, given = x[: times[-1]], {"prefixes": jnp.array(times, jnp.int32), **bounds._asdict()}
    if words:
        launches = [Launch("add_up_by_warp", WARP, block=WARP)]
        results = {"places": x, "sums": jax.ShapeDtypeStruct((len(times),), x.dtype)}
        return launched("hindsight_warp.cu", launches, given | {"x": x}, results, words=words)[
            "sums"
        ]
    if x.size >= 2 ** (jnp.finfo(x.dtype).nmant + 1):  # The tree's counts would round.
        raise UnsuitedError
    launches, operands, results = hulls.versions(x)
    results["sums"] = sums = jax.ShapeDtypeStruct((-(-x.size // _PART), len(times)), x.dtype)
    launches.append(Launch("add_up_by_tree", sums.size))
    found = launched("hindsight_tree.cu", launches, operands | given, results, part=_PART)
    return found["sums"].sum(axis=0)


def _example(dtype: np.dtype, words: int) -> examples.Example:
    x, bounds = examples.bounded_streams(dtype, hulls.WORD * max(words - 1, 0))
    return (x, bounds), {"times": (1, 2, 9, x.shape[1])}


METHOD = Method(_run, _example, hulls.variant)
