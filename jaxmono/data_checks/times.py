"""The dates, times or steps of a stream's rows, and whether they are in order.

They are kept as *labels*: the bytes of their text, which is all that a file gives.
"""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmono.core.containers import warn
from jaxmono.data_checks.issues import DataIssue, DataWarning

WIDTH = 48  # bytes of a label that are kept
BLOCK = 2**18  # labels that are read at once
_UNIX = 1e8  # Numbers from here up are taken for seconds since 1970, or parts of seconds.

_YEAR_FIRST = re.compile(r"\d{4}(?:[-/.]\d|-?[MQW]\d)")
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}")
_ISO = re.compile(r"\d{4}-\d\d(?:-\d\d(?:[T ]|$)|$)")


class Stored:
    """Labels that are kept out of memory. A subclass has a length, and gives slices as arrays."""


def time_index(values: Any) -> Any:
    """The index of a pandas column, if it holds times, or else None."""
    index = getattr(values, "index", None)
    if type(index).__name__ == "PeriodIndex":
        return index.to_timestamp()  # type: ignore[union-attr]
    return index if type(index).__name__ in ("DatetimeIndex", "TimedeltaIndex") else None


class _Texts(Stored):
    """Times of any type as labels, written as a table's file would have them."""

    def __init__(self, times: Any) -> None:
        clock = getattr(times, "dt", times)  # pandas keeps a column's zone apart
        self._times = np.array(clock.tz_convert(None) if getattr(clock, "tz", None) else times)

    def __len__(self) -> int:
        return len(self._times)

    def __getitem__(self, rows: slice) -> np.ndarray:
        times = self._times[rows]
        if times.dtype.kind == "m":
            times = times / np.timedelta64(1, "s")
        if times.dtype.kind == "M":
            texts = np.strings.replace(np.datetime_as_string(times, "ns"), "T", " ")
            for zeros in (".000000000", " 00:00:00", "Na "):
                texts = np.strings.replace(texts, zeros, "")
        else:
            whole = times.dtype.kind == "f" and ((times % 1 == 0) & (abs(times) < 2**63)).all()
            texts = (times.astype(np.int64) if whole else times).astype(str)
        width = min(np.strings.str_len(texts).max(initial=1), WIDTH)
        return np.strings.encode(texts, errors="replace").astype(f"S{width}")


def labels_of(values: Any, times: Any, count: int) -> Any:
    """The labels of `count` values: from their `times` or their index, or else None."""
    if (times := time_index(values) if times is None else times) is None:
        return None
    if not isinstance(times, Stored) and np.shape(times) != (count,):
        raise ValueError(
            f"times has shape {np.shape(times)}. Pass one for each of {count:,} values."
        )
    return times if isinstance(times, Stored) else _Texts(times)


def checksums(labels: Any) -> np.ndarray:
    """A uint64 for each label, which depends on nothing but its text, and is 0 for a blank."""
    factors = np.cumprod(np.full(WIDTH, 0x9E3779B97F4A7C15, np.uint64))
    sums: list[np.ndarray] = [np.zeros(0, np.uint64)]
    for first in range(0, len(labels), BLOCK):
        texts = np.strings.strip(labels[first : first + BLOCK])
        sums.append(texts.view(np.uint8).reshape(len(texts), -1) @ factors[: texts.itemsize])
    return np.concatenate(sums)


def are_moments(labels: Any) -> bool:
    """Whether labels are dates or Unix times, which never come again as steps and hours do."""
    first = labels[:1][0].decode(errors="ignore").strip()
    if re.fullmatch(r"[\d.]+(?:e\+?\d+)?", first) and first.count(".") < 2:
        return float(first) >= _UNIX
    return bool(_YEAR_FIRST.match(first) or _YEAR_LAST.match(first))


def warn_of_several_series(labels: Any) -> None:
    """Warn if nearly every time has the same number of rows, as in a table of several series."""
    counts = np.unique(labels[:BLOCK], return_counts=True)[1]
    if len(counts) >= 10 and (each := int(np.median(counts))) > 1 and np.mean(counts == each) > 0.9:
        warn(
            f"Each time comes {each} times, so the table may hold several series, which are pooled"
            " here. If it does, keep the rows of one.",
            DataWarning,
        )


