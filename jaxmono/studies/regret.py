"""What an estimator's regret is measured against: the offline fit, in hindsight."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.estimators.interface import Estimator
from jaxmono.estimators.lattice import LatticeAggregation
from jaxmono.estimators.online_grenander import OnlineGrenander
from jaxmono.estimators.rescaled import Rescaled
from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.plain.hindsight import best_log_likelihoods

Limits = tuple[ArrayLike, ArrayLike]


def hindsight(
    estimator: Estimator, x: Array, times: tuple[int, ...], limits: Limits | None
) -> Array:
    """The offline MLE's log-likelihood at some times, within the estimator's bounds by default."""
    if isinstance(estimator, Rescaled):
        best = hindsight(estimator.estimator, estimator.to_unit(x), times, limits)
        return best - np.array(times, x.dtype) * estimator.interval.log_width(jnp.dtype(x.dtype))
    if limits is None and isinstance(estimator, OnlineGrenander | LatticeAggregation):
        limits = estimator.lower, estimator.upper
    safe, bad = checks.made_safe(x)
    best = best_log_likelihoods(safe, times, Bounds.of(*(limits or (0.0, math.inf)), x.dtype))
    return jnp.where(checks.from_first(bad)[np.array(times) - 1], jnp.nan, best)
