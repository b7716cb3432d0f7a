"""Figures. Matplotlib is optional, and is imported only to draw."""

import contextlib
import importlib.util
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmono.core.containers import printable

# By name: a mean and its standard error, each over the same points.
Curves = Mapping[str, tuple[np.ndarray, np.ndarray]]

MISSING = "plots need matplotlib, which the 'plot' extra installs (pip install matplotlib)."

# The Okabe–Ito colours, which readers with colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_STYLES = (("-", "o"), ("--", "s"), ("-.", "^"), ((0, (1, 1)), "D"))
FAR_ABOVE = 1e4  # times the top of a picture, where a line that runs off it may be cut
MARGIN = 0.005  # of a picture's width, in which a spike need not fit under the top


def available() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def require_matplotlib() -> None:
    if not available():
        raise ValueError(MISSING.capitalize())


def literal(text: str) -> str:
    """A user's text, in the form that matplotlib draws as it stands.

    It would read dollar signs as mathematics, and leave a label that starts with an underscore out
    of a legend. So that gets an invisible character in front.
    """
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + printable(text).replace("$", r"\$")


def style(place: int) -> dict[str, Any]:
    """The look of one of several lines, which tells it from the others in black and white too."""
    dashes, marker = _STYLES[place % len(_STYLES)]
    return {"color": COLOURS[place % len(COLOURS)], "ls": dashes, "marker": marker, "ms": 3.5}


def _styled(panel: Any) -> Any:
    panel.set_prop_cycle(color=COLOURS * 2, linestyle=["-"] * 7 + ["--"] * 7)
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(alpha=0.2)
    return panel


def axes(given: Any) -> Any:
    """The user's axes, or else those of a new figure that pyplot and notebooks will show."""
    if given is not None:
        return given
    require_matplotlib()
    from matplotlib import pyplot

    return _styled(pyplot.subplots(layout="constrained")[1])


def grid_of_axes(count: int) -> list[Any]:
    """Panels with shared scales on a new figure, small enough to read at a column's width."""
    require_matplotlib()
    from matplotlib import pyplot

    columns = count if count < 4 else math.ceil(math.sqrt(count))
    rows = -(-count // columns)
    size = (4.4, 3.6) if count == 1 else (0.6 + 2 * columns, 1 + 1.7 * rows)
    options: dict[str, Any] = {"sharex": True, "sharey": True, "layout": "constrained"}
    every = pyplot.subplots(rows, columns, figsize=size, squeeze=False, **options)[1].ravel()
    for place in range(count, len(every)):
        every[place].remove()
        every[place - columns].tick_params(labelbottom=True)
    return [*map(_styled, every[:count])]


def legend(axes: list[Any], handles: list[Any], below: bool) -> None:
    """One legend for some panels: under them all, or if the figure is a user's, in the first."""
    if handles and below and len(axes) > 1:
        figure, widest = axes[0].figure, max(len(handle.get_label()) for handle in handles)
        columns = int(figure.get_figwidth() / (0.7 + 0.06 * widest)) or 1
        figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
    elif handles:
        axes[0].legend(handles=handles, frameon=False)


def labelled(ax: Any, x: str, y: str) -> Any:
    """Name the axes that have no name yet."""
    ax.set(xlabel=ax.get_xlabel() or x, ylabel=ax.get_ylabel() or y)
    return ax


@contextlib.contextmanager
def up_to(ax: Any, x: np.ndarray, top: float) -> Iterator[None]:
    """Scale the axes as if what is drawn meanwhile went from 0 to `top`, over the places x."""
    before = ax.dataLim.frozen()
    yield
    ax.dataLim.set(before)
    ax.update_datalim([(x.min(), 0), (x.max(), top)])
    ax.autoscale_view()


def panels(count: int, rows: int = 1, **options: Any) -> tuple[Any, list[Any]]:
    """A figure of `count` panels that needs no screen."""
    require_matplotlib()
    from matplotlib.figure import Figure

    columns = -(-count // rows)
    figure = Figure(figsize=(max(6.4, 3.7 * columns), 0.7 + 3.1 * rows), layout="constrained")
    return figure, [*map(_styled, figure.subplots(rows, columns, squeeze=False, **options).ravel())]


def draw_curves(panel: Any, times: np.ndarray, curves: Curves) -> None:
    """Each mean, in a band of two standard errors."""
    for name, (mean, stderr) in curves.items():
        (line,) = panel.plot(
            times, mean, label=literal(name), marker="o" if len(times) == 1 else None
        )
        band = mean - 2 * stderr, mean + 2 * stderr
        panel.fill_between(times, *band, color=line.get_color(), alpha=0.2, linewidth=0)


def draw_growth(panel: Any, times: np.ndarray, curves: Curves) -> None:
    """Curves on log-log axes, from t = 10 where there are enough times."""
    shown = times >= (10 if times[-1] >= 100 else 1)
    positive = {
        name: (np.where((mean > 0) & (mean < np.inf), mean, np.nan)[shown], stderr[shown])
        for name, (mean, stderr) in curves.items()
    }
    draw_curves(panel, times[shown], positive)
    means = np.concatenate([mean for mean, _ in positive.values()])
    means = means[~np.isnan(means)] if not np.isnan(means).all() else np.ones(1)
    draw_slope(panel, means.max(), times[shown])
    panel.set(xscale="log", yscale="log", xlabel="n", ylim=(means.min() / 1.5, 2 * means.max()))


def draw_slope(panel: Any, top: float, n: Any) -> Any:
    """The paper's rate, as a line that ends a little above the greatest value."""
    guide = 1.4 * top * (np.asarray(n) / n[-1]) ** (1 / 3)
    return panel.plot(n, guide, color="grey", ls=":", lw=1, label="slope of $n^{1/3}$")[0]


def growth_figure(studies: Mapping[str, tuple[np.ndarray, Curves]], quantity: str = "risk") -> Any:
    figure, parts = panels(len(studies))
    for panel, (title, (times, curves)) in zip(parts, studies.items(), strict=True):
        draw_growth(panel, times, curves)
        panel.set_title(literal(title))
    parts[0].set_ylabel(f"{quantity} (nats)")
    return figure


def save(figure: Any, path: Path) -> None:
    """Write a figure, with one legend for all its panels."""
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    columns = min(len(entries), int(figure.get_figwidth() / 1.55))
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )
    figure.savefig(path, dpi=110, format=path.suffix[1:] or "png")
