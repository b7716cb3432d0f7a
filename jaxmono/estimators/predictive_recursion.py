"""Predictive recursion for a mixture of uniform densities."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.numerics import Values
from jaxmono.densities.histogram import Histogram
from jaxmono.estimators import weights
from jaxmono.estimators.builtin import State
from jaxmono.estimators.mixture_learner import MixtureLearner
from jaxmono.kernels.plain.recursion import recur

# No weight falls below this, so that none is lost to underflow for good.
_LEAST_WEIGHT = 1e-35


class PredictiveRecursion(MixtureLearner):
    """Move the weights of a mixture of Uniform(0, s) part of the way to their posterior.

    At step t the part is `rate / (t + offset) ** decay`. The state has a fixed size, a step
    costs O(components), and every iterate is a calibrator. It is differentiable in `rate`,
    `offset`, `decay` and `log_prior`.

    Reference: Newton, "On a nonparametric recursive estimator of the mixing distribution".

    Args:
        rate: positive, and small enough that the first part is below 1.
        offset: at least 0. A larger one trusts the prior for longer.
        decay: in [0, 1]. A smaller one keeps learning faster.
        components: what to mix, one row each. The default is `experts.uniforms()`.
        log_prior: [components], the first log-weights. The default is equal weights, but
            the default components start with half on s = 1.

    Examples:
        >>> learner = jm.PredictiveRecursion(1.0, 1.0, 1.0, jm.experts.uniforms([0, 0.5, 1]))
        >>> print(np.round(np.exp(learner.log_likelihoods([0.9, 0.1])), 3))
        [0.5  1.25]
    """

    rate: ArrayLike
    offset: ArrayLike
    decay: ArrayLike

    # The memory is [components]: the weights, which sum to 1 but for rounding.

    def __init__(
        self,
        rate: ArrayLike = 1.0,
        offset: ArrayLike = 10.0,
        decay: ArrayLike = 0.75,
        components: Histogram | None = None,
        log_prior: Values | None = None,
    ) -> None:
        checks.require_scalar("rate", rate, lambda r: r > 0, "Choose a positive rate.")
        checks.require_scalar("offset", offset, lambda o: o >= 0, "Choose an offset of at least 0.")
        checks.require_scalar("decay", decay, checks.in_unit_interval, "Choose a decay in [0, 1].")
        first = rate / (1 + offset) ** decay  # type: ignore[operator]
        remedy = "It must be below 1: lower the rate or raise the offset."
        checks.require("rate / (1 + offset) ** decay", first, lambda part: part < 1, remedy)
        self._adopt(components, log_prior)
        self._set(rate=rate, offset=offset, decay=decay)

    def _parts(self, counts: Array, dtype: jnp.dtype) -> Array:
        rate, offset, decay = (
            jnp.asarray(value).astype(dtype) for value in (self.rate, self.offset, self.decay)
        )
        return rate * jnp.exp(-decay * jnp.log(counts.astype(dtype) + 1 + offset))

    def _start(self, capacity: int | None, dtype: jnp.dtype) -> tuple[Array, Array]:
        part, prior = (
            self._parts(jnp.int32(0), dtype),
            weights.normalised(self.log_prior.astype(dtype)),
        )
        sound = (
            self._has_sound_parts & (part > 0) & (part < 1) & checks.in_unit_interval(self.decay)
        )
        return jnp.maximum(jnp.exp(prior), _LEAST_WEIGHT), sound

    def _density(self, state: State) -> Histogram:
        return self.table.mixed(weights.normalised(jnp.log(state.memory)))

    def _advance(self, state: State, xs: Array) -> tuple[Array, Array]:
        parts = self._parts(state.seen + jnp.arange(xs.size, dtype=jnp.int32), xs.dtype)
        return recur(state.memory, self.table.scores(xs), parts, jnp.array(_LEAST_WEIGHT, xs.dtype))
