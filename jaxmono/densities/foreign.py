"""Distributions that are not jaxmono's, such as NumPyro's, read as densities."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.numerics import is_concrete
from jaxmono.densities.base import UNIT, Density
from jaxmono.densities.steps import refuse_censored


def stated_support(source: Any) -> tuple[Any, Any] | None:
    """The two ends between which a distribution lies, if its `support` says."""
    support = getattr(source, "support", None)
    if hasattr(support, "feasible_like"):  # It is one of NumPyro's constraints.
        low = getattr(support, "lower_bound", -math.inf)
        support = low, getattr(support, "upper_bound", math.inf)
    if not isinstance(support, tuple | list):
        return None
    is_simple = all(isinstance(end, int | float) for end in support)
    return UNIT if is_simple and tuple(support) == UNIT else tuple(support)


class _Foreign(Density):
    source: Any

    @property
    def support(self) -> tuple[Any, Any]:
        return stated_support(self.source) or UNIT

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(getattr(self.source, "batch_shape", ()))

    def _log_prob(self, x: Array) -> Array:
        return self.source.log_prob(x)

    def _cdf(self, x: Array) -> Array:
        return self.source.cdf(x)

    def _quantile(self, u: Array) -> Array:
        return getattr(self.source, "quantile", super()._quantile)(u)

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
        return self.source.sample(key, shape).astype(dtype)


def as_density(source: Any) -> Density:
    """Any distribution as a `Density`. One that states no support is taken to lie in [0, 1]."""
    refuse_censored(source)
    return source if isinstance(source, Density) else _Foreign(source)


def require_unit(name: str, source: Any) -> None:
    """Refuse a distribution whose support goes beyond [0, 1]."""
    if is_concrete(support := as_density(source).support):
        low, high = np.min(support[0]), np.max(support[1])
        if low < 0 or high > 1:
            raise ValueError(f"{name} has the support [{low:g}, {high:g}]. Pass one on [0, 1].")
