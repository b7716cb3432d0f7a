"""Warnings for functions that take whole streams. A large batch costs them little."""

from typing import Any

import numpy as np
from jax import Array

from jaxmono.core.checks import extremes
from jaxmono.core.containers import warn
from jaxmono.core.numerics import is_concrete, is_readable, within_reach
from jaxmono.data_checks import diagnostics, times, values
from jaxmono.data_checks.issues import DataWarning
from jaxmono.data_checks.record import Record

_SCREENED, _FIRST_STEPS = 4096, 32  # streams whose first steps are looked at for a sign of sorting


def _decisive(streams: Any, given: Any, kind: str) -> tuple[int, np.ndarray] | None:
    """The first stream that has a decisive value, and that stream as it was given."""
    if (kind != "pit" and extremes(streams)[0] > 0) or not values.is_decisive(streams, kind).any():
        return None
    # Rounding to JAX's precision may have made such values, and it is the user's that count.
    given = within_reach(given).reshape(streams.shape)
    counts = values.is_decisive(given, kind).sum(axis=1)
    # In single precision, a true PIT value is now and then exactly 0.5 or 1.
    found = (counts > (given.dtype.itemsize < 8)) | (given == 0).any(axis=1)
    return (int(found.argmax()), np.asarray(given[found.argmax()])) if found.any() else None


def _most_sorted(streams: Any) -> int:
    steps = np.sign(np.diff(np.asarray(streams[:_SCREENED, :_FIRST_STEPS])))
    steady = (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)
    # Among so many streams, a few steps could go one way by chance.
    return int((steady & (abs(steps.sum(axis=1)) >= _FIRST_STEPS / 2)).argmax())


def warn_of_values(
    given: Any, array: Array, kind: str, lag: int, resolution: Any, **outcome: Any
) -> None:
    """Warn of streams [..., n] that were `given`, and have been made into a JAX array.

    Every stream is searched for zeros. The other checks take the first stream, or else one that
    begins in sorted order. The `outcome` of the test is as for `Record.issues`.
    """
    if not (is_readable(array) and array.size):
        return
    streams = within_reach(array).reshape(-1, array.shape[-1])
    # For one stream of p-values with no times, a quick look at zeros and order is enough.
    is_simple = (kind, lag, len(streams)) == ("p-values", 1, 1) and times.time_index(given) is None
    if (
        is_simple
        and extremes(streams)[0] > 0
        and diagnostics.looks_shuffled(np.asarray(streams[0]))
    ):
        return
    rounded = not is_concrete(resolution) or bool(resolution)
    index = _most_sorted(streams) if len(streams) > 1 else 0
    record = Record(kind, lag)
    record.add(np.asarray(streams[index]), 0, rounded=True)
    if (labels := times.labels_of(given, None, streams.size)) is not None:
        record.add_times(labels, np.ones(streams.size, bool), 0)
    issues = [(index, issue) for issue in record.issues(**outcome).values()]
    if not rounded and (found := _decisive(streams, given, kind)):
        issues.insert(0, (found[0], values.zeros_among(found[1], kind)))
    for index, issue in issues:
        place = ", ".join(map(str, np.unravel_index(index, array.shape[:-1]) if index else [0]))
        warn(f"In stream [{place}]: {issue}" if len(streams) > 1 else str(issue), DataWarning)


def warn_of_zeros(given: Any, array: Array, resolution: Any) -> None:
    """Warn of exact zeros in tables of p-values [..., n], whose order plays no part."""
    if is_readable(array) and array.size and is_concrete(resolution) and not resolution:
        streams = within_reach(array).reshape(-1, array.shape[-1])
        if found := _decisive(streams, given, "p-values"):
            warn(str(values.zeros_among(found[1], "p-values")), DataWarning)


def warn_of_times(scores: Any) -> None:
    """Warn if scores have an index of times that are out of order."""
    if (index := times.time_index(scores)) is not None:
        record = Record("scores", 1)
        record.add_times(times.labels_of(scores, None, len(index)), np.ones(len(index), bool), 0)
        if issue := record.issues().get("times"):
            warn(str(issue), DataWarning)
