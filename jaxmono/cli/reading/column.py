"""What a reader is told, and what it returns."""

from typing import NamedTuple

import numpy as np

MAX_BYTES = 200 * 2**20
MAX_ROWS = 5_000_000


class Dialect(NamedTuple):
    delimiter: str | None = None
    decimal: str | None = None
    unit_interval: bool = False  # the values are p-values, so none has a thousands separator


class Column(NamedTuple):
    name: str  # as in 'column "p"'
    values: np.ndarray  # [n] float64, or int64 for whole numbers
    rows: np.ndarray  # [n]: each value's row in the file, counted from 1 with any header
    skipped: int  # empty and NA cells
    titles: int = 0  # rows of text above the header

    def place(self, index: int) -> str:
        return f"row {self.rows[index]}"

    def notes(self) -> list[str]:
        counts = {"title row": self.titles, "empty or NA cell": self.skipped}
        return [f"skipped {n} {what}{'s' * (n > 1)}" for what, n in counts.items() if n]


def too_large(what: str) -> ValueError:
    return ValueError(
        f"The input has more than {what}. The limit is {MAX_BYTES >> 20} MiB and {MAX_ROWS:,} rows:"
        " keep only the column you need, or stream it through jaxmono.Monitor."
    )
