"""Signs that a normal null does not suit the z-scores that it was fitted to."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxmono.core.containers import warn
from jaxmono.data_checks.issues import DataWarning

_FEW, _LOW_SHARE = 200, 0.8
MOST_TIED = 0.1  # of the scores, at the centre. Steps of a quarter of the scale give that.
_MOST_TABLES, _MOST_SCORES = 32, 2**20  # of a batch, whose first tables are searched for heaps
# A window is cut into cells of equal counts. A run of them is a heap if it has more than the normal
# allows, plus a share too small to matter, by so much evidence.
_CELLS, _HARMLESS, _NATS = 128, 0.001, 10


class Window(NamedTuple):
    """The scores that a null was fitted to, [...] a field."""

    low: Any
    high: Any
    spare_zeros: Any  # how many scores of exactly 0 were left out


def _between(ordered: np.ndarray, low: float, high: float) -> np.ndarray:
    low, high = np.array([low, high], ordered.dtype)
    return ordered[ordered.searchsorted(low) : ordered.searchsorted(high, "right")]


def _heap(z: np.ndarray, null: NormalDist, low: float, high: float) -> tuple[float, float, float]:
    """The most evidence that a run of cells of sorted scores holds too many, and its two ends."""
    inside = _between(z, low, high)
    size = len(inside)
    # A tie stays in one cell, which ends halfway to the next value.
    lasts = inside[np.arange(1, _CELLS) * size // _CELLS]
    below = np.unique(np.r_[0, inside.searchsorted(lasts, "right"), size])
    cuts = np.r_[low, (inside[below[1:-1] - 1] + inside[below[1:-1]]) / 2, high]
    due, (first, last) = np.array([*map(null.cdf, cuts)]), np.triu_indices(len(cuts), 1)
    due = np.minimum((due[last] - due[first]) / (due[-1] - due[0]) + _HARMLESS, 1 - 1e-12)
    held = np.clip((below[last] - below[first]) / size, due, 1 - 1e-12)
    nats = size * (held * np.log(held / due) + (1 - held) * np.log((1 - held) / (1 - due)))
    return nats.max(), cuts[first[nats.argmax()]], cuts[last[nats.argmax()]]


def _misfit(z: np.ndarray, null: NormalDist, shares: np.ndarray) -> str | None:
    """What is wrong with the first table's fit, or with any table's share."""
    nearest = z[abs(z - null.mean).argmin()]
    middle = _between(z, null.mean - null.stdev / 2, null.mean + null.stdev / 2)
    expected = z.size * shares[0] * math.erf(0.5 / math.sqrt(2))
    if z.size < _FEW:
        return f"z has only {z.size} scores, so its null is uncertain."
    if len(_between(z, nearest, nearest)) > MOST_TIED * z.size:
        return "z is rounded so coarsely that its p-values may be too small."
    if shares.min() < _LOW_SHARE:
        return (
            f"The nulls' share comes out as {shares.min():.2f}. Well under 0.9, effects are taken"
            " for nulls, and the fitted null is not to be trusted."
        )
    if abs(len(middle) - expected) > max(4 * math.sqrt(expected), expected / 4):
        return "The middle of z is not shaped like the fitted normal. Look at its plot."
    return None


def _issue(z: Any, centre: Any, scale: Any, share: Any, window: Window) -> str | None:
    """The first fault of tables [m, n], whose fits are [m]."""
    if ((np.asarray(z.min(axis=-1)) >= 0) & (centre < 2 * scale)).any():
        return "No z is negative. If these are p-values or sizes, pass signed z-scores."
    tables = np.sort(np.asarray(z[: min(_MOST_TABLES, 1 + _MOST_SCORES // z.shape[1])]))
    for i, table in enumerate(tables):
        if spare := int(window.spare_zeros[i]):
            table = np.delete(table, np.flatnonzero(table == 0)[:spare])
        null = NormalDist(float(centre[i]), float(scale[i]))
        if i == 0 and (issue := _misfit(table, null, share)):
            return issue
        nats, start, end = _heap(table, null, window.low[i], window.high[i])
        if nats > _NATS + math.log(len(tables)):
            return f"In table {i}: " * (len(z) > 1) + (
                f"z has a heap of scores between {start:.3g} and {end:.3g}, more than any normal"
                " null gives. That can narrow the fitted null, and make false discoveries. If they"
                " come from tests that had next to no data, drop those tests."
            )
    return None


def warn_of_null(z: Any, centre: Any, scale: Any, share: Any, window: Window) -> None:
    """Warn of what is wrong with concrete fits [...] to tables [..., n]."""
    centre, scale, share, *ends = (np.ravel(np.asarray(a)) for a in (centre, scale, share, *window))
    if spare := int((window := Window(*ends)).spare_zeros.max()):
        warn(
            f"z has {spare:,} more scores of exactly 0 than a null would give, as tests with no"
            " data do. The null and its share were fitted without them.",
            DataWarning,
        )
    if issue := _issue(z.reshape(-1, z.shape[-1]), centre, scale, share, window):
        warn(issue, DataWarning)
