"""Predictive recursion."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.kernels.cuda import examples, stepping
from jaxmono.kernels.cuda.backend import Method
from jaxmono.kernels.cuda.calls import Launch, launched
from jaxmono.kernels.plain.bayes import Scores


def _run(
    weights: Array, scores: Scores, parts: Array, least: Array, **deal: int
) -> tuple[Array, Array]:
    before = stepping.dealt(weights, 0, **deal)
    operands = {"heights": stepping.dealt(jnp.exp(scores.rows), 0, **deal), "steps": scores.steps}
    operands |= {"before": before, "parts": parts, "least": least}
    launches, results = [Launch("recur", deal["lanes"])], {"after": before, "log_f": parts}
    found = launched("recursion.cu", launches, operands, results, **deal)
    return stepping.gathered(found["after"], weights.size), found["log_f"]


def _example(dtype: np.dtype, lanes: int, each: int) -> examples.Example:
    log_weights, scores, parts = examples.scored_streams(lanes * each - 1, dtype)
    return (np.exp(log_weights), scores, parts, np.full(len(parts), 1e-35, dtype)), {}


METHOD = Method(_run, _example, stepping.variant)
