"""What was found, as sentences and as JSON."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxmono as jm
from jaxmono.cli import choices
from jaxmono.cli.monitor.settings import Settings
from jaxmono.cli.monitor.values import wrong_kind
from jaxmono.cli.reading import Column
from jaxmono.sequential.faults import SHAPES

_NULLS = {"scores": "the scores are exchangeable", "pit": "the forecasts are calibrated"}
_CONTENTS = {"neglog10": "values of -log10 p", "pit": "PIT values"}

_CHANGES = {
    "level": ("Up", "Down"),
    "spread": ("Wider spread", "Narrower spread"),
    "rare events": ("More rare high values", "More rare low values"),
}


def _named(kind: str, direction: str) -> str:
    return _CHANGES[kind][direction == "smaller"]


def _kind_of(fault: str) -> str:
    if fault in SHAPES:
        return fault.split()[-1]
    return "bias" if fault in ("too high", "too low") else "spread"


def _from_log(value: float) -> str:
    """exp(value) in words, even where it is beyond a float."""
    if abs(value) < 700 or not math.isfinite(value):
        return f"{math.exp(value):.3g}"
    exponent, fraction = divmod(value / math.log(10), 1)
    return f"{10**fraction:.2f}e{exponent:+.0f}"


class Report(NamedTuple):
    settings: Settings
    monitor: jm.Monitor
    column: Column  # the rows that this run has read
    taken: np.ndarray  # the indices of those that were new, in the order taken

    @property
    def earlier(self) -> int:
        """Observations before this run's."""
        return self.monitor.n - len(self.taken)

    def _place(self, time: int) -> tuple[int | None, str | None]:
        """The row and the label of an observation, counted from 1."""
        if time <= self.earlier:
            return None, None
        index = int(self.taken[time - 1 - self.earlier])
        return int(self.column.rows[index]), self.column.labels.at(index)

    def _in_words(self, time: int) -> str:
        row, label = self._place(time)
        named = f", {f'{self.column.heading.label} {label}'.strip()}" if label else ""
        return f"observation {time} ({'an earlier run' if row is None else f'row {row}'}){named}"

    def _issues(self) -> list[Any]:
        return [*filter(None, [wrong_kind(self.column, self.settings), *self.monitor.warnings])]

    def warnings(self) -> list[str]:
        """The monitor's, with the file's rows wherever those differ from the observations named."""
        sentences = []
        for issue in self._issues():
            rows = tuple(self._place(time)[0] for time in issue.observations)
            named = f" See row{'s' * (len(rows) > 1)} {', '.join(map(str, rows))}."
            sentences.append(
                choices.in_flags(issue) + named * (all(rows) and rows != issue.observations)
            )
        return sentences

    def changes(self, first: int = 0) -> list[dict[str, Any]]:
        if (found := self.monitor.changes) is None:
            return []
        listed = []
        for index in range(first, len(found.alarm_times)):
            alarm, before = int(found.alarm_times[index]), int(found.change_times[index])
            (alarm_row, alarm_label), (row, label) = self._place(alarm), self._place(before + 1)
            change: dict[str, Any] = {"alarm_time": alarm, "change_time": before}
            change |= {"kind": str(found.kinds[index]), "direction": str(found.directions[index])}
            change |= {"alarm_row": alarm_row, "change_row": row}
            listed.append(change | {"alarm_label": alarm_label, "change_label": label})
        return listed

    def change_in_words(self, change: dict[str, Any]) -> str:
        way = _named(change["kind"], change["direction"])
        since, alarm = map(self._in_words, (change["change_time"] + 1, change["alarm_time"]))
        return f"{way} from {since}; alarm at {alarm}."

    def _diagnosis(self) -> dict[str, str | None]:
        """What is wrong with forecasts, or what changed in scores. It is known once rejected."""
        found: Any = self.monitor.diagnosis if self.monitor.rejected else None
        if self.settings.kind == "pit":
            return {"fault": found and _kind_of(found.fault), "forecasts": found and found.fault}
        if self.settings.of_scores and self.settings.direction == "any":
            return {
                "change_kind": found and found.kind,
                "change_direction": found and found.direction,
            }
        return {}

    @property
    def _watched(self) -> list[str]:
        """The kinds of change that were looked for."""
        if not (self.settings.of_scores or self.settings.run_length):
            return []
        return list(_CHANGES) if self.settings.direction == "any" else ["level"]

    def as_json(self) -> dict[str, Any]:
        monitor, settings = self.monitor, self.settings
        row, label = self._place(monitor.stopping_time)
        return {
            "n": monitor.n,
            "rejected": monitor.rejected,
            "stopping_time": monitor.stopping_time,
            "log_wealth": monitor.log_wealth if math.isfinite(monitor.log_wealth) else None,
            "p_value": monitor.p_value,
            "row": row,
            "label": label,
            **choices.account(self.column),
            **{name: getattr(settings, name) for name in ("kind", "calibrator", "alpha", "lag")},
            **self._diagnosis(),
            **({"watched": self._watched} if self._watched else {}),
            "warnings": self.warnings(),
            **({"changes": self.changes()} if settings.run_length else {}),
        }

    def verdict(self) -> Iterator[str]:
        stop, goal = self.monitor.stopping_time, f"1/alpha = {1 / self.settings.alpha:g}"
        if stop > 0:
            yield f"The evidence crossed {goal} at {self._in_words(stop)}."
        else:
            most = _from_log(-self.monitor.log_p_value)
            yield f"The evidence never crossed {goal}: at most it was {most}."
        null = _NULLS.get(self.settings.kind, "the p-values are null")
        reasons = " and ".join(issue.reason for issue in self._issues() if issue.reason)
        caveat = f", but do not trust this verdict: {reasons}" if reasons else ""
        yield f"{'Reject' if stop > 0 else 'Do not reject'} the hypothesis that {null}{caveat}."
        found: Any = self._diagnosis()
        if (shape := found.get("forecasts")) in SHAPES:
            yield f"The main fault is shape: beside their forecasts, the outcomes have {shape}."
        elif found.get("fault"):
            yield f"The main fault is {found['fault']}: the forecasts are {found['forecasts']}."
        if kind := found.get("change_kind"):
            way = _named(kind, found["change_direction"]).lower()
            yield f"The evidence is strongest for a change of {kind}: {way}."
        if self._watched == ["level"]:
            yield (
                "Only the level was watched. With --direction any, changes of spread and of rare"
                " events are found too."
            )

    def in_words(self, shuffled: bool) -> Iterator[str]:
        settings, monitor = self.settings, self.monitor
        what = _CONTENTS.get(settings.kind, settings.kind)
        how = f", {monitor.n:,} in all" * bool(self.earlier) + ", shuffled" * shuffled
        source = f"{len(self.taken):,} {what} from {self.column.name}{how}"
        lag = f", lag {settings.lag}" * (settings.lag > 1)
        yield f"Read {source}; calibrator {settings.calibrator}, alpha {settings.alpha:g}{lag}."
        yield from self.verdict()
        p_value = _from_log(monitor.log_p_value)
        yield f"At the end: log-wealth {monitor.log_wealth:.2f}, anytime-valid p-value {p_value}."
        if settings.run_length:
            changes = self.changes()
            yield (
                f"Found {len(changes):,} change{'s' * (len(changes) != 1)}. Had nothing changed,"
                f" at most {monitor.n / settings.run_length:.2g} would be expected."
            )
            yield from ("  " + self.change_in_words(change) for change in changes)
        yield from (f"Warning: {sentence}" for sentence in self.warnings())
