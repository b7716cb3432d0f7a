"""Families of smooth decreasing shapes, from which the default calibrators are built.

A family is a NumPy array [members, cells] of heights on a grid, made once in float64.
"""

import math
from collections.abc import Callable, Iterable
from statistics import NormalDist

import numpy as np

from jaxmono.densities.histogram import Histogram

_Function = Callable[[np.ndarray], np.ndarray]

# No shape is lower than this anywhere, so one stray observation ruins none of them.
_LEAST_HEIGHT = 1e-9

_normal_cdf = np.vectorize(lambda z: math.erfc(-z / math.sqrt(2)) / 2)
_normal_quantile = np.vectorize(NormalDist().inv_cdf)


def _laplace_quantile(p: np.ndarray) -> np.ndarray:
    tail = np.minimum(p, 1 - p)
    distance = -np.log(2 * tail)
    return np.sign(p - 0.5) * distance


# The cdf and the quantile function of some symmetric kinds of noise.
NOISES: dict[str, tuple[_Function, _Function]] = {
    "gaussian": (_normal_cdf, _normal_quantile),
    "laplace": (
        lambda z: np.where(z < 0, np.exp(-abs(z)) / 2, 1 - np.exp(-abs(z)) / 2),
        _laplace_quantile,
    ),
    "student": (  # with 2 degrees of freedom
        lambda z: 0.5 + z / (2 * np.sqrt(2 + z**2)),
        lambda p: (2 * p - 1) / np.sqrt(2 * p * (1 - p)),
    ),
}


class Shapes:
    """Tabulates families of decreasing densities, as heights [members, cells] on one grid."""

    def __init__(self, breakpoints: np.ndarray) -> None:
        self.edges = breakpoints
        self.widths = np.diff(breakpoints)
        self.x = breakpoints[:-1] + self.widths / 2

    def of(self, heights: Iterable[np.ndarray]) -> np.ndarray:
        """Decreasing heights on any scale, normalised."""
        rows = np.minimum.accumulate(np.array(list(heights)), axis=1)
        rows = np.maximum(rows / (rows @ self.widths)[:, None], _LEAST_HEIGHT)
        return rows / (rows @ self.widths)[:, None]

    def of_cdfs(self, cdfs: Iterable[np.ndarray]) -> np.ndarray:
        """The slopes of the least concave majorants of cdfs given at the inner breakpoints."""
        rows = []
        for inner in cdfs:
            cdf = np.r_[0, inner, 1]
            spans = self.edges[None, 1:] - self.edges[:-1, None]
            chords = (cdf[None, 1:] - cdf[:-1, None]) / np.where(spans > 0, spans, np.inf)
            steepest = np.maximum.accumulate(chords[:, ::-1], axis=1)[:, ::-1]
            rows.append(np.where(spans > 0, steepest, np.inf).min(axis=0))
        return self.of(rows)

    def shifts(self, sizes: Iterable[float], noise: str = "gaussian") -> np.ndarray:
        """One-sided p-values of a shift in location."""
        cdf, quantile = NOISES[noise]
        z = quantile(self.edges[1:-1])
        return self.of_cdfs(cdf(z + size) for size in sizes)

    def two_sided_shifts(self, sizes: Iterable[float]) -> np.ndarray:
        z = _normal_quantile(self.edges[1:-1] / 2)
        return self.of_cdfs(_normal_cdf(z + size) + _normal_cdf(z - size) for size in sizes)

    def betas(self, firsts: Iterable[float], seconds: Iterable[float] = (1.0,)) -> np.ndarray:
        """Beta(a, b), for every a <= 1 in `firsts` and b >= 1 in `seconds`."""
        tails = [(1 - self.x) ** (b - 1) for b in seconds]
        return self.of(
            np.diff(self.edges**a) / self.widths * tail for a in firsts for tail in tails
        )

    def histogram(self, family: np.ndarray) -> Histogram:
        return Histogram(self.edges, np.log(family))


def diluted(family: np.ndarray, shares: Iterable[float]) -> np.ndarray:
    """Each member with each share of the mass, and the uniform density with the rest."""
    return np.concatenate([1 - share + share * family for share in shares])
