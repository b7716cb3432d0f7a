"""What the results of `simulate` and `simulate_tests` share: curves along a stream, by name."""

import abc
import re
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxmono.core import plots
from jaxmono.core.tables import with_error
from jaxmono.studies.results.base import Curve, Estimate, Study, Variables
from jaxmono.studies.totals import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CurveStudy(Study):
    _SINGLE: ClassVar[tuple[str, ...]]  # the quantities that are one number, and not a curve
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

    def _curves(self, quantity: str) -> dict[str, Curve]:
        if quantity not in self.settings["quantities"]:
            return {}
        group = self.settings["quantities"].index(quantity)
        return {
            name: Curve(*self._member(group, i)) for i, name in enumerate(self.settings["names"])
        }

    def difference(self, a: str, b: str, quantity: str | None = None) -> Estimate:
        """One estimator's result less another's, with the paired error.

        Both see the same draws, so this error is often far smaller than their own two suggest.

        Args:
            a: the name of an estimator or a calibrator.
            b: the name of the one to subtract.
            quantity: any that the study prints or `table` lists. The default is "risk", or for
                tests "log_wealth".

        Returns:
            A curve over `times`, or for "rate", "power", "stopping_time" and "delay" one number.
        """
        known = [*self._quantities(), *self._SINGLE]
        quantity = known[0] if quantity is None else re.sub("[ -]", "_", quantity)
        if quantity not in known:
            raise ValueError(
                f"This study has no paired difference of {quantity!r}. It has {known}."
            )
        if quantity in self._SINGLE:
            return self._single_gap(quantity, a, b)
        return Curve(*self._gap(known.index(quantity), self._place(a), self._place(b)))

    @abc.abstractmethod
    def _single_gap(self, quantity: str, a: str, b: str) -> Estimate: ...

    def _row(self, name: str, quantity: str | None) -> int:
        group = self._quantities().index(self._chosen(quantity))
        return group * len(self.settings["names"]) + self._place(name)

    def _ratio(self, name: str, quantity: str | None) -> tuple[np.ndarray, np.ndarray]:
        sums = self._end_sums()
        return sums[:, self._row(name, quantity)], self._batch_sizes(len(sums))

    def _broken(self) -> list[str]:
        broken = np.isnan([*self._layout.members(self._totals.sums)]).any(axis=(0, 2))
        return np.array(self.settings["names"])[broken].tolist()

    def _title(self) -> str:
        names, n = self.settings["names"], self.settings["n"]
        return f"{type(self).__name__}({names}, n={n}, replications={self.replications})"

    def _at_n(self, quantity: str) -> dict[str, Estimate]:
        return {name: curve.final for name, curve in getattr(self, quantity).items()}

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

    def plot(self, ax: "Axes | None" = None, quantity: str | None = None) -> "Axes":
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
        ax.set(xlabel="n", ylabel=axis_label(quantity))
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


def axis_label(quantity: str) -> str:
    return (
        "rejection rate" if quantity == "rejection_rate" else f"{quantity.replace('_', '-')} (nats)"
    )
