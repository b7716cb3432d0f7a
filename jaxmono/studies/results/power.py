"""The result of `simulate_tests`: wealth, power and delays, by calibrator."""

import math

import numpy as np

from jaxmono.studies.results.base import Curve, Estimate, Variables
from jaxmono.studies.results.curves import CurveStudy, axis_label
from jaxmono.studies.totals import STOP_FACTS


def _mean(values: np.ndarray, counts: np.ndarray) -> Estimate:
    """The mean of values that were each seen some number of times."""
    total = counts.sum()
    if not total > 0:
        return Estimate(math.nan, math.nan)
    mean = float(values @ counts / total)
    pairs = float(total * (total - 1)) or math.nan
    return Estimate(mean, math.sqrt((values - mean) ** 2 @ counts / pairs))


_OF_STOPS = "power", "stopping_time", "delay"
# Each as the ratio of two sums over the replications.
_RATIOS = {
    "power": ("after change", "not before change"),
    "stopping_time": ("time", "streams"),
    "delay": ("delay", "after change"),
    "rejection_rate": ("stopped", "streams"),
}


class TestStudy(CurveStudy):
    """The result of `simulate_tests`. All of its values are by calibrator name.

    If any stream of a calibrator was NaN, so are all of its rates and delays.
    """

    __test__ = False  # not a test case, whatever pytest makes of the name
    _OVER_TIMES = "log_wealth", "rejection_rate"
    _OTHERS = "change_time", "stopping_counts", "median_delay", *_OF_STOPS
    _SINGLE = _OF_STOPS

    @property
    def change_time(self) -> int:
        """Observations before the change: the `ChangePoint`'s time, or 0 for other sources."""
        return self.settings["change_time"]

    @property
    def log_wealth(self) -> dict[str, Curve]:
        """The log-wealth over `times`; for a detector, the log of its statistic."""
        return self._curves("log_wealth")

    @property
    def stopping_counts(self) -> dict[str, np.ndarray]:
        """[n]: how many streams stopped at each of the times 1 ... n."""
        return dict(zip(self.settings["names"], self._totals.stops[:, :-2], strict=True))

    def _stops(self) -> dict[str, np.ndarray]:
        """[n + 1]: `stopping_counts`, then how many never stopped."""
        return {
            name: np.delete(counts, -2) * (math.nan if counts[-2] else 1.0)
            for name, counts in zip(self.settings["names"], self._totals.stops, strict=True)
        }

    def _after_change(self) -> dict[str, np.ndarray]:
        early = min(self.change_time, self.settings["n"])
        return {name: counts[early:] for name, counts in self._stops().items()}

    @property
    def rejection_rate(self) -> dict[str, Curve]:
        """The share of streams that have stopped by each of `times`."""
        rates = {}
        for name, counts in self._stops().items():
            share = np.cumsum(counts)[self.times - 1] / (self.replications or math.nan)
            squares = self.replications * share * (1 - share)
            rates[name] = Curve(share, np.sqrt(self._per_mean(squares)))
        return rates

    @property
    def power(self) -> dict[str, Estimate]:
        """The share that stop by n, among streams with no alarm before the change."""
        return {
            name: _mean(np.arange(len(counts)) < len(counts) - 1, counts)
            for name, counts in self._after_change().items()
        }

    @property
    def stopping_time(self) -> dict[str, Estimate]:
        """The mean stopping time, counting n for a stream that never stops."""
        times = np.minimum(np.arange(1, self.settings["n"] + 2), self.settings["n"])
        return {name: _mean(times, counts) for name, counts in self._stops().items()}

    @property
    def delay(self) -> dict[str, Estimate]:
        """The mean number of steps from the change to the alarm, among alarms after it."""
        return {
            name: _mean(np.arange(1, len(counts)), counts[:-1])
            for name, counts in self._after_change().items()
        }

    @property
    def median_delay(self) -> dict[str, float]:
        """The median delay among streams with no early alarm; infinite if most never stop."""

        def median(counts: np.ndarray) -> float:
            total, delays = counts.sum(), np.append(np.arange(1, len(counts)), math.inf)
            if not total > 0:
                return math.nan
            middle = np.searchsorted(np.cumsum(counts), [(total + 1) // 2, total // 2 + 1])
            return float(delays[middle].mean())

        return {name: median(counts) for name, counts in self._after_change().items()}

    def _quantities(self) -> list[str]:
        return list(self._OVER_TIMES)

    def _gap(self, group: int, a: int, b: int) -> Estimate:
        if self._OVER_TIMES[group] == "log_wealth":
            return super()._gap(group, a, b)
        # In each replication the gap is 1, 0 or -1, so its square says whether the two disagree.
        disagreements = self._recorded("disagreements", "paired errors")
        rates = [rate.mean for rate in self.rejection_rate.values()]
        mean, squares = rates[a] - rates[b], self._layout.gap(disagreements, 0, a, b)
        squares = np.maximum(squares - self.replications * mean**2, 0)
        return Estimate(mean, np.sqrt(self._per_mean(squares)))

    def _facts(self, name: str, quantity: str) -> list[int]:
        """The places of a ratio's two sums, among the facts of all tests."""
        return [
            len(STOP_FACTS) * self._place(name) + STOP_FACTS.index(f) for f in _RATIOS[quantity]
        ]

    def _single_gap(self, quantity: str, a: str, b: str) -> Estimate:
        """The error is by the delta method, since each mean is over its own choice of streams."""
        products = self._recorded("stop_products", "paired stopping times, delays and powers")
        gradient, gap = np.zeros(len(products)), 0.0
        for name, sign in ((a, 1), (b, -1)):
            (above, below), mean = self._facts(name, quantity), getattr(self, quantity)[name].mean
            gradient[[above, below]] += (
                sign * np.array([1, -mean]) / (products[0, below] or math.nan)
            )
            gap += sign * mean
        variance = self._per_mean(gradient @ products @ gradient) * self.replications**2
        return Estimate(gap, float(np.sqrt(np.maximum(variance, 0))))

    def _ratio(self, name: str, quantity: str | None) -> tuple[np.ndarray, np.ndarray]:
        if (quantity := quantity or "power") not in _RATIOS:
            return super()._ratio(name, quantity)
        facts = self._end_sums()[:, len(self.settings["names"]) :]
        above, below = facts[:, self._facts(name, quantity)].T
        return above * (math.nan if name in self._broken() else 1), below

    def _summary(self) -> list[list[str]]:
        columns = {quantity.replace("_", " "): getattr(self, quantity) for quantity in _OF_STOPS}
        return self._rows("calibrator", columns | {"log-wealth": self._at_n("log_wealth")})

    def _variables(self) -> Variables:
        variables = super()._variables()
        for quantity in _OF_STOPS:
            means, errors = np.array([*getattr(self, quantity).values()]).T
            variables[quantity] = ("estimator",), means
            variables[f"{quantity}_stderr"] = ("estimator",), errors
        return variables | {
            "median_delay": (("estimator",), np.array([*self.median_delay.values()]))
        }

    def _headline(self, quantity: str | None) -> tuple[str, dict[str, Estimate]]:
        if (quantity := quantity or "power") in _OF_STOPS:
            return quantity.replace("_", " "), getattr(self, quantity)
        return axis_label(self._chosen(quantity)), self._at_n(quantity)
