"""Fits to values that were rounded down, in which a value belongs to the step that it begins."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmono.core.checks import constant
from jaxmono.core.numerics import Values, trailing
from jaxmono.densities.histogram import Histogram
from jaxmono.densities.steps import StepDensity


def _within_its_step(fit: Any, x: Array) -> Array:
    """Move points to the right by as much as rounding may have moved them or a breakpoint."""
    low, high, is_rounded = (
        trailing(column.astype(x.dtype), x.ndim)
        for column in (fit.breakpoints[..., 0], fit.breakpoints[..., -1], fit.is_rounded[..., 0])
    )
    eps = max(float(jnp.finfo(array.dtype).eps) for array in (x, fit.breakpoints))
    return jnp.minimum(x + 3 * eps * is_rounded * (abs(x) + abs(low)), high)


class RoundedSteps(StepDensity):
    """A `StepDensity` whose bins are [left, right)."""

    is_rounded: Array  # [..., 1]: 1, or 0 where a traced resolution turns out to be 0
    _ROWS = "breakpoints", "log_heights", "is_rounded"

    def _log_prob(self, x: Array) -> Array:
        return super()._log_prob(_within_its_step(self, x))


class RoundedHistogram(Histogram, RoundedSteps):
    """The same on [0, 1]."""

    def __init__(self, breakpoints: Values, log_heights: Values, is_rounded: Values) -> None:
        super().__init__(breakpoints, log_heights)
        self._set(is_rounded=constant(is_rounded))
