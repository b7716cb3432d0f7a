"""Finding what parts a table's cells, and where its rows end."""

import contextlib
import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmono.cli.reading.cells import is_missing, is_number, is_value, tidy
from jaxmono.cli.reading.column import Dialect
from jaxmono.cli.reading.durations import masked
from jaxmono.cli.reading.text import LONGEST_LINE

SPACES, NOTHING = " ", "\x01"
_CANDIDATES = ("\t", ";", "|", ",", SPACES)
_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES}
_NO_QUOTES = bytes({*range(256)} - {*b'"\n'})

Row = tuple[int, list[str]]  # its line, counted from 1, and its cells


def split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows of a few lines, as far as they can be read."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, begins = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    with contextlib.suppress(csv.Error):
        for cells in reader:
            yield begins, [*map(tidy, cells)]
            begins = reader.line_num + 1


def cells_of(line: str, delimiter: str) -> list[str]:
    return next(split([line.replace("\r", " ")], delimiter), (0, []))[1]


class Piece(NamedTuple):
    data: bytes  # whole rows in UTF-8, with a carriage return for a break within a cell
    starts: np.ndarray  # [n + 1]: where each row begins in those, and where the last one ends
    rows: np.ndarray  # [n]: the line on which each begins
    blanks: range  # the blank lines after those


def _folded(text: str, delimiter: str, done: int) -> tuple[str, str]:
    """Lines with each row on one, and apart from them any last row whose quote is still open."""
    if '"' not in text or b'"' not in text.encode().translate(None, _NO_QUOTES).replace(b'""', b""):
        return text, ""

    def fold(cell: re.Match[str]) -> str:
        parts = [line.split(delimiter)[1:] for line in cell[0].split("\n")[:-1]]
        if cell[1] and parts and all(any(is_number(tidy(p)) for p in row) for row in parts):
            row = done + 1 + text.count("\n", 0, cell.start())
            raise ValueError(f"row {row} cannot be read, since its quotes hold whole rows.")
        return cell[0].replace("\n", "\r")

    folded = re.sub(rf'(?<![^\n{re.escape(delimiter)}]) *"(?:[^"]++|"")*+("?)', fold, text)
    end = folded.rfind("\n") + 1
    return folded[:end], text[end:]


def pieces(texts: Iterable[str], delimiter: str, done: int) -> Iterator[Piece]:
    """Whole rows, from texts of whole lines that follow so many others."""
    rest = ""
    for more in texts:
        text, rest = _folded(rest + more, delimiter, done)
        data = whole = text.encode()
        if whole.endswith(b"\n\n") or whole == b"\n":
            data = whole.rstrip(b"\n") + b"\n" * bool(whole.strip(b"\n"))
        codes = np.frombuffer(data, np.uint8)
        starts = np.append(0, np.flatnonzero(codes == ord("\n")) + 1)
        lines = done + 1 + np.arange(len(starts))
        if b"\r" in data:
            lines += np.flatnonzero(codes == ord("\r")).searchsorted(starts)
        done = int(lines[-1]) - 1 + len(whole) - len(data)
        yield Piece(data, starts, lines[:-1], range(lines[-1], done + 1))
        if len(rest) > LONGEST_LINE:
            break
    if rest:
        raise ValueError(f"row {done + 1} cannot be read, since a quote in it is never closed.")


def _data_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    if not any(delimiter in line or (delimiter == SPACES and "\t" in line) for line in lines):
        return []
    rows = (cells for _, cells in split(lines, delimiter))
    return [cells for cells in rows if len(cells) > 1 and any(map(is_value, cells))]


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
    has_leading_zero = any(re.fullmatch(r"0\d+", cells[1]) for cells in rows)
    if headings:
        if len(cells_of(headings[-1], delimiter)) == len(rows[0]):
            return False
        if not counts_up or delimiter == SPACES:
            return not counts_up
    elif delimiter == "," and not counts_up and (dialect.unit_interval or has_leading_zero):
        return True
    elif chosen:
        return False
    raise ValueError(
        f"{tidy(lines[first])!r} could be one number or two columns."
        " Pass --decimal , for decimal commas, or --delimiter and --column for columns."
    )


def _commas_are_decimal(lines: list[str], dialect: Dialect) -> bool:
    """Whether lines like `day 1,5` have cells that are parted by spaces, and not by commas."""
    rows = [cells for _, cells in split(lines, SPACES)]
    first = next(i for i, cells in enumerate(rows) if any(map(is_value, cells)))
    if not all(
        is_number(cell) for cells in rows[max(first - 1, 0) :] for cell in cells if "," in cell
    ):
        return False
    if not first and dialect.decimal is None:
        raise ValueError(
            f"In {lines[0].strip()!r:.60}, a comma could be a decimal mark. Pass --delimiter."
        )
    return dialect.decimal != "."


def detect(lines: list[str], dialect: Dialect, chosen: bool) -> str:
    """The delimiter that gives the most rows with a number in a cell of its own."""
    if dialect.delimiter is not None:
        delimiter = _NAMES.get(dialect.delimiter.lower(), dialect.delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise ValueError(f"--delimiter is {delimiter!r}. Pass one character, 'tab' or 'space'.")
        return delimiter
    lines = [masked(line) for line in lines if line.strip()]
    counts = {delimiter: len(_data_rows(lines, delimiter)) for delimiter in _CANDIDATES}
    if lines and not any(counts.values()) and not any(is_value(tidy(s)) for s in lines):
        return next((mark for mark in _CANDIDATES[:-1] if mark in lines[-1]), NOTHING)
    # A title may hold any character, so a delimiter need not win outright to take precedence.
    best = next(mark for mark in _CANDIDATES if counts[mark] > 0.7 * max(counts.values()) - 0.1)
    whole = [line for line in lines if is_number(tidy(line))]
    if best == "," and 2 * len(whole) < counts[SPACES] and _commas_are_decimal(lines, dialect):
        return SPACES
    if not any(re.search(r"\d[, ]\d", line) and '"' not in line for line in whole):
        alone = sum(is_value(tidy(line)) for line in lines if best not in line.strip(" \n"))
        return NOTHING if max(alone, len(whole)) >= counts[best] else best
    best = best if best in (",", SPACES) or counts[best] >= len(whole) else ","
    if best in (",", SPACES) and len(whole) >= 0.7 * counts[best]:
        return NOTHING if _one_number_a_line(lines, best, dialect, chosen) else best
    return best
