"""Text tables. The first rows settle the layout, and pandas then parses each piece by it."""

import contextlib
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxmono.cli.reading import cells, delimiters
from jaxmono.cli.reading.collector import Collector
from jaxmono.cli.reading.column import EMPTY_ROW
from jaxmono.cli.reading.delimiters import Piece
from jaxmono.cli.reading.layout import SAMPLE, Layout, has_fractions, layout_of
from jaxmono.cli.reading.sieve import COMMENT, Sieve
from jaxmono.data_checks.times import WIDTH
from jaxmono.runtime.threads import in_threads

_FIRST_LINES = 100_000  # which may all be comments
_LABEL, _BYTE = np.dtype(f"S{WIDTH}"), np.dtype("S1")
_AS_DATA = "rows that begin with # are read as data where they fill the table's columns"


class Table:
    """The rows below a header."""

    def __init__(self, layout: Layout, delimiter: str, collector: Collector, within: str = ""):
        self.choice = collector.choose(layout, within=within)
        self._collector, self._width, self._delimiter = collector, len(layout.names), delimiter
        self._mark = delimiter if delimiter.isascii() else delimiters.NOTHING  # which pandas needs
        self._numbers = self.choice.places[: len(collector.wanted)]
        self._sieve = Sieve(layout, self._mark, self._numbers[0])
        sample = {row[place] for row in layout.rows for place in self._numbers}
        self._missing = ["", "NA", "NaN", "nan", *filter(cells.is_missing, sample)]
        if titles := layout.titles:
            collector.remarks.append(f"skipped {titles:,} title row{'s' * (titles > 1)}")

    def _columns(self, piece: Piece, kind: Any) -> list[np.ndarray]:
        """The wanted cells of some rows. With no `kind`, pandas makes numbers where it can."""
        import pandas as pd

        # pandas passes over any cells beyond those of its first row, so a first row of zeros adds
        # a column in which they show.
        (data, _, rows, _), places, spare = piece, self.choice.places, self._width
        kinds = dict.fromkeys(places, _LABEL) | dict.fromkeys(self._numbers, kind) | {spare: _BYTE}
        # Before its release 3.1, pandas rounds some numbers wrongly unless it is asked not to.
        is_exact = [*map(int, pd.__version__.split(".")[:2])] >= [3, 1]
        frame = pd.read_csv(
            io.BytesIO(f"{self._mark.join('0' * (spare + 1))}\n".encode() + data),
            sep=r"\s+" if self._mark == delimiters.SPACES else self._mark,
            header=None,
            usecols=[*kinds],
            dtype={place: kind for place, kind in kinds.items() if kind},
            decimal=self._collector.dialect.decimal or "\x02",
            na_values=dict.fromkeys(self._numbers, self._missing),
            keep_default_na=False,
            skipinitialspace=b" " in data,  # which makes it slower
            skip_blank_lines=False,
            low_memory=False,
            **({} if is_exact else {"float_precision": "round_trip"}),
        )
        if len(frame) != len(rows) + 1:
            raise ValueError(f"rows {rows[0]} to {rows[-1]} cannot be read. Check their quotes.")
        for place in np.flatnonzero(frame[spare].to_numpy()[1:] != b"")[:1]:
            count = len(delimiters.cells_of(data.split(b"\n")[place].decode(), self._mark))
            raise ValueError(
                f"row {rows[place]} has {count} cells, but the table has {spare} columns. Quote any"
                " cell that holds the delimiter."
            )
        return [frame[place].to_numpy(kinds[place])[1:] for place in places]

    def _parse(self, piece: Piece) -> tuple[Piece, Counter[str], list[np.ndarray]]:
        piece, skipped = self._sieve.sifted(piece)
        columns = self._columns(piece, None) if len(piece.rows) else []
        # pandas silently makes 0 of 1e-400 and infinity of 1e400, and rounds large whole numbers.
        for x in (column for column in columns if column.dtype.kind == "f"):
            if (abs(x) >= 2**53).any() or (
                not x.all() and cells.may_underflow(piece.data.decode())
            ):
                return piece, skipped, self._columns(piece, object)
        return piece, skipped, columns

    def read(self, texts: Iterable[str], above: int) -> Iterator[None]:
        """Add the lines that follow so many others, pausing after each piece."""
        texts = (text.replace(self._delimiter, self._mark) for text in texts)
        collector, pieces = self._collector, delimiters.pieces(texts, self._mark, above)
        parts = (self._parse(piece) for piece in pieces)
        parts = parts if collector.is_live else in_threads(self._parse, pieces, 2)
        blanks = range(0)  # the blank lines since the last row
        with contextlib.closing(parts):
            for piece, skipped, columns in parts:
                if columns and blanks and self._width == 1:
                    # They were not the end of the column, so they were empty cells in it.
                    collector.add(np.array(blanks), [np.full(len(blanks), np.nan)])
                    collector.skipped[EMPTY_ROW] -= len(blanks)
                if columns:
                    collector.add(piece.rows, columns)
                blanks = range(piece.blanks.start - len(blanks) * (not columns), piece.blanks.stop)
                collector.skipped += skipped + Counter({EMPTY_ROW: len(piece.blanks)})
                if self._sieve.has_read_hashes and _AS_DATA not in collector.remarks:
                    collector.remarks.append(_AS_DATA)
                collector.require_few_enough(blanks.stop - 1 - above)
                yield


