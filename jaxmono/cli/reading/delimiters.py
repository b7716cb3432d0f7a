"""Cutting lines of text into cells."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Iterator

from jaxmono.cli.reading.column import Dialect
from jaxmono.cli.reading.durations import masked
from jaxmono.cli.reading.numbers import is_missing, is_number, is_number_like, tidy

SPACES, NOTHING = " ", "\0"
_END = "\uffff"
_CANDIDATES = ("\t", ";", "|", ",", SPACES)
_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES}

Row = tuple[int, list[str]]  # its line, counted from 1, and its cells


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Whether a cell of several lines is really rows between two stray quotes."""
    lines = cell.split("\n")[:-1]
    return bool(lines) and all(
        any(is_number(tidy(part)) for part in line.split(delimiter)[1:]) for line in lines
    )


def split_with_ends(
    lines: Iterable[str], delimiter: str, before: int = 0
) -> Iterator[tuple[int, list[str], int]]:
    """Each row of the lines that follow `before` others, and how many of these it has used up."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    # A quote that is never closed would swallow the rows after it, and this last line too.
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    begins = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                raise csv.Error("a quote is never closed")
            if reader.line_num > begins and any(_holds_rows(cell, delimiter) for cell in cells):
                raise csv.Error("a quoted cell holds whole rows")
            yield before + begins, cells, reader.line_num
            begins = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"row {before + begins} cannot be read ({error}). Check its quotes."
        ) from None


def split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows of a sample, as far as they can be read."""
    with contextlib.suppress(ValueError):
        yield from (row[:2] for row in split_with_ends(lines, delimiter))


def _data_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    if not any(delimiter in line or (delimiter == SPACES and "\t" in line) for line in lines):
        return []
    rows = ([tidy(cell) for cell in cells] for _, cells in split(lines, delimiter))
    return [cells for cells in rows if len(cells) > 1 and any(map(is_number_like, cells))]


def _one_number_a_line(lines: list[str], delimiter: str, dialect: Dialect, chosen: bool) -> bool:
    """Whether lines like `0,25` or `1 234` are single numbers rather than two columns."""
    if dialect.decimal is not None and delimiter == ",":
        return dialect.decimal == ","
    first = next(i for i, line in enumerate(lines) if is_number(tidy(line)))
    rows = _data_rows(lines[first:], delimiter)
    headings = [line for line in lines[:first] if not is_missing(tidy(line))]
    if len(rows) < sum(is_number(tidy(line)) for line in lines[first:]):
        return (
            not headings
            or delimiter not in headings[-1].strip(delimiter + "\n")
            or delimiter == SPACES
        )
    counts_up = len(rows) > 1 and all(cells[0] == str(i) for i, cells in enumerate(rows, 1))
    if headings:
        if len(next(split(headings[-1:], delimiter), (0, []))[1]) == len(rows[0]):
            return False
        if not counts_up or delimiter == SPACES:
            return not counts_up
    elif dialect.unit_interval and delimiter == "," and not counts_up:
        return True
    elif chosen:
        return False
    raise ValueError(
        f"{tidy(lines[first])!r} could be one number or two columns."
        " Pass --decimal , for decimal commas, or --delimiter and --column for columns."
    )


def detect(lines: list[str], dialect: Dialect, chosen: bool) -> str:
    """The delimiter that gives the most rows with a number in a cell of its own."""
    if dialect.delimiter is not None:
        delimiter = _NAMES.get(dialect.delimiter.lower(), dialect.delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise ValueError(f"--delimiter is {delimiter!r}. Pass one character, 'tab' or 'space'.")
        return delimiter
    lines = [masked(line) for line in lines if line.strip()]
    counts = {delimiter: len(_data_rows(lines, delimiter)) for delimiter in _CANDIDATES}
    if lines and not any(counts.values()) and not any(is_number_like(tidy(s)) for s in lines):
        return next((mark for mark in _CANDIDATES[:-1] if mark in lines[-1]), NOTHING)
    # A title may hold any character, so a delimiter need not win outright to take precedence.
    best = next(mark for mark in _CANDIDATES if counts[mark] > 0.7 * max(counts.values()) - 0.1)
    whole = [line for line in lines if is_number(tidy(line))]
    if not any(re.search(r"\d[, ]\d", line) and '"' not in line for line in whole):
        alone = sum(is_number_like(tidy(line)) for line in lines if best not in line.strip(" \n"))
        return NOTHING if max(alone, len(whole)) >= counts[best] else best
    best = best if best in (",", SPACES) or counts[best] >= len(whole) else ","
    if best in (",", SPACES) and len(whole) >= 0.7 * counts[best]:
        return NOTHING if _one_number_a_line(lines, best, dialect, chosen) else best
    return best
