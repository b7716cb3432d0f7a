"""Online Grenander on a whole stream."""

import numpy as np
from jax import Array

from jaxmono.kernels.cuda import examples, hulls
from jaxmono.kernels.cuda.backend import Method
from jaxmono.kernels.cuda.calls import WARP, Launch, launched
from jaxmono.kernels.plain.bounded import Bounds


def _run(x: Array, start: Array, stop: Array, bounds: Bounds, words: int) -> Array:
    given = {"x": x, "start": start, "stop": stop, **bounds._asdict()}
    if words:
        launches = [Launch("score_by_warp", WARP, block=WARP)]
        found = launched("online_grenander_warp.cu", launches, given, {"log_f": x}, words=words)
        return found["log_f"]
    launches, operands, results = hulls.versions(x[:-1])
    launches.append(Launch("score_by_tree", x.size))
    found = launched("online_grenander_tree.cu", launches, operands | given, results | {"log_f": x})
    return found["log_f"]


def _example(dtype: np.dtype, words: int) -> examples.Example:
    x, bounds = examples.bounded_streams(dtype, hulls.WORD * max(words - 1, 0))
    start = np.arange(len(x), dtype=np.int32) % 3
    return (x, start, x.shape[1] - start, bounds), {}


METHOD = Method(_run, _example, hulls.variant)
