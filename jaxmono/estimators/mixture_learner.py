"""What the learners of mixing weights share."""

import numpy as np
from jax import Array

from jaxmono.core.numerics import Values
from jaxmono.densities.histogram import Histogram, is_calibrator
from jaxmono.estimators import weights
from jaxmono.estimators.builtin import BuiltinEstimator
from jaxmono.experts import uniforms
from jaxmono.experts.table import ExpertTable


class MixtureLearner(BuiltinEstimator):
    """Learns one weight for each of some decreasing components, by default uniforms.

    Whatever the weights, the mixture decreases and integrates to 1. Aggregation seeks the
    best single expert, while these learners seek the best mixture.
    """

    table: ExpertTable
    log_prior: Array  # [components]: the first weights

    def _adopt(self, components: Histogram | None, log_prior: Values | None) -> None:
        table = ExpertTable(uniforms() if components is None else components)
        if components is None and log_prior is None:
            # Half on the uniform density itself, and half spread evenly.
            log_prior = np.log(np.r_[np.ones(table.size - 1), table.size - 1])
        self._set(table=table, log_prior=weights.checked_log_prior(log_prior, table.size))

    @property
    def components(self) -> Histogram:
        return self.table.experts

    @property
    def _has_sound_parts(self) -> Array:
        return is_calibrator(self.components) & weights.is_prior(self.log_prior)
