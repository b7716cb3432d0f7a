"""A step density, convolved with a kernel.

The steps are mirrored at both ends of their support, so no mass is lost and a decreasing density
stays so. A mirror flattens the start, which biases f(0) if the density falls steeply there. So the
mirror image also gets a ramp that continues the density's slope, whose convolution decreases too.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.containers import warn
from jaxmono.core.numerics import (
    at_least_tiny,
    is_concrete,
    is_readable,
    log_or_minus_infinity,
    trailing,
)
from jaxmono.densities.base import Density, batch_of
from jaxmono.densities.start_limits import start_limits
from jaxmono.kernels.plain.groups import group_sums, packed
from jaxmono.runtime.sharding import compiled, over_streams, scan

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)  # which are exact up to degree 5
# A fit to n points has about 2.2 n^(1/3) pieces, and the bandwidth is 3.7 n^(-1/5) medians.
_PIECES, _MEDIANS = 2.2, 3.7
# If the first 30 points lie over 3 times as densely as the first half do, as at a pole, it narrows.
_FIRST, _STEEPEST = 30, 3
_FEWEST_STEPS = 3  # of rounded values in a bandwidth, which show the slope
# Standard errors that are taken off the slope, so that a flat start stays flat. Fewer are needed
# for rounded values, whose fit has no spike to make the start look steep.
_NOISE, _ROUNDED_NOISE = 2.2, 1.0


def _kernel(t: Array) -> Array:
    """The biweight, for t in [-1, 1]."""
    return 15 / 16 * ((1 - t) * (1 + t)) ** 2


def _kernel_above(t: Array) -> Array:
    """Its mass above t."""
    return (1 - t) ** 3 * (8 + 9 * t + 3 * t * t) / 16


def _mean_over(ends: Sequence[Array], function: Callable[[Array], Array], below: float) -> Array:
    """The mean between two ends of a polynomial on [-1, 1], with a constant below it and 0 above.

    It is right for a bin of no width, too. A fit's spike has next to none.
    """
    left, right = ends
    start, end, width = jnp.clip(left, -1, 1), jnp.clip(right, -1, 1), right - left
    nodes = zip(((_NODES + 1) / 2).tolist(), (_WEIGHTS / 2).tolist(), strict=True)
    inner = sum(weight * function(start + node * (end - start)) for node, weight in nodes)
    total = inner * (end - start) + below * (jnp.minimum(right, -1) - jnp.minimum(left, -1))
    return jnp.where(width > 1e-30, total / jnp.where(width > 1e-30, width, 1), inner)


class Smoothed(Density):
    """What a fit's `smoothed` gives: a smooth decreasing density on the fit's own support."""

    edges: Array  # [..., k + 1]: of the steps
    masses: Array  # [..., k]
    ramp: Array  # [...]: the ramp's mass, which with the steps' makes 1
    bandwidth: Array  # [...]: the kernel's half-width, in the data's units
    hidden: Array  # [...]: how far rounding may have lowered log f(0). It can raise it much less.

    @property
    def support(self) -> tuple[Any, Any]:
        return self.edges[..., 0], self.edges[..., -1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.ramp.shape

    def _parts(self, x: Array, term: Callable[..., Array]) -> tuple[Array, Array, Array, Array]:
        """The sum of a term over the steps, x in bandwidths up to 1, the ramp and the bandwidth."""
        low, high, ramp, unit = (
            trailing(part.astype(x.dtype), x.ndim)
            for part in (*self.support, self.ramp, self.bandwidth)
        )

        def add(total: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
            left, right, mass = (trailing(part.astype(x.dtype), x.ndim) for part in step)
            # How far the step's two edges, and those of its two images, lie from x.
            itself = left - x, right - x
            before = (left - low) + (x - low), (right - low) + (x - low)
            after = (high - right) + (high - x), (high - left) + (high - x)
            images = ([end / unit for end in ends] for ends in (itself, before, after))
            return total + mass * term(*images), None

        rows = self.edges[..., :-1], self.edges[..., 1:], self.masses
        total, _ = scan(add, jnp.zeros_like(x), [jnp.moveaxis(row, -1, 0) for row in rows])
        return total, jnp.minimum((x - low) / unit, 1), ramp, unit

    def _log_prob(self, x: Array) -> Array:
        def term(*images: Any) -> Any:
            return sum(_mean_over(ends, _kernel, 0) for ends in images)

        steps, t, ramp, unit = self._parts(x, term)
        height = steps + ramp * 7 / 8 * (1 - t) ** 4 * (5 + 4 * t + t * t)
        return log_or_minus_infinity(height) - jnp.log(unit)

    def _cdf(self, x: Array) -> Array:
        def term(*images: Any) -> Array:
            itself, before, after = (_mean_over(ends, _kernel_above, 1) for ends in images)
            return itself - before + after

        steps, t, ramp, _ = self._parts(x, term)
        return jnp.clip(steps + ramp * (1 - (1 - t) ** 5 * (8 + 5 * t + t * t) / 8), 0, 1)

    def start_interval(
        self, n: ArrayLike, alpha: ArrayLike = 0.05, steepness: ArrayLike = 5.0
    ) -> Array:
        """Limits on the density at its support's start, such as f(0), for any size of sample.

        The lower limit needs only that the density decreases. No sample can rule out a narrow
        spike at the start, so the upper limit needs a condition: from the start, the height falls
        by at most `steepness` per cent for each per cent of the mass. Data can refute that, and
        then the limits cross, with a warning. They can never confirm it.

        The fit must be one to independent values or their counts, with no bounds and no extended
        tail. The limits come from its steps, so the bandwidth plays no part.

        Args:
            n: how many independent observations were fitted.
            alpha: the chance that the limits may miss, in (0, 1).
            steepness: the L for which f(x) >= f(0) (1 - L F(x)) at every x. An exponential density
                has L = 1, and a pole has no finite L.

        Returns:
            [..., 2]: the lower limit and the upper, which is infinite for a small sample.
        """
        checks.require_level(alpha)
        checks.require_scalar("n", n, lambda n: n >= 1, "Pass the number of observations.")
        remedy = "Choose a positive finite number. An exponential density needs 1."
        checks.require_scalar("steepness", steepness, lambda s: (s > 0) & (s < math.inf), remedy)
        size = float(n) if is_concrete(n) else n  # type: ignore[arg-type]
        limits = start_limits(self.edges, self.masses, size, checks.log_of(alpha), steepness)
        if is_readable(limits) and (np.diff(limits) < 0).any():
            warn(
                "The lower limit on the starting height lies above the upper one. So the density"
                f" falls more steeply than steepness={float(steepness):g} allows, as it does at a"  # type: ignore[arg-type]
                " pole or a heap. Only the lower limit holds."
            )
        return limits


def _merged(edges: Array, masses: Array, size: int) -> tuple[Array, Array]:
    """The steps in so many bins. If there are too many for that, neighbours are merged."""
    is_wide = jnp.diff(edges) > 0
    count = is_wide.sum(dtype=jnp.int32)
    group = jnp.maximum(jnp.cumsum(is_wide, dtype=jnp.int32) - 1, 0) // ((count - 1) // size + 1)
    starts = packed(edges[:-1], jnp.diff(group, prepend=-1) > 0, edges[-1], spare=size)[:size]
    return jnp.append(starts, edges[-1]), group_sums(masses, group, size)


def _one(edges: Array, masses: Array, is_rounded: Array, bandwidth: Any, size: int) -> Smoothed:
    # A fit does not record its sample's size, but its pieces show that well enough. Rounding
    # limits their number, and the lightest of them, which holds a point or two, then shows it.
    masses, is_rounded = masses / masses.sum(), is_rounded[0] > 0
    n = ((masses > 0).sum().astype(edges.dtype) / _PIECES) ** 3
    n = jnp.maximum(n, jnp.where(is_rounded, 1 / masses.min(where=masses > 0, initial=1), 0))
    step = jnp.where(is_rounded, jnp.diff(edges).min(where=masses > 0, initial=jnp.inf), 0)
    edges, masses = _merged(edges, masses, size)
    distances, first = edges - edges[0], jnp.minimum(_FIRST / n, 0.5)

    def quantile(mass: Any) -> Array:
        parts = (mass - jnp.cumsum(masses) + masses) / jnp.where(masses > 0, masses, 1)
        return (parts.clip(0, 1) * jnp.diff(distances)).sum()

    if bandwidth is None:
        median = jnp.minimum(quantile(0.5), _STEEPEST / 2 * quantile(first) / first)
        bandwidth = jnp.clip(_MEDIANS * median * n**-0.2, _FEWEST_STEPS * step, distances[-1])
        bandwidth = at_least_tiny(bandwidth)
    bandwidth = jnp.asarray(bandwidth).astype(edges.dtype)
    bandwidth = jnp.where((bandwidth > 0) & (bandwidth <= distances[-1]), bandwidth, jnp.nan)
    # The mass within one bandwidth, and the slope there by least squares, in those units.
    ends = distances[:-1] / bandwidth, distances[1:] / bandwidth
    near = (masses * _mean_over(ends, lambda t: (t < 1).astype(t.dtype), 0)).sum()
    fall = (masses * _mean_over(ends, lambda t: jnp.where(t < 1, 6 - 12 * t, 0), 0)).sum()
    noise = jnp.where(is_rounded, _ROUNDED_NOISE, _NOISE) * jnp.sqrt(12 * near / n)
    ramp = jnp.maximum(fall - noise, 0) / 14
    # Rounding can hide a steeper start. This allows for the fall across two steps.
    hidden = 2 * step / bandwidth * jnp.maximum(fall, 0) / near
    return Smoothed(edges, masses / (1 + ramp), ramp / (1 + ramp), bandwidth, hidden)


@compiled(static=(2,), batch=lambda steps, *_: batch_of(steps))
def _smoothed(steps: Any, bandwidth: Any, size: int) -> Smoothed:
    edges = steps.breakpoints.astype(steps.log_heights.dtype)
    rows = edges, steps.masses, getattr(steps, "is_rounded", 0 * edges)
    return over_streams(partial(_one, bandwidth=bandwidth, size=size), *rows)


def smoothed(steps: Any, bandwidth: ArrayLike | None) -> Smoothed:
    """`StepDensity.smoothed`."""
    bins = steps.log_heights.shape[-1]
    # Under `jit` a fit has a bin for each point, and nearly all are padding.
    size = min(bins, max(64, math.ceil(10 * bins ** (1 / 3))))
    width = math.inf
    if is_concrete(steps):
        # Few sizes are used, since each compiles anew.
        steps = steps._padded(size := max(32, 1 << (bins - 1).bit_length()))
        width = np.ptp(steps.breakpoints, axis=-1).min(initial=width)
    if bandwidth is not None:
        remedy = f"Choose one above 0 and at most the support's width, {width:g}, or None."
        checks.require_scalar("bandwidth", bandwidth, lambda h: (h > 0) & (h <= width), remedy)
    return _smoothed(steps, bandwidth, size)
