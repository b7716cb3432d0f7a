"""What every density offers, and the sampling and inversion that they share."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmono.core.checks import float_dtype, in_unit_interval
from jaxmono.core.numerics import Values, as_float, at_least_tiny, integer_like
from jaxmono.core.pytree import Module
from jaxmono.densities import drawing
from jaxmono.kernels.runtime.sharding import Batches, compiled, repeat
from jaxmono.kernels.schedules.draws import random_bits

Shape = int | tuple[int, ...]


def inside_unit(x: Array) -> Array:
    """Move 0 and 1 to the nearest normal numbers between them."""
    return jnp.minimum(at_least_tiny(x), 1 - jnp.finfo(x.dtype).epsneg)


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform draws that are never 0 or 1. Both precisions share their first 32 bits."""
    head = random_bits(key, shape).astype(dtype)
    rest: ArrayLike = 0.5
    if head.dtype == jnp.float64:
        bits = random_bits(jax.random.fold_in(key, 1), shape)
        rest = (bits.astype(dtype) + 0.5) * 2.0**-32
    return inside_unit((head + rest) * 2.0**-32)


def as_shape(shape: Shape) -> tuple[int, ...]:
    return (shape,) if isinstance(shape, int) else tuple(shape)


def invert(cdf: Callable[[Array], Array], u: Array) -> Array:
    """The least x in [0, 1] with cdf(x) >= u, with the derivative that this equation implies."""

    def divided(linear: Callable[[Array], Array], change: Array) -> Array:
        height = linear(jnp.ones_like(change))
        return change * jnp.where(height > 0, 1 / jnp.where(height > 0, height, 1), 0)

    # Scaled up, since a difference of two tiny masses would be flushed to 0.
    scale = jnp.where(u < 2.0**-40, 1 / jnp.finfo(u.dtype).eps, 1).astype(u.dtype)
    return lax.custom_root(lambda x: scale * cdf(x) - scale * u, u, _bisected, divided)


def _bisected(excess: Callable[[Array], Array], u: Array) -> Array:
    """The least x in [0, 1] whose excess is not negative, by bisection on the bits of x."""
    kind = integer_like(u.dtype)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = low + (high - low) // 2
        enough = excess(lax.bitcast_convert_type(middle, u.dtype)) >= 0
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    ends = jnp.zeros(u.shape, kind), lax.bitcast_convert_type(jnp.ones_like(u), kind)
    return lax.bitcast_convert_type(repeat(8 * kind.itemsize, halve, ends)[1], u.dtype)


class Density(Module, abc.ABC):
    """A density on [0, 1], or a batch of them. Arguments broadcast against `batch_shape`.

    To make your own, subclass it, annotate its fields, and write `log_prob` and `cdf` for an
    array of points in (0, 1]. It becomes a frozen dataclass and a pytree, handles points outside
    that range, and inherits `quantile` and `sample`. Those invert `cdf` by bisection, so write
    `quantile` too if there is a formula for it.

    Examples:
        >>> class Triangle(jm.densities.Density):
        ...     def log_prob(self, x):
        ...         return jnp.log(2 - 2 * x)
        ...     def cdf(self, x):
        ...         return x * (2 - x)
        >>> print(f"{Triangle().quantile(0.75):.3f}", Triangle().log_prob(1.5))
        0.500 -inf
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # A user's formula takes the place of the private method, behind the public one's checks.
        # A subclass of a finished density overrides as usual, and so can call `super()`.
        if cls._log_prob is Density._log_prob:
            for name in {"log_prob", "cdf", "quantile"} & set(vars(cls)):
                setattr(cls, f"_{name}", vars(cls)[name])
                delattr(cls, name)
        super().__init_subclass__(**kwargs)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def log_prob(self, x: Values) -> Array:
        """The log-density at points x, in their shape. It is minus infinity outside [0, 1]."""
        return _log_prob(self, as_float(x))

    def cdf(self, x: Values) -> Array:
        """The mass at or below x."""
        return _cdf(self, as_float(x))

    def quantile(self, u: Values) -> Array:
        """The inverse of `cdf`: NaN outside [0, 1]."""
        return _quantile(self, as_float(u))

    def sample(self, key: Array, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
        """Make independent draws. No draw is exactly 0 or 1.

        Args:
            key: the source of the draws.
            shape: how many to make of each density in the batch.
            dtype: their precision. The default is JAX's default float.

        Returns:
            An array of shape `shape + batch_shape`.
        """
        return inside_unit(self._sample(key, as_shape(shape), float_dtype(dtype)))

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the density, or each one of a batch. This needs the `plot` extra.

        Args:
            ax: the matplotlib axes to draw on. The default is those of a new figure.
            **style: options for the line, such as `label` or `color`.

        Returns:
            The axes.
        """
        return drawing.draw(self, self._marks(), ax, style)

    def _marks(self) -> np.ndarray:
        """Its two ends, and every point at which it jumps."""
        return np.concatenate([[0.0, 1.0], *map(np.ravel, self._jumps())])

    # Subclasses get arguments in [0, 1], already broadcast against the batch.

    @abc.abstractmethod
    def _log_prob(self, x: Array) -> Array: ...

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError(
            f"{type(self).__name__} has no cdf, which drawing from it needs too. Write one, or"
            " pass its formula to jaxmono.densities.from_function."
        )

    def _quantile(self, u: Array) -> Array:
        return invert(self._cdf, u)

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
        return self.quantile(open_uniform(key, shape + self.batch_shape, dtype))

    def _jumps(self) -> list[Array]:
        """Arrays that hold every point at which the density is discontinuous."""
        return []


def batch_of(density: Any) -> Batches:
    rank = len(getattr(density, "batch_shape", ()))
    return [(leaf, rank) for leaf in jax.tree.leaves(density) if rank]


def batch_with_points(density: Any, x: Array) -> Batches:
    """Tell `compiled` that a density's batch and every axis of its argument are batches."""
    return [(x, x.ndim), *batch_of(density)]


def _spread(density: Density, x: Array) -> tuple[Array, Array]:
    """An argument broadcast against the batch and moved into [0, 1], and where it was there."""
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, density.batch_shape))
    inside = in_unit_interval(x)
    return jnp.where(inside, x, 0.5), inside


@compiled(batch=batch_with_points)
def _log_prob(density: Density, x: Array) -> Array:
    safe, inside = _spread(density, x)
    outside = jnp.where(jnp.isnan(x), x, -jnp.inf)
    return jnp.where(inside, density._log_prob(at_least_tiny(safe)), outside)


@compiled(batch=batch_with_points)
def _cdf(density: Density, x: Array) -> Array:
    safe, inside = _spread(density, x)
    value = jnp.where(safe == 0, 0, density._cdf(at_least_tiny(safe)))
    return jnp.where(inside, value, jnp.clip(x, 0, 1))


@compiled(batch=batch_with_points)
def _quantile(density: Density, u: Array) -> Array:
    safe, inside = _spread(density, u)
    return jnp.where(inside, jnp.clip(density._quantile(safe), 0, 1), jnp.nan)
