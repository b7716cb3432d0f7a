"""A Bayes mixture that moves a share of some members' weight to the prior after every step."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.numerics import LongSum
from jaxmono.kernels.cuda import examples, stepping
from jaxmono.kernels.cuda.backend import Method
from jaxmono.kernels.cuda.calls import Launch, launched
from jaxmono.kernels.plain.bayes import Scores

_NOTHING = -1e30  # the exponent of a weight of 0


def _amounts(logs: Array, dtype: np.dtype, **deal: int) -> tuple[Array, Array, Array]:
    """From logs in float64, dealt: mantissas, exponents, and what rounding took from the first."""
    logs = stepping.dealt(logs, -jnp.inf, **deal, dtype=dtype)
    exponents = jnp.maximum(jnp.round(logs / math.log(2)), _NOTHING).astype(dtype)
    # A log may be so large that it has no digits left for a mantissa.
    rests = jnp.clip(logs - exponents.astype(float) * math.log(2), -1, 1)
    mantissas, errors = stepping.narrowed(jnp.where(logs < jnp.inf, jnp.exp(rests), jnp.nan), dtype)
    return mantissas, exponents, errors


def _run(
    log_weights: LongSum,
    scores: Scores,
    shares: Array,
    log_prior: Array,
    first_donor: Array,
    **deal: int,
) -> tuple[LongSum, Array]:
    dtype, members = shares.dtype, log_prior.size
    logs = jnp.stack([stepping.widened(log_weights), log_prior.astype(float)])
    before = jnp.stack(_amounts(jax.nn.log_softmax(logs), dtype, **deal)[:2], axis=1)
    table = jnp.stack(_amounts(scores.rows.astype(float), dtype, **deal), axis=1)
    operands = {"table": table, "steps": scores.steps, "before": before, "shares": shares}
    operands["first_donor"] = jnp.clip(first_donor, 0, members - 1)
    launches, results = [Launch("share", deal["lanes"])], {"after": before[0], "log_f": shares}
    found = launched("fixed_share.cu", launches, operands, results, nothing=_NOTHING, **deal)
    mantissas, exponents = stepping.gathered(found["after"], members).astype(float)
    logs = jnp.log(mantissas) + jnp.where(exponents < _NOTHING / 2, -jnp.inf, exponents) * math.log(
        2
    )
    return stepping.narrowed(logs, dtype), found["log_f"]


def _example(dtype: np.dtype, lanes: int, each: int) -> examples.Example:
    """Both of this kernel's operations take a last member that scores 1 and alone gives."""
    logs, scores, shares = examples.scored_streams(members := lanes * each - 1, dtype)
    scores.rows[..., -1], donors = 0, np.full(len(logs), members - 1, np.int32)
    return (LongSum(logs, 0 * logs), scores, shares, logs[::-1], donors), {}


METHOD = Method(_run, _example, stepping.variant, stepping.weights_and_scores)
