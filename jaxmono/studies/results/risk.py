"""The result of `simulate`: risk and regret along a stream, by estimator."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmono.studies.results.base import Estimate
from jaxmono.studies.results.curves import CurveStudy, axis_label


class Rate(NamedTuple):
    """The fitted exponent of growth in n, and its standard error."""

    exponent: float
    stderr: float


class RiskStudy(CurveStudy):
    """The result of `simulate`. Each curve is an `Estimate` over `times`, by estimator name."""

    _OVER_TIMES = "risk", "log_likelihood", "regret"

    @property
    def risk(self) -> dict[str, Estimate]:
        """The truth's cumulative log-likelihood, less the estimator's."""
        return self._curves("risk")

    @property
    def log_likelihood(self) -> dict[str, Estimate]:
        """The estimator's cumulative log-likelihood."""
        return self._curves("log_likelihood")

    @property
    def regret(self) -> dict[str, Estimate]:
        """The offline MLE's log-likelihood at each time, less the estimator's; or empty."""
        return self._curves("regret")

    def rate(self, name: str, start: int | None = None, quantity: str = "risk") -> Rate:
        """The least-squares slope of log risk on log t, for t from `start` (n / 10) to n.

        The error is by the delta method, with the full covariance along the path. Both are
        NaN if a mean in that range is not positive, or it holds fewer than two times.
        """
        group, columns = (
            self._quantities().index(self._chosen(quantity)),
            self._layout.covariance_columns,
        )
        row = group * len(self.settings["names"]) + self._place(name)
        used = self.times[columns] >= (self.times[-1] / 10 if start is None else start)
        mean = self._totals.sums[row, columns[used]] / (self.replications or math.nan)
        if len(mean) < 2 or not np.all((mean > 0) & (mean < math.inf)):
            return Rate(math.nan, math.nan)
        centred = np.log(self.times[columns[used]])
        centred -= centred.mean()
        weights = centred / (centred @ centred)
        covariance = self._per_mean(self._totals.products[row][np.ix_(used, used)])
        variance = (weights / mean) @ covariance @ (weights / mean)
        return Rate(float(weights @ np.log(mean)), float(np.sqrt(np.maximum(variance, 0))))

    def _summary(self) -> list[list[str]]:
        columns: dict[str, Any] = {q.replace("_", "-"): self._at_n(q) for q in self._quantities()}
        columns["rate"] = {name: self.rate(name) for name in self.settings["names"]}
        return self._rows("estimator", columns)

    def _headline(self, quantity: str | None) -> tuple[str, dict[str, Estimate]]:
        quantity = self._chosen(quantity)
        return axis_label(quantity), self._at_n(quantity)
