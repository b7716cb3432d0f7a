"""Step densities in the units of the data."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmono.core.checks import float_dtype, in_unit_interval
from jaxmono.core.numerics import Values, as_float
from jaxmono.core.pytree import Module
from jaxmono.densities import drawing
from jaxmono.densities.base import Shape, as_shape, batch_with_points, open_uniform
from jaxmono.densities.histogram import Histogram, unchecked
from jaxmono.densities.rescaled import Rescaled
from jaxmono.kernels.runtime.sharding import compiled


class StepDensity(Module):
    """What `grenander` gives on a support other than [0, 1]. It is used as a `Histogram` is.

    It has `breakpoints` [..., k + 1] and `log_heights` [..., k]. The breakpoints are the very
    numbers that were observed. Were they moved to [0, 1] and back, rounding could put an
    observation on the wrong side of its own step.
    """

    breakpoints: Array  # [..., k + 1]: beyond the first and the last, the density is 0
    log_heights: Array  # [..., k]

    @property
    def _bins(self) -> Histogram:
        """A histogram's formulas hold for any breakpoints, though its public methods do not."""
        return unchecked(self.breakpoints, self.log_heights)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._bins.batch_shape

    @property
    def heights(self) -> Array:
        """[..., k]: the height of each bin."""
        return self._bins.heights

    @property
    def masses(self) -> Array:
        """[..., k]: the mass of each bin."""
        return self._bins.masses

    def __getitem__(self, index: Any) -> Self:
        return self._with(**vars(self._bins[index]))

    def log_prob(self, x: Values) -> Array:
        """The log-density at x, which broadcasts against the batch."""
        return _log_prob(self, as_float(x))

    def cdf(self, x: Values) -> Array:
        """The mass at or below x."""
        return _cdf(self, as_float(x))

    def quantile(self, u: Values) -> Array:
        """The inverse of `cdf`: NaN outside [0, 1]."""
        return _quantile(self, as_float(u))

    def sample(self, key: Array, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
        """Draws of shape `shape + batch_shape`."""
        shape = as_shape(shape) + self.batch_shape
        return self.quantile(open_uniform(key, shape, float_dtype(dtype)))

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the density, as `Density.plot` does, and return the axes."""
        return drawing.draw(self, self.breakpoints, ax, style)

    def _as_rescaled(self) -> Rescaled:
        """The same density but for rounding, on one interval that holds the whole batch."""
        low, high = self.breakpoints.min(), self.breakpoints.max()
        outer = [(0, 0)] * len(self.batch_shape)
        edges = jnp.pad((self.breakpoints - low) / (high - low), [*outer, (1, 1)])
        logs = jnp.pad(self.log_heights, [*outer, (1, 1)], constant_values=-jnp.inf)
        return Rescaled(
            unchecked(edges.at[..., -1].set(1).clip(max=1), logs + jnp.log(high - low)), low, high
        )


def _spread(density: StepDensity, x: Array) -> tuple[Array, Array, Array]:
    """An argument and the density's two ends, all broadcast together."""
    first, last = density.breakpoints[..., 0], density.breakpoints[..., -1]
    shape = jnp.broadcast_shapes(x.shape, density.batch_shape)
    x, first, last = (jnp.broadcast_to(a, shape).astype(x.dtype) for a in (x, first, last))
    return x, first, last


@compiled(batch=batch_with_points)
def _log_prob(density: StepDensity, x: Array) -> Array:
    x, first, last = _spread(density, x)
    log_f = jnp.where((x < first) | (x > last), -jnp.inf, density._bins._log_prob(x))
    return jnp.where(jnp.isnan(x), jnp.nan, log_f)


@compiled(batch=batch_with_points)
def _cdf(density: StepDensity, x: Array) -> Array:
    x, first, last = _spread(density, x)
    inside = (x >= first) & (x <= last)
    mass = density._bins._cdf(jnp.where(inside, x, first))
    return jnp.where(inside, mass, jnp.where(jnp.isnan(x), jnp.nan, (x > last).astype(x.dtype)))


@compiled(batch=batch_with_points)
def _quantile(density: StepDensity, u: Array) -> Array:
    u = _spread(density, u)[0]
    inside = in_unit_interval(u)
    return jnp.where(inside, density._bins._quantile(jnp.where(inside, u, 0.5)), jnp.nan)
