"""Step densities on [0, 1], and the checks that make one a calibrator."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.checks import constant, rearranged, require
from jaxmono.core.numerics import Values, is_concrete, log_sum_exp
from jaxmono.densities.base import UNIT
from jaxmono.densities.steps import RoundedSteps, StepDensity
from jaxmono.kernels.plain import soundness
from jaxmono.runtime.sharding import over_streams

# How far a histogram's mass may be from 1, and a log-height above the one before it.
# Both leave room for arrays that were once rounded to float32.
MASS_TOLERANCE = 2e-5
RISE_TOLERANCE = 2e-6


class Histogram(StepDensity):
    """A step density on [0, 1], or a batch of them.

    Bins are (left, right], and 0 belongs to the first. Bins of width 0 are padding, which
    every method ignores. Leading axes of the two arrays broadcast, and make a batch from which
    `histogram[i]` takes one.

    Args:
        breakpoints: [..., k + 1], not decreasing, from 0 to 1.
        log_heights: [..., k]. Minus infinity is a height of 0.

    Examples:
        >>> h = jm.Histogram([0, 0.5, 1], np.log([1.5, 0.5]))
        >>> print(f"{h.cdf(0.5):.2f}")
        0.75
    """

    support = UNIT

    def __init__(self, breakpoints: Values, log_heights: Values) -> None:
        edges, logs = constant(breakpoints), constant(log_heights)
        if logs.ndim == 0 or logs.shape[-1] == 0 or edges.shape[-1:] != (logs.shape[-1] + 1,):
            raise ValueError(
                f"breakpoints has shape {edges.shape} and log_heights {logs.shape}."
                " For k >= 1 bins, pass k + 1 breakpoints and k log-heights on the last axis."
            )
        batch = np.broadcast_shapes(edges.shape[:-1], logs.shape[:-1])
        edges, logs = _in_batch(edges, batch), _in_batch(logs, batch)
        require("breakpoints", edges, _in_order, "Breakpoints must go from 0 to 1, in order.")
        if is_concrete(edges):
            padding = np.diff(np.asarray(edges)) == 0
            remedy = "A log-height must be finite, or minus infinity for a height of 0."
            require("log_heights", logs, lambda values: (values < np.inf) | padding, remedy)
        self._set(breakpoints=edges, log_heights=logs)


class RoundedHistogram(Histogram, RoundedSteps):
    """A fit to rounded values in [0, 1]."""

    def __init__(self, breakpoints: Values, log_heights: Values, is_rounded: Values) -> None:
        super().__init__(breakpoints, log_heights)
        self._set(is_rounded=constant(is_rounded))


def _in_batch(array: Array, batch: tuple[int, ...]) -> Array:
    if array.shape[:-1] == batch:
        return array
    return rearranged(array, lambda xp, a: xp.broadcast_to(a, (*batch, a.shape[-1])))


def _in_order(edges: np.ndarray) -> np.ndarray:
    good = np.concatenate([edges[..., :1] == 0, np.diff(edges) >= 0], axis=-1)
    good[..., -1] &= edges[..., -1] == 1
    return good


def unchecked(breakpoints: Array, log_heights: Array) -> Histogram:
    """A histogram from arrays of matching shapes that may hold the NaN of a bad input."""
    return Histogram._unchecked(breakpoints=breakpoints, log_heights=log_heights)


def mix(parts: Sequence[Any], log_weights: Array) -> Histogram:
    """The mixture of single step densities, on the union of their breakpoints."""
    jumps = [jnp.array([0, 1], log_weights.dtype), *(j for part in parts for j in part._jumps())]
    wide = np.result_type(*(jump.dtype for jump in jumps))
    edges = jnp.sort(jnp.concatenate([jump.astype(wide) for jump in jumps]))
    # A fit to rounded values gives an edge to the next bin, unless it is read as a StepDensity.
    parts = [
        StepDensity(p.breakpoints, p.log_heights) if isinstance(p, RoundedSteps) else p
        for p in parts
    ]
    rows = jnp.stack([part.log_prob(edges[1:]) for part in parts], axis=1)
    return unchecked(edges, log_sum_exp(rows.astype(log_weights.dtype) + log_weights[None]))


def require_normalised(name: str, histogram: Histogram) -> None:
    if is_concrete(histogram):
        widths = np.diff(np.asarray(histogram.breakpoints, np.float64))
        logs = np.where(widths > 0, np.asarray(histogram.log_heights, np.float64), -np.inf)
        require(
            f"The integral of {name}",
            (np.exp(logs) * widths).sum(axis=-1),
            lambda total: abs(total - 1) <= MASS_TOLERANCE,
            "A density must integrate to 1: subtract the log of its integral from its log-heights.",
        )


def require_decreasing(name: str, histogram: Histogram) -> None:
    if is_concrete(histogram):
        real = np.diff(np.asarray(histogram.breakpoints)) > 0

        def decreasing(logs: np.ndarray) -> np.ndarray:
            lowest = np.minimum.accumulate(np.where(real, logs, np.inf), axis=-1)
            return ~real | (logs == lowest) | (logs - lowest <= RISE_TOLERANCE * (1 + abs(logs)))

        remedy = "It rises above an earlier bin: sort the heights from high to low."
        require(f"{name}.log_heights", histogram.log_heights, decreasing, remedy)


def is_calibrator(histogram: Histogram) -> Array:
    """The traced form of `require_normalised` and `require_decreasing`, over a whole batch."""
    arrays = jax.lax.stop_gradient((histogram.breakpoints, histogram.log_heights))
    wide = np.result_type(*(array.dtype for array in arrays))
    tolerances = jnp.array(2 * MASS_TOLERANCE, wide), jnp.array(RISE_TOLERANCE, wide)

    def check(edges: Array, logs: Array) -> Array:
        return soundness.is_calibrator(edges.astype(wide), logs.astype(wide), *tolerances)

    return over_streams(check, *arrays).all()
