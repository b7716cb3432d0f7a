"""A column as the p-values or scores that it stands for, and whether it is of that kind."""

import re

import numpy as np

from jaxmono.cli.monitor.settings import Settings
from jaxmono.cli.reading import Column
from jaxmono.data_checks.issues import DataIssue

# A p-value that was summed in float32 or taken from 1 can be out of range by this much.
_ABOVE_ONE, _BELOW_ZERO = 1e-6, 1e-12
_LOG_NAME = re.compile(
    r"(?:m|n|neg|minus)?log10p(?:val|value)?s?|(?:m|n|neg)logp(?:val|value)?|lp|p(?:val|value)?m?log10"
)


def _named_as_logs(column: Column) -> bool:
    title = column.heading.title.lower()
    letters = re.sub(r"[^a-z0-9]", "", title)
    return bool(_LOG_NAME.fullmatch(letters) or re.search(r"log10\W?p|-log\W?p", title))


def _look_like_logs(values: np.ndarray) -> bool:
    """Whether values look like -log10 p, whose nulls lie mostly below 1 and crowd toward 0."""
    low = values[values <= 1]
    plausible = values.min() >= 0 and 3 * len(low) >= len(values) and (values % 1 > 0).any()
    return bool(
        plausible and len(values) - len(low) > max(1, len(values) / 50) and np.median(low) < 0.5
    )


def _not_p_values(column: Column, index: int) -> ValueError:
    values = column.values.astype(float)
    as_logs = (_named_as_logs(column) and values.min() >= 0) or _look_like_logs(
        np.minimum(values, 1e300)
    )
    remedy = (
        "The column looks like -log10 p: if it is, pass --kind neglog10."
        if as_logs
        else "Correct it, or pass --kind scores."
    )
    return ValueError(
        f"row {column.rows[index]}: {column.values[index]} is not a p-value in [0, 1]. {remedy}"
    )


def prepared(column: Column, settings: Settings) -> np.ndarray:
    """What the test is to be given."""
    if settings.of_scores:
        return column.values
    p = column.values.astype(np.float64)
    if settings.kind == "neglog10":
        if (negative := p < -_ABOVE_ONE).any():
            raise ValueError(
                f"row {column.rows[negative.argmax()]}: {p[negative.argmax()]} is negative, and"
                " -log10 p never is. Change the column's sign, or choose another --kind."
            )
        p = np.where(p < np.inf, np.maximum(10.0**-p, np.finfo(float).tiny), 0)
    elif (outside := (p < -_BELOW_ZERO) | (p > 1 + _ABOVE_ONE)).any():
        index = int(outside.argmax())
        if settings.kind != "pit":
            raise _not_p_values(column, index)
        raise ValueError(
            f"row {column.rows[index]}: {column.values[index]} is not a PIT value in [0, 1]."
            " Give each forecast's chance of an outcome at or below the one that came."
        )
    return np.clip(p, 0, 1, out=p)


def wrong_kind(column: Column, settings: Settings) -> DataIssue | None:
    if settings.kind == "neglog10" or settings.run_length or not _named_as_logs(column):
        return None
    return DataIssue(
        f"The name of {column.name} suggests -log10 p. If it is that, pass --kind neglog10.",
        "the column may be -log10 p",
    )
