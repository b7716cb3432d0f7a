"""A column's cells as numbers, or an error that names the first which is none."""

import math
import re
from collections.abc import Iterable

import numpy as np

from jaxmono.cli.reading import cells, durations
from jaxmono.cli.reading.column import Dialect

_BOUND = re.compile(r"(?:p ?)?([<>≤≥])=? ?(.+)", re.I)
_CUT_OFF = "give the time so far, and mark the row in a column for --observed"


def evident_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can have only one."""
    return next((marks for marks in map(cells.marks_of, texts) if len(marks) == 1), None)


def assumed_mark(texts: list[str], rows: np.ndarray, dialect: Dialect) -> str | None:
    """For cells like 1,234 or 1.234, if any. A point is decimal unless semicolons cast doubt."""
    for cell, row in zip(texts, rows, strict=True):
        if ("," in cell or "." in cell) and cells.is_number(cell):
            mark = "," if "," in cell else "."
            if dialect.unit_interval or (mark == "." and dialect.delimiter != ";"):
                return mark
            raise ValueError(
                f"row {row}: in {cell!r} the {mark!r} could be a decimal mark or a thousands"
                " separator. Pass --decimal . or --decimal ,"
            )
    return None


def at_worst(cell: str) -> str:
    """A p-value that is given by a bound, as the largest that it can be."""
    bound = _BOUND.fullmatch(cell)
    if bound is None or not cells.is_number(bound[2]):
        return cell
    return bound[2] if bound[1] in "<≤" else "1"


def _fault(cell: str, dialect: Dialect, in_seconds: bool) -> str:
    if dialect.waits and (cell.endswith("+") or cell[0] in ">≥") and cells.is_number_like(cell):
        return f"looks like a wait that was cut off. If it is, {_CUT_OFF}"
    if _BOUND.fullmatch(cell) and cells.is_number_like(cell):
        remedy = ", or pass --resolution to read it as that bound" * dialect.unit_interval
        return f"is a bound, not a number. Give the exact value{remedy}"
    if unclear := durations.ambiguity_of(cell):
        return f"{unclear}. Write each duration as HH:MM:SS, or as a number"
    if cells.is_number(cell) and not in_seconds:
        return "does not use the decimal mark of the rest. Use one mark throughout"
    what = "a duration, as others in its column are" if in_seconds else "a number"
    remedy = (
        f". If a wait has not ended, {_CUT_OFF}" if dialect.waits else ", or write NA to skip it"
    )
    return f"is not {what}. Correct it{remedy}"


def parsed(cell: str, row: int, dialect: Dialect, in_seconds: bool) -> float:
    """A cell that is not missing. A whole number is an `int`, since a float might round it."""
    mark = dialect.decimal or "."
    if in_seconds and (span := durations.seconds(cell)) is not None:
        return span
    if in_seconds or mark not in cells.marks_of(cell):
        raise ValueError(f"row {row}: {cell!r:.60} {_fault(cell, dialect, in_seconds)}.")
    text = re.sub(r"[ '.]" if mark == "," else r"[ ',]", "", cell).replace(",", ".")
    value = float(text[:-1]) / 100 if text.endswith("%") else cells.as_number(text)
    if math.isinf(value) and "inf" not in text.lower():
        raise ValueError(f"row {row}: {cell:.40} is beyond float64. Rescale the column.")
    return int(text) if abs(value) < 2**63 and text.lstrip("+-").isdecimal() else value


def as_array(numbers: list[float | None]) -> tuple[np.ndarray, np.ndarray]:
    """float64 values, or int64 if all are whole and some would round, and which are present."""
    values = np.array(numbers, np.float64)
    present = values == values
    if (abs(values) >= 2**53).any() and {*map(type, numbers)} <= {int, type(None)}:
        values = np.array([number or 0 for number in numbers], np.int64)
    return values, present
