"""A sweep's figure: which of its axes goes along x, which across panels, and which into lines."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmono.core import plots
from jaxmono.core.tables import as_label

_SHARES = ("power", "rejection rate")
_GROWING = ("risk (nats)", "regret (nats)")
_MOST_TICKS, _MOST_SHADES = 6, 5


class Cube(NamedTuple):
    """Estimates of one quantity over some named axes."""

    label: str
    axes: dict[str, list[Any]]  # the grid's, then the names', then perhaps one along an array
    names: str  # the axis of the estimators' or the statistics' names
    estimates: np.ndarray  # [2, ...]: means and standard errors

    def is_numeric(self, axis: str) -> bool:
        return not isinstance(self.axes[axis][0], str | bool)

    def arranged(self, *groups: Sequence[str]) -> np.ndarray:
        """The estimates with one axis for each group of axes, whose numbers are put in order."""
        values = self.estimates
        for place, axis in enumerate(self.axes, 1):
            if self.is_numeric(axis):
                values = values.take(np.argsort(self.axes[axis]), place)
        order = [1 + [*self.axes].index(axis) for group in groups for axis in group]
        sizes = [math.prod(len(self.axes[axis]) for axis in group) for group in groups]
        return values.transpose(0, *order).reshape(2, *sizes)

    def ordered(self, axis: str) -> list[Any]:
        return sorted(self.axes[axis]) if self.is_numeric(axis) else self.axes[axis]

    def titles(self, group: Sequence[str]) -> list[str]:
        """A text for each combination of some axes. Only a number needs its axis's name."""

        def texts(axis: str) -> list[str]:
            return [
                v if isinstance(v, str) else f"{axis} = {as_label(v)}" for v in self.ordered(axis)
            ]

        return [plots.literal(", ".join(parts)) for parts in itertools.product(*map(texts, group))]


