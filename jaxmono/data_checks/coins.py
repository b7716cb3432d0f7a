"""Signs that the arms of an experiment, or the signs of differences, are not independent coins."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmono.core.containers import warn
from jaxmono.core.numerics import is_readable, is_remote, within_reach
from jaxmono.data_checks import diagnostics, times
from jaxmono.data_checks.issues import DataIssue, DataWarning

# Of evidence, for each kind of fault. True coins give that much about once in 30,000 calls.
_NATS = 8.6
_MOST_VALUES = 2**20  # of a batch, whose first streams are looked at
_GROWTH = 1.05  # from one length at which the first rows are compared with their share to the next
_PARTS = 8  # of a stream, between which its share of heads may have changed
_MOST_DATED = 2**17  # rows whose times are read
_REORDER = "put them in the order in which they came, or else shuffle them."
_EACH_SHARE = "If the design changed the share on the way, pass each row's share."
GROUPED = DataIssue(
    "The rows are sorted or grouped by arm, so the level does not hold. If they were merely sorted,"
    f" and every row had the same chance of treatment, {_REORDER}",
    "the rows are sorted or grouped by arm",
)
RAMP = DataIssue(
    "The share that is treated changes along the rows or their dates, so the level does not hold"
    f" in any order of the rows. {_EACH_SHARE}",
    "the share that is treated changes",
)
_ALTERNATING = DataIssue(
    "The arms take turns, so no coin chose them and the level is not guaranteed. If neighbouring"
    " rows are pairs, put them side by side and use paired_test.",
    "the arms take turns",
)
_SORTED = DataIssue(
    f"The rows are sorted by outcome, which can hide an effect or reverse it. So {_REORDER}",
    "the rows are sorted by outcome",
)
_DRIFTING = (
    "The win share of all the rows lies outside the interval that neighbouring rows give, so the"
    " outcomes drift along the rows. The interval was stretched to reach it, and its level does not"
    " hold. The test's own level is not affected by drift."
)
_IN_RUNS = DataIssue(
    "Positive and negative differences come in runs, so the level does not hold. If neighbouring"
    " pairs are related, as in a time series, keep only pairs that are far enough apart to be"
    f" independent. If the rows were merely sorted, {_REORDER}",
    "the rows are sorted or grouped, or the pairs are not independent",
)


def _log_likelihood(heads: Any, count: Any, share: Any = None) -> Any:
    """Of so many heads, with a given chance or else the likeliest."""
    share = heads / np.maximum(count, 1) if share is None else share
    tails = count - heads
    return heads * np.log(share + (heads == 0)) + tails * np.log(1 - share + (tails == 0))


def _changes(heads: np.ndarray, nats: float) -> np.ndarray:
    """Which streams [m, n] have different shares of heads on the two sides of some cut."""
    n, totals = heads.shape[1], np.count_nonzero(heads, axis=1)
    cuts = np.arange(_PARTS + 1) * n // _PARTS
    before = np.add.reduceat(heads, cuts[:-1], axis=1, dtype=np.int32).cumsum(axis=1).T
    counts = cuts[1:, None]
    apart = _log_likelihood(before, counts) + _log_likelihood(totals - before, n - counts)
    return apart.max(axis=0) - _log_likelihood(totals, n) > nats + math.log(_PARTS)


def _disorder(heads: np.ndarray, nats: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which streams [m, n] come in runs, which else change their share, and which take turns."""
    n, totals = heads.shape[1], np.count_nonzero(heads, axis=1)
    # A coin's chance must not depend on how the last one fell.
    repeats = np.count_nonzero(heads[:, 1:] & heads[:, :-1], axis=1)
    early, late = totals - heads[:, -1], totals - heads[:, 0]
    chained = _log_likelihood(repeats, early) + _log_likelihood(late - repeats, n - 1 - early)
    is_chained, switches = chained - _log_likelihood(late, n - 1) > nats, early + late - 2 * repeats
    in_runs = is_chained & (repeats * (n - 1.0) > early * late.astype(float))
    # A ramp makes runs too, but its coins switch sides far more often than sorted rows do.
    changes = _changes(heads, nats)
    is_ramp = changes & (switches > 1 + np.minimum(totals, n - totals) // 100)
    return (in_runs | changes) & ~is_ramp, is_ramp, is_chained & (switches > 0.9 * n)


def ramp(treated: np.ndarray, outcomes: np.ndarray, labels: np.ndarray | None) -> DataIssue | None:
    """Whether the share of arms [n] changes with their times, or with none along the rows.

    Shuffling the rows hides that from `warn_of_arms`, but does not restore the level.
    """
    if len(treated) < _PARTS:
        return None
    rng = np.random.default_rng(0)
    # In a random order, rows of one time are not sorted by arm.
    some = rng.choice(len(treated), min(len(treated), _MOST_DATED), replace=False)
    if labels is not None and (moments := times.as_numbers(labels[some])) is not None:
        return (
            RAMP if _changes(treated[some][None, moments.argsort(stable=True)], _NATS)[0] else None
        )
    return RAMP if _disorder(treated[None], _NATS)[1][0] and not _is_sorted(outcomes) else None


def _is_sorted(outcomes: np.ndarray) -> bool:
    """Outcomes may drift, so only a perfect order is a sign."""
    is_steady = (outcomes[1:] >= outcomes[:-1]).all() or (outcomes[1:] <= outcomes[:-1]).all()
    return bool(is_steady and diagnostics.sorted_order(outcomes))


def _streams(array: Any) -> tuple[np.ndarray, float] | None:
    """Those to look at [m, n], if there are any, and the evidence that is a sign among so many."""
    if not (is_readable(array) and array.size and array.shape[-1] >= _PARTS):
        return None
    rows = within_reach(array).reshape(-1, array.shape[-1])[: 1 + _MOST_VALUES // array.shape[-1]]
    return np.asarray(rows), _NATS + math.log(len(rows))


def _warn(found: np.ndarray, issue: str) -> None:
    """Warn of the first stream of [m] in which a fault was found."""
    if found.any():
        place = f"In stream {found.argmax()}: " * (len(found) > 1)
        text = place + issue
        warn(DataIssue(text, issue.reason) if isinstance(issue, DataIssue) else text, DataWarning)


def _drift(heads: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For streams [m, n]: the most evidence that some first rows had another share, and how many.

    It is a lower bound on the log-wealth of a bet on the running share, which is Krichevsky and
    Trofimov's. So by Ville's inequality, true coins give x nats with a chance of at most exp(-x).
    """
    n = heads.shape[1]
    counts = np.unique(np.geomspace(1, n, 2 + int(math.log(n, _GROWTH))).round().astype(int))

    def so_far(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms, np.r_[0, counts[:-1]], axis=1, dtype=float).cumsum(axis=1)

    totals = so_far(heads)
    if shares.size == 1:
        stated = _log_likelihood(totals, counts, shares)
    else:
        stated = so_far(np.log(np.where(heads, shares, 1 - shares)))
    nats = _log_likelihood(totals, counts) - np.log(4 * counts) / 2 - stated
    return nats.max(axis=1), counts[nats.argmax(axis=1)]


def warn_of_arms(treated: Any, share: Any) -> None:
    """Warn of arms [..., n] that no coins with that chance, or those chances, would give."""
    if np.ndim(share) and is_readable(share) and is_readable(treated):
        treated, share = (jnp if is_remote(treated) else np).broadcast_arrays(treated, share)
    if (seen := _streams(treated)) is None:
        return
    heads, nats, n = seen[0] == 1, seen[1], treated.shape[-1]
    grouped, ramped, alternating = _disorder(heads, nats)
    # Where the design changes the share, its arms do come in runs.
    _warn(grouped := grouped & (np.ndim(share) == 0), GROUPED)
    _warn(ramped := ramped & (np.ndim(share) == 0), RAMP)
    _warn(alternating, _ALTERNATING)
    if not is_readable(share):
        return
    shares = (_streams(share)[0] if np.ndim(share) else np.full((1, 1), share)).astype(float)  # type: ignore[index]
    totals, means = np.count_nonzero(heads, axis=1), np.broadcast_to(shares.mean(1), len(heads))
    far = _log_likelihood(totals, n) - _log_likelihood(totals, n, means) > nats
    text = (
        f"{totals[far.argmax()]:,} of {n:,} rows are treated, which is far from the share of"
        f" {means[far.argmax()]:g}, so the level does not hold. Pass the share that the"
        " design fixed, or find out why rows of one arm were lost."
    )
    _warn(far, DataIssue(text, "the split is far from the stated share"))
    evidence, counts = _drift(heads, shares)
    first = (drifts := (evidence > nats) & ~(far | grouped | ramped)).argmax()
    text = (
        f"{heads[first, : counts[first]].sum():,} of the first {counts[first]:,} rows are treated,"
        f" which is far from the stated share, so the level does not hold. {_EACH_SHARE}"
    )
    _warn(drifts, DataIssue(text, "the first rows did not have the stated share"))


def warn_of_drift(win_share: Any, win_interval: Any) -> None:
    """Warn where an interval [..., 2] had to be stretched to reach its estimate [...]."""
    if is_readable(win_share):
        won, (lower, upper) = np.ravel(win_share), np.reshape(np.asarray(win_interval), (-1, 2)).T
        _warn((won > 0) & (won < 1) & ((lower == won) | (upper == won)), _DRIFTING)


def warn_of_outcomes(outcomes: Any) -> None:
    """Warn if the first stream is sorted."""
    if (seen := _streams(outcomes)) and _is_sorted(seen[0][0]):
        warn(_SORTED, DataWarning)


def warn_of_signs(signs: Any) -> None:
    """Warn if the signs [..., n] of the first stream's differences are in no random order."""
    if (seen := _streams(signs)) and (decided := _streams(seen[0][0][seen[0][0] != 0])):
        grouped, ramped, _ = _disorder(decided[0] > 0, _NATS)
        _warn(grouped | ramped, _IN_RUNS)
