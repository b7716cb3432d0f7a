"""Figures. Matplotlib is optional, and is imported only to draw."""

import contextlib
import importlib.util
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

# By name: a mean and its standard error, each over the same points.
Curves = Mapping[str, tuple[np.ndarray, np.ndarray]]

MISSING = "plots need matplotlib, which the 'plot' extra installs (pip install matplotlib)."

# The Okabe–Ito colours, which readers with colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_STYLES = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"))
FAR_ABOVE = 1e4  # times the top of a picture, where a line that runs off it may be cut
MARGIN = 0.005  # of a picture's width, in which a spike need not fit under the top
_MOST_LABELS = 6  # of settings, in a legend


def available() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def require_matplotlib() -> None:
    if not available():
        raise ValueError(MISSING.capitalize())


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
        (line,) = panel.plot(times, mean, label=name, marker="o" if len(times) == 1 else None)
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
    guide = 1.4 * means.max() * (times[shown] / times[-1]) ** (1 / 3)
    panel.plot(times[shown], guide, color="grey", linestyle=":", label="slope of $n^{1/3}$")
    panel.set(xscale="log", yscale="log", xlabel="n", ylim=(means.min() / 1.5, 2 * means.max()))


def draw_lines(ax: Any, x: list[Any], lines: dict[str, np.ndarray], settings: list[str]) -> None:
    """A line for each name and setting. `lines` has means and standard errors [2, settings, x]."""
    from matplotlib import colormaps
    from matplotlib.lines import Line2D

    several, handles = len(settings) > 1, []
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(settings)))
    numeric = not isinstance(x[0], str | bool)
    order = np.argsort(x) if numeric else np.arange(len(x))
    places = np.array(x if numeric else list(map(str, x)))[order]
    looks = zip(itertools.cycle(COLOURS), itertools.cycle(_STYLES))
    for (name, (means, errors)), (colour, (dashes, marker)) in zip(
        lines.items(), looks, strict=False
    ):
        style: dict[str, Any] = {"ls": dashes, "marker": marker if len(x) <= 30 else "", "ms": 4}
        for mean, error, shade in zip(means, errors, shades, strict=True):
            ax.errorbar(
                places, mean[order], 2 * error[order], color=shade if several else colour, **style
            )
        handles.append(Line2D([], [], color="grey" if several else colour, label=name, **style))
    if several:
        shown = np.unique(np.linspace(0, len(settings) - 1, _MOST_LABELS).round().astype(int))
        handles += [Line2D([], [], color=shades[i], label=settings[i]) for i in shown]
    ax.legend(handles=handles, frameon=False)
    # Settings that grow by factors get log scales, on which a power law is a straight line.
    if numeric and len(x) > 2 and 0 < 30 * min(x) <= max(x) and np.median(x) < max(x) / 4:
        positive = all((means > 0).all() for means, _ in lines.values())
        ax.set(xscale="log", yscale="log" if positive else "linear")


def growth_figure(studies: Mapping[str, tuple[np.ndarray, Curves]], quantity: str = "risk") -> Any:
    figure, parts = panels(len(studies))
    for panel, (title, (times, curves)) in zip(parts, studies.items(), strict=True):
        draw_growth(panel, times, curves)
        panel.set_title(title)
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
