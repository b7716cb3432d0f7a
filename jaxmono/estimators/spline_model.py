"""The cells, the spline and the penalties of `OnlineSpline`, made once in float64.

Saved states and reported tests depend on every number here.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxmono.kernels.plain.spline import Model

SPANS, CELLS_IN_SPAN, BINS_IN_CELL, RANK = 48, 5, 16, 24
CELLS = SPANS * CELLS_IN_SPAN
_LEAST, _MARGIN = 1e-30, 1e-3  # below the first, and within the second of 1, nothing is resolved
_SHARE = 0.005


class Prior(NamedTuple):
    """A penalty, as a Gaussian process for the log-density. Pairs are a mean and its spread."""

    pole: float  # times log(1 + reach / x)
    pole_spread: float
    reach: float
    end: float  # times log(1 - x)
    end_spread: float
    fall: float  # times -x
    fall_spread: float
    bends: float  # the spread of the pole's change of power, at each depth
    wiggle: float  # the spread of a Matérn process, whose distance is in the next two
    pace: float  # times x
    log_pace: float  # times log(x + shift)
    shift: float


PRIORS = (
    Prior(0.042, 0.078, 0.26, 0.64, 0.47, 0.94, 0.6, 0.032, 0.97, 3.3, 0.026, 0.0012),
    Prior(0.13, 0.011, 15, 0.22, 0.37, 3.1, 1.2, 0.071, 1.8, 0.085, 2, 0.0078),
    Prior(0.18, 0.0065, 15, 0.13, 0.32, 3.1, 0.48, 0.071, 2.4, 0.0029, 2.4, 0.0004),
    Prior(0.36, 0.055, 14, 0.031, 0.071, 1.1, 0.51, 0.097, 0.77, 2.1, 0.65, 0.00043),
    Prior(0.0032, 0.0098, 0.57, 0.00082, 0.0019, 0.0023, 0.0088, 0.0019, 0.02, 0.76, 0.066, 0.0075),
    Prior(0.064, 0.086, 0.47, 0.0039, 0.015, 0.6, 0.3, 0.04, 0.23, 3.8, 0.2, 0.0059),
    Prior(0.17, 0.2, 0.057, 0.27, 0.31, 4.2, 0.23, 0.091, 1.4, 7, 0.18, 0.00078),
    Prior(0.0037, 0.016, 0.014, 0.034, 0.04, 1.4, 0.36, 0.011, 0.26, 10, 0.081, 5.6),
)


def _warp(x: np.ndarray) -> np.ndarray:
    """Knots are even in this. It spreads out both ends, where a log-density can be steep."""
    near_zero = np.log(x + 2e-4) - 5.6 * np.log(3 - np.log(x))
    return 17 * x + near_zero - 0.65 * np.log(1 + _MARGIN - x)


def _unwarped(places: np.ndarray) -> np.ndarray:
    """The points at some shares of the way along the warp, by bisection of their logs."""
    first, last = _warp(np.array([_LEAST, 1.0]))
    low, width = np.full(places.shape, np.log(_LEAST)), -np.log(_LEAST)
    for _ in range(60):
        width /= 2
        low += width * (_warp(np.exp(low + width)) < first + places * (last - first))
    return np.exp(low)


class Grid(NamedTuple):
    edges: np.ndarray  # [bins + 1], exact in float32
    widths: np.ndarray  # [cells]
    offsets: np.ndarray  # [bins]: from each cell's middle to its bins', over the cell's width
    middles: np.ndarray  # [cells]


@functools.cache
def grid() -> Grid:
    edges = _unwarped(np.linspace(0, 1, CELLS * BINS_IN_CELL + 1)).astype(np.float32).astype(float)
    edges[0], edges[-1] = 0, 1
    ends = edges[::BINS_IN_CELL]
    widths, middles = np.diff(ends), (ends[1:] + ends[:-1]) / 2
    bins = (edges[1:] + edges[:-1]).reshape(CELLS, -1) / 2
    return Grid(edges, widths, ((bins - middles[:, None]) / widths[:, None]).ravel(), middles)


def _blend() -> np.ndarray:
    """Uniform cubic B-splines at the middles of a span's cells."""
    s = (np.arange(CELLS_IN_SPAN) + 0.5) / CELLS_IN_SPAN
    inner = [4 - 6 * t**2 + 3 * t**3 for t in (s, 1 - s)]
    return np.stack([(1 - s) ** 3, *inner, s**3], axis=1) / 6


def basis() -> np.ndarray:
    """The value of each B-spline at the middle of each cell, as [cells, coefficients]."""
    return np.concatenate([np.pad(_blend(), ((0, 0), (k, SPANS - 1 - k))) for k in range(SPANS)])


def moments(prior: Prior, xp: Any = np) -> tuple[Any, Any]:
    """The mean log-mass of each cell, and the covariance of the spline's coefficients."""
    x, to_coefficients = grid().middles, np.linalg.pinv(basis())
    trends = xp.stack([xp.log1p(prior.reach / x), np.log(1 - x), -x])
    mean = xp.stack([prior.pole, prior.end, prior.fall]) @ trends
    spreads = xp.stack([prior.pole_spread, prior.end_spread, prior.fall_spread])
    bends = np.log1p(np.exp(-np.geomspace(2, 40, 12))[:, None] / x)
    shapes = xp.concatenate([spreads[:, None] * trends, prior.bends * bends]) @ to_coefficients.T
    places = to_coefficients @ (prior.pace * x + prior.log_pace * xp.log(x + prior.shift))
    gap = abs(places[:, None] - places[None])
    matern = (1 + gap + 2 * gap**2 / 5 + gap**3 / 15) * xp.exp(-gap)
    return np.log(grid().widths) + mean, shapes.T @ shapes + prior.wiggle**2 * matern


def _axes(covariance: np.ndarray) -> np.ndarray:
    """[coefficients, rank]: the directions that data can tell most about, a spread long each.

    They are uncorrelated under a broad density, which keeps Newton's matrix well conditioned.
    """
    broad = grid().widths ** 0.3
    broad /= broad.sum()
    centred = basis() - broad @ basis()
    spreads, directions = np.linalg.eigh(covariance)
    root = directions * np.sqrt(spreads.clip(0))
    axes = root @ np.linalg.svd(np.sqrt(broad)[:, None] * centred @ root)[2][:RANK].T
    axes -= broad @ basis() @ axes
    # Saved terms must mean the same on every machine, so no sign is left to the solver.
    return axes * np.sign(np.linspace(1, 2, len(axes)) @ axes)


@functools.cache
def model() -> Model:
    means, covariances = zip(*map(moments, PRIORS), strict=True)
    arrays = np.stack(means, -1), _blend(), np.stack([*map(_axes, covariances)], -1)
    return Model(*arrays, np.array(_SHARE))  # type: ignore[arg-type]
