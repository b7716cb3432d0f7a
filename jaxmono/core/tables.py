"""Short tables for people to read. Each is a list of rows of text, with its header first."""

import html
import math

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


def as_text(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in rows
    )


def as_html(rows: Rows, caption: str) -> str:
    def line(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return (
        f"<table><caption>{html.escape(caption)}</caption>"
        f"<thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
    )
