"""Expert aggregation (EA): the Bayes mixture of a finite class of decreasing histograms."""

import jax.numpy as jnp
from jax import Array

from jaxmono.core.numerics import LongSum, Values
from jaxmono.densities.histogram import Histogram, is_calibrator
from jaxmono.estimators import weights
from jaxmono.estimators.builtin import BuiltinEstimator, State
from jaxmono.experts.table import ExpertTable


class ExpertAggregation(BuiltinEstimator):
    """Average the experts, each weighted by its prior times its likelihood so far.

    On every stream its loss is within log(1 / prior weight) of each expert's. The state has
    a fixed size. It is differentiable in the log-heights and the prior. A point that every
    expert with weight gives height 0 scores minus infinity and leaves the weights as they are.

    Reference: Hore, Wang and Ramdas, "Online monotone density estimation and log-optimal
    calibration", section 2.

    Args:
        experts: a `Histogram` with one row an expert, each decreasing and normalised.
        log_prior: [experts], up to a constant. The default is equal weights.

    Examples:
        >>> experts = jm.Histogram([0, 0.5, 1], np.log([[1, 1], [1.5, 0.5]]))
        >>> ea = jm.ExpertAggregation(experts)
        >>> state, log_f = ea.update(ea.init(), 0.1)
        >>> print(np.round(ea.weights(state), 3))
        [0.4 0.6]
    """

    table: ExpertTable
    log_prior: Array  # [experts]

    # The memory is a `LongSum` [experts] of log-weights, the largest about 0.

    def __init__(self, experts: Histogram, log_prior: Values | None = None) -> None:
        table = ExpertTable(experts)
        self._set(table=table, log_prior=weights.checked_log_prior(log_prior, table.size))

    @property
    def experts(self) -> Histogram:
        return self.table.experts

    def log_weights(self, state: State) -> Array:
        """[experts]: the logs of `weights`, which stay finite where those underflow."""
        return weights.normalised(state.memory.value) + state.penalty[..., None]

    def weights(self, state: State) -> Array:
        """[experts]: the weights with which the experts will score the next observation."""
        return jnp.exp(self.log_weights(state))

    def _start(self, capacity: int | None, dtype: jnp.dtype) -> tuple[LongSum, Array]:
        sound = is_calibrator(self.experts) & weights.is_prior(self.log_prior)
        return LongSum.of(weights.normalised(self.log_prior.astype(dtype))), sound

    def _density(self, state: State) -> Histogram:
        return self.table.mixed(weights.normalised(state.memory.value))

    def _advance(self, state: State, xs: Array) -> tuple[LongSum, Array]:
        return weights.aggregate(self.table, state.memory, xs)

    def _score_stream(self, x: Array) -> Array:
        state = BuiltinEstimator.init(self, dtype=x.dtype)
        return weights.aggregate(self.table, state.memory, x, resumes=False)[1] + state.penalty