class Panels(np.ndarray):
    """Several matplotlib axes. Attributes of axes, such as `figure`, are those of the first."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.flat[0], name)


def _spans_decades(values: Any) -> bool:
    values = np.asarray(values)[np.isfinite(values)]
    return bool(values.size > 1 and 0 < 30 * values.min() <= values.max())


def _is_geometric(x: list[Any]) -> bool:
    """Whether sorted settings grow by factors. An even grid from 0.01 to 1 does not."""
    return _spans_decades(x) and (len(x) == 2 or np.median(x) < x[-1] / 4)


def _line(ax: Any, x: list[Any], estimate: np.ndarray, offset: Any, **style: Any) -> None:
    """Means and two standard errors: in a band, or with an offset as separate points."""
    mean, error = estimate[:, shown := ~np.isnan(estimate[0])] * [[1], [2]]
    if offset is not None:
        ax.errorbar(np.flatnonzero(shown) + offset, mean, error, **style | {"ls": "none"})
        return
    x = np.array(x)[shown]
    ax.plot(x, mean, markevery=1 + len(x) // 16, **style)
    ax.fill_between(x, mean - error, mean + error, color=style["color"], alpha=0.2, linewidth=0)


def _draw_lines(cube: Cube, axes: list[Any], x: str, across: list[str]) -> list[Any]:
    """Each name has a colour and a marker. Any further axis takes over the colour, as a shade."""
    from matplotlib import colormaps
    from matplotlib.lines import Line2D

    named = [cube.names] * (cube.names not in (x, *across))
    others = [axis for axis in cube.axes if axis not in (x, *across, *named)]
    values, places = cube.arranged(across, named, others, [x]), cube.ordered(x)
    names, settings = cube.titles(named), cube.titles(others)
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(settings)))
    offsets = np.linspace(-0.3, 0.3, 2 + len(names) * len(settings))[1:-1].reshape(len(names), -1)
    is_numeric, several = cube.is_numeric(x), len(settings) > 1
    on_logs = is_numeric and _is_geometric(places)
    is_growth = on_logs and x in ("n", "time") and cube.label in _GROWING
    if is_growth and np.mean(values[0] > 0) > 0.75:  # Noise may take a few early ones below 0.
        values = np.where(values[0] > 0, values, np.nan)
    means = values[0][np.isfinite(values[0])]
    for ax, panel in zip(axes, values.swapaxes(0, 1), strict=True):
        for i, j in np.ndindex(offsets.shape):
            style = plots.style(i) | ({"color": shades[j]} if several else {})
            _line(ax, places, panel[:, i, j], None if is_numeric else offsets[i, j], **style)
        if not is_numeric:
            ax.set_xticks(range(len(places)), [plots.literal(str(place)) for place in places])
        if on_logs:
            ax.set_xscale("log")
        if cube.label in _SHARES:
            ax.set_ylim(-0.03, 1.03)
        elif means.size and means.min() > 0 and (on_logs or _spans_decades(means)):
            ax.set(yscale="log", ylim=(means.min() / 1.4, means.max() * 2))
    grey: dict[str, Any] = {"color": "grey"} if several else {}
    handles = [
        Line2D([], [], label=name, **plots.style(i) | grey) for i, name in enumerate(names) if name
    ]
    shown = np.unique(np.linspace(0, len(settings) - 1, _MOST_SHADES).round().astype(int))
    handles += [Line2D([], [], color=shades[j], label=settings[j]) for j in shown if several]
    if is_growth and axes[0].get_yscale() == "log":
        tops = np.nan_to_num(values[0], nan=0, posinf=0).max(axis=(1, 2, 3))
        handles += [plots.draw_slope(*pair, places) for pair in zip(axes, tops, strict=True)][:1]
    return handles


def _draw_heat(cube: Cube, axes: list[Any], x: str, y: str, across: list[str]) -> None:
    """Cells have one size whatever the settings' spacing, and all panels share one scale."""
    from matplotlib.colors import LogNorm, Normalize

    means = np.ma.masked_invalid(cube.arranged(across, [y], [x])[0])
    ends = (0, 1) if cube.label in _SHARES or not means.count() else (means.min(), means.max())
    scale = (LogNorm if _spans_decades(ends) else Normalize)(*ends)
    for ax, panel in zip(axes, means, strict=True):
        cells = ax.pcolormesh(panel, norm=scale)
        for side, axis in ((ax.xaxis, x), (ax.yaxis, y)):
            values = cube.ordered(axis)
            ticks = np.arange(0, len(values), -(-len(values) // _MOST_TICKS))
            side.set_ticks(ticks + 0.5, [as_label(values[i]) for i in ticks])
        ax.grid(False)
    axes[0].figure.colorbar(cells, ax=axes, label=plots.literal(cube.label))


def _roles(
    cube: Cube, x: str | None, panels: Any, room: int | None
) -> tuple[str, str | None, list[str]]:
    """The axis along x, the one along y if it is to be a heat map, and those across the panels."""
    across = None if panels is None else [panels] if isinstance(panels, str) else list(panels)
    for axis in [x] * (x is not None) + (across or []):
        if axis not in cube.axes:
            raise ValueError(f"This plot has no axis {axis!r}. Choose among {list(cube.axes)}.")
    free = [axis for axis in cube.axes if axis not in (across or ())]
    if not free or x not in (None, *free):
        raise ValueError("The axis along x cannot also go across the panels. Choose another.")
    numeric = [axis for axis in free if cube.is_numeric(axis) and len(cube.axes[axis]) > 1]
    first = x or ("n" if "n" in numeric else (numeric or free)[0])
    if x is None and len(numeric) == 2:
        (second,) = set(numeric) - {first}
        rest = [axis for axis in cube.axes if axis not in numeric]
        if room in (None, math.prod(len(cube.axes[axis]) for axis in rest)):
            return first, second, rest
    if across is None:
        across = [a for a in free if not cube.is_numeric(a) and a not in (first, cube.names)]
    return first, None, [] if room == 1 and panels is None else across


def draw(cube: Cube, ax: Any, x: str | None, panels: str | Sequence[str] | None) -> Any:
    """Draw on the given axes or on a new figure, and return the axes."""
    given = None if ax is None else list(np.ravel(ax))
    x, y, across = _roles(cube, x, panels, None if given is None else len(given))
    titles = cube.titles(across)
    if given is not None and len(given) != len(titles):
        raise ValueError(
            f"This plot has {len(titles)} panels, and ax has {len(given)}. Pass one each."
        )
    axes = given or plots.grid_of_axes(len(titles))
    if y is None:
        plots.legend(axes, _draw_lines(cube, axes, x, across), below=given is None)
    else:
        _draw_heat(cube, axes, x, y, across)
    for panel, title in zip(axes, titles, strict=True):
        if title:
            panel.set_title(title, fontsize="medium")
        # A panel whose neighbour has the numbers for both needs no name on that side.
        numbered = [
            side.get_tick_params().get(key, True)
            for side, key in ((panel.xaxis, "labelbottom"), (panel.yaxis, "labelleft"))
        ]
        panel.set(
            xlabel=plots.literal(x) * numbered[0],
            ylabel=plots.literal(y or cube.label) * numbered[1],
        )
    if ax is not None:
        return ax
    return axes[0] if len(axes) == 1 else np.array(axes).view(Panels)
