"""The results of `monte_carlo`: named statistics of any shapes."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmono.core import plots
from jaxmono.core.tables import with_error
from jaxmono.studies.results.base import Estimate, Study, Variables, free_name
from jaxmono.studies.totals import MOST_BATCHED, Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BINS = 100


def grouped(shapes: Sequence[Sequence[int]]) -> list[list[int]]:
    """The places of the statistics that have each shape."""
    groups: dict[tuple[int, ...], list[int]] = {}
    for place, shape in enumerate(shapes):
        groups.setdefault(tuple(shape), []).append(place)
    return list(groups.values())


def layout_of(shapes: Sequence[Sequence[int]]) -> Layout:
    return Layout((), tuple((len(g), math.prod(shapes[g[0]])) for g in grouped(shapes)))


class _NothingKept(dict[str, np.ndarray]):
    def __missing__(self, name: str) -> np.ndarray:
        raise KeyError(f"{name}: this study kept no values. Run it with keep=True.")


class MonteCarloStudy(Study):
    """The result of `monte_carlo`."""

    _OTHERS = "estimates", "values"
    _NAN_ADVICE = "so those means are NaN. With keep=True you can see which replications they were."

    @property
    def estimates(self) -> dict[str, Estimate]:
        """By name, the mean and its standard error, each of that statistic's shape."""
        names, totals = self.settings["names"], (self._totals.sums, self._totals.squares)
        groups = zip(
            grouped(self.settings["shapes"]), *map(self._layout.members, totals), strict=True
        )
        found = {
            i: self._estimate(*pair) for group in groups for i, *pair in zip(*group, strict=True)
        }
        return {name: self._shaped(name, found[i]) for i, name in enumerate(names)}

    @property
    def values(self) -> dict[str, np.ndarray]:
        """By name, [replications, ...]. It is empty unless the study was run with `keep=True`."""
        kept = self._totals.values
        return {name: kept[name] for name in self.settings["names"]} if kept else _NothingKept()

    @property
    def _layout(self) -> Layout:
        return layout_of(self.settings["shapes"])

    def _shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.settings["shapes"][self._place(name)])

    def _where(self, name: str) -> tuple[int, int]:
        """The group of a statistic, and its place among the members."""
        place, groups = self._place(name), enumerate(grouped(self.settings["shapes"]))
        return next((i, group.index(place)) for i, group in groups if place in group)

    def _shaped(self, name: str, flat: Estimate) -> Estimate:
        return Estimate(*(part.reshape(self._shape(name))[()] for part in flat))

    def difference(self, a: str, b: str) -> Estimate:
        """One statistic less another of the same shape, with the paired error."""
        if self._shape(a) != self._shape(b):
            raise ValueError(
                f"{a!r} has shape {self._shape(a)} and {b!r} {self._shape(b)}. Choose two of one"
                " shape, or have replicate give their difference."
            )
        return self._shaped(a, self._gap(*self._where(a), self._where(b)[1]))

    def table(self) -> dict[str, np.ndarray]:
        """Tidy columns `quantity`, `index`, `mean` and `stderr`, for a DataFrame.

        The index counts the entries of an array in row-major order, and is 0 for a single number.
        """
        parts = [
            (np.full(mean.size, name), np.arange(mean.size), mean.ravel(), stderr.ravel())
            for name, (mean, stderr) in self.estimates.items()
        ]
        columns = map(np.concatenate, zip(*parts, strict=True))
        return dict(zip(("quantity", "index", "mean", "stderr"), columns, strict=True))

    def plot(self, ax: "Axes | None" = None, quantity: str | None = None) -> "Axes":
        """Draw arrays as curves, and single numbers as histograms if they were kept, or as points.

        Args:
            ax: matplotlib axes. The default is those of a new figure.
            quantity: a statistic's name. The default is all that have the first one's shape.

        Returns:
            The axes. Bands and bars reach two standard errors from the mean.
        """
        (label, estimates), ax = self._headline(quantity), plots.axes(ax)
        if shape := self._shape(next(iter(estimates))):
            flat = {
                name: (mean.ravel(), error.ravel()) for name, (mean, error) in estimates.items()
            }
            plots.draw_curves(ax, np.arange(math.prod(shape)), flat)
            ax.set(xlabel="index", ylabel=plots.literal(label))
        elif self.values:
            for name in estimates:
                values = self.values[name][np.isfinite(self.values[name])].astype(float)
                bins = min(math.isqrt(values.size) + 1, _MOST_BINS)
                ax.hist(values, bins, density=True, histtype="step", label=plots.literal(name))
            ax.set(xlabel=plots.literal(quantity or "value"), ylabel="density")
        else:
            for name, (mean, stderr) in estimates.items():
                ax.errorbar([plots.literal(name)], [mean], [2 * stderr], marker="o", capsize=3)
            ax.set(ylabel="mean")
            return ax
        ax.legend(frameon=False)
        return ax

    def _headline(self, quantity: str | None) -> tuple[str, dict[str, Estimate]]:
        names, estimates = self.settings["names"], self.estimates
        shape = self._shape(quantity or names[0])
        chosen = [quantity] if quantity else [name for name in names if self._shape(name) == shape]
        return chosen[0] if len(chosen) == 1 else "mean", {name: estimates[name] for name in chosen}

    def _ratio(self, name: str, quantity: str | None) -> tuple[np.ndarray, np.ndarray]:
        if quantity is not None:
            raise ValueError(f"A statistic has no quantity {quantity!r}. Pass only its name.")
        if self._totals.sums.size > MOST_BATCHED:
            raise ValueError(
                f"A rate's error is kept only if replicate gives at most {MOST_BATCHED:,} numbers,"
                f" and it gives {self._totals.sums.size:,}. Leave the large arrays out."
            )
        sums, (group, member) = self._end_sums(), self._where(name)
        own = [*self._layout.members(sums[:, None])][group][:, member]
        return own.reshape(-1, *self._shape(name)), self._batch_sizes(len(sums))

    def _broken(self) -> list[str]:
        return [name for name, (mean, _) in self.estimates.items() if np.isnan(mean).any()]

    def _title(self) -> str:
        return f"MonteCarloStudy({self.settings['names']}, replications={self.replications})"

    def _summary(self) -> list[list[str]]:
        rows = [["quantity", "mean"]]
        for name, (mean, stderr) in self.estimates.items():
            # Of a long array, only the ends.
            places = range(mean.size) if mean.size <= 4 else (0, 1, mean.size - 1)
            for index in (np.unravel_index(place, mean.shape) for place in places):
                entry = f"[{', '.join(map(str, index))}]" if index else ""
                rows.append([name + entry, with_error(mean[index], stderr[index])])
        return rows

    def _variables(self) -> Variables:
        variables: Variables = {}
        taken = set(self.settings["names"])

        def new(name: str) -> str:
            taken.add(name := free_name(name, taken))
            return name

        along, kept = new("replication"), self.values
        for name, (mean, stderr) in self.estimates.items():
            axes = tuple(new(f"{name}_dim_{axis}") for axis in range(mean.ndim))
            variables |= {name: (axes, mean), new(f"{name}_stderr"): (axes, stderr)}
            if kept:
                variables[new(f"{name}_values")] = (along, *axes), kept[name]
        return variables
