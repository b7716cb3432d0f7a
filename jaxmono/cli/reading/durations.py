"""Cells that hold a length of time, which is read as seconds."""

import itertools
import re
from collections.abc import Sequence

_NUMBER = r"\d+(?:[.,]\d+)?"
_DAYS = r"(?P<days>-?\d+) days?,?"
_CLOCK = r"(?P<sign>[-+])?(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:[.,]\d+)?)"
_UNITS = {"weeks": 604_800, "days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


def _iso(*units: str) -> str:
    return "".join(f"(?:(?P<{unit}>-?{_NUMBER}){unit[0].upper()})?" for unit in units)


# As pandas and Python write them, as a clock shows them, and in ISO 8601.
_FORMS = [
    re.compile(form, re.A)
    for form in (
        f"(?:{_DAYS} )?{_CLOCK}",
        _DAYS,
        rf"(?P<sign>-)?P(?=T?-?\d){_iso('weeks', 'days')}"
        f"(?:T{_iso('hours', 'minutes', 'seconds')})?",
    )
]
_UNCLEAR = re.compile(r"-?\d+:[0-5]\d(?:[.,]\d+)?|P\d+[YM](?:\d+[MD])*(?:T[\d.HMS]+)?", re.A)
# Within a line: a duration or a date, whose spaces part no cells.
_SPACED = re.compile(r"(\d[-/.]\d\d?[-/.]\d+ \d\d?:[\d:.]+)|\d+ days?\b(?:,? \+?\d+:\d\d:\d\d)?")


def _could_hold_one(text: str) -> bool:
    return ":" in text or "P" in text or "day" in text


def is_duration(cell: str) -> bool:
    """Whether a cell is a duration, or an attempt at one whose unit cannot be told."""
    return _could_hold_one(cell) and any(form.fullmatch(cell) for form in (*_FORMS, _UNCLEAR))


def masked(line: str) -> str:
    """A line with a simple number for each duration, from which to tell its delimiter."""
    if not _could_hold_one(line):
        return line
    line = _SPACED.sub(lambda found: "x" if found[1] else "5", line)
    return re.sub(r"\d+:\d\d:\d\d|P(?:\d+[WD])*T(?:\d+[HM])*(?=\d+,)|(?<=,)(\d+)S", r"5\1", line)


def ambiguity_of(cell: str) -> str | None:
    """Why the unit of an attempt at a duration cannot be told."""
    cause = "could be MM:SS or HH:MM" if ":" in cell else "has months, whose lengths vary"
    return cause if _UNCLEAR.fullmatch(cell) else None


def seconds(cell: str) -> float | None:
    if not (found := next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)):
        return None
    parts = found.groupdict()
    spans = {k: float(parts[k].replace(",", ".")) * s for k, s in _UNITS.items() if parts.get(k)}
    # A sign before a clock is the clock's alone, and one before an ISO duration is the whole's.
    apart = spans.pop("days", 0) if "P" not in cell else 0
    return round(apart + (-1 if parts.get("sign") == "-" else 1) * sum(spans.values()), 9)


def are_in_order(cells: Sequence[str]) -> bool:
    """Whether times of day run one way, as a clock's do, but for midnight and a few late rows."""
    keys = [[*map(int, re.findall(r"\d+", cell)[:3])] for cell in cells if cell]
    steps = [(a < b) - (a > b) for a, b in itertools.pairwise(keys)]
    return min(steps.count(1), steps.count(-1)) <= 1 + len(steps) // 10
