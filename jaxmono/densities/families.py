"""Named densities on [0, 1]. A parameter that is an array gives a batch."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from jaxmono.core.checks import constant, require_setting
from jaxmono.core.numerics import log_or_minus_infinity, trailing
from jaxmono.densities.base import Density
from jaxmono.densities.histogram import Histogram


def _parameter(value: ArrayLike) -> ArrayLike:
    """Store a family's parameter. A Python number is kept in full precision until it meets data."""
    return float(value) if isinstance(value, int | float) else constant(value)


def _like(parameter: ArrayLike, x: Array) -> Array:
    return trailing(jnp.asarray(parameter).astype(x.dtype), x.ndim)


class Uniform(Density):
    """The flat density on [0, 1], which null p-values have.

    Examples:
        >>> print(jm.densities.Uniform().cdf(0.25))
        0.25
    """

    def _log_prob(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _cdf(self, x: Array) -> Array:
        return x

    def _quantile(self, u: Array) -> Array:
        return u


class Linear(Density):
    """The straight line from `height` at 0 to `2 - height` at 1.

    Args:
        height: from 1 to 2, and by default 1.25. An array gives a batch of densities.

    Examples:
        >>> print(f"{jnp.exp(jm.densities.Linear(1.25).log_prob(1.0)):.2f}")
        0.75
    """

    height: ArrayLike = 1.25

    def __post_init__(self) -> None:
        remedy = "Choose a height at 0 within [1, 2], so that the line is a decreasing density."
        require_setting("height", self.height, lambda h: (h >= 1) & (h <= 2), remedy)
        self._set(height=_parameter(self.height))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.height)

    def _height(self, x: Array) -> Array:
        height = _like(self.height, x)
        return jnp.where((height >= 1) & (height <= 2), height, jnp.nan)

    def _log_prob(self, x: Array) -> Array:
        height = self._height(x)
        return log_or_minus_infinity((2 - height) + 2 * (height - 1) * (1 - x))

    def _cdf(self, x: Array) -> Array:
        return x * (1 + (self._height(x) - 1) * (1 - x))

    def _quantile(self, u: Array) -> Array:
        height = self._height(u)
        return 2 * u / (height + jnp.sqrt((2 - height) ** 2 + 4 * (height - 1) * (1 - u)))


class Quadratic(Density):
    """The density 3 (1 - x)², which falls smoothly to 0.

    Examples:
        >>> print(f"{jm.densities.Quadratic().cdf(0.5):.3f}")
        0.875
    """

    def _log_prob(self, x: Array) -> Array:
        return math.log(3) + 2 * jnp.log1p(-x)

    def _cdf(self, x: Array) -> Array:
        return -jnp.expm1(3 * jnp.log1p(-x))

    def _quantile(self, u: Array) -> Array:
        return -jnp.expm1(jnp.log1p(-u) / 3)


class Beta(Density):
    """Beta(a, 1), the density a x^(a - 1), which has a pole at 0.

    Args:
        a: in (0, 1]. A smaller one puts more mass near 0. An array gives a batch of densities.

    Examples:
        >>> print(f"{jm.densities.Beta(0.5).cdf(0.04):.3f}")
        0.200
    """

    a: ArrayLike

    def __post_init__(self) -> None:
        remedy = "Choose an exponent in (0, 1], so that the density decreases."
        require_setting("a", self.a, lambda a: (a > 0) & (a <= 1), remedy)
        self._set(a=_parameter(self.a))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.a)

    def _exponent(self, x: Array) -> Array:
        a = _like(self.a, x)
        return jnp.where((a > 0) & (a <= 1), a, jnp.nan)

    def _log_prob(self, x: Array) -> Array:
        a = self._exponent(x)
        return jnp.log(a) + (a - 1) * jnp.log(x)

    def _cdf(self, x: Array) -> Array:
        return x ** self._exponent(x)

    def _quantile(self, u: Array) -> Array:
        return u ** (1 / self._exponent(u))


class GaussianShift(Density):
    """The density of the one-sided p-value Φ(-Z) when Z ~ N(shift, 1).

    Args:
        shift: the effect's size: at least 0, and by default 1. An array gives a batch of densities.

    Examples:
        >>> print(f"{jm.densities.GaussianShift(2.5).cdf(0.05):.2f}")  # a z-test's power
        0.80
    """

    shift: ArrayLike = 1.0

    def __post_init__(self) -> None:
        remedy = "Choose a finite shift of at least 0, so that the density decreases."
        require_setting("shift", self.shift, lambda shift: (shift >= 0) & (shift < np.inf), remedy)
        self._set(shift=_parameter(self.shift))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.shift)

    def _shift(self, x: Array) -> Array:
        shift = _like(self.shift, x)
        return jnp.where(shift >= 0, shift, jnp.nan)

    def _log_prob(self, x: Array) -> Array:
        shift = self._shift(x)
        value = -shift * (ndtri(jnp.where(x == 1, 0.5, x)) + shift / 2)
        return jnp.where((x == 1) & (shift > 0), -jnp.inf, value)

    def _cdf(self, x: Array) -> Array:
        return jnp.where(x == 1, 1, ndtr(ndtri(jnp.where(x == 1, 0.5, x)) + self._shift(x)))

    def _quantile(self, u: Array) -> Array:
        return ndtr(ndtri(u) - self._shift(u))


def four_steps() -> Histogram:
    """The paper's histogram: heights 5/4, 13/12, 11/12 and 3/4 on four equal bins.

    Returns:
        A `Histogram`.

    Examples:
        >>> print(f"{jm.densities.four_steps().cdf(0.25):.4f}")
        0.3125
    """
    return Histogram(np.arange(5) / 4, np.log(np.array([15, 13, 11, 9]) / 12))
