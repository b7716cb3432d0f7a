"""Named densities on [0, 1]. A parameter that is an array gives a batch."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from jaxmono.core.checks import constant, require_setting
from jaxmono.core.numerics import log_or_minus_infinity, trailing
from jaxmono.densities.base import Density
from jaxmono.densities.histogram import Histogram


class _Family(Density):
    """A density with one parameter, its first field."""

    _allows: ClassVar[Any]  # a function that tells which values are allowed
    _remedy: ClassVar[str]

    def __post_init__(self) -> None:
        name, value = self._field()
        require_setting(name, value, type(self)._allows, self._remedy)
        # A Python number is kept in full precision until it meets data.
        self._set(**{name: float(value) if isinstance(value, int | float) else constant(value)})

    def _field(self) -> tuple[str, Any]:
        name = dataclasses.fields(self)[0].name
        return name, getattr(self, name)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self._field()[1])

    def _parameter(self, x: Array) -> Array:
        """The parameter, ready to meet x. A traced one that is not allowed is NaN."""
        value = trailing(jnp.asarray(self._field()[1]).astype(x.dtype), x.ndim)
        return jnp.where(type(self)._allows(value), value, jnp.nan)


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


class Linear(_Family):
    """The straight line from `height` at 0 to `2 - height` at 1.

    Args:
        height: from 1 to 2, and by default 1.25. An array gives a batch of densities.

    Examples:
        >>> print(f"{jnp.exp(jm.densities.Linear(1.25).log_prob(1.0)):.2f}")
        0.75
    """

    height: ArrayLike = 1.25
    _allows = staticmethod(lambda h: (h >= 1) & (h <= 2))
    _remedy = "Choose a height at 0 within [1, 2], so that the line is a decreasing density."

    def _log_prob(self, x: Array) -> Array:
        height = self._parameter(x)
        return log_or_minus_infinity((2 - height) + 2 * (height - 1) * (1 - x))

    def _cdf(self, x: Array) -> Array:
        return x * (1 + (self._parameter(x) - 1) * (1 - x))

    def _quantile(self, u: Array) -> Array:
        height = self._parameter(u)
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


class Beta(_Family):
    """Beta(a, 1), the density a x^(a - 1), which has a pole at 0.

    Args:
        a: in (0, 1]. A smaller one puts more mass near 0. An array gives a batch of densities.

    Examples:
        >>> print(f"{jm.densities.Beta(0.5).cdf(0.04):.3f}")
        0.200
    """

    a: ArrayLike
    _allows = staticmethod(lambda a: (a > 0) & (a <= 1))
    _remedy = "Choose an exponent in (0, 1], so that the density decreases."

    def _log_prob(self, x: Array) -> Array:
        a = self._parameter(x)
        return jnp.log(a) + (a - 1) * jnp.log(x)

    def _cdf(self, x: Array) -> Array:
        return x ** self._parameter(x)

    def _quantile(self, u: Array) -> Array:
        return u ** (1 / self._parameter(u))


class GaussianShift(_Family):
    """The density of the one-sided p-value Φ(-Z) when Z ~ N(shift, 1).

    Args:
        shift: the effect's size: at least 0, and by default 1. An array gives a batch of densities.

    Examples:
        >>> print(f"{jm.densities.GaussianShift(2.5).cdf(0.05):.2f}")  # a z-test's power
        0.80
    """

    shift: ArrayLike = 1.0
    _allows = staticmethod(lambda shift: (shift >= 0) & (shift < np.inf))
    _remedy = "Choose a finite shift of at least 0, so that the density decreases."

    def _log_prob(self, x: Array) -> Array:
        shift = self._parameter(x)
        value = -shift * (ndtri(jnp.where(x == 1, 0.5, x)) + shift / 2)
        return jnp.where((x == 1) & (shift > 0), -jnp.inf, value)

    def _cdf(self, x: Array) -> Array:
        return jnp.where(x == 1, 1, ndtr(ndtri(jnp.where(x == 1, 0.5, x)) + self._parameter(x)))

    def _quantile(self, u: Array) -> Array:
        return ndtr(ndtri(u) - self._parameter(u))


def four_steps() -> Histogram:
    """The paper's histogram: heights 5/4, 13/12, 11/12 and 3/4 on four equal bins.

    Returns:
        A `Histogram`.

    Examples:
        >>> print(f"{jm.densities.four_steps().cdf(0.25):.4f}")
        0.3125
    """
    return Histogram(np.arange(5) / 4, np.log(np.array([15, 13, 11, 9]) / 12))
