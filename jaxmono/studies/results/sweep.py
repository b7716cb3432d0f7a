"""The results of `sweep`: one study at each point of a grid, read as arrays over that grid."""

from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmono.core.containers import printable
from jaxmono.core.tables import as_label
from jaxmono.studies.grid import Grid
from jaxmono.studies.results import figures
from jaxmono.studies.results.base import (
    Curve,
    Estimate,
    Rate,
    Results,
    Study,
    Variables,
    error_from_batches,
    free_name,
    slope_weights,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _padded(arrays: list[Any]) -> np.ndarray:
    """Arrays stacked along a new first axis, with NaN where some are shorter than others."""
    shapes = {np.shape(array) for array in arrays}
    if len(shapes) == 1:
        return np.stack(arrays)
    rank = max(map(len, shapes))
    arrays = [np.reshape(a, np.shape(a) + (1,) * (rank - np.ndim(a))) for a in arrays]
    stacked = np.full((len(arrays), *np.max([array.shape for array in arrays], axis=0)), np.nan)
    for row, array in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stacked


def _rate_across(points: Any, x: list[float], name: str, quantity: str | None) -> Rate:
    """The slope of a log-mean on log x. The points share their keys, and so their batches."""
    ratios = [point._ratio(name, quantity) for point in points]
    if len({sums.shape[1:] for sums, _ in ratios}) > 1:
        raise ValueError(f"The shape of {name!r} changes along that axis, so it has no rate.")
    batches, exponent, shares = min(len(counts) for _, counts in ratios), 0, 0
    with np.errstate(all="ignore"):
        for weight, (sums, counts) in zip(slope_weights(x), ratios, strict=True):
            sums = sums.reshape(-1, batches, *sums.shape[1:]).sum(axis=0)
            counts = counts.reshape(-1, batches, *[1] * (sums.ndim - 1)).sum(axis=0)
            total = np.where((total := sums.sum(axis=0)) > 0, total, np.nan)
            exponent += weight * np.log(total / counts.sum())
            shares += weight * (sums / total - counts / counts.sum())
    fewest = min(point.replications for point in points)
    return Rate(exponent, error_from_batches(np.asarray(shares), fewest))


class Sweep(Results):
    """The result of `sweep`. It has the results of the single study, with the grid's axes in front.

    In tables and datasets, an axis that shares its name with one of the study's own columns, such
    as `time`, is called `grid_time`.
    """

    def __init__(self, grid: Grid, points: list[Any]) -> None:
        self._grid, self._points = grid, points
        self.versions = points[0].versions
        self.settings = {"grid": grid.axes, "points": [point.settings for point in points]}

    @property
    def grid(self) -> dict[str, np.ndarray]:
        """The values along each axis, in order."""
        return {name: np.array(values) for name, values in self._grid.axes.items()}

    @property
    def replications(self) -> int:
        """At each point. In a checkpoint of an unfinished sweep, some points may have more."""
        return min(point.replications for point in self._points)

    @property
    def key(self) -> jax.Array:
        """The key that every point was run with."""
        return self._points[0].key

    @property
    def times(self) -> np.ndarray:
        """The times that were recorded at any point."""
        return np.unique(np.concatenate([point.times for point in self._points]))

    def _joined(self, parts: list[Any], over_times: bool) -> Any:
        """One result from each point's: an array, or a dict or a named tuple of them."""
        first = parts[0]
        if isinstance(first, dict):
            return {k: self._joined([p[k] for p in parts], over_times) for k in first} or first
        if isinstance(first, tuple):
            fields = zip(*parts, strict=True)
            joined = type(first)(*(self._joined(list(field), over_times) for field in fields))
            if isinstance(joined, Curve):
                ends = self.times.searchsorted([point.times[-1] for point in self._points])
                joined._last = ends.reshape(self._grid.shape)
            return joined
        if over_times:
            times = self.times
            stacked = np.full((len(parts), *first.shape[:-1], len(times)), np.nan)
            for row, part, point in zip(stacked, parts, self._points, strict=True):
                row[..., times.searchsorted(point.times)] = part
        else:
            stacked = _padded(parts)
        return stacked.reshape(self._grid.shape + stacked.shape[1:])

    def _gathered(self, read: Callable[[Any], Any], over_times: bool = False) -> Any:
        return self._joined([read(point) for point in self._points], over_times)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._points[0]._OVER_TIMES, *self._points[0]._OTHERS]

    def __getattr__(self, name: str) -> Any:
        """A result of the single study, such as `risk`, `power` or `estimates`."""
        if name.startswith("_") or name not in (
            *self._points[0]._OVER_TIMES,
            *self._points[0]._OTHERS,
        ):
            raise AttributeError(f"This sweep has no attribute {name!r}.")
        over_times = name in self._points[0]._OVER_TIMES
        # It is kept, since indexing in a loop would otherwise stack every point each time.
        vars(self)[name] = self._gathered(lambda point: getattr(point, name), over_times)
        return vars(self)[name]

    def _studies(self) -> np.ndarray:
        """The single studies, in the shape of the grid."""
        return np.array(self._points, object).reshape(self._grid.shape)

    def sel(self, /, **settings: Any) -> "Sweep | Study":
        """Choose a part of the grid by its values, as in `sel(truth="linear", n=slice(100, 1000))`.

        Args:
            **settings: for some axes, one value, which drops that axis, or a list of values, or a
                slice from one number to another, with both included.

        Returns:
            The single study if that leaves one point, and otherwise a sweep over what is left.
        """
        studies, axes = self._studies(), dict(self._grid.axes)
        for axis, wanted in settings.items():
            places = self._grid.places(axis, wanted)
            studies = studies.take(places, [*axes].index(axis))
            if isinstance(places, list):
                axes[axis] = [axes[axis][place] for place in places]
            else:
                del axes[axis]
        return Sweep(Grid(axes), list(studies.ravel())) if axes else np.asarray(studies).item()

    def rate(
        self,
        name: str,
        start: float | None = None,
        quantity: str | None = None,
        *,
        over: str | None = None,
    ) -> Rate:
        """The exponent of a power law: the least-squares slope of a log-mean on a log-setting.

        Args:
            name: an estimator's, a calibrator's or a statistic's.
            start: the least setting to fit from. The default is all of them.
            quantity: as for `plot`.
            over: an axis of positive numbers. The error allows for the keys that its points share.
                Without it, a sweep of `simulate` gives each point's own `rate` along its streams.

        Returns:
            An `exponent` and a `stderr` over the other axes, or NaN if a mean is not positive.
        """
        if over is None and hasattr(self._points[0], "rate"):
            return self._gathered(lambda point: point.rate(name, start, quantity or "risk"))
        x = self._grid.values(over)
        used = [
            i
            for i, value in enumerate(x)
            if not isinstance(value, str) and (start is None or value >= start)
        ]
        if len({x[i] for i in used}) < 2 or min(x[i] for i in used) <= 0:
            raise ValueError(
                f"The axis {over!r} is {x}. A rate needs two or more numbers, all positive."
                " Choose another axis, or leave some values out with sel."
            )
        lines = np.moveaxis(self._studies(), [*self._grid.axes].index(str(over)), -1)[..., used]
        rates = [
            _rate_across(line, [x[i] for i in used], name, quantity)
            for line in lines.reshape(-1, len(used))
        ]
        stacked = (_padded(list(field)) for field in zip(*rates, strict=True))
        return Rate(*(part.reshape(lines.shape[:-1] + part.shape[1:])[()] for part in stacked))

    def difference(self, *arguments: Any, **options: Any) -> Estimate:
        """Each point's `difference`, with its paired error."""
        parts = [point.difference(*arguments, **options) for point in self._points]
        return self._joined(parts, isinstance(parts[0], Curve))

    def _axis_names(self, taken: Collection[str]) -> list[str]:
        others = {*taken, *self._grid.axes}
        return [free_name(f"grid_{k}", others) if k in taken else k for k in self._grid.axes]

    def table(self) -> dict[str, np.ndarray]:
        """The single study's tidy columns, after one for each axis of the grid."""
        tables, points = [point.table() for point in self._points], self._grid.points()
        rows = [len(table["mean"]) for table in tables]
        names = zip(self._axis_names(tables[0]), self._grid.axes, strict=True)
        columns = {new: np.repeat([point[old] for point in points], rows) for new, old in names}
        return columns | {name: np.concatenate([t[name] for t in tables]) for name in tables[0]}

    def _cube(self, quantity: str | None, x: str | None) -> figures.Cube:
        """A quantity at n, or along the streams if that is asked for or no axis has numbers."""
        first, axes = self._points[0], dict(self._grid.axes)
        label, curve = first._headline(quantity)[0], first._curve_name(quantity)
        has_numbers = any(len(v) > 1 and not isinstance(v[0], str | bool) for v in axes.values())
        inner = {}
        if curve and x not in axes and (x in ("n", "time") or not (x or has_numbers)):
            estimates, inner = (
                getattr(self, curve),
                {free_name(x or "n", axes): self.times.tolist()},
            )
        else:
            estimates = self._gathered(lambda point: point._headline(quantity)[1])
        values = np.stack(
            [np.array(e).reshape(2, *self._grid.shape, -1) for e in estimates.values()], -2
        )
        if not inner and values.shape[-1] > 1:
            inner = {free_name("index", axes): list(range(values.shape[-1]))}
        names = free_name("estimator" if first._OVER_TIMES else "statistic", axes)
        every = axes | {names: list(estimates)} | inner
        return figures.Cube(label, every, names, values if inner else values[..., 0])

    def plot(
        self,
        ax: Any = None,
        quantity: str | None = None,
        *,
        x: str | None = None,
        panels: str | Sequence[str] | None = None,
    ) -> "Axes | figures.Panels":
        """Draw a result against a numeric axis, with a panel for each value of a categorical one.

        Each name has a line, in a band of two standard errors. Values that span decades get log
        scales, and risk against n gets the paper's slope for reference. Two numeric axes make a
        heat map for each name, unless you choose `x`.

        Args:
            ax: matplotlib axes, one for each panel. On just one, what would go across panels is
                drawn in shades. The default is a new figure.
            quantity: for `simulate`, "risk" (the default), "log_likelihood" or "regret". For
                `simulate_tests`, "power" (the default), "delay", "stopping_time", "log_wealth" or
                "rejection_rate". For `monte_carlo`, a statistic's name.
            x: an axis of the grid, "time" for curves along the streams, or "index" for an array.
            panels: an axis of the grid, "estimator" or "statistic", or a list of those.

        Returns:
            The axes, or an array of them if there are several. Either has the `figure`.
        """
        cube = self._cube(quantity, x)
        inner = [*cube.axes][-1]
        return figures.draw(cube, ax, x or (None if inner == cube.names else inner), panels)

    def _title(self) -> str:
        kind, names = type(self._points[0]).__name__, self._points[0].settings["names"]
        axes = " × ".join(
            f"{printable(name)}: {len(values)}" for name, values in self._grid.axes.items()
        )
        return f"Sweep({kind}, {names}, {axes}, replications={self.replications})"

    def _summary(self) -> list[list[str]]:
        rows = [[*self._grid.axes, *self._points[0]._summary()[0]]]
        for point, study in zip(self._grid.points(), self._points, strict=True):
            rows += [[*map(as_label, point.values()), *row] for row in study._summary()[1:]]
        return rows

    def _variables(self) -> Variables:
        each = [point._variables() for point in self._points]
        names = self._axis_names({*each[0], *(d for dims, _ in each[0].values() for d in dims)})
        variables: Variables = {
            name: ((name,), values) for name, values in zip(names, self.grid.values(), strict=True)
        }
        for name, (dims, values) in each[0].items():
            if dims == (name,):  # the labels of a dimension
                variables[name] = dims, self.times if name == "time" else values
            else:
                joined = self._joined([own[name][1] for own in each], dims[-1:] == ("time",))
                variables[name] = (*names, *dims), joined
        return variables

    def _arrays(self) -> dict[str, np.ndarray]:
        each = enumerate(point._arrays() for point in self._points)
        return {f"{place}/{name}": a for place, arrays in each for name, a in arrays.items()}
