"""Ranks of values on the host, and where their level shifts the most."""

import math

import numpy as np


def mid_ranks(values: np.ndarray) -> np.ndarray:
    """Ranks as shares of (0, 1), with ties in the middle of theirs."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[which] / len(values)


def normal_quantiles(shares: np.ndarray) -> np.ndarray:
    """Tukey's approximation, which is near enough for ranks."""
    return 4.91 * (shares**0.14 - (1 - shares) ** 0.14)


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Ranks on the scale of the normal quantiles, about a mean of 0."""
    scores = normal_quantiles(mid_ranks(values))
    return scores - scores.mean()


def best_split(scores: np.ndarray, earliest: int = 1, sign: int = 0) -> tuple[int, float]:
    """The number of scores before the likeliest shift, and its size in standard errors.

    With a `sign`, only a shift that way counts. There must be more than `earliest` scores.
    """
    centred, n = normal_scores(scores), len(scores)
    before = np.arange(earliest, n)
    spread = math.sqrt(max(centred @ centred, 1e-300) / (n - 1))
    shifts = -centred.cumsum()[before - 1] / (spread * np.sqrt(before * (n - before) / n))
    best = np.argmax(sign * shifts if sign else abs(shifts))
    return int(before[best]), float(shifts[best])
