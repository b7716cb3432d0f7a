"""Exponential weights in the log domain: priors, and the Bayes update."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core import checks
from jaxmono.core.native import row_max
from jaxmono.core.numerics import LongSum, Values, is_concrete, log_sum_exp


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
    return jnp.isfinite(log_prior.max()) & ~jnp.isnan(log_prior).any()


def normalised(log_weights: Array) -> Array:
    shifted = log_weights - row_max(log_weights)[..., None]
    return shifted - log_sum_exp(shifted)[..., None]


def recentred(log_weights: LongSum) -> LongSum:
    """The same weights, scaled so that the largest is about 1."""
    return log_weights.plus(-row_max(log_weights.head)).tidy()


def bayes_step(log_weights: LongSum, scores: Array) -> tuple[LongSum, Array]:
    """Reweight members by their log-scores, and give the mixture's log-score.

    If every member with weight scores 0 there is no posterior, and the weights stay.
    """
    updated = log_weights.plus(scores)
    log_f = log_sum_exp(updated.value) - log_sum_exp(log_weights.value)
    impossible = log_f == -jnp.inf
    kept = (jnp.where(impossible, old, new) for old, new in zip(log_weights, updated, strict=True))
    return recentred(LongSum(*kept)), log_f
