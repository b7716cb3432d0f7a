"""Warnings about the columns of a table: that they do not line up, repeat, or are the same."""

import itertools
from typing import Any

import numpy as np

from jaxmono.core.containers import warn
from jaxmono.data_checks.issues import DataIssue, DataWarning


def warn_if_misaligned(**columns: Any) -> None:
    """Values are paired by position, though pandas would pair its columns by their index."""
    indexes: dict[str, Any] = {
        name: getattr(column, "index", None) for name, column in columns.items()
    }
    indexed = [(name, index) for name, index in indexes.items() if hasattr(index, "equals")]
    for (first, one), (second, other) in itertools.pairwise(indexed):
        if len(one) == len(other) and not one.equals(other):
            return warn(
                f"{first} and {second} have different indexes, but they are paired by position. To"
                f" pair them by index, pass {second}.loc[{first}.index]. If position is right,"
                " pass their .to_numpy().",
                DataWarning,
            )


def repeats(ids: np.ndarray, name: str) -> DataIssue | None:
    """Whether a unit has several rows, by their ids [n] as bytes."""
    found, counts = np.unique(ids[~np.isin(ids, [b"", b"NA"])], return_counts=True)
    if not (is_repeated := counts > 1).any():
        return None
    first = found[is_repeated.argmax()].decode(errors="replace")
    return DataIssue(
        f'In {name}, {is_repeated.sum():,} of {len(found):,} ids repeat, such as "{first}". Rows of'
        " one unit are not independent, so the level does not hold. Give each unit one row.",
        "some units have several rows",
    )


def rounding(first: np.ndarray, second: np.ndarray) -> DataIssue | None:
    """Whether most differences of paired scores [n] come from one being the other, rounded."""
    differ = (first != second) & np.isfinite(first) & np.isfinite(second)
    a, b = first[differ].astype(float), second[differ].astype(float)
    has_fraction = (a % 1 > 0) | (b % 1 > 0)
    with np.errstate(all="ignore"):
        in_float32 = has_fraction & (abs(a - b) <= 2.0**-23 * abs(a))
        # Rounding to decimals always goes one way, from the longer column to the shorter.
        in_decimals = (
            len(a) >= 10 and np.allclose(x.round(digits), y, 1e-14, 0)
            for x, y in ((a, b), (b, a))
            for digits in range(1, 10)
        )
        if not (2 * in_float32.sum() > len(a) or any(in_decimals)):
            return None
    return DataIssue(
        "The two columns differ mostly by rounding, as they do if one was saved in float32 or with"
        " fewer decimals. The test counts a difference of any size, so round both alike first.",
        "the columns differ only by rounding",
    )
