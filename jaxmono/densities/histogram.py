"""Piecewise-constant densities."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.checks import constant, rearranged, require
from jaxmono.core.numerics import (
    Values,
    at_least_tiny,
    bin_masses,
    is_concrete,
    log_sum_exp,
    trailing,
)
from jaxmono.densities.base import Density
from jaxmono.kernels.runtime.sharding import over_streams
from jaxmono.kernels.schedules import soundness
from jaxmono.kernels.schedules.search import count_below

# How far a histogram's mass may be from 1, and a log-height above the one before it.
# Both leave room for arrays that were once rounded to float32.
MASS_TOLERANCE = 2e-5
RISE_TOLERANCE = 2e-6


def bin_of(inner: Array, x: Array) -> Array:
    """How many of the sorted `inner` [..., k] lie below x, compared in the wider dtype."""
    wide = np.promote_types(inner.dtype, x.dtype)
    inner, x = inner.astype(wide), x.astype(wide)
    if inner.shape[-1] <= 16:
        # Written out, since XLA takes minutes to compile so short a reduction for a GPU.
        cuts = jnp.unstack(trailing(inner, x.ndim + 1), axis=-1) if inner.shape[-1] else ()
        none = jnp.zeros(jnp.broadcast_shapes(inner.shape[:-1], x.shape), jnp.int32)
        return sum(((cut < x).astype(jnp.int32) for cut in cuts), none)
    if inner.ndim == 1:
        return count_below(inner, x)
    return jnp.vectorize(count_below, signature="(k),()->()")(trailing(inner, x.ndim + 1), x)


def _take(values: Array, index: Array) -> Array:
    """`values[..., index]`, with the batch axes of the two broadcast."""
    if values.ndim == 1:
        return values[index]
    return jnp.take_along_axis(trailing(values, index.ndim + 1), index[..., None], axis=-1)[..., 0]


class Histogram(Density):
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

    breakpoints: Array
    log_heights: Array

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

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.log_heights.shape[:-1]

    @property
    def heights(self) -> Array:
        """[..., k]: the height of each bin."""
        return jnp.exp(self.log_heights)

    @property
    def masses(self) -> Array:
        """[..., k]: the mass of each bin."""
        return bin_masses(self.breakpoints, self.log_heights)

    def __getitem__(self, index: Any) -> Self:
        """Some of a batch, as for an array of shape `batch_shape`."""
        index = index if isinstance(index, tuple) else (index,)
        if is_concrete(index):
            # JAX would take an index that is out of range for the last, and a loop would never end.
            np.broadcast_to(0, self.batch_shape)[index]
        rows = (*index, slice(None))
        return self._with(breakpoints=self.breakpoints[rows], log_heights=self.log_heights[rows])

    def _jumps(self) -> list[Array]:
        return [self.breakpoints]

    def _log_prob(self, x: Array) -> Array:
        return _take(self.log_heights, bin_of(self.breakpoints[..., 1:-1], x)).astype(x.dtype)

    def _below(self) -> Array:
        """[..., k + 1]: the mass below each breakpoint."""
        masses = self.masses
        return jnp.concatenate([jnp.zeros_like(masses[..., :1]), jnp.cumsum(masses, -1)], axis=-1)

    def _cdf(self, x: Array) -> Array:
        index = bin_of(self.breakpoints[..., 1:-1], x)
        ends = jnp.stack([_take(self.breakpoints, index).astype(x.dtype), x], axis=-1)
        part = bin_masses(ends, _take(self.log_heights, index).astype(x.dtype)[..., None])
        return _take(self._below(), index).astype(x.dtype) + part[..., 0]

    def _quantile(self, u: Array) -> Array:
        masses = self.masses
        # Rounding in the sums must not give a bin of no mass a share of its own.
        reached = jnp.where(masses > 0, self._below()[..., 1:], 0)
        reached = jax.lax.cummax(reached, axis=reached.ndim - 1)
        share = (reached / reached[..., -1:]).astype(u.dtype)
        share = jnp.where(reached == reached[..., -1:], 1, share)
        index = bin_of(share[..., :-1], at_least_tiny(u))
        low, high = jnp.where(index == 0, 0, _take(share, index - 1)), _take(share, index)
        left, right = (_take(self.breakpoints, i).astype(u.dtype) for i in (index, index + 1))
        x = left + (right - left) * ((u - low) / (high - low))
        # The left edge belongs to the bin before.
        just_inside = jnp.nextafter(*jax.lax.stop_gradient((left, right)))
        return jnp.where(u == 0, left, jnp.clip(x, just_inside, right))


def _in_batch(array: Array, batch: tuple[int, ...]) -> Array:
    shape = (*batch, array.shape[-1])
    return (
        array
        if array.shape == shape
        else rearranged(array, lambda xp, a: xp.broadcast_to(a, shape))
    )


def _in_order(edges: np.ndarray) -> np.ndarray:
    good = np.concatenate([edges[..., :1] == 0, np.diff(edges) >= 0], axis=-1)
    good[..., -1] &= edges[..., -1] == 1
    return good


def unchecked(breakpoints: Array, log_heights: Array) -> Histogram:
    """A histogram from arrays of matching shapes that may hold the NaN of a bad input."""
    histogram = object.__new__(Histogram)
    histogram._set(breakpoints=breakpoints, log_heights=log_heights)
    return histogram


def mix(parts: Sequence[Density], log_weights: Array) -> Histogram:
    """The mixture of single step densities, on the union of their breakpoints."""
    jumps = [jnp.array([0, 1], log_weights.dtype), *(j for part in parts for j in part._jumps())]
    wide = np.result_type(*(jump.dtype for jump in jumps))
    edges = jnp.sort(jnp.concatenate([jump.astype(wide) for jump in jumps]))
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
