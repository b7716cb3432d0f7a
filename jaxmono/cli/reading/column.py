"""What a reader is told, and what it returns."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmono.cli.reading.labels import Labels

NO_VALUE, EMPTY_ROW = "empty or NA cell", "empty row"  # two reasons to skip a row


class Dialect(NamedTuple):
    delimiter: str | None = None
    decimal: str | None = None
    unit_interval: bool = False  # the values are p-values, so none has a thousands separator
    bounds: bool = False  # a p-value such as <0.001 is to be read as that bound
    waits: bool = False  # the values may be waits, so leaving out an odd one could bias the rest
    missing: tuple[str, ...] = ()  # more numbers or words that stand for no value
    words: tuple[str, ...] = ()  # more columns to read as text, each perhaps as COLUMN=VALUE
    ids: bool = False  # after those, a column of ids is to be read too, if there is one
    hints: tuple[str, ...] = ()  # more words that the file holds, which help to tell its encoding


class Heading(NamedTuple):
    """What a file says of a column."""

    name: str  # as in 'column "p"'
    title: str = ""  # as in "p"
    label: str | None = None  # the title of the column that names the rows, if one does
    in_seconds: bool = False  # it holds durations


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """Join arrays of cells. Large integers stay exact, unless there are fractions too."""
    kinds = {part.dtype for part in parts if part.dtype.kind in "iu"}
    floats = (part for part in parts if part.dtype.kind == "f")
    if len(kinds) == 1 and all(((abs(x) < 2**53) & (x == x.round())).all() for x in floats):
        return np.concatenate(parts, dtype=kinds.pop(), casting="unsafe")
    return np.concatenate(parts or [np.zeros(0)])


class Column(NamedTuple):
    heading: Heading
    values: np.ndarray  # [n] float64, or 64-bit integers where those would round, or text as bytes
    rows: np.ndarray  # [n]: each value's row in the file, counted from 1 with any header
    labels: Labels  # of each value, or of none
    missing: np.ndarray  # for each empty or NA cell among these, how many values came before it
    skipped: dict[str, int]  # the rows so far that gave no value, by their reason
    remarks: tuple[str, ...]  # on choices that were made in reading

    @property
    def name(self) -> str:
        return self.heading.name

    @classmethod
    def joined(cls, parts: Sequence["Column"]) -> "Column":
        """One or more consecutive parts of a column, as one."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(len(part.values) for part in parts[:-1])])
        return parts[-1]._replace(
            values=joined([part.values for part in parts]),
            rows=np.concatenate([part.rows for part in parts]),
            labels=Labels.joined([part.labels for part in parts]),
            missing=np.concatenate([p.missing + n for p, n in zip(parts, starts, strict=True)]),
        )

    def emptied(self) -> "Column":
        """A part of the same column that has no cells."""
        none = np.zeros(0, int)
        return self._replace(values=self.values[:0], rows=none, labels=Labels(), missing=none)

    def only(self, kept: np.ndarray, reason: str) -> "Column":
        """Some of the rows [n], without their labels. The others count as skipped."""
        skipped = dict(Counter(self.skipped) + Counter({reason: int((~kept).sum())}))
        values, rows = self.values[kept], self.rows[kept]
        return self._replace(values=values, rows=rows, labels=Labels(), skipped=skipped)

    def beside(self, other: "Column") -> np.ndarray:
        """Another column's value in each of these rows, or NaN."""
        places = other.rows.searchsorted(self.rows).clip(max=len(other.rows) - 1)
        return np.where(other.rows[places] == self.rows, other.values[places], np.nan)

    def notes(self) -> list[str]:
        counts = [f"skipped {n:,} {what}{'s' * (n > 1)}" for what, n in self.skipped.items()]
        units = [f"{self.name} holds durations, which are read as seconds"]
        return [*counts, *units * self.heading.in_seconds, *self.remarks]
