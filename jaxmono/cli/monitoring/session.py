"""One run of the command: the rows that it takes, what it doubts of them, and what it prints."""

import argparse
import contextlib
import json
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator

import numpy as np

from jaxmono.cli.monitoring import evidence, figure, rows, values
from jaxmono.cli.monitoring.evidence import Evidence, Running, Saved
from jaxmono.cli.monitoring.report import Report
from jaxmono.cli.monitoring.settings import Settings
from jaxmono.cli.monitoring.values import Doubt
from jaxmono.cli.reading import Column
from jaxmono.sequential import diagnostics

_SECONDS_BETWEEN_SAVES = 1.0
_MOST_PARTS = 1000  # of a live column, before they are joined


def _doubts(column: Column, found: Evidence, settings: Settings, shuffled: bool) -> list[Doubt]:
    doubts = [values.wrong_kind(column, settings), values.zeros(column, settings)]
    doubts += [rows.codes(column), rows.gaps(column)]
    # A table of p-values often has dates that play no part in its test.
    in_time = settings.kind in ("scores", "pit") or settings.run_length or settings.lag > 1
    if in_time and not shuffled:
        doubts.append(rows.out_of_order(column))
    if not shuffled:
        taken = values.prepared(column, settings)
        doubts.append(values.order(taken, settings) or values.overlap(taken, settings))
        if settings.of_scores or settings.run_length:
            earlier = found.n - len(taken)
            cuts = (
                None
                if found.changes is None
                else np.array([c[1] for c in found.changes], int) - earlier
            )
            if sentence := diagnostics.dependence(taken, cuts):
                doubts.append(Doubt(sentence))
    return [doubt for doubt in doubts if doubt]


def _conclude(report: Report, path: np.ndarray, arguments: argparse.Namespace) -> None:
    for note in report.column.notes():
        print(f"jaxmono: {note}", file=sys.stderr)
    for doubt in report.doubts:
        print(f"jaxmono: warning: {doubt.sentence}", file=sys.stderr)
    if arguments.plot:
        figure.draw(report, path, arguments.plot)
    if arguments.json:
        print(json.dumps(({"event": "end"} if arguments.follow else {}) | report.as_json()))
    else:
        print(*report.in_words(), sep="\n")


def whole(
    column: Column, settings: Settings, saved: Saved | None, arguments: argparse.Namespace
) -> None:
    """Test a column that has been read to its end."""
    running, order = None, None
    if arguments.state:
        running = Running(settings, saved, keeps_path=bool(arguments.plot))
        column = running.ledger.admit(column, more_at_once=False)
    taken = values.prepared(column, settings)
    if arguments.shuffle:
        order = np.random.default_rng(settings.seed).permutation(len(taken)).astype(np.int32)
        taken = taken[order]
    if running is None:
        found, path = evidence.at_once(taken, settings)
        doubts = []
    else:
        running.update(taken)
        found, path, doubts = running.evidence, running.path, running.ledger.doubts()
    doubts += _doubts(column, found, settings, arguments.shuffle)
    if running is not None:
        running.save(arguments.state)
    _conclude(Report(settings, found, column, order, doubts), path, arguments)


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
    def __init__(self, settings: Settings, saved: Saved | None, arguments: argparse.Namespace):
        self._settings, self._arguments = settings, arguments
        self._running = Running(settings, saved, keeps_path=bool(arguments.plot))
        self._parts: list[Column] = []
        self._unsaved, self._save_due = False, 0.0
        self._doubts: list[Doubt] = []
        self._doubted = 0  # observations when the doubts were last worked out

    def _report(self, afresh: bool) -> Report:
        self._parts = [column := Column.joined(self._parts)]
        found, size = self._running.evidence, len(column.values)
        if afresh or size > 1.1 * self._doubted:
            self._doubts, self._doubted = _doubts(column, found, self._settings, False), size
        return Report(
            self._settings, found, column, None, self._running.ledger.doubts() + self._doubts
        )

    def _announce(self, report: Report, changes: list[tuple[int, int, int]] | None) -> None:
        warnings = [doubt.sentence for doubt in report.doubts]
        if not self._arguments.json:
            lines = list(
                report.verdict() if changes is None else map(report.change_in_words, changes)
            )
            lines += [f"Warning: {sentence}" for sentence in warnings]
        elif changes is None:
            lines = [json.dumps({"event": "alarm"} | report.as_json())]
        else:
            alarms = (
                {"event": "alarm", **report.change_as_json(c), "warnings": warnings}
                for c in changes
            )
            lines = list(map(json.dumps, alarms))
        print(*lines, sep="\n", flush=True)

    def take(self, column: Column, last: bool = False) -> None:
        running, before = self._running, self._running.evidence
        known = len(before.changes or ())
        column = running.ledger.admit(column, more_at_once=column.values.size > 0 and not last)
        if column.values.size or last:
            self._parts = (
                [Column.joined(self._parts)] if len(self._parts) > _MOST_PARTS else self._parts
            )
            self._parts.append(column)
        if column.values.size:
            # Until the test has caught up with the ledger, the two are not fit to save.
            taken, self._unsaved = values.prepared(column, self._settings), False
            running.update(taken)
            now, self._unsaved = running.evidence, True
            changes = None if now.changes is None else now.changes[known:]
            if changes or (changes is None and now.stopping_time != before.stopping_time):
                # The alarm comes first, so that a kill can repeat it but never lose it.
                self._announce(self._report(afresh=False), changes)
                self._save_due = 0.0
        if last or time.monotonic() >= self._save_due:
            self.save()

    def save(self) -> None:
        if self._arguments.state and self._unsaved:
            began = time.monotonic()
            self._running.save(self._arguments.state)
            pause = max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))
            self._unsaved, self._save_due = False, time.monotonic() + pause

    def conclude(self) -> None:
        _conclude(self._report(afresh=True), self._running.path, self._arguments)


def follow(
    columns: Iterable[Column],
    settings: Settings,
    saved: Saved | None,
    arguments: argparse.Namespace,
) -> None:
    """Test a column as it arrives, until it ends or a signal comes."""
    live = _Live(settings, saved, arguments)
    with _noting_signals() as noted:
        try:
            for column in columns:
                values.prepared(column, settings)  # before the ledger can take note of a bad row
                live.take(column)
                if noted:
                    break
        except ValueError:
            live.save()
            raise
        live.take(column.after(len(column.values)), last=True)
    live.conclude()
    if noted:
        sys.stdout.flush()
        raise SystemExit(128 + noted[0])
