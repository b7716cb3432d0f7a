"""What every density offers, and the sampling, inversion and drawing that they share."""

import abc
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmono.core import plots
from jaxmono.core.checks import float_dtype, in_unit_interval
from jaxmono.core.containers import as_computed
from jaxmono.core.numerics import Values, as_float, at_least_tiny, integer_like
from jaxmono.core.pytree import Module
from jaxmono.kernels.plain.draws import random_bits
from jaxmono.runtime.sharding import Batches, compiled, repeat

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Shape = int | tuple[int, ...]
UNIT = (0.0, 1.0)
_DRAWN = 1001  # points of a picture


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
    return tuple(shape) if np.iterable(shape) else (operator.index(shape),)  # type: ignore[arg-type]


def invert(cdf: Callable[[Array], Array], u: Array, most: Array) -> Array:
    """The least x in [0, most] with cdf(x) >= u, with the derivative that this equation implies."""
    kind = integer_like(u.dtype)

    def bisected(excess: Callable[[Array], Array], _: Array) -> Array:
        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = low + (high - low) // 2
            enough = excess(lax.bitcast_convert_type(middle, u.dtype)) >= 0
            return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

        # Positive floats are in the order of their bits.
        ends = jnp.zeros(u.shape, kind), lax.bitcast_convert_type(lax.stop_gradient(most), kind)
        return lax.bitcast_convert_type(repeat(8 * kind.itemsize, halve, ends)[1], u.dtype)

    def divided(linear: Callable[[Array], Array], change: Array) -> Array:
        height = linear(jnp.ones_like(change))
        return change * jnp.where(height > 0, 1 / jnp.where(height > 0, height, 1), 0)

    # Scaled up, since a difference of two tiny masses would be flushed to 0.
    scale = jnp.where(u < 2.0**-40, 1 / jnp.finfo(u.dtype).eps, 1).astype(u.dtype)
    return lax.custom_root(lambda x: scale * cdf(x) - scale * u, u, bisected, divided)


class Density(Module, abc.ABC):
    """A density, or a batch of them. Arguments broadcast against `batch_shape`.

    To make your own, subclass it, annotate its fields, and write `log_prob` and `cdf` for an
    array of points in its `support`. It becomes a frozen dataclass and a pytree, handles points
    outside the support, and inherits `quantile` and `sample`. Those invert `cdf` by bisection, so
    write `quantile` too if there is a formula for it.

    Examples:
        >>> class Triangle(jm.densities.Density):
        ...     def log_prob(self, x):
        ...         return jnp.log(2 - 2 * x)
        ...     def cdf(self, x):
        ...         return x * (2 - x)
        >>> print(f"{Triangle().quantile(0.75):.3f}", Triangle().log_prob(1.5))
        0.500 -inf
    """

    support: ClassVar[Any] = UNIT
    """Its two ends, by default 0 and 1. The lower is finite, and the upper may be `math.inf`."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # A user's formula takes the place of the private method, behind the public one's checks.
        # A subclass of a finished density overrides as usual, and so can call `super()`.
        if cls._log_prob is Density._log_prob:
            for name in ("log_prob", "cdf"):
                if getattr(cls, name) is not getattr(Density, name):
                    setattr(cls, f"_{name}", getattr(cls, name))
                    setattr(cls, name, getattr(Density, name))
            if (formula := cls.quantile) is not Density.quantile:
                cls.quantile = lambda self, u: _quantile(formula, self, as_float(u))  # type: ignore[method-assign]
        super().__init_subclass__(**kwargs)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def log_prob(self, x: Values) -> Array:
        """The log-density at points x, in their shape. Outside the support it is minus infinity."""
        return _log_prob(self, as_float(x))

    def cdf(self, x: Values) -> Array:
        """The mass at or below x."""
        return _cdf(self, as_float(x))

    def quantile(self, u: Values) -> Array:
        """The inverse of `cdf`: NaN outside [0, 1]."""
        return _quantile(type(self)._quantile, self, as_float(u))

    def sample(self, key: Array, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
        """Make independent draws. On the support [0, 1], no draw is exactly 0 or 1.

        Args:
            key: the source of the draws.
            shape: how many to make of each density in the batch.
            dtype: their precision. The default is JAX's default float.

        Returns:
            An array of shape `shape + batch_shape`.
        """
        draws = self._sample(key, as_shape(shape), float_dtype(dtype))
        return inside_unit(draws) if self.support is UNIT else draws

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the density, or each one of a batch. This needs the `plot` extra.

        On a half-line the picture goes as far as 99% of the mass.

        Args:
            ax: the matplotlib axes to draw on. The default is those of a new figure.
            **style: options for the line, such as `label` or `color`.

        Returns:
            The axes.
        """
        low, high = np.min(self.support[0]), np.max(self.support[1])
        high = np.max(self.quantile(0.99)) if high == np.inf else high
        marks = np.hstack([low, high, *map(np.ravel, self._jumps())]).astype(float)
        marks = as_computed(np.unique(marks.clip(low, high)))
        x = np.linspace(marks[0], marks[-1], _DRAWN, dtype=marks.dtype)
        if not self.batch_shape:
            x = np.union1d(x, [marks, *(np.nextafter(marks, end) for end in (marks[0], marks[-1]))])
        places = x.reshape(-1, *[1] * len(self.batch_shape))
        heights = np.exp(np.asarray(self.log_prob(places))).reshape(len(x), -1)
        # A pole, or the spike that a Grenander fit has at its start, is let run off the top.
        margin = (marks[-1] - marks[0]) * plots.MARGIN
        inner = heights[(x >= marks[0] + margin) & (x <= marks[-1] - margin)]
        top = min(heights.max(), 3 * inner.max() or np.inf)
        with plots.up_to(ax := plots.axes(ax), x, top):
            ax.plot(x, np.minimum(heights, plots.FAR_ABOVE * top), **style)
        return plots.labelled(ax, "x", "density")

    # Subclasses get points in their support, or masses in [0, 1], broadcast against the batch.

    @abc.abstractmethod
    def _log_prob(self, x: Array) -> Array: ...

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError(
            f"{type(self).__name__} has no cdf, which drawing from it needs too. Write one, or"
            " pass its formula to jaxmono.densities.from_function."
        )

    def _quantile(self, u: Array) -> Array:
        low, high = _ends(self, u)
        return low + invert(lambda x: self.cdf(low + x), u, high - low)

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


