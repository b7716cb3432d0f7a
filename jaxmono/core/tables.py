"""Short tables for people to read. Each is a list of rows of text, with its header first."""

import csv
import html
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxmono.core.containers import printable

Rows = list[list[str]]
_MOST_ROWS = 16


def with_error(value: float, error: float) -> str:
    """A number to the first two digits of its standard error, and that error."""
    if math.isnan(value):
        return "-"
    if not 0 < error < math.inf:
        return f"{value:.6g}"
    digits = 1 - math.floor(math.log10(error))
    if -6 <= digits <= 7:
        return f"{value:.{max(digits, 0)}f} ± {error:.{max(digits, 0)}f}"
    return f"{value:.4g} ± {error:.2g}"


def shortened(rows: Rows) -> Rows:
    """The header with the first and the last few rows."""
    half = _MOST_ROWS // 2
    if len(rows) <= _MOST_ROWS + 2:
        return rows
    return [*rows[: 1 + half], ["..."] * len(rows[0]), *rows[-half:]]


def as_label(value: Any) -> str:
    """A setting in few digits, but enough to tell 1,700,000,010 from 1,700,000,050."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if value % 1 == 0 and abs(value) < 1e15 else f"{value:.4g}"


def as_text(rows: Rows) -> str:
    rows = [[*map(printable, row)] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in rows
    )


def as_html(rows: Rows, caption: str) -> str:
    def line(cells: list[str], tag: str) -> str:
        texts = (html.escape(printable(cell)) for cell in cells)
        return f"<tr>{''.join(f'<{tag}>{text}</{tag}>' for text in texts)}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return (
        f"<table><caption>{html.escape(caption)}</caption>"
        f"<thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
    )


def write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)

    rows = [columns, *zip(*(column.tolist() for column in columns.values()), strict=True)]
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(cell, row) for row in rows)
