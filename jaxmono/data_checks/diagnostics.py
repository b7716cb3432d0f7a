"""Signs that a stream's order is not what a test takes it to be."""

import functools
import math

import numpy as np

from jaxmono.core.ranks import best_split, mid_ranks, normal_scores
from jaxmono.data_checks.issues import DataIssue

_SAMPLE = 50_000  # values that are looked at together
# A stream in random order passes any one of these tests less than once in 100,000 times.
_DEVIATIONS, _NATS = 6.0, 14.0
# The rank correlation with time of two runs that do not overlap, as a sharp change gives.
_SHARP_CHANGE = 0.866
_MOST_CUTS = 200
_SHORT = 4096


def _log_orders(sizes: np.ndarray) -> float:
    """The log of the number of ways to deal things into groups of these sizes."""
    return math.lgamma(sizes.sum() + 1) - sum(math.lgamma(size + 1) for size in sizes.tolist())


def _in_blocks(values: np.ndarray, never_falls: bool) -> bool:
    """Whether blocks each lie wholly below the next, as sorting by an adjusted p-value leaves."""
    below, above = np.maximum.accumulate(values), np.minimum.accumulate(values[::-1])[::-1]
    n, cuts = len(values), (below[:-1] < above[1:]).nonzero()[0] + 1
    if not cuts.size:
        return False
    surprise = _log_orders(np.diff(cuts, prepend=0, append=n))
    # A sharp change makes one such cut by itself.
    middle = cuts[abs(2 * cuts - n).argmin()]
    beyond_one = surprise - _log_orders(np.array([middle, n - middle]))
    return surprise > _NATS and (beyond_one > _NATS - 4 or never_falls)


def _clear_lead(n: int) -> float:
    """By how many the rises among n neighbours must outnumber the falls to be a sign of order."""
    return max(_DEVIATIONS * math.sqrt((n + 1) / 3), n / 10)


def _rises(values: np.ndarray) -> bool:
    n, half = len(values), len(values) // 2
    ups, downs = (np.count_nonzero(f(values[1:], values[:-1])) for f in (np.greater, np.less))
    if ups - downs > _clear_lead(n):
        return True
    if _in_blocks(values, downs == 0):
        return True
    if 4 * np.count_nonzero(values[n - half :] < values[:half]) > half:
        return False  # The ranks cannot follow the time closely, so they need not be found.
    ranks, times = mid_ranks(values) - 0.5, np.arange(n) - (n - 1) / 2
    least = max(0.9, _SHARP_CHANGE + 0.8 / math.sqrt(n))
    return bool(ranks @ times > least * math.sqrt((ranks @ ranks) * (times @ times)))


