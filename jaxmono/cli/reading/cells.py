"""What one cell looks like: a number, a truth, a name, or nothing."""

import math
import re
import unicodedata
from collections.abc import Callable
from typing import Any

from jaxmono.cli.reading.durations import is_duration

TRUTHS = {"true": 1, "false": 0}
ANSWERS = {"yes": 1, "no": 0, "y": 1, "n": 0, "t": 1, "f": 0}

_MISSING = re.compile(
    r"|[.?–—]|:(?: [a-z]{1,3})?|--?|#?n/a|n\.a\.|<na>|nat?|-?nan|#nv|nil|none|null|missing|\\N",
    re.IGNORECASE,
)
_SPELLINGS = str.maketrans(
    {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "∞": "inf"}
) | {full_width: full_width - 0xFEE0 for full_width in range(0xFF01, 0xFF5F)}
_NUMBER_LIKE = re.compile(
    r"(?:p ?)?[<>≤≥~≈=($€£ ]*[-+]?[$€£]?[.,]?\d[\d.,' ]*(?:e[-+]?\d+)?.{0,3}", re.I
)
_DECIMAL = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.A)
# An exponent that may be too small for float64, whose least number is 5e-324. A pattern that
# begins with a fixed character is searched for several times faster.
_LOW_EXPONENT = re.compile(r"-(?<=[eE]-)0*(?:[3-9]\d\d|[1-9]\d{3})")


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{groups}])\d{{3}}(?:\1\d{{3}})*)"
    number = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?(?: ?%)?"
    return re.compile(rf"[-+]?(?:{number}|inf|infinity)", re.I | re.A)


_PATTERNS = {".": _pattern(".", ", '"), ",": _pattern(",", ". '")}


def tidy(cell: str) -> str:
    """Without padding, typographic signs, or a spreadsheet's marks for text."""
    cell = (cell if cell.isascii() else cell.translate(_SPELLINGS)).strip()
    return cell.removeprefix("=").strip("'\"").strip() if cell[:1] in ("'", '"', "=") else cell


def simplified(name: str) -> str:
    """A name without differences of case, spacing or Unicode form."""
    return re.sub(r"[\s_.#-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def as_text(value: Any) -> str:
    """A typed cell as a person would write it."""
    if value is None or value != value:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return str(value).removesuffix(" 00:00:00")


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_decimal(cell: str) -> bool:
    """A number as Python writes one."""
    return _DECIMAL.fullmatch(cell) is not None


def marks_of(cell: str) -> str:
    """The decimal marks under which a cell is a number: both of them, one, or none."""
    return "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell))


def is_number(cell: str) -> bool:
    return is_decimal(cell) or bool(marks_of(cell))


def is_number_like(cell: str) -> bool:
    """A number, or an attempt at one such as <0.001, which must not pass for a heading."""
    return is_number(cell) or bool(_NUMBER_LIKE.fullmatch(cell)) or is_duration(cell)


def is_truth(cell: str) -> bool:
    return cell.lower() in TRUTHS


def is_value(cell: str) -> bool:
    return is_number_like(cell) or is_truth(cell)


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number_like(cell))


def mostly(test: Callable[[str], bool], cells: list[str]) -> bool:
    """Whether at least half of the cells that are not missing pass a test, and some do."""
    return 2 * sum(map(test, cells)) >= max(sum(not is_missing(cell) for cell in cells), 1)


def may_underflow(text: str) -> bool:
    return "0" * 300 in text or _LOW_EXPONENT.search(text) is not None


def as_number(text: str) -> float:
    """`float`, but a number that is too small for that becomes the least one, and never 0."""
    value = float(text)
    if value == 0 and text.lower().partition("e")[0].strip("+-0. "):
        return math.copysign(math.ulp(0), value)
    return value
