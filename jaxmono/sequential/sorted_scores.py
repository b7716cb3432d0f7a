"""Every score so far, kept in order on the host so that a new one can be ranked quickly."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmono.kernels.plain.ranks import count_earlier

# New scores wait in a short array, so that an arrival need not move the long one.
_RECENT = 2048
_NONE = np.zeros(0, np.complex128)

_count_earlier = jax.jit(count_earlier)


def exact(scores: np.ndarray) -> np.ndarray:
    """Scores as complex numbers: the nearest float64, and what rounding to it lost.

    NumPy orders these by their real parts first, so large integers do not fall into ties.
    """
    keys = scores.astype(np.float64).astype(np.complex128)
    if scores.dtype.kind in "iu":
        large = np.flatnonzero(abs(keys.real) >= 2**53)
        keys.imag[large] = [int(scores[i]) - int(keys.real[i]) for i in large]
    elif scores.dtype.itemsize > 8:
        keys.imag = np.subtract(scores, keys.real, np.zeros_like(scores), where=np.isfinite(keys))
    return keys


def _among_themselves(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(keys) == 1:
        return np.zeros(1, np.int64), np.ones(1, np.int64)
    if len(keys) <= 64:
        ranks, earlier = np.sort(keys).searchsorted(keys), np.tri(len(keys), dtype=bool)
        gaps = ranks[None] - ranks[:, None]
        return (earlier & (gaps > 0)).sum(axis=1), (earlier & (gaps == 0)).sum(axis=1)
    # Padding after the scores changes none of their counts, and keeps to few compiled lengths.
    ranks = np.zeros(8 ** -(-(len(keys) - 1).bit_length() // 3), np.int32)
    ranks[: len(keys)] = np.unique(keys, return_inverse=True)[1]
    above, ties = (np.asarray(count, np.int64)[: len(keys)] for count in _count_earlier(ranks))
    return above, ties


class Ranks(NamedTuple):
    """Where each of some scores [n] stands among all those up to it."""

    times: np.ndarray  # counted from 1
    above: np.ndarray
    ties: np.ndarray  # itself among them

    @classmethod
    def of_whole(cls, scores: np.ndarray) -> "Ranks":
        """Rank each score of a whole stream among those before it. Call it within `on_host`."""
        if scores.dtype.itemsize > 8:
            scores = np.unique(scores, return_inverse=True)[1]
        return cls(np.arange(1, len(scores) + 1), *map(np.asarray, _count_earlier(scores)))


class History(NamedTuple):
    settled: np.ndarray
    recent: np.ndarray

    @classmethod
    def of(cls, ordered: np.ndarray = _NONE) -> "History":
        return cls(ordered, ordered[:0])

    def ordered(self) -> np.ndarray:
        return _merged(self.settled, self.recent)

    def rank(self, keys: np.ndarray) -> tuple["History", Ranks]:
        """The history with more scores, and their ranks."""
        above, ties = _among_themselves(keys)
        for part in filter(len, self):
            first, after = part.searchsorted(keys, "left"), part.searchsorted(keys, "right")
            above, ties = above + len(part) - after, ties + after - first
        grown = History(self.settled, _merged(self.recent, np.sort(keys)))
        full = len(grown.recent) > max(_RECENT, math.isqrt(len(self.settled) * len(keys)))
        times = len(self.settled) + len(self.recent) + np.arange(1, len(keys) + 1)
        return History.of(grown.ordered()) if full else grown, Ranks(times, above, ties)


def _merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    places = old.searchsorted(new)
    if len(new) == 1:  # which `insert` takes several times as long to do
        return np.concatenate([old[: places[0]], new, old[places[0] :]])
    return np.insert(old, places, new)
