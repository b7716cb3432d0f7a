"""Finding the header, and the columns of numbers, among a table's first rows."""

import re
from collections import Counter
from typing import NamedTuple

from jaxmono.cli.reading import durations
from jaxmono.cli.reading.cells import (
    is_missing,
    is_number,
    is_number_like,
    is_text,
    is_truth,
    is_value,
    mostly,
    simplified,
)
from jaxmono.cli.reading.delimiters import Row

SAMPLE = 2000  # rows from which the layout is judged
_MOST_TITLES = 10
_SPOILT = re.compile(r"\d[.,]\d|#\S+[!?]")
_USUAL_NAME = re.compile(r"p ?(?:val|value)?s?|scores?|values?|x")


class Layout(NamedTuple):
    names: list[str]  # empty where a column has none
    numeric: list[int]  # the columns of numbers, leaving out row names
    rows: list[list[str]]  # the first few of data, with at least a cell for each name
    header_row: int = 0  # or 0 if there is none
    titles: int = 0  # rows of text above the header


def _filled(cells: list[str]) -> int:
    """The number of cells, not counting empty ones at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _is_named(cells: list[str], named: list[str]) -> bool:
    return not {*map(simplified, cells)}.isdisjoint(map(simplified, named))


def _is_measurement(cell: str) -> bool:
    return is_number(cell.lstrip("<>≤≥= ")) or durations.is_duration(cell)


def has_fractions(rows: list[list[str]], index: int) -> bool:
    """Whether a column has several numbers, and all are written with a decimal mark."""
    numbers = [row[index] for row in rows if index < len(row) and is_number(row[index])]
    return len(numbers) > 2 and not any(cell.lstrip("-").isdecimal() for cell in numbers)


def _is_header_of_numbers(cells: list[str], below: list[list[str]], numeric: list[int]) -> bool:
    """pandas heads an index with nothing and other columns with 0, 1, ... People use years."""
    counting = [*map(str, range(len(cells)))]
    if len(cells) > 1 and (cells == ["", *counting[:-1]] or (cells == counting and len(cells) > 2)):
        return True
    years = all(re.fullmatch(r"(19|20)\d\d", cells[i]) for i in numeric if i < len(cells))
    is_likely = len(cells) > 1 and (years or cells == counting)
    return is_likely and all(has_fractions(below, index) for index in numeric)


def _first_data_row(rows: list[Row], width: int, numeric: list[int], named: list[str]) -> int:
    """The index of the first row that is neither a title nor the header."""
    top = [cells for _, cells in rows[:_MOST_TITLES]]
    headings = sorted(
        {
            top.index(cells)
            for cells in top
            if _filled(cells) >= width and all(map(is_text, cells[:width]))
        }
    )
    for place, (line, cells) in enumerate(rows):
        values = [cells[index] for index in numeric if index < len(cells)]
        if not any(map(is_number_like, values)):
            continue
        # A title such as "Exported,2024" has the first heading after it, or one after a gap.
        if headings and headings[-1] > place and is_text(cells[0]):
            has_gap = rows[headings[-1]][0] - line > headings[-1] - place
            if headings[0] > place or has_gap:
                continue
        if _is_named(cells, [name for name in named if not is_number_like(name)]):
            continue
        # Under a heading, a row with a spoilt value is still data.
        if place - 1 in headings:
            return place
        below = [cells for _, cells in rows[place + 1 :]]
        if _is_named(cells, named) or _is_header_of_numbers(cells, below, numeric):
            return place + 1
        if not any(map(is_text, values)):
            return place
    return len(rows)


def layout_of(sample: list[Row], named: list[str], comment: Row = (0, [])) -> Layout:
    """The layout of some rows. The user has `named` some columns, and a comment may name all."""
    rows = [(line, cells) for line, cells in sample if any(cells)] or [(0, [""])]

    def under(names: list[str], numeric: list[int], line: int, titles: int) -> Layout:
        data = [cells + [""] * (len(names) - len(cells)) for at, cells in rows if at > line]
        return Layout(names, [i for i in numeric if i < len(names)], data, line, titles)

    if not (data := [cells for _, cells in rows if any(map(is_value, cells))]):
        place = next((i for i, (_, cells) in enumerate(rows) if _is_named(cells, named)), 0)
        return under(rows[place][1], [], rows[place][0], place)
    width = max(Counter(map(len, data)).items(), key=lambda item: item[::-1])[0]
    columns = [[r[i] for r in data if i < len(r) and not is_missing(r[i])] for i in range(width)]
    numeric = [i for i, cells in enumerate(columns) if mostly(is_number_like, cells)]
    flags = [i for i, cells in enumerate(columns) if mostly(is_truth, cells)]
    # Codes such as 2001M01 look like numbers, but are no rival to a column that holds some.
    offered = [i for i in numeric if any(map(_is_measurement, columns[i]))] or flags or numeric
    judged = rows
    if offered is flags:
        numeric, judged = (
            flags,
            [(at, ["1" if is_truth(c) else c for c in row]) for at, row in rows],
        )
    named = [name for name in named if not (name.isdecimal() and 1 <= int(name) <= width)]
    above = [
        (line, cells)
        for line, cells in rows[: _first_data_row(judged, width, numeric, named)]
        if not all(map(is_missing, [cells[i] for i in numeric] if len(cells) >= width else cells))
        or _is_named(cells, named)
    ]
    is_header = all(map(is_text, comment[1])) or _is_named(comment[1], named)
    if is_header and len(comment[1]) == width and all(len(cells) < width - 1 for _, cells in above):
        return under(comment[1], offered, comment[0], len(above))
    if not above:
        return under([""] * width, offered, 0, 0)
    # Otherwise a spoilt first value would pass for the header, and the header for a title.
    while len(above) > 1 and _SPOILT.search(" ".join(above[-1][1])):
        above.pop()
    usual = [
        row for row in above if any(_USUAL_NAME.fullmatch(simplified(cell)) for cell in row[1])
    ]
    line, names = ([row for row in above if _is_named(row[1], named)] or usual or above)[-1]
    titles = sum(earlier < line for earlier, _ in above)
    if len(names) == width - 1 and max(map(_filled, data)) == width:
        names = ["", *names]  # R gives its row names no heading
    elif len(names) < width - 1:
        return under([""] * width, offered, line, titles + 1)
    if len(offered) > 1 and offered[0] == 0 and names[0] in ("", "Unnamed: 0"):
        offered = offered[1:]
    return under(names, offered, line, titles)
