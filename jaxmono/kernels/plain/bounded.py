"""The bounded maximum-likelihood fit, read off the hull of the empirical distribution.

The fit is `clip(slope / level, lower, upper)`. It equals `upper` up to one hull vertex, the
*cap*, and `lower` beyond another, the *foot*. Those two vertices determine the level.

Positions are magnified (see `magnification`), and slopes are counts per magnified unit.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core.numerics import magnification, minus_product
from jaxmono.runtime.sharding import while_loop


class Bounds(NamedTuple):
    """Bounds on a density's height, as scalars of the working dtype."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, lower: ArrayLike, upper: ArrayLike, dtype: jnp.dtype) -> "Bounds":
        return cls(jnp.asarray(lower).astype(dtype), jnp.asarray(upper).astype(dtype))

    @property
    def sound(self) -> Array:
        return (self.lower >= 0) & (self.lower <= 1) & (self.upper >= 1)

    @property
    def force_uniform(self) -> Array:
        return (self.lower >= 1) | (self.upper <= 1)

    def spare_mass(self, position: Array) -> Array:
        """Magnified mass left by a density that is `upper` to a position and `lower` after."""
        whole = (1 - self.lower) * magnification(position.dtype)
        span = self.upper - self.lower
        # Past this test the product could overflow, and only the sign matters.
        hopeless = span * position > 2 * whole
        spare = jnp.where(hopeless, -whole, minus_product(whole, span, position))
        return jnp.where(position == 0, whole, spare)

    def saturated_tail(self, largest: Array) -> Array:
        """The tail's height when every observation gets `upper`."""
        beyond = magnification(largest.dtype) - largest
        return self.lower + self.spare_mass(largest) / beyond


class Edge(NamedTuple):
    start: Array
    end: Array
    base: Array  # observations at or below `start`
    rise: Array  # observations in (start, end]

    @property
    def slope(self) -> Array:
        return self.rise / (self.end - self.start)


class Vertex(NamedTuple):
    """A hull vertex, and the slopes of its two edges."""

    position: Array
    total: Array  # observations at or below it
    floor: Array
    ceiling: Array

    def touched_at(self, slope: Array) -> Array:
        return (self.floor <= slope) & (slope <= self.ceiling)


# True of the hull's edges up to some vertex, and false from there on.
Turn = Callable[[Edge], Array]


class Hull(Protocol):
    def vertex_where(self, turn: Turn) -> Vertex:
        """The vertex at which `turn` becomes false."""


class Scaling(NamedTuple):
    """What turns the hull's slopes into heights."""

    level: Array
    last_slope: Array  # of the edge that ends at the largest observation, where `lower` is 0


class Fit(NamedTuple):
    """The two vertices where the bounds bite, and the level that they imply."""

    cap: Vertex
    foot: Vertex
    level: Array

    @classmethod
    def unknown(cls, dtype: jnp.dtype) -> "Fit":
        zero = jnp.zeros((), dtype)
        origin = Vertex(zero, zero, zero + jnp.inf, zero + jnp.inf)
        return cls(origin, origin, zero + jnp.inf)

    @classmethod
    def between(cls, cap: Vertex, foot: Vertex, bounds: Bounds) -> "Fit":
        mass = bounds.spare_mass(cap.position) + bounds.lower * (foot.position - cap.position)
        return cls(cap, foot, (foot.total - cap.total) / mass)

    @property
    def scaling(self) -> Scaling:
        return Scaling(self.level, self.foot.ceiling)


def _foot_for(hull: Hull, cap: Vertex, bounds: Bounds) -> Vertex:
    spare = bounds.spare_mass(cap.position)

    def above_lower(edge: Edge) -> Array:
        # The mass that the fit would put above `lower` if this edge had just that height.
        excess = (edge.base - cap.total) / edge.slope - (edge.start - cap.position)
        return (edge.rise > 0) & ((edge.start < cap.position) | (bounds.lower * excess < spare))

    return hull.vertex_where(above_lower)


class _Search(NamedTuple):
    fit: Fit
    rounds: Array
    going: Array


def solve(hull: Hull, bounds: Bounds, wanted: Array) -> Fit:
    """Find the fit, if it is `wanted`.

    Fixing the cap overstates the mass at every level, and leaves a problem that one search
    for the foot solves exactly. So the first round gives a level that is too high or right,
    the second may move the cap either way, and after that it only moves right: Newton's
    method on a piecewise-linear function.
    """

    def improve(search: _Search) -> _Search:
        old = search.fit

        def capped(edge: Edge) -> Array:
            # A cap must leave some mass for the rest, whatever the rounding.
            return (edge.slope > bounds.upper * old.level) & (bounds.spare_mass(edge.end) > 0)

        cap = hull.vertex_where(capped)
        fit = Fit.between(cap, _foot_for(hull, cap, bounds), bounds)
        moved = (search.rounds < 2) | (cap.position > old.cap.position)
        return _Search(fit, search.rounds + 1, moved & ~cap.touched_at(bounds.upper * fit.level))

    start = _Search(Fit.unknown(bounds.lower.dtype), jnp.int32(0), wanted)
    return while_loop(lambda search: search.going, improve, start).fit


def needs_level(largest: Array, bounds: Bounds) -> Array:
    """False where there are no data, the bounds force a uniform, or all data get `upper`."""
    return (largest > 0) & ~bounds.force_uniform & (bounds.spare_mass(largest) < 0)


def height(
    x: Array,
    slope: Array,
    largest: Array,
    scaling: Scaling,
    bounds: Bounds,
    extend_tail: Array | bool,
) -> Array:
    """The fit's height at `x`, where the hull has the given slope.

    With `extend_tail`, a tail of 0 takes the last height and the whole is renormalised.
    """
    free = needs_level(largest, bounds)

    def clipped(value: Array) -> Array:
        return jnp.where(free, jnp.clip(value / scaling.level, *bounds), bounds.upper)

    beyond = jnp.where(free, bounds.lower, bounds.saturated_tail(largest))
    # A tail that is 0 but for rounding, as with 1.5 up to 2/3, counts as 0.
    no_tail = (bounds.lower == 0) & (bounds.upper * largest >= magnification(x.dtype))
    extended = extend_tail & no_tail
    beyond = jnp.where(extended, clipped(scaling.last_slope), beyond)
    total = jnp.where(extended, 1 + beyond * (1 - largest / magnification(x.dtype)), 1)
    value = jnp.where(x > largest, beyond, clipped(slope)) / total
    return jnp.where((largest == 0) | bounds.force_uniform, 1, value)
