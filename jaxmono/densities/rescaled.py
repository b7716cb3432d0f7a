"""Densities on any compact interval."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.core.checks import require, require_scalar
from jaxmono.core.containers import warn_if_blurred
from jaxmono.core.numerics import as_float, divided, is_concrete
from jaxmono.core.pytree import Module, static
from jaxmono.densities.base import Density
from jaxmono.densities.foreign import as_density, require_unit


class Interval(Module):
    """The affine map from [low, high] to [0, 1]. With `reflect`, `high` goes to 0."""

    low: ArrayLike
    high: ArrayLike
    reflect: bool = static()

    def __post_init__(self) -> None:
        remedy = (
            "Choose finite ends with low < high. If no upper end is known, give a generous one to"
            " calibrators.universal(), or fit offline by grenander(x, support=(0, math.inf))."
        )
        require_scalar("low", self.low, np.isfinite, remedy)
        require_scalar("high", self.high, np.isfinite, remedy)
        if is_concrete(self.low):
            require("high", self.high, lambda high: high > np.asarray(self.low), remedy)
        if is_concrete(self.low, self.high):
            warn_if_blurred("The interval", np.array([self.low, self.high], float))

    def ends(self, dtype: jnp.dtype) -> tuple[Array, Array]:
        low, high = (jnp.asarray(end).astype(dtype) for end in (self.low, self.high))
        return low, jnp.where(high > low, high, jnp.nan)

    def log_width(self, dtype: jnp.dtype) -> Array:
        low, high = self.ends(dtype)
        return jnp.log(high - low)

    def to_unit(self, x: Array) -> Array:
        """Points of the interval land in [0, 1] whatever the rounding, and no others do."""
        low, high = self.ends(x.dtype)
        distance = high - x if self.reflect else x - low
        outside = jnp.where(distance < 0, -1, 2).astype(x.dtype)
        ratio = divided(distance, high - low)
        exact = jnp.where(distance >= high - low, 1, jnp.minimum(ratio, 1))
        return jnp.where((x < low) | (x > high), outside, ratio + lax.stop_gradient(exact - ratio))

    def from_unit(self, u: Array) -> Array:
        low, high = self.ends(u.dtype)
        x = high - u * (high - low) if self.reflect else low + u * (high - low)
        return jnp.clip(x, low, high)


class OnInterval:
    """The settings of a density or an estimator that has been moved to an interval."""

    interval: Interval

    @property
    def low(self) -> ArrayLike:
        return self.interval.low

    @property
    def high(self) -> ArrayLike:
        return self.interval.high

    @property
    def reflect(self) -> bool:
        return self.interval.reflect


class Rescaled(Density, OnInterval):
    """A density moved from [0, 1] to [low, high]; with `reflect`, mirrored so that it rises.

    Args:
        density: a density on [0, 1], or a batch.
        low: the interval's left end.
        high: its right end.
        reflect: whether 0 goes to `high` and 1 to `low`.

    Examples:
        >>> rising = jm.densities.Rescaled(jm.densities.Linear(1.5), 10, 20, reflect=True)
        >>> print(f"{jnp.exp(rising.log_prob(20.0)):.2f}")
        0.15
    """

    density: Any
    interval: Interval

    def __init__(self, density: Any, low: ArrayLike, high: ArrayLike, reflect: bool = False):
        require_unit("density", density)
        self._set(density=density, interval=Interval(low, high, bool(reflect)))

    @property
    def _unit(self) -> Density:
        return as_density(self.density)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._unit.batch_shape

    @property
    def support(self) -> tuple[Any, Any]:
        return self.interval.low, self.interval.high

    def _log_prob(self, x: Array) -> Array:
        return self._unit.log_prob(self.interval.to_unit(x)) - self.interval.log_width(x.dtype)

    def _cdf(self, x: Array) -> Array:
        mass = self._unit.cdf(self.interval.to_unit(x))
        return 1 - mass if self.interval.reflect else mass

    def _quantile(self, u: Array) -> Array:
        return self.interval.from_unit(self._unit.quantile(1 - u if self.interval.reflect else u))

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
        return self.interval.from_unit(self._unit.sample(key, shape, dtype))

    def _jumps(self) -> list[Array]:
        return [self.interval.from_unit(as_float(jump)) for jump in self._unit._jumps()]