def _ranks(keys: list[tuple[float, ...] | None]) -> np.ndarray:
    places = {key: place for place, key in enumerate(sorted(filter(None, set(keys))))}
    return np.array([places.get(key, np.nan) for key in keys], float)  # type: ignore[arg-type]


def _fields(text: str) -> tuple[float, ...] | None:
    """The numbers in a date and a time of day, with the hour on a clock of 24."""
    date, _, clock = text.replace("T", " ").partition(" ")
    times = [float(part) for part in re.findall(r"\d+(?:\.\d+)?", clock)]
    if times and (half := re.search(r"([ap])\.?m", clock, re.I)):
        times[0] = times[0] % 12 + 12 * (half[1] in "pP")
    return (*map(float, re.findall(r"\d+", date)), *times) or None


def _readings(texts: list[str], first: str) -> Iterator[np.ndarray]:
    """Each way in which the labels can be read as times."""
    if _ISO.match(first):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that an offset from UTC is applied and then dropped
            try:
                moments = np.array(texts, "datetime64[ns]")
            except (ValueError, OverflowError):
                moments = None
        if moments is not None and 1700 < int(first[:4]) < 2200:
            yield np.where(np.isnat(moments), np.nan, np.unique(moments, return_inverse=True)[1])
            return
    if _YEAR_FIRST.match(first) and not re.fullmatch(r"\d+\.\d+", first):
        yield _ranks(list(map(_fields, texts)))
    elif _YEAR_LAST.match(first):
        dates = [fields if fields and len(fields) > 2 else None for fields in map(_fields, texts)]
        for month, day in ((0, 1), (1, 0)):
            if all(date[month] <= 12 for date in dates if date):
                yield _ranks([d and (d[2], d[month], d[day], *d[3:]) for d in dates])
    else:
        try:
            yield np.array([text or "nan" for text in texts], float)
        except ValueError:
            return


def as_numbers(labels: np.ndarray) -> np.ndarray | None:
    """Numbers that rise with time, with NaN for a blank, or None if the labels are no times.

    Of two readings of 01/02/2024, it takes the one under which time goes back less often.
    """
    texts = [label.decode(errors="ignore").strip() for label in labels.tolist()]
    readings = _readings(texts, next(filter(None, texts), ""))
    return min(readings, key=lambda times: int((np.diff(times) < 0).sum()), default=None)


def out_of_order(places: np.ndarray, labels: np.ndarray, in_time: bool) -> DataIssue | None:
    """Whether the times of the observations at some places go back or repeat.

    A table of p-values often has dates that play no part in its test. So unless the test is known
    to run `in_time`, only times that run wholly backward get a warning.
    """
    if len(labels) < 2 or (times := as_numbers(labels)) is None:
        return None
    places, labels, times = (array[~np.isnan(times)] for array in (places + 1, labels, times))
    steps, repeated = np.diff(times), len(times) - len(np.unique(times))
    # A clock that is put back, or an entry made twice, repeats only a few times.
    many_repeat, backward = 10 * repeated >= len(times), (steps <= 0).all()
    if (steps < 0).any() and (in_time or (backward and not many_repeat)):
        at = (steps < 0).argmax() + 1
        before, after = np.strings.decode(labels[at - 1 : at + 1], errors="ignore")
        step = f"At observation {places[at]}, the time goes back from {before} to {after}."
        if many_repeat and not backward:
            cause = "the table may hold several series"
            text = f"{step} The times or steps start again, so {cause}. Monitor one of them."
            return DataIssue(text, cause, [places[at]])
        newest = ": the newest is first" if backward else ""
        text = f"{step} The rows are not in order of time{newest}. Sort them by time."
        return DataIssue(text, "the rows are not in order of time", [places[at]])
    if in_time and many_repeat and repeated > 2:
        at = (steps == 0).argmax() + 1
        return DataIssue(
            f"The times repeat, as {labels[at].decode(errors='ignore')} does at observation"
            f" {places[at]}. If the table holds several series, monitor one of them.",
            at=[places[at]],
        )
    return None
