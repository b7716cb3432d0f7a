"""One step of online Grenander."""

import numpy as np
from jax import Array

from jaxmono.kernels.cuda import examples, halving, hulls
from jaxmono.kernels.cuda.backend import Method
from jaxmono.kernels.cuda.calls import Launch, launched
from jaxmono.kernels.plain import online_grenander
from jaxmono.kernels.plain.bounded import Bounds


def _run(ordered: Array, held: Array, x: Array, bounds: Bounds) -> tuple[Array, Array]:
    operands = {"ordered": ordered, "held": held, "x": x, **bounds._asdict()}
    launches = [*halving.launches("build_past", ordered.size), Launch("score_by_past", 1)]
    results = hulls.rows(2 * ordered.size, x.dtype) | {"log_f": x}
    found = launched("grenander_step.cu", launches, operands, results, levels=halving.LEVELS)
    return online_grenander.inserted(ordered, x), found["log_f"]


def _example(dtype: np.dtype) -> examples.Example:
    x, bounds = examples.bounded_streams(dtype)
    held = 7 * np.arange(len(x), dtype=np.int32) % x.shape[1]
    past = np.sort(np.where(np.arange(x.shape[1]) < held[:, None], x, 1))
    return (past, held, x[:, -1], bounds), {}


METHOD = Method(_run, _example)