def _is_comment(line: str) -> bool:
    return re.match(COMMENT, line) is not None


def _has_number(line: str) -> bool:
    found = map(cells.tidy, re.split(r"[\s,;|]", line))
    return any(cells.is_number(cell) or cells.is_truth(cell) for cell in found)


def _without_comments(lines: list[str], named: list[str]) -> tuple[list[str], int, str]:
    """The lines from which to judge the layout, and the last comment above them with its line."""
    shown, is_in_quotes = [], False
    for line in lines:
        shown.append("\n" if _is_comment(line) and not is_in_quotes else line)
        is_in_quotes ^= shown[-1].count('"') % 2 == 1
    start = next((i for i, line in enumerate(shown) if _has_number(line)), None)
    if start is None:  # Then every row of data may begin with #.
        start = next((i for i, line in enumerate(shown) if line.strip()), len(lines))
        shown[start:] = [line if _has_number(line) else shown[i] for i, line in enumerate(lines)][
            start:
        ]
    top = max((i + 1 for i in range(start) if _is_comment(lines[i])), default=0)
    comment = lines[top - 1].lstrip("# ") if top else ""
    # That comment is the header, if it alone names a wanted column.
    words, rest = (
        map(cells.simplified, re.split(r"[\s,;|#]+", comment)),
        cells.simplified("".join(shown)),
    )
    if any(word and word not in rest for word in {*words} & {*map(cells.simplified, named)}):
        shown[top - 1] = comment
    return shown, top, comment


def _begin(lines: list[str], collector: Collector) -> tuple[Table, int]:
    """The table that begins with these lines, and how many of them lie above its data."""
    dialect = collector.dialect
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I):
        dialect, lines = (
            dialect._replace(delimiter=dialect.delimiter or declared[1]),
            ["\n", *lines[1:]],
        )
    shown, top, comment = _without_comments(lines, collector.named)
    if (first := next((i for i, line in enumerate(shown) if line.strip()), None)) is None:
        raise ValueError(
            f"The input {'has only comments' if ''.join(lines).strip() else 'is empty'}."
        )
    delimiter = delimiters.detect(shown[first:][:SAMPLE], dialect, bool(collector.named))
    collector.dialect = dialect._replace(delimiter=delimiter)
    sample = list(itertools.islice(delimiters.split(shown, delimiter), first + SAMPLE))
    layout = layout_of(sample, collector.named, (top, delimiters.cells_of(comment, delimiter)))
    table = Table(layout, delimiter, collector)
    if layout.header_row:
        return table, next(
            (row - 1 for row, _ in sample if row > layout.header_row), layout.header_row
        )
    (heading, *below), place = layout.rows or [[""] * len(layout.names)], table.choice.places[0]
    if heading == ["0", "1"] or (heading[place].isdecimal() and has_fractions(below, place)):
        collector.remarks.append(
            f"read row {first + 1} as data, though it could be a header of numbers. If it is one,"
            " name the columns"
        )
    return table, next(i for i, line in enumerate(lines) if line.strip())


def read(pieces: Iterator[str], collector: Collector) -> Iterator[None]:
    """Add a table to a collector, pausing after each piece.

    A live table cannot wait for a sample, so it is judged by what came with its first number.
    """
    lines, rest, data = list[str](), "", list[str]()
    for piece in pieces:
        rest = piece
        while rest and len(data) < SAMPLE and len(lines) < _FIRST_LINES:
            *new, rest = rest.split("\n", SAMPLE)
            lines += [line + "\n" for line in new]
            data += [line for line in new if line.strip() and not _is_comment(line)]
        if rest or len(data) >= SAMPLE or (collector.is_live and any(map(_has_number, data))):
            break
        yield
    table, above = _begin(lines or ["\n"], collector)
    yield from table.read(itertools.chain(["".join(lines[above:]) + rest], pieces), above)
