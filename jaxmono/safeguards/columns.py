"""A warning that two columns of a table do not line up."""

import itertools
from typing import Any

from jaxmono.core.containers import warn
from jaxmono.safeguards.doubt import DataWarning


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
