"""The data, its segments, and the evidence."""

import itertools
import math
from pathlib import Path

import numpy as np

from jaxmono.cli.monitor.report import Report
from jaxmono.core import plots

_MOST_POINTS, _MOST_MARKED = 50_000, 500


def draw(report: Report, path: np.ndarray, target: Path) -> None:
    """`path` is the log-wealth after each of the report's observations."""
    figure, (data, evidence) = plots.panels(2, rows=2, sharex=True)
    earlier, values = report.earlier, report.column.values[report.taken]
    shown = np.arange(0, len(values), 1 + len(values) // _MOST_POINTS)
    data.plot(earlier + 1 + shown, values[shown], ".", markersize=2)
    data.set_ylabel(plots.literal(f"{report.settings.kind} in {report.column.name}"))
    evidence.plot(earlier + 1 + shown, path[shown])
    goal = -math.log(report.settings.alpha)
    evidence.axhline(goal, color="red", linewidth=1, label="log(1 / alpha)")
    evidence.set(xlabel="observation", ylabel="log-wealth")
    changes, stop = report.monitor.changes, report.monitor.stopping_time
    for panel in (evidence, data)[: 2 if changes is None else 1] if stop > earlier else ():
        panel.axvline(stop, color="grey", linestyle="--", label="first crossing")
    if changes is not None and len(values):
        recent = [change for change in zip(*changes, strict=True) if change[0] > earlier][
            -_MOST_MARKED:
        ]
        first = 0 if len(recent) < _MOST_MARKED else max(recent[0][1] - earlier, 0)
        edges = sorted({first, len(values), *(max(before - earlier, 0) for _, before in recent)})
        for place, (left, right) in enumerate(itertools.pairwise(edges)):
            ends, level = (
                (earlier + left + 0.5, earlier + right + 0.5),
                np.median(values[left:right]),
            )
            data.hlines(level, *ends, color=plots.COLOURS[1], label="segment median", zorder=3)
            if place % 2:
                data.axvspan(*ends, color="grey", alpha=0.15, linewidth=0)
        if alarms := [alarm for alarm, _ in recent]:
            marks = {"transform": data.get_xaxis_transform(), "clip_on": False, "label": "alarm"}
            data.plot(alarms, [1] * len(alarms), "v", color="black", markersize=4, **marks)
    plots.save(figure, target)
