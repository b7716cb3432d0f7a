"""Cells as numbers. A whole column decides between a decimal point and a decimal comma."""

import re
from collections.abc import Sequence

import numpy as np

from jaxmono.cli.reading.column import Dialect

_MISSING = re.compile(
    r"|[.?–—]|--?|#?n/a|n\.a\.|<na>|na|-?nan|#nv|nil|none|null|missing|\\N", re.IGNORECASE
)
_SPELLINGS = str.maketrans(
    {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "∞": "inf"}
)
_NUMBER_LIKE = re.compile(
    r"(?:p ?)?[<>≤≥~≈=($€£ ]*[-+]?[$€£]?[.,]?\d[\d.,' ]*(?:e[-+]?\d+)?.{0,3}", re.I
)
_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.A)
_WHOLE = re.compile(r"[-+]?\d{1,19}", re.A)


_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    mark = re.escape(mark)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{groups}])\d{{3}}(?:\1\d{{3}})*)"
    number = rf"(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?(?: ?%)?"
    return re.compile(rf"[-+]?(?:{number}|inf|infinity)", re.I | re.A)


_PATTERNS = {".": _pattern(".", ", '"), ",": _pattern(",", ". '")}


def tidy(cell: str) -> str:
    """Without padding, typographic signs, or a spreadsheet's marks for text."""
    cell = (cell if cell.isascii() else cell.translate(_SPELLINGS | _FULL_WIDTH)).strip()
    if cell[:1] in ("'", '"', "="):
        return cell.removeprefix("=").strip("'\"").strip()
    return cell


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_number_like(cell: str) -> bool:
    """A number, or an attempt at one such as <0.001, which must not pass for a heading."""
    return is_number(cell) or bool(_NUMBER_LIKE.fullmatch(cell))


def _standard(cell: str, mark: str) -> str:
    text = re.sub(r"[ '.]" if mark == "," else r"[ ',]", "", cell).replace(",", ".")
    return repr(float(text[:-1]) / 100) if text.endswith("%") else text


def _unreadable(cell: str, row: int) -> ValueError:
    if cell[:1] in "<>≤≥" and is_number_like(cell):
        return ValueError(f"row {row}: {cell!r} is a bound, not a number. Give the exact value.")
    return ValueError(
        f"row {row}: {cell!r:.60} is not a number. Correct it, or write NA to skip it."
    )


def _mark(cells: Sequence[str], rows: Sequence[int], dialect: Dialect) -> str:
    """The decimal mark under which every cell is a number."""
    misfits: dict[str, int | None] = {
        mark: next((i for i, cell in enumerate(cells) if not _PATTERNS[mark].fullmatch(cell)), None)
        for mark in dialect.decimal or ".,"
    }
    fitting = [mark for mark, misfit in misfits.items() if misfit is None]
    if not fitting:
        index = max(misfit for misfit in misfits.values() if misfit is not None)
        if not is_number(cells[index]):
            raise _unreadable(cells[index], rows[index])
        raise ValueError(
            f"row {rows[index]}: {cells[index]!r} does not use the decimal mark of the rest."
            " Use one mark throughout."
        )
    marked = next((i for i, cell in enumerate(cells) if "," in cell or "." in cell), None)
    if len(fitting) == 1 or marked is None:
        return fitting[0]
    # Every cell is like 1,234 or 1.234. A point is a decimal point unless semicolons cast doubt.
    mark = "," if "," in cells[marked] else "."
    if dialect.unit_interval or (mark == "." and dialect.delimiter != ";"):
        return mark
    raise ValueError(
        f"row {rows[marked]}: in {cells[marked]!r} the {mark!r} could be a decimal mark or a"
        " thousands separator. Pass --decimal . or --decimal ,"
    )


def parse(cells: Sequence[str], rows: Sequence[int], dialect: Dialect) -> np.ndarray:
    """float64 values, or int64 if all are whole, so that large ones keep their order."""
    could_be_plain = dialect.decimal != "," and dialect.delimiter != ";"
    if not (could_be_plain and all(map(_PLAIN.fullmatch, cells))):
        mark = _mark(cells, rows, dialect)
        cells = [_standard(cell, mark) for cell in cells]
    if all(map(_WHOLE.fullmatch, cells)) and all(abs(int(cell)) < 2**63 for cell in cells):
        return np.array([int(cell) for cell in cells], np.int64)
    values = np.array([float(cell) for cell in cells])
    for index in np.flatnonzero(np.isinf(values)).tolist():
        if "inf" not in cells[index].lower():
            raise ValueError(
                f"row {rows[index]}: {cells[index]:.40} is beyond float64. Rescale the column."
            )
    return values
