"""Issues about a stream's values."""

import re

import numpy as np

from jaxmono.data_checks import diagnostics
from jaxmono.data_checks.issues import DataIssue

NAMED = 5  # decisive values whose places a warning gives
_MOST_WEIGHED = 100_000  # values from which a resolution is guessed
_CODE = re.compile(r"-?9{2,}(?:\.9+)?|-9|-?32767|-32768|65535|-?2147483647|-2147483648")


def is_decisive(values: np.ndarray, kind: str) -> np.ndarray:
    """Which values give a p-value of exactly 0, on which a calibrator can win without limit."""
    return (values == 0) | (values == 0.5) | (values == 1) if kind == "pit" else values == 0


def _likely_resolution(p: np.ndarray) -> float | None:
    """The grid of rounded or b / B p-values, if these lie on one."""
    some = p[(p > 0) & (p < 1)][:_MOST_WEIGHED].astype(np.float64)
    steps = [10.0**-digits for digits in range(1, 9)]
    if some.size and (gap := np.diff(np.unique(some), prepend=0).min()) > 1e-8:
        steps.append(1 / round(1 / gap))
    fits = (step for step in steps if np.allclose(some / step, np.round(some / step), 0, 1e-3))
    return max(fits, default=None) if some.size > 1 else None


def zeros(first: list[int], count: int, sample: np.ndarray, kind: str) -> DataIssue:
    """About `count` decisive values, of which these observations are the first few."""
    listed = ", ".join(map(str, first)) + f" and {count - len(first):,} more" * (count > len(first))
    place = f"Observation {listed} is" if count == 1 else f"Observations {listed} are"
    what, exact = ("PIT value", "0, 0.5 or 1") if kind == "pit" else ("p-value", "0")
    remedy = "resolution as their last digit's size, or 1 / B"
    if step := _likely_resolution(sample):
        remedy = f"resolution={step:.10g}"
    return DataIssue(
        f"{place} exactly {exact}, and one such {what} can decide the result. If the values were"
        f" rounded, or are b / B from {'an ensemble' if kind == 'pit' else 'permutations'}, pass"
        f" {remedy}.",
        f"a {what} is exactly {exact}",
        first,
    )


def zeros_among(stream: np.ndarray, kind: str) -> DataIssue:
    places = 1 + np.flatnonzero(is_decisive(stream, kind))
    return zeros(places[:NAMED].tolist(), len(places), stream, kind)


def counts(fault: str) -> DataIssue | None:
    """Whether forecasts were rejected for a fault that true forecasts of counts would show."""
    if fault not in ("too low", "too wide", "light tails", "right skew"):
        return None
    return DataIssue(
        f"True forecasts of counts, or of any discrete outcome, can get the fault {fault!r}"
        " if the PIT value is F(y), a midpoint or a mid-rank. In that case randomise it: take"
        " F(y - 1) + V (F(y) - F(y - 1)), with V drawn uniformly from [0, 1] for each row."
    )


def order(values: np.ndarray, kind: str) -> DataIssue | None:
    if (way := diagnostics.sorted_order(values)) is None:
        return None
    remedy = "Unless they truly trend that steadily, put the rows back in the order of time."
    if kind == "p-values":
        remedy = (
            "A sorted table is no stream, and even null p-values then give a false verdict."
            " Shuffle them."
        )
    what = "PIT values" if kind == "pit" else kind
    text = f"The {what} are sorted in {way} order, or nearly so. {remedy}"
    return DataIssue(text, "the column is sorted")


def overlap(values: np.ndarray, lag: int, rejected: bool) -> DataIssue | None:
    """For values that are known to be in the order of time: whether the lag is too short."""
    if (following := diagnostics.autocorrelation(values, lag, rejected)) is None:
        return None
    return DataIssue(
        f"The values are autocorrelated, by about {following:.2f} at lag {lag}. If each forecast"
        " or window spans H rows, the level holds only with lag=H.",
        "the rows may overlap",
    )


def codes_among(values: np.ndarray) -> list[DataIssue]:
    """`code` for both extremes of a whole column."""
    sample, issues = values[:: 1 + len(values) // _MOST_WEIGHED], []
    for extreme in np.unique([values.min(), values.max()]):
        places = np.flatnonzero(values == extreme)
        issues.append(code(float(extreme), len(places), int(places[0]) + 1, sample))
    return list(filter(None, issues))


def code(extreme: float, count: int, first: int, sample: np.ndarray) -> DataIssue | None:
    """Whether the least or the greatest score is a usual code for none, far from all the rest."""
    if not _CODE.fullmatch(text := f"{extreme:.15g}"):
        return None
    rest = np.unique(sample[sample != extreme])
    if len(rest) <= 2 or not abs(rest - extreme).min() > max(np.ptp(rest), 1):
        return None
    return DataIssue(
        f"The value {text} comes {count:,} time{'s' * (count > 1)}, first as observation {first},"
        " and is far from all the others. If it stands for a missing value, drop every"
        f" {text}.",
        f"{text} may stand for a missing value",
        [first],
    )