def _ends(density: Density, like: Array) -> tuple[Array, Array]:
    """The support in the shape and precision of an array. It is NaN if it is empty."""
    low, high = (jnp.broadcast_to(jnp.asarray(e, like.dtype), like.shape) for e in density.support)
    return jnp.where(low < high, low, jnp.nan), jnp.where(low < high, high, jnp.nan)


def _spread(density: Density, x: Array) -> Array:
    return jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, density.batch_shape))


def _within(
    density: Density, formula: Callable[[Array], Array], x: Array, below: float, above: float
) -> Array:
    """Apply a formula to the points in the support, and give fixed values below it and above."""
    low, high = _ends(density, x := _spread(density, x))
    inside = (x >= low) & (x <= high) & (x < jnp.inf)
    middle = jnp.where(high - low < jnp.inf, 0.5 * low + 0.5 * high, jnp.maximum(low + 1, 0))
    safe = jnp.where(inside, x, lax.stop_gradient(middle))
    value = formula(jnp.where(low == 0, at_least_tiny(safe), safe))
    return jnp.where(inside, value, jnp.where(x < low, below, jnp.where(x >= high, above, jnp.nan)))


@compiled(batch=batch_with_points)
def _log_prob(density: Density, x: Array) -> Array:
    return _within(density, density._log_prob, x, -jnp.inf, -jnp.inf)


@compiled(batch=batch_with_points)
def _cdf(density: Density, x: Array) -> Array:
    mass = _within(density, density._cdf, x, 0, 1)
    return jnp.where(_spread(density, x) == _ends(density, mass)[0], 0, mass)


@compiled(static=(0,), batch=lambda _, density, u: batch_with_points(density, u))
def _quantile(formula: Callable[[Any, Array], Array], density: Density, u: Array) -> Array:
    inside = in_unit_interval(u := _spread(density, u))
    x = formula(density, jnp.where(inside, u, 0.5))
    return jnp.where(inside, jnp.clip(x, *_ends(density, x)), jnp.nan)