def _parts(n: int) -> list[int]:
    """The lengths of the first parts of a stream that are looked at, from the whole down."""
    return [n // 3**k for k in range(n.bit_length()) if n // 3**k >= min(max(n, 2), 30)]


@functools.lru_cache(maxsize=64)
def _pairs(n: int) -> tuple[np.ndarray, np.ndarray, list[tuple[int, float]]]:
    """Pairs of places in runs, where each run starts, and the rises in it that are a sign."""
    runs, ranges = [], []
    for size in _parts(n):
        early, late = np.arange(half := size // 2), np.arange(size - half, size)
        lead = _clear_lead(size)
        runs += [np.arange(size - 1) + np.c_[0:2], (early, late)]
        runs += [(0 * late, late), (early, 0 * early + size - 1)]
        ranges += [(size - 1, lead), (half, half / 2 - 1), (half, half - 1), (half, half - 1)]
    return np.hstack(runs), np.cumsum([0, *(size for size, _ in ranges[:-1])]), ranges


def looks_shuffled(values: np.ndarray) -> bool:
    """A quick sign that a short stream is in no order. If it holds, `sorted_order` is None.

    Each test of `_rises` needs a clear lead of rises over falls: among neighbours, among values
    half a stream apart, or between an end and the far half. Ties are left to that function.
    """
    if not 30 <= len(values) <= _SHORT:
        return False
    places, starts, ranges = _pairs(len(values))
    earlier, later = values.take(places)
    rises = np.add.reduceat(later > earlier, starts, dtype=np.int32).tolist()
    is_even = all(
        abs(2 * up - size) <= most for up, (size, most) in zip(rises, ranges, strict=True)
    )
    return is_even and not np.count_nonzero(later == earlier)


def sorted_order(values: np.ndarray) -> str | None:
    """Whether the values, or a first part of them, are nearly "ascending" or "descending"."""
    for n in _parts(len(values)):
        sample = values[: n : -(-n // _SAMPLE)]
        if _rises(sample):
            return "ascending"
        if _rises(sample[::-1]):
            return "descending"
    return None


def autocorrelation(values: np.ndarray, lag: int, rejected: bool) -> float | None:
    """The rank correlation of values `lag` apart, if it is clearly positive.

    Too short a lag is a likely cause of a rejection, and a short series can never show it clearly.
    So once a test has `rejected`, much less is enough.
    """
    enough = len(values) >= lag + 10 if rejected else len(values) > 30 * lag
    scores = normal_scores(values[-_SAMPLE:]) if enough else np.zeros(1)
    if not scores.any():
        return None
    found = scores[lag:] @ scores[:-lag] / (scores @ scores)
    # Dependence at shorter lags widens the estimate's spread, by at most this much.
    spread = math.sqrt(lag / len(scores))
    least = min(2.5 * spread, 0.35) if rejected else 4.5 * spread
    return float(found) if found > max(least, 0.1) else None


def _clear_shifts(scores: np.ndarray) -> list[int]:
    cuts, pending = list[int](), [(0, len(scores))]
    while pending and len(cuts) < _MOST_CUTS:
        first, end = pending.pop(0)
        place, size = best_split(scores[first:end])
        if abs(size) > 4.5:
            cuts.append(cut := first + place)
            pending += [part for part in ((first, cut), (cut, end)) if part[1] - part[0] > 20]
    return sorted(cuts)


def _steady_drift(scores: np.ndarray, places: np.ndarray | list[int]) -> float:
    """1 or -1 if shifts that all go that way fit no better than a smooth curve does, or else 0."""
    centred = normal_scores(scores)
    parts = [part for part in np.split(centred, places) if part.size]
    moves = np.sign(np.diff([part.mean() for part in parts]))
    if len(moves) < 2 or abs(moves.sum()) < 0.8 * len(moves):
        return 0
    times = np.linspace(-1, 1, len(scores))
    smooth = np.sum((centred - np.polyval(np.polyfit(times, centred, 3), times)) ** 2)
    stepped = sum(part.var() * part.size for part in parts)
    # A cut that is placed to suit mere noise gains about this many times its variance.
    return np.sign(moves.sum()) * (smooth < stepped * (1 + 8 * len(moves) / len(scores)))


def dependence(scores: np.ndarray, cuts: np.ndarray | None = None) -> DataIssue | None:
    """Whether the scores trend or follow each other even between their shifts of level.

    The shifts come after `cuts` scores. If none are given, the clearest are found.
    """
    skipped = max(0, len(scores) - _SAMPLE)
    scores = scores[skipped:]
    if len(scores) < 30:
        return None
    places = _clear_shifts(scores) if cuts is None else cuts[cuts > skipped] - skipped
    count = following = slope = slope_variance = 0.0
    for part in np.split(scores, places):
        if len(part) > 2 and (part != part[0]).any():
            centred, times = normal_scores(part), np.arange(len(part)) - (len(part) - 1) / 2
            centred /= centred.std()
            # In random order, neighbours' products sum to -1 on average.
            count, following = count + len(part) - 1, following + centred[1:] @ centred[:-1] + 1
            times /= times.std()
            slope, slope_variance = slope + centred @ times, slope_variance + len(part) + 1
    consequence = "Such scores are not exchangeable, so an alarm need not mean an abrupt change"
    if (
        drift := slope
        if abs(slope) > 4.5 * math.sqrt(slope_variance)
        else _steady_drift(scores, places)
    ):
        way = "upward" if drift > 0 else "downward"
        return DataIssue(
            f"The scores trend {way}. {consequence}: monitor their differences or residuals."
        )
    if abs(following) > max(4.5 * math.sqrt(count), 0.1 * count):
        remedy = "residuals, or the means of blocks" if following > 0 else "one series at a time"
        return DataIssue(
            f"The scores are autocorrelated, by about {following / count:.2f} at lag 1."
            f" {consequence}: monitor {remedy}."
        )
    return None
