"""Any estimator on any compact interval."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxmono import densities
from jaxmono.core import checks
from jaxmono.core.containers import along_time, warn_if_blurred
from jaxmono.core.numerics import Values, as_float, is_concrete
from jaxmono.densities.rescaled import Interval, OnInterval
from jaxmono.estimators.builtin import log_bets
from jaxmono.estimators.interface import Estimator, StateT, as_estimator, from_the_start, start
from jaxmono.runtime.sharding import over_streams, scan


class Rescaled(Estimator[StateT], OnInterval):
    """Estimate a monotone density on [low, high] with an estimator for [0, 1].

    The inner estimator's bounds and experts stay on the scale of [0, 1].

    Args:
        estimator: any estimator.
        low: the interval's left end.
        high: its right end.
        reflect: estimate an increasing density instead.

    Examples:
        >>> og = jm.Rescaled(jm.OnlineGrenander(), low=0, high=10, reflect=True)
        >>> print(np.round(np.exp(og.log_likelihoods([9.0, 4.0, 8.0])), 4))
        [0.1    0.1    0.0714]
    """

    estimator: Estimator
    interval: Interval

    def __init__(self, estimator: Any, low: ArrayLike, high: ArrayLike, reflect: bool = False):
        self._set(estimator=as_estimator(estimator), interval=Interval(low, high, bool(reflect)))

    def to_unit(self, x: Values) -> Array:
        """Observations as the inner estimator sees them."""
        low, high = self.interval.low, self.interval.high
        if is_concrete(x, self.interval):
            given: Any = x if isinstance(x, Array) else checks.real_array("x", x)
            x = checks.constant(given)
            ends = np.array([low, high], x.dtype)
            remedy = f"Observations must lie in [{low}, {high}]: drop it or widen the interval."
            checks.require_within("x", x, lambda x: (x >= ends[0]) & (x <= ends[1]), remedy)
            warn_if_blurred("x", given)
        return self.interval.to_unit(as_float(x))

    def _stretched(self, log_f: Array) -> Array:
        return log_f - self.interval.log_width(log_f.dtype)

    def init(self, capacity: int | None = None, dtype: DTypeLike | None = None) -> StateT:
        return start(self.estimator, capacity, checks.float_dtype(dtype))

    def update(self, state: StateT, x: Values) -> tuple[StateT, Array]:
        state, log_f = self.estimator.update(state, self.to_unit(x))
        return state, self._stretched(log_f)

    def extend(self, state: StateT, xs: Values) -> tuple[StateT, Array]:
        state, log_f = self.estimator.extend(state, self.to_unit(along_time("xs", xs)))
        return state, self._stretched(log_f)

    def log_likelihoods(self, x: Values) -> Array:
        unit = self.to_unit(along_time("x", x))
        checks.require_stream(unit)
        return self._stretched(log_bets(self.estimator, unit))

    def _default_extend(self, state: StateT, xs: Values) -> tuple[StateT, Array]:
        return scan(lambda state, x: self.update(state, x), state, as_float(along_time("xs", xs)))

    def _default_log_likelihoods(self, x: Values) -> Array:
        checks.require_stream(self.to_unit(x := along_time("x", x)))
        return over_streams(lambda xs: from_the_start(self, xs), as_float(x))

    def density(self, state: StateT) -> densities.Rescaled:
        return self.moved(self.estimator.density(state))

    def moved(self, density: Any) -> densities.Rescaled:
        """A density on [0, 1], moved to this interval."""
        return densities.Rescaled(density, **self.interval._arguments())

    def _capacity(self, state: StateT) -> int | None:
        return self.estimator._capacity(state)
