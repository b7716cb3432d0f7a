"""Reasons to doubt a table's rows as a stream: their times, their gaps, and codes for no value."""

import re

import numpy as np

from jaxmono.cli.monitoring.values import Doubt
from jaxmono.cli.reading import Column
from jaxmono.cli.reading.times import as_times

_MOST_ROWS = 200_000  # whose times are looked at, from each end of the column
# A run of missing values is long from this many, if so many would seldom come together by chance.
_LONG_GAP, _TRAILING_GAP, _CHANCE = 10, 3, 1e-3
_CODE = re.compile(r"-?9{2,}(?:\.9+)?|-9|-?32767|-32768|65535|-?2147483647|-2147483648")
_MOST_CHECKED = 100_000  # values, against which a code is judged


def _step_in_words(column: Column, index: int) -> str:
    before, after = (column.labels.at(i) for i in (index, index + 1))
    name = column.heading.label or "the time"
    return f"At row {column.rows[index + 1]}, {name} goes from {before} to {after}"


def _of_times(column: Column, times: np.ndarray, first: int) -> Doubt | None:
    known = np.flatnonzero(~np.isnan(times))
    steps = np.diff(times[known])
    repeated = len(known) - len(np.unique(times[known]))
    # A clock that is put back, or an entry made twice, repeats only a few times.
    many_repeat = 10 * repeated >= len(known)
    if (steps < 0).any():
        step = _step_in_words(column, first + known[(steps < 0).argmax() + 1] - 1)
        if many_repeat:
            cause = "the table may hold several series"
            return Doubt(f"{step}. The times start again, so {cause}. Monitor one of them.", cause)
        newest = ": the newest is first" if (steps <= 0).all() else ""
        return Doubt(
            f"{step}. The rows are not in order of time{newest}. Sort them by time.",
            "the rows are not in order of time",
        )
    if many_repeat and repeated > 2:
        place = first + known[(steps == 0).argmax() + 1]
        return Doubt(
            f"The times repeat, as {column.labels.at(place)} does at row {column.rows[place]}."
            " If the table holds several series, monitor one of them."
        )
    return None


def out_of_order(column: Column) -> Doubt | None:
    """Whether the rows' times, where they have any, go back or repeat."""
    size = len(column.values)
    for first in sorted({0, max(size - _MOST_ROWS, 0)}):
        labels = column.labels.between(first, first + _MOST_ROWS)
        times = as_times(labels, column.heading.label or "")
        if times is not None and (doubt := _of_times(column, times, first)):
            return doubt
    return None


def gaps(column: Column) -> Doubt | None:
    """Whether the column ends in missing values, or has a long run of them."""
    runs, present = column.gaps, len(column.values)
    trailing = runs.trailing
    for length, least in ((trailing, _TRAILING_GAP), (runs.longest, _LONG_GAP)):
        # The share that is missing elsewhere says how long a run may be by chance.
        share = (column.skipped - length + 1) / (column.skipped - length + present + 2)
        chance = share**length * (1 if least == _TRAILING_GAP else present + 1)
        if length >= least and chance < _CHANCE:
            where = (
                f"The last {length:,} rows are missing"
                if least == _TRAILING_GAP
                else f"{length:,} rows in a row are missing before row {runs.ends_at}"
            )
            return Doubt(
                f"{where}, and the verdict says nothing of them. If a run diverged or a sensor"
                " failed, that is itself a change."
            )
    return None


def codes(column: Column) -> Doubt | None:
    """Whether the least or the greatest value is a usual code for none, far from all the rest."""
    values = column.values
    for extreme in (values.min(), values.max()) if len(values) else ():
        if not _CODE.fullmatch(text := f"{extreme:.15g}"):
            continue
        coded = values == extreme
        rest = values[~coded][:_MOST_CHECKED].astype(float)
        if len(np.unique(rest)) > 2 and abs(rest - extreme).min() > max(np.ptp(rest), 1):
            count = int(coded.sum())
            return Doubt(
                f"The value {text} is in {count:,} row{'s' * (count > 1)}, from row"
                f" {column.rows[coded.argmax()]}, and is far from all the others. If it stands"
                f" for a missing value, pass --missing {text}.",
                f"{text} may stand for a missing value",
            )
    return None
