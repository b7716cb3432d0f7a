"""Exponential weights in the log domain: priors, and the Bayes update."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core import checks
from jaxmono.core.numerics import LongSum, Values, is_concrete
from jaxmono.experts.table import ExpertTable
from jaxmono.kernels.dispatch import Operation
from jaxmono.kernels.plain import soundness
from jaxmono.kernels.plain.bayes import Scores
from jaxmono.kernels.plain.bayes_derivatives import reweigh
from jaxmono.runtime.sharding import compiled, over_streams, scan, streams

# The most log-heights to look up at once, for experts that have no table.
_LOOK_UPS = 2**18


def checked_log_prior(log_prior: Values | None, size: int) -> Array:
    """Log-weights [size], up to a constant. The default is equal weights."""
    values = checks.constant(np.zeros(size) if log_prior is None else log_prior)
    if values.shape != (size,):
        raise ValueError(f"log_prior has shape {values.shape}. Pass one entry each: ({size},).")
    remedy = "A log-weight must be finite, or minus infinity for a weight of 0."
    checks.require("log_prior", values, lambda logs: logs < np.inf, remedy)
    if is_concrete(values) and np.all(np.asarray(values) == -np.inf):
        raise ValueError("log_prior is minus infinity everywhere. Make some entry finite.")
    return values


def is_prior(log_prior: Array) -> Array:
    return ~jnp.isnan(normalised(jax.lax.stop_gradient(log_prior))[0])


@compiled(batch=streams)
def normalised(log_weights: Array) -> Array:
    return over_streams(soundness.normalised, log_weights)


def _step(
    log_weights: LongSum, table: ExpertTable, x: Array, streams: int
) -> tuple[LongSum, Array]:
    return reweigh(log_weights, table.scores(x, streams), True)


# As an operation of its own, a single step [1] is told how many streams share the table.
_single_step = Operation(None, _step, lambda log_weights, table, x: (log_weights, x), sized=True)


def aggregate(
    table: ExpertTable, log_weights: LongSum, xs: Array, resumes: bool = True
) -> tuple[LongSum, Array]:
    """The Bayes update of a class of experts over a stream, and the mixture's log-scores."""
    if xs.size == 1:
        return _single_step(log_weights, table, xs)
    steps = max(1, _LOOK_UPS // table.size)
    if table.grid is not None or xs.size <= steps:
        return reweigh(log_weights, table.scores(xs), True, resumes, table.mild)

    def piece(log_weights: LongSum, part: tuple[Array, Array]) -> tuple[LongSum, Array]:
        rows = jnp.where(part[1][:, None], table.at(part[0]), 0)
        return reweigh(log_weights, Scores.in_order(rows), True)

    padded = jnp.pad(xs, (0, -xs.size % steps), mode="edge").reshape(-1, steps)
    real = jnp.arange(padded.size).reshape(padded.shape) < xs.size
    log_weights, log_f = scan(jax.checkpoint(piece), log_weights, (padded, real))
    return log_weights, log_f.ravel()[: xs.size]
