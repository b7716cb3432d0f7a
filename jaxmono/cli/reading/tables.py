"""Finding the header and the wanted column among rows of text."""

import itertools
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxmono.cli.reading import delimiters, numbers
from jaxmono.cli.reading.column import MAX_ROWS, Column, Dialect, too_large
from jaxmono.cli.reading.delimiters import Row
from jaxmono.cli.reading.numbers import is_missing, is_number_like, tidy

_SAMPLE = 2000  # lines from which the layout is judged
_MOST_TITLES = 10
_SUMMARY = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|mean|average)\s*:?", re.I)


_SPOILT = re.compile(r"\d[.,]\d|#\S+[!?]")
_USUAL_NAME = re.compile(r"p ?(?:val|value)?s?|scores?|values?|x")


def plain(name: str) -> str:
    """A name without differences of case, spacing or Unicode form."""
    return re.sub(r"[\s_.-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def choose(names: list[str], wanted: str | None, numeric: list[int]) -> int:
    """The wanted column's index; if none is named, that of the only numeric one."""

    def listed(indices: list[int]) -> str:
        shown = [f'"{names[i]:.40}"' if names[i] else str(i + 1) for i in indices[:12]]
        return ", ".join(shown) + (", ..." if len(indices) > 12 else "")

    if wanted is None:
        if len(numeric) == 1:
            return numeric[0]
        if not numeric:
            raise ValueError("No column holds numbers. Pass CSV, TSV, one number a line or .npy.")
        raise ValueError(
            f"Several columns hold numbers ({listed(numeric)}). Choose one with --column."
        )
    for form in (str.strip, plain):
        matches = [i for i, name in enumerate(names) if name and form(name) == form(wanted)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            places = " and ".join(str(i + 1) for i in matches)
            raise ValueError(
                f'Columns {places} are all called "{wanted}". Pass a position to --column.'
            )
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise ValueError(
        f'There is no column "{wanted}". The columns are {listed(list(range(len(names))))}.'
    )


class _Layout(NamedTuple):
    names: list[str]  # empty where a column has none
    numeric: list[int]  # the columns of numbers, leaving out row names
    header_row: int  # 0 if there is none
    titles: int


def _filled(cells: list[str]) -> int:
    """The number of cells, not counting empty ones at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number_like(cell))


def _first_data_row(rows: list[Row], width: int, numeric: list[int], wanted: str | None) -> int:
    """The index of the first row that is neither a title nor the header."""
    headings = [
        place
        for place, (_, cells) in enumerate(rows[:_MOST_TITLES])
        if _filled(cells) >= width and all(map(_is_text, cells[:width]))
    ]

    def is_title(place: int) -> bool:
        """A line such as "Exported,2024": the first heading follows it, or one after a gap."""
        line, cells = rows[place]
        if not (headings and headings[-1] > place and _is_text(cells[0])):
            return False
        return headings[0] > place or rows[headings[-1]][0] - line > headings[-1] - place

    # pandas heads an index with nothing, and unnamed columns with 0, 1, ...
    unnamed = ["", *map(str, range(width - 1))]
    for place, (_, cells) in enumerate(rows):
        values = [cells[index] for index in numeric if index < len(cells)]
        named = wanted and not is_number_like(wanted) and plain(wanted) in map(plain, cells)
        if not any(map(is_number_like, values)) or named or cells == unnamed or is_title(place):
            continue
        # Under a heading, a row with a spoilt value is still data.
        if place - 1 in headings or not any(map(_is_text, values)):
            return place
    return len(rows)


def _layout(sample: list[Row], wanted: str | None) -> _Layout:
    rows = [(line, cells) for line, cells in sample if any(cells)]
    data = [cells for _, cells in rows if any(map(is_number_like, cells))]
    if not data:
        return _Layout(rows[0][1] if rows else [""], [], rows[0][0] if rows else 0, 0)
    width = max(Counter(map(len, data)).items(), key=lambda item: item[::-1])[0]

    def is_numeric(index: int) -> bool:
        cells = [row[index] for row in data if index < len(row) and not is_missing(row[index])]
        return 2 * sum(map(is_number_like, cells)) >= max(len(cells), 1)

    def has_only_missing_values(cells: list[str]) -> bool:
        values = [cells[index] for index in numeric] if len(cells) >= width else cells
        return all(map(is_missing, values))

    numeric = list(filter(is_numeric, range(width)))
    first = _first_data_row(rows, width, numeric, wanted)
    above = [(line, cells) for line, cells in rows[:first] if not has_only_missing_values(cells)]
    if not above:
        return _Layout([""] * width, numeric, 0, 0)
    # Otherwise a spoilt first value would pass for the header, and the header for a title.
    while len(above) > 1 and _SPOILT.search(" ".join(above[-1][1])):
        above.pop()
    named = [row for row in above if wanted and plain(wanted) in map(plain, row[1])]
    usual = [row for row in above if any(_USUAL_NAME.fullmatch(plain(cell)) for cell in row[1])]
    line, names = (named or usual or above)[-1]
    titles = sum(earlier < line for earlier, _ in above)
    if len(names) == width - 1 and max(map(_filled, data)) == width:
        names = ["", *names]  # R gives its row names no heading
    elif len(names) < width - 1:
        return _Layout([""] * width, numeric, line, titles + 1)
    if len(numeric) > 1 and numeric[0] == 0 and names[0] in ("", "Unnamed: 0"):
        numeric = numeric[1:]
    return _Layout(names, numeric, line, titles)


def _lines(text: str, wanted: str | None) -> list[str | None]:
    """Every line, with None for a comment. A commented header counts as a header."""
    lines = (
        text.rstrip().replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    )
    kept: list[str | None] = [
        None
        if line.startswith("#") and not re.match(r"#[A-Z/0]+[!?]|#N/A|#NV|#+$|#[,;\t]", line)
        else line
        for line in lines
    ]
    top = next((i for i, line in enumerate(kept) if line is not None), 0)
    if top and wanted and not any(plain(wanted) in plain(line or "") for line in kept[:_SAMPLE]):
        words = map(plain, re.split(r"[\s,;|#]+", lines[top - 1]))
        kept[top - 1] = lines[top - 1].lstrip("# ") if plain(wanted) in words else None
    return kept


def read(text: str, wanted: str | None, dialect: Dialect) -> Column:
    kept = _lines(text, wanted)
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', kept[0] or "", re.I):
        dialect, kept[0] = dialect._replace(delimiter=dialect.delimiter or declared[1]), None
    lines = [(line or "") + "\n" for line in kept]
    delimiter = delimiters.detect(lines[:_SAMPLE], dialect, chosen=wanted is not None)
    rows = delimiters.split(lines, delimiter)
    sample = [(line, list(map(tidy, cells))) for line, cells in itertools.islice(rows, _SAMPLE)]
    layout = _layout(sample, wanted)
    width = len(layout.names)
    index = 0 if width == 1 and wanted is None else choose(layout.names, wanted, layout.numeric)
    heading, skipped = layout.names[index], 0
    cells: list[str] = []
    places: list[int] = []
    for line, row in itertools.chain(sample, rows):
        if line <= layout.header_row or kept[line - 1] is None or (width > 1 and not any(row)):
            continue
        cell = tidy(row[index]) if index < len(row) else ""
        _require_plain_row(line, row, width, index)
        if is_missing(cell):
            skipped += bool(cells or row or layout.header_row)
        elif cell != heading:  # files joined end to end repeat their header
            cells.append(cell)
            places.append(line)
    if len(cells) > MAX_ROWS:
        raise too_large(f"{MAX_ROWS:,} rows")
    values = numbers.parse(cells, places, dialect._replace(delimiter=delimiter))
    name = f'column "{heading}"' if heading else f"column {index + 1}"
    return Column(name, values, np.array(places), skipped, layout.titles)


def _require_plain_row(line: int, row: list[str], width: int, index: int) -> None:
    if len(row) > width and any(cell.strip() for cell in row[width:]):
        raise ValueError(
            f"row {line} has {len(row)} cells, but the table has {width} columns."
            " Quote any cell that holds the delimiter."
        )
    if index and row and _SUMMARY.fullmatch(row[0].strip()):
        raise ValueError(f"row {line} is a summary ({row[0]!r}), not an observation. Remove it.")
