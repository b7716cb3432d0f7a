"""One run of the command: the rows that it gives its monitor, and what it prints."""

import argparse
import contextlib
import json
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator

import numpy as np

import jaxmono as jm
from jaxmono.cli import choices
from jaxmono.cli.monitor import figure, values
from jaxmono.cli.monitor.report import Report
from jaxmono.cli.monitor.settings import Settings
from jaxmono.cli.reading import Column
from jaxmono.kernels.cpu import library
from jaxmono.runtime.host import compiling_quickly

_BRIEF = 10_000  # Up to this many values take less time to test than optimising the test does.
_HORIZON = 1000  # for which the lattice is made, where a stream's length is not known
_SECONDS_BETWEEN_SAVES = 1.0
_SECONDS_OF_REPLAY = 1.0  # for which a resumed run gathers its first rows, to match them together
_MOST_PARTS = 1000  # of a live column, before they are joined


def _feed(
    monitor: jm.Monitor,
    column: Column,
    settings: Settings,
    overlap: str | None,
    last: bool = False,
    **options: bool,
) -> np.ndarray:
    """Give a monitor the new rows of a column, and return their indices in the order taken."""
    prepared = values.prepared(column, settings)
    timed = column.labels.are_times(column.heading.label)
    times = column.labels if timed else None
    told = None if overlap is None else overlap == "yes"
    taken = monitor.admit(column.values, times, missing=column.missing, overlap=told, **options)
    in_order = len(taken) == len(prepared) and not options.get("shuffle")
    monitor.update(prepared if in_order else prepared[taken], last=last)
    return taken


def _conclude(report: Report, path: np.ndarray, arguments: argparse.Namespace) -> None:
    notes = arguments.notes + choices.noted(*report.column.notes())
    for warning in report.warnings():
        choices.note(f"warning: {warning}")
    if arguments.plot:
        figure.draw(report, path, arguments.plot)
    if arguments.json:
        result = report.as_json() | {"warnings": report.warnings() + notes}
        print(json.dumps(({"event": "end"} if arguments.follow else {}) | result))
    else:
        choices.say(*report.in_words(arguments.shuffle))


def whole(
    column: Column, settings: Settings, resumed: jm.Monitor | None, arguments: argparse.Namespace
) -> None:
    """Test a column that has been read to its end."""
    last, n = not arguments.state, len(column.values)
    # Only the kernels are quick without optimisation, and the lattice has none.
    brief = last and n <= _BRIEF and settings.calibrator != "lattice" and library.choice().library
    with compiling_quickly() if brief else contextlib.nullcontext():
        monitor = resumed or settings.monitor(n if last else _HORIZON)
        taken = _feed(monitor, column, settings, arguments.overlap, last, shuffle=arguments.shuffle)
    if arguments.state:
        monitor.save(arguments.state)
    _conclude(Report(settings, monitor, column, taken), monitor.path, arguments)


@contextlib.contextmanager
def _noting_signals() -> Iterator[list[int]]:
    """A first SIGINT or SIGTERM is only noted, so that the rows in hand can be finished."""
    noted: list[int] = []

    def note(number: int, _: object) -> None:
        if noted:
            raise KeyboardInterrupt
        noted.append(number)

    in_main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        yield noted
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


class _Live:
    def __init__(
        self, settings: Settings, resumed: jm.Monitor | None, arguments: argparse.Namespace
    ):
        self._settings, self._arguments = settings, arguments
        self._monitor, self._resumed = resumed or settings.monitor(_HORIZON), resumed is not None
        self._parts: list[Column] = []
        self._taken, self._paths = [np.zeros(0, int)], [np.zeros(0)]
        self._held: list[Column] = []
        self._read, self._unsaved, self._save_due, self._held_until = 0, False, 0.0, 0.0

    def _report(self) -> Report:
        self._parts, self._taken = [Column.joined(self._parts)], [np.concatenate(self._taken)]
        return Report(self._settings, self._monitor, self._parts[0], self._taken[0])

    def _announce(self, known: int) -> None:
        """Print the verdict, or with a run length the changes after the first `known`."""
        report, as_json = self._report(), self._arguments.json
        changes, warnings = report.changes(known), report.warnings()
        if not as_json:
            lines = [*(map(report.change_in_words, changes) if changes else report.verdict())]
            lines += [f"Warning: {sentence}" for sentence in warnings]
        else:
            alarms = [change | {"warnings": warnings} for change in changes] or [report.as_json()]
            lines = [json.dumps({"event": "alarm"} | alarm) for alarm in alarms]
        choices.say(*lines)

    def _alarms(self) -> int:
        changes = self._monitor.changes
        return self._monitor.rejected if changes is None else len(changes.alarm_times)

    def take(self, column: Column, last: bool = False) -> None:
        if self._resumed and not self._read and column.values.size and not last:
            self._held_until = self._held_until or time.monotonic() + _SECONDS_OF_REPLAY
            if time.monotonic() < self._held_until:
                self._held.append(column)
                return
        column, self._held = Column.joined([*self._held, column]), []
        if column.values.size or column.missing.size or last:
            # Until the test has caught up with the record of rows, the two are not fit to save.
            known, self._unsaved = self._alarms(), False
            taken = _feed(
                self._monitor,
                column,
                self._settings,
                self._arguments.overlap,
                continued=bool(self._parts),
            )
            self._parts.append(column)
            self._taken.append(self._read + taken.astype(int))
            self._paths += [self._monitor.path] * bool(self._arguments.plot)
            self._read, self._unsaved = self._read + column.values.size, True
            if self._alarms() > known:
                # The alarm comes first, so that a kill can repeat it but never lose it.
                self._announce(known)
                self._save_due = 0.0
            elif len(self._parts) > _MOST_PARTS:
                self._report()
        if last or time.monotonic() >= self._save_due:
            self.save()

    def save(self) -> None:
        if self._arguments.state and self._unsaved:
            began = time.monotonic()
            self._monitor.save(self._arguments.state)
            pause = max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))
            self._unsaved, self._save_due = False, time.monotonic() + pause

    def conclude(self) -> None:
        _conclude(self._report(), np.concatenate(self._paths), self._arguments)


def follow(
    columns: Iterable[Column],
    settings: Settings,
    resumed: jm.Monitor | None,
    arguments: argparse.Namespace,
) -> None:
    """Test a column as it arrives, until it ends or a signal comes."""
    live = _Live(settings, resumed, arguments)
    ended = None
    with _noting_signals() as noted:
        try:
            for column in columns:
                values.prepared(column, settings)  # so that a bad row stops none before it
                live.take(column)
                if noted:
                    break
                ended = column.emptied()
        except ValueError:
            if ended is not None:
                live.take(ended, last=True)
            raise
        live.take(column.emptied(), last=True)
    live.conclude()
    if noted:
        sys.stdout.flush()
        raise SystemExit(128 + noted[0])
