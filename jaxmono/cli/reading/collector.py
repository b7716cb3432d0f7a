"""Gathering the wanted columns, piece by piece, with an account of every row."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmono.cli.reading import cells, durations, numbers
from jaxmono.cli.reading.choosing import Choice, select
from jaxmono.cli.reading.column import NO_VALUE, Column, Dialect, Heading, joined
from jaxmono.cli.reading.labels import Labels, encoded
from jaxmono.cli.reading.layout import Layout

MAX_ROWS = 100_000_000


class _Gathered:
    """What has come of one column."""

    def __init__(self, heading: Heading, truths: dict[str, int]) -> None:
        self.heading, self.truths, self.absent = heading, truths, 0
        self.first_truth: tuple[int, str] | None = None  # a word that was read as 0 or 1
        self.has_begun, self._only_flags = False, True
        self._empty()

    def _empty(self) -> None:
        self._values: list[np.ndarray] = []
        self._rows, self._missing = [np.zeros(0, np.int32)], [np.zeros(0, int)]
        self._labels, self._count = Labels(), 0

    def add(self, values: np.ndarray, present: np.ndarray, rows: np.ndarray, labels: Any) -> None:
        if not present.all():
            self._missing.append(self._count + present.cumsum()[~present])
            self.absent += len(self._missing[-1])
            values, rows = values[present], rows[present]
            labels = None if labels is None else labels[present]
        if len(rows):
            self._values.append(values)
            self._rows.append(rows.astype(np.int32) if rows[-1] < 2**31 else rows)
            self._count, self.has_begun = self._count + len(rows), True
            if labels is not None:
                self._labels.append(labels)

    def take(self, skipped: Counter[str], remarks: tuple[str, ...]) -> Column:
        values, counts = joined(self._values), dict(Counter({NO_VALUE: self.absent}) + skipped)
        self._values.clear()
        self._only_flags = self._only_flags and bool(((values == 0) | (values == 1)).all())
        if self.first_truth and not self._only_flags:
            raise ValueError(
                "row {}: {!r} is not a number. It counts as one only in a column whose numbers are"
                " all 0 or 1.".format(*self.first_truth)
            )
        rows, missing = np.concatenate(self._rows), np.concatenate(self._missing)
        column = Column(self.heading, values, rows, self._labels, missing, counts, remarks)
        self._empty()
        return column


class Collector:
    """Each format's reader calls `choose` once, and then `add` with the columns that it chose."""

    def __init__(self, wanted: Sequence[str | None], dialect: Dialect, is_live: bool = False):
        self.wanted, self.dialect, self.is_live = (
            [name or None for name in wanted],
            dialect,
            is_live,
        )
        self.skipped, self.remarks = Counter[str](), list[str]()
        self._columns = [_Gathered(Heading("the input"), {})]
        self._codes = [float(word) for word in dialect.missing if cells.is_decimal(word)]

    @property
    def named(self) -> list[str]:
        """The headings that the user gave, both with and without any =VALUE."""
        words = [name.rpartition("=")[0] for name in self.dialect.words]
        return [name for name in (*self.wanted, *self.dialect.words, *words) if name]

    def choose(self, layout: Layout, kind: str = "column", within: str = "") -> Choice:
        choice = select(layout, self.wanted, self.dialect, kind)
        self._columns, named = [], [*map(cells.simplified, self.named)]
        for heading in choice.headings:
            # A heading such as "no" may really be the first answer, unless the user called it so.
            is_doubtful = heading.title.lower() in {*cells.ANSWERS} - {*named}
            truths = cells.TRUTHS | ({} if is_doubtful else cells.ANSWERS)
            self._columns.append(_Gathered(heading._replace(name=heading.name + within), truths))
        sample = (row[i] for row in layout.rows for i in choice.places[: len(self.wanted)])
        self.settle_mark(numbers.evident_mark(sample))
        self.remarks += choice.remarks
        return choice

    def settle_mark(self, mark: str | None) -> None:
        """The first decimal mark that is found holds for the whole table."""
        self.dialect = self.dialect._replace(decimal=self.dialect.decimal or mark)

    def require_few_enough(self, rows: int) -> None:
        if rows > MAX_ROWS and not self.is_live:
            raise ValueError(
                f"The input has more than {MAX_ROWS:,} rows, which is the limit."
                " Split it, and feed the parts in turn with --state."
            )

    def add(self, rows: np.ndarray, columns: Sequence[np.ndarray]) -> None:
        """Add some rows [n], with their cells [n] in each of the choice's places."""
        labels = encoded(columns[-1]) if len(columns) > len(self._columns) else None
        for place, (column, given) in enumerate(zip(self._columns, columns, strict=False)):
            if place < len(self.wanted):
                column.add(*self._numbers(column, given, rows), rows, None if place else labels)
            else:
                column.add(encoded(given), np.ones(len(rows), bool), rows, None)

    def take(self) -> list[Column]:
        """The values that were added since this was last called."""
        return [column.take(self.skipped, tuple(self.remarks)) for column in self._columns]

    def _numbers(self, column: _Gathered, given: np.ndarray, rows: np.ndarray) -> tuple[Any, Any]:
        """Cells of any type as numbers, and which of them are present."""
        if given.dtype.kind == "m":
            column.heading = column.heading._replace(in_seconds=True)
            given = given / np.timedelta64(1, "s")
        if given.dtype.kind in "OU":
            values, present = self._from_objects(column, given, rows)
        else:
            is_large = given.dtype.kind in "iu" and abs(given.astype(float)).max(initial=0) >= 2**53
            values = given.astype(given.dtype.newbyteorder("=") if is_large else np.float64)
            present = values == values
        for code in self._codes:
            # A binary file may hold the code as it is rounded to float32.
            present &= (values != code) & (values != float(np.float32(code)))
        return values, present

    def _from_objects(self, column: _Gathered, given: Any, rows: np.ndarray) -> tuple[Any, Any]:
        kinds = {*map(type, given)} - {type(None)}
        is_small = int not in kinds or all(abs(c) < 2**53 for c in given if type(c) is int)
        if kinds <= {int, float} and is_small and not column.heading.in_seconds:
            return numbers.as_array(given)
        if any(type(cell) is float and cell % 1 > 0 for cell in given):
            self.settle_mark(".")
        # Each text is read once, in the order in which they first come.
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(cells.as_text(cell), len(seen)) for cell in given], int)
        firsts = rows[np.unique(codes, return_index=True)[1]]
        values, present = numbers.as_array(self._from_texts(column, [*seen], firsts))
        return values[codes], present[codes]

    def _from_texts(self, column: _Gathered, texts: list[str], rows: Any) -> list[float | None]:
        texts = [*map(cells.tidy, texts)]
        texts = ["" if cells.is_missing(t) or t in self.dialect.missing else t for t in texts]
        texts = [*map(numbers.at_worst, texts)] if self.dialect.bounds else texts
        if not column.has_begun and durations.is_duration(next(filter(None, texts), "")):
            column.heading = column.heading._replace(in_seconds=True)
        if not self.dialect.decimal:
            mark = numbers.evident_mark(texts) or numbers.assumed_mark(texts, rows, self.dialect)
            self.settle_mark(mark)

        def number(text: str, row: int) -> float:
            if text.lower() not in column.truths:
                return numbers.parsed(text, row, self.dialect, column.heading.in_seconds)
            column.first_truth = column.first_truth or (row, text)
            return column.truths[text.lower()]

        return [number(text, row) if text else None for text, row in zip(texts, rows, strict=True)]
