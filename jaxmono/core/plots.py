"""Figures. Matplotlib is optional, and is imported only to draw."""

import importlib.util
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

# By name: a mean and its standard error, each over the same points.
Curves = Mapping[str, tuple[np.ndarray, np.ndarray]]

MISSING = "plots need matplotlib, which the 'plot' extra installs (pip install matplotlib)."

# The Okabe–Ito colours, which readers with colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]


def available() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def require_matplotlib() -> None:
    if not available():
        raise ValueError(MISSING.capitalize())


def panels(count: int, rows: int = 1, **options: Any) -> tuple[Any, list[Any]]:
    """A figure of `count` panels that needs no screen."""
    require_matplotlib()
    from matplotlib.figure import Figure

    columns = -(-count // rows)
    figure = Figure(figsize=(max(6.4, 3.7 * columns), 0.7 + 3.1 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for panel in axes:
        panel.set_prop_cycle(color=COLOURS * 2, linestyle=["-"] * 7 + ["--"] * 7)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.2)
    return figure, axes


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


def growth_figure(studies: Mapping[str, tuple[np.ndarray, Curves]], quantity: str = "risk") -> Any:
    figure, axes = panels(len(studies))
    for panel, (title, (times, curves)) in zip(axes, studies.items(), strict=True):
        draw_growth(panel, times, curves)
        panel.set_title(title)
    axes[0].set_ylabel(f"{quantity} (nats)")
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
