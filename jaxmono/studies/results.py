"""The results of `simulate` and `simulate_tests`: curves along a stream, by estimator."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmono.core import plots
from jaxmono.core.tables import with_error
from jaxmono.studies.study import Estimate, Study, Variables
from jaxmono.studies.totals import Layout


class Rate(NamedTuple):
    """The fitted exponent of growth in n, and its standard error."""

    exponent: float
    stderr: float


class _CurveStudy(Study):
    _NAN_ADVICE = (
        "so those curves are NaN from that time on. Check that every draw lies in the estimator's"
        " interval."
    )

    @property
    def times(self) -> np.ndarray:
        """The recorded times, counted from 1. The last is n."""
        return np.array(self.settings["times"])

    @property
    def _layout(self) -> Layout:
        times, names, quantities = map(self.settings.__getitem__, ("times", "names", "quantities"))
        return Layout.of_curves(tuple(times), len(names), len(quantities))

    def _quantities(self) -> list[str]:
        return self.settings["quantities"]

    def _chosen(self, quantity: str | None) -> str:
        """A quantity that this study has. The default is its first."""
        quantities = self._quantities()
        if quantity not in (None, *quantities):
            raise ValueError(f"This study did not record {quantity!r}. It has {quantities}.")
        return quantity or quantities[0]

    def _curves(self, quantity: str) -> dict[str, Estimate]:
        if quantity not in self.settings["quantities"]:
            return {}
        group = self.settings["quantities"].index(quantity)
        return {name: self._member(group, i) for i, name in enumerate(self.settings["names"])}

    def difference(self, a: str, b: str, quantity: str | None = None) -> Estimate:
        """One estimator's curve less another's, over `times`, with the paired error.

        Both see the same draws, so this error is often far smaller than their own two suggest.

        Args:
            a: the name of an estimator or a calibrator.
            b: the name of the one to subtract.
            quantity: any that `table` lists. The default is "risk", or for tests "log_wealth".
        """
        group = self._quantities().index(self._chosen(quantity))
        return self._gap(group, self._place(a), self._place(b))

    def _broken(self) -> list[str]:
        broken = np.isnan([*self._layout.members(self._totals.sums)]).any(axis=(0, 2))
        return np.array(self.settings["names"])[broken].tolist()

    def _title(self) -> str:
        names, n = self.settings["names"], self.settings["n"]
        return f"{type(self).__name__}({names}, n={n}, replications={self.replications})"

    def _at_n(self, quantity: str) -> dict[str, Estimate]:
        curves = getattr(self, quantity).items()
        return {name: Estimate(mean[-1], stderr[-1]) for name, (mean, stderr) in curves}

    def _rows(self, first: str, columns: dict[str, dict[str, Any]]) -> list[list[str]]:
        names = self.settings["names"]
        rows = [[name, *(with_error(*each[name]) for each in columns.values())] for name in names]
        return [[first, *columns], *rows]

    def _variables(self) -> Variables:
        variables: Variables = {
            "estimator": (("estimator",), self.settings["names"]),
            "time": (("time",), self.times),
        }
        for quantity in self._quantities():
            means, errors = map(np.array, zip(*getattr(self, quantity).values(), strict=True))
            variables[quantity] = ("estimator", "time"), means
            variables[f"{quantity}_stderr"] = ("estimator", "time"), errors
        return variables

    def plot(self, ax: Any = None, quantity: str | None = None) -> Any:
        """Draw each estimator's curve, in a band of two standard errors.

        Args:
            ax: matplotlib axes. The default is those of a new figure.
            quantity: any that `table` lists. The default is "risk", or for tests "log_wealth".

        Returns:
            The axes. Risk and regret are on log-log scales, where a rate is a slope.
        """
        quantity, ax = self._chosen(quantity), plots.axes(ax)
        draw = plots.draw_growth if quantity in ("risk", "regret") else plots.draw_curves
        draw(ax, self.times, getattr(self, quantity))
        ax.set(xlabel="n", ylabel=_label(quantity))
        ax.legend(frameon=False)
        return ax

    def table(self) -> dict[str, np.ndarray]:
        """Tidy columns `estimator`, `quantity`, `time`, `mean` and `stderr`, for a DataFrame."""
        parts = [
            (
                np.full(self.times.shape, name),
                np.full(self.times.shape, quantity),
                self.times,
                *curve,
            )
            for quantity in self._quantities()
            for name, curve in getattr(self, quantity).items()
        ]
        columns = map(np.concatenate, zip(*parts, strict=True))
        return dict(zip(("estimator", "quantity", "time", "mean", "stderr"), columns, strict=True))


def _label(quantity: str) -> str:
    return (
        "rejection rate" if quantity == "rejection_rate" else f"{quantity.replace('_', '-')} (nats)"
    )


class RiskStudy(_CurveStudy):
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
        return _label(quantity), self._at_n(quantity)


def _mean(values: np.ndarray, counts: np.ndarray) -> Estimate:
    """The mean of values that were each seen some number of times."""
    total = counts.sum()
    if not total > 0:
        return Estimate(math.nan, math.nan)
    mean = float(values @ counts / total)
    pairs = float(total * (total - 1)) or math.nan
    return Estimate(mean, math.sqrt((values - mean) ** 2 @ counts / pairs))


_OF_STOPS = "power", "stopping_time", "delay"


class TestStudy(_CurveStudy):
    """The result of `simulate_tests`. All of its values are by calibrator name.

    If any stream of a calibrator was NaN, so are all of its rates and delays.
    """

    __test__ = False  # not a test case, whatever pytest makes of the name
    _OVER_TIMES = "log_wealth", "rejection_rate"
    _OTHERS = "change_time", "stopping_counts", "median_delay", *_OF_STOPS

    @property
    def change_time(self) -> int:
        """Observations before the change: the `ChangePoint`'s time, or 0 for other sources."""
        return self.settings["change_time"]

    @property
    def log_wealth(self) -> dict[str, Estimate]:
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
    def rejection_rate(self) -> dict[str, Estimate]:
        """The share of streams that have stopped by each of `times`."""
        rates = {}
        for name, counts in self._stops().items():
            share = np.cumsum(counts)[self.times - 1] / (self.replications or math.nan)
            squares = self.replications * share * (1 - share)
            rates[name] = Estimate(share, np.sqrt(self._per_mean(squares)))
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
        self._require_paired()
        rates = [rate.mean for rate in self.rejection_rate.values()]
        mean, squares = rates[a] - rates[b], self._layout.gap(self._totals.disagreements, 0, a, b)
        squares = np.maximum(squares - self.replications * mean**2, 0)
        return Estimate(mean, np.sqrt(self._per_mean(squares)))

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
        return _label(self._chosen(quantity)), self._at_n(quantity)
