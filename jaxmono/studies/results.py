"""What studies return, and how they are saved and loaded."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmono.storage import archive
from jaxmono.storage.archive import PathLike
from jaxmono.studies.totals import Totals, covariance_columns


class Estimate(NamedTuple):
    """A Monte Carlo mean and its standard error: numbers, or arrays over the recorded times."""

    mean: Any
    stderr: Any


class Rate(NamedTuple):
    """The fitted exponent of growth in n, and its standard error."""

    exponent: float
    stderr: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Study:
    settings: dict[str, Any]  # all that determines a replication
    versions: dict[str, str]  # of the packages that ran it
    _totals: Totals

    def __repr__(self) -> str:
        names, n = self.settings["names"], self.settings["n"]
        return f"{type(self).__name__}({names}, n={n}, replications={self.replications})"

    @property
    def times(self) -> np.ndarray:
        """The recorded times, counted from 1. The last is n."""
        return np.array(self.settings["times"])

    @property
    def replications(self) -> int:
        return int(self._totals.replications)

    @property
    def key(self) -> jax.Array:
        """The key that the study was run with."""
        key = self.settings["key"]
        return jax.random.wrap_key_data(jax.numpy.array(key["data"], np.uint32), impl=key["impl"])

    def _row(self, quantity: str, name: str) -> int:
        names, quantities = self.settings["names"], self.settings["quantities"]
        if name not in names:
            raise ValueError(f"There is no {name!r} in this study. Choose one of {names}.")
        if quantity not in quantities:
            raise ValueError(f"This study did not record {quantity!r}. It has {quantities}.")
        return quantities.index(quantity) * len(names) + names.index(name)

    def _per_mean(self, sums_of_products: np.ndarray) -> np.ndarray:
        """Covariances of means. One replication gives none."""
        pairs = self.replications * (self.replications - 1)
        return sums_of_products / (pairs or math.nan)

    def _curves(self, quantity: str) -> dict[str, Estimate]:
        if quantity not in self.settings["quantities"]:
            return {}
        rows = {name: self._row(quantity, name) for name in self.settings["names"]}
        sums, squares = self._totals.sums, self._totals.squares
        return {
            name: Estimate(sums[row] / self.replications, np.sqrt(self._per_mean(squares[row])))
            for name, row in rows.items()
        }

    def _quantities(self) -> list[str]:
        return self.settings["quantities"]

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

    def save(self, path: PathLike) -> None:
        """Write a file for `load_study`. It also serves as a checkpoint to extend from."""
        header = {"settings": self.settings, "versions": self.versions}
        archive.write(path, "study", header, self._totals._asdict())


class RiskStudy(_Study):
    """The result of `simulate`. Each curve is an `Estimate` over `times`, by estimator name."""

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
        row, columns = self._row(quantity, name), covariance_columns(self.times)
        used = self.times[columns] >= (self.times[-1] / 10 if start is None else start)
        mean = self._totals.sums[row, columns[used]] / self.replications
        if len(mean) < 2 or not np.all((mean > 0) & (mean < math.inf)):
            return Rate(math.nan, math.nan)
        centred = np.log(self.times[columns[used]])
        centred -= centred.mean()
        weights = centred / (centred @ centred)
        covariance = self._per_mean(self._totals.products[row][np.ix_(used, used)])
        variance = (weights / mean) @ covariance @ (weights / mean)
        return Rate(float(weights @ np.log(mean)), float(np.sqrt(np.maximum(variance, 0))))


def _mean(values: np.ndarray, counts: np.ndarray) -> Estimate:
    """The mean of values that were each seen some number of times."""
    total = counts.sum()
    if not total > 0:
        return Estimate(math.nan, math.nan)
    mean = float(values @ counts / total)
    pairs = float(total * (total - 1)) or math.nan
    return Estimate(mean, math.sqrt((values - mean) ** 2 @ counts / pairs))


class TestStudy(_Study):
    """The result of `simulate_tests`. All of its values are by calibrator name.

    If any stream of a calibrator was NaN, so are all of its rates and delays.
    """

    __test__ = False  # not a test case, whatever pytest makes of the name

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
            share = np.cumsum(counts)[self.times - 1] / self.replications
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
        return ["log_wealth", "rejection_rate"]


def make_study(settings: dict[str, Any], versions: dict[str, str], totals: Totals) -> Any:
    return {"risk": RiskStudy, "tests": TestStudy}[settings["study"]](settings, versions, totals)


def load_study(path: PathLike) -> Any:
    """Open a saved study or a checkpoint, as a `RiskStudy` or a `TestStudy`."""
    header, arrays = archive.read(path, "study")
    with archive.reading(path):
        settings, totals = header["settings"], Totals(**arrays)
        shape = len(settings["quantities"]) * len(settings["names"]), len(settings["times"])
        if totals.sums.shape != shape:
            raise IndexError("the curves do not match the settings")
        return make_study(settings, header["versions"], totals)
