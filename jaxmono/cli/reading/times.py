"""A column's labels as numbers that rise with time, where they are times at all."""

import re
import warnings
from collections.abc import Iterator

import numpy as np

from jaxmono.cli.reading.labels import is_time
from jaxmono.cli.reading.layout import plain

_YEAR_FIRST = re.compile(r"\d{4}(?:[-/.]\d|-?[MQW]\d)")
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}")
_ISO = re.compile(r"\d{4}-\d\d(?:-\d\d(?:[T ]|$)|$)")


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


def _readings(texts: list[str], first: str, name: str) -> Iterator[np.ndarray]:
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
    elif is_time(plain(name)):
        try:
            yield np.array([text or "nan" for text in texts], float)
        except ValueError:
            return


def as_times(labels: np.ndarray, name: str) -> np.ndarray | None:
    """For labels [n] of bytes under a heading: numbers, with NaN for a blank, or else None.

    Of two readings of 01/02/2024, it takes the one under which time goes back less often.
    """
    texts = [label.decode(errors="ignore").strip() for label in labels.tolist()]
    readings = _readings(texts, next(filter(None, texts), ""), name)
    return min(readings, key=lambda times: int((np.diff(times) < 0).sum()), default=None)
