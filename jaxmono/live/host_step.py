"""One step of tabulated EA in NumPy, which takes less time than a call into JAX does."""

import math
from typing import NamedTuple

import numpy as np

from jaxmono.core.numerics import LongSum
from jaxmono.estimators.aggregation import ExpertAggregation
from jaxmono.estimators.guarded import LAST_COUNT, State
from jaxmono.estimators.interface import Estimator

_TINY = float(np.finfo(np.float64).tiny)


def _total(log_weights: np.ndarray) -> float:
    # The largest weight is about 1. The floor adds nothing, and avoids slow subnormal results.
    return np.exp(np.maximum(log_weights, -200.0)).sum()


class HostStep(NamedTuple):
    cuts: np.ndarray  # [cells - 1]
    rows: np.ndarray  # [cells, experts]: log-heights

    @classmethod
    def of(cls, calibrator: Estimator) -> "HostStep | None":
        if type(calibrator) is not ExpertAggregation or calibrator.table.grid is None:
            return None
        table = calibrator.table
        return cls(np.asarray(table.grid, float)[1:-1], np.asarray(table.rows(np.dtype(float))))

    def __call__(self, state: State, p: float) -> tuple[State, np.ndarray]:
        """As `ExpertAggregation.update` in float64, with a score of shape [1]."""
        memory = state.memory
        before = np.add(memory.head, memory.rest)
        after = before + self.rows[self.cuts.searchsorted(max(p, _TINY))]
        log_f = after.max()
        if log_f > -math.inf:
            after -= log_f
            log_f += math.log(_total(after) / _total(before))
            memory = LongSum(after, np.zeros(after.size))  # type: ignore[arg-type]
        seen, penalty = np.int32(min(int(state.seen) + 1, LAST_COUNT)), np.asarray(state.penalty)
        return State(memory, seen, penalty), np.array([log_f + penalty])  # type: ignore[arg-type]
