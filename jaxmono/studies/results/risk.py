"""The result of `simulate`: risk and regret along a stream, by estimator."""

import math
from typing import Any

import numpy as np

from jaxmono.studies.results.base import Curve, Estimate, Rate, error_from_batches, slope_weights
from jaxmono.studies.results.curves import CurveStudy, axis_label


class RiskStudy(CurveStudy):
    """The result of `simulate`. Each curve is by estimator name, over `times`.

    It has a `mean` and a `stderr`, and `final` has the two at n.
    """

    _OVER_TIMES = "risk", "log_likelihood", "regret"
    _SINGLE = ("rate",)

    @property
    def risk(self) -> dict[str, Curve]:
        """The truth's cumulative log-likelihood, less the estimator's; or empty with no truth."""
        return self._curves("risk")

    @property
    def log_likelihood(self) -> dict[str, Curve]:
        """The estimator's cumulative log-likelihood."""
        return self._curves("log_likelihood")

    @property
    def regret(self) -> dict[str, Curve]:
        """The offline MLE's log-likelihood at each time, less the estimator's; or empty."""
        return self._curves("regret")

    def _fitted(self, name: str, start: int | None, quantity: str | None) -> tuple[Any, ...]:
        """The columns that a rate is fitted on, the rate, and its gradient in their means."""
        columns = self._layout.covariance_columns
        used = self.times[columns] >= (self.times[-1] / 10 if start is None else start)
        sums = self._totals.sums[self._row(name, quantity), columns[used]]
        mean = sums / (self.replications or math.nan)
        if len(mean) < 2 or not np.all((mean > 0) & (mean < math.inf)):
            return used, math.nan, np.full(len(mean), math.nan)
        weights = slope_weights(self.times[columns[used]])
        return used, float(weights @ np.log(mean)), weights / mean

    def rate(self, name: str, start: int | None = None, quantity: str = "risk") -> Rate:
        """The least-squares slope of log risk on log t, for t from `start` (n / 10) to n.

        In a study with no truth, regret stands in for risk. The error is by the delta method, with
        the full covariance along the path. Both are NaN if a mean in that range is not positive,
        or it holds fewer than two times.
        """
        chosen = None if quantity == "risk" else quantity
        used, exponent, gradient = self._fitted(name, start, chosen)
        if math.isnan(exponent):
            return Rate(math.nan, math.nan)
        products = self._totals.products[self._row(name, chosen)][np.ix_(used, used)]
        variance = gradient @ self._per_mean(products) @ gradient
        return Rate(exponent, float(np.sqrt(np.maximum(variance, 0))))

    def _single_gap(self, quantity: str, a: str, b: str) -> Estimate:
        if self._place(a) == self._place(b):
            return Estimate(0.0, 0.0)
        sums, exponents, shares = self._recorded("path_sums", "paired rates"), [], []
        sizes = self._batch_sizes(len(sums))[:, None] / self.replications
        for name in (a, b):
            used, exponent, gradient = self._fitted(name, None, None)
            paths = sums[:, self._place(name), used]
            exponents.append(exponent)
            shares.append((paths - sizes * paths.sum(axis=0)) @ gradient / self.replications)
        error = error_from_batches(shares[0] - shares[1], self.replications)
        return Estimate(exponents[0] - exponents[1], float(error))

    def _curve_name(self, quantity: str | None) -> str:
        return self._chosen(quantity)

    def _summary(self) -> list[list[str]]:
        columns: dict[str, Any] = {q.replace("_", "-"): self._at_n(q) for q in self._quantities()}
        columns["rate"] = {name: self.rate(name) for name in self.settings["names"]}
        return self._rows("estimator", columns)

    def _headline(self, quantity: str | None) -> tuple[str, dict[str, Estimate]]:
        quantity = self._chosen(quantity)
        return axis_label(quantity), self._at_n(quantity)
