"""The results of `sweep`: one study at each point of a grid, read as arrays over that grid."""

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmono.core import plots
from jaxmono.studies.grid import Grid
from jaxmono.studies.results.base import Estimate, Results, Variables
from jaxmono.studies.results.risk import Rate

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


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


class Sweep(Results):
    """The result of `sweep`. It has the results of the plain study, with the grid's axes in front.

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
            joined = {name: self._joined([p[name] for p in parts], over_times) for name in first}
            return joined or first
        if isinstance(first, tuple):
            fields = zip(*parts, strict=True)
            return type(first)(*(self._joined(list(field), over_times) for field in fields))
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
        """A result of the plain study, such as `risk`, `power` or `estimates`."""
        if name.startswith("_") or name not in (
            *self._points[0]._OVER_TIMES,
            *self._points[0]._OTHERS,
        ):
            raise AttributeError(f"This sweep has no attribute {name!r}.")
        over_times = name in self._points[0]._OVER_TIMES
        # It is kept, since indexing in a loop would otherwise stack every point each time.
        vars(self)[name] = self._gathered(lambda point: getattr(point, name), over_times)
        return vars(self)[name]

    def rate(self, *arguments: Any, **options: Any) -> Rate:
        """For `simulate`, each point's `rate`."""
        return self._gathered(lambda point: point.rate(*arguments, **options))

    def difference(self, *arguments: Any, **options: Any) -> Estimate:
        """Each point's `difference`, with its paired error."""
        over_times = bool(self._points[0]._OVER_TIMES)
        return self._gathered(lambda point: point.difference(*arguments, **options), over_times)

    def _axis_names(self, taken: Collection[str]) -> list[str]:
        return [f"grid_{name}" if name in taken else name for name in self._grid.axes]

    def table(self) -> dict[str, np.ndarray]:
        """The plain study's tidy columns, after one for each axis of the grid."""
        tables, points = [point.table() for point in self._points], self._grid.points()
        rows = [len(table["mean"]) for table in tables]
        names = zip(self._axis_names(tables[0]), self._grid.axes, strict=True)
        columns = {new: np.repeat([point[old] for point in points], rows) for new, old in names}
        return columns | {name: np.concatenate([t[name] for t in tables]) for name in tables[0]}

    def plot(self, ax: "Axes | None" = None, quantity: str | None = None) -> "Axes":
        """Draw a result against the grid's first axis, with bars of two standard errors.

        There is a line for each name, in a shade for each setting of the other axes. A statistic
        that is an array is drawn against its index instead.

        Args:
            ax: matplotlib axes. The default is those of a new figure.
            quantity: for `simulate`, "risk" (the default), "log_likelihood" or "regret", at n. For
                `simulate_tests`, "power" (the default), "delay", "stopping_time", "log_wealth" or
                "rejection_rate". For `monte_carlo`, a statistic's name.

        Returns:
            The axes.
        """
        label, ax = self._points[0]._headline(quantity)[0], plots.axes(ax)
        estimates = self._gathered(lambda point: point._headline(quantity)[1])
        axes, shape = dict(self._grid.axes), next(iter(estimates.values())).mean.shape
        if len(shape) > len(axes):
            across, x = "index", list(range(int(np.prod(shape[len(axes) :]))))
            lines = {k: np.reshape(e, (2, -1, len(x))) for k, e in estimates.items()}
        else:
            x = axes.pop(across := next(iter(axes)))
            lines = {k: np.reshape(e, (2, len(x), -1)).swapaxes(1, 2) for k, e in estimates.items()}
        settings = [
            ", ".join(f"{name} = {_text(value)}" for name, value in point.items())
            for point in Grid(axes).points()
        ]
        plots.draw_lines(ax, x, lines, settings)
        ax.set(xlabel=across, ylabel=label)
        return ax

    def _title(self) -> str:
        kind, names = type(self._points[0]).__name__, self._points[0].settings["names"]
        axes = " × ".join(f"{name}: {len(values)}" for name, values in self._grid.axes.items())
        return f"Sweep({kind}, {names}, {axes}, replications={self.replications})"

    def _summary(self) -> list[list[str]]:
        rows = [[*self._grid.axes, *self._points[0]._summary()[0]]]
        for point, study in zip(self._grid.points(), self._points, strict=True):
            rows += [[*map(_text, point.values()), *row] for row in study._summary()[1:]]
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
