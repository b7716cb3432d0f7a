"""The Grenander fit to samples that have been checked, on any support."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.core import lengths
from jaxmono.core.numerics import at_least_tiny, scaled, settled
from jaxmono.densities.histogram import Histogram, RoundedHistogram, unchecked
from jaxmono.densities.rescaled import Interval
from jaxmono.densities.steps import RoundedSteps, StepDensity
from jaxmono.densities.support import Support
from jaxmono.kernels.dispatch import Operation
from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.plain.grenander import Pieces, fit_sorted
from jaxmono.kernels.plain.moving_fit import moving_fit
from jaxmono.kernels.plain.running import running_sum
from jaxmono.kernels.plain.sorting import in_order, in_order_with
from jaxmono.runtime.sharding import compiled, over_streams, streams

_MOST_SORTED = 12_000  # points without weights, which are quicker to sort than to count in cells
# By this much a bound such as 1 / 49, times a width of 49, may miss 1.
ROUNDING = 1e-6


def as_histogram(fit: Pieces, shift: Array | float = 0.0) -> Histogram:
    return unchecked(jnp.pad(fit.ends, (1, 0)), jnp.log(lax.stop_gradient(fit.heights)) + shift)


def relative(weights: Array) -> Array:
    """Weights [n] over the greatest, so that their sum cannot overflow."""
    # XLA may multiply by the reciprocal, which it would flush to 0 if that were subnormal.
    greatest = jnp.minimum(weights.max(), 1 / jnp.finfo(weights.dtype).tiny)
    return settled(weights / lax.stop_gradient(greatest))


class _Placing(NamedTuple):
    """Where a sample's points lie for its fit, and how that fit is moved back to its own units."""

    low: Array
    high: Array
    step: Array  # which moves each point to the end of its own step
    least: Array  # to which points at the low end are raised, so that the first piece has a width
    log_scale: Array  # which is added to the log-heights

    def placed(self, x: Array) -> Array:
        """Even numbers that lie outside the support."""
        x = jnp.where(x + self.step > self.high, self.high, x + self.step)
        return jnp.where(x >= self.least, x, self.least)


def _pieces(
    x: Array,
    shares: Array,
    bounds: Bounds,
    placing: _Placing,
    _: Array,
    extend_tail: bool,
    is_unit: bool,
    is_positive: bool,
    bins: int,
) -> tuple[Array, Array]:
    """Fit on [0, 1], and take the pieces' ends from the sample itself."""
    if shares.dtype == bool:
        ordered = in_order(placing.placed(x), is_positive)
    else:
        ordered, shares = in_order_with(placing.placed(x), shares, is_positive)
    low, high = placing.low, placing.high
    unit = ordered if is_unit else at_least_tiny(Interval(low, high, False).to_unit(ordered))
    pieces, moves = moving_fit(unit, shares, bounds, extend_tail)
    fit = as_histogram(pieces, moves + placing.log_scale)
    edges = fit.breakpoints
    if not is_unit:
        last = running_sum(lax.stop_gradient(pieces.counts)).astype(jnp.int32) - 1
        edges = jnp.concatenate([low[None], jnp.where(pieces.counts > 0, ordered[last], high)])
    return edges[: bins + 1], fit.log_heights[:bins]


def _results(x: Array, *_: object, bins: int, **__: object) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct((size,), x.dtype) for size in (bins + 1, bins))


# The breakpoints and the log-heights of the first bins of the fit to some points [n]. The shares
# are as `moving_fit` takes them, and the bounds are for [0, 1]. The kernel sees no settings, so the
# last operand repeats `extend_tail`. At worst it sorts each point, and keeps each as a corner.
_fit, _weighted_fit = (
    Operation(kernel, _pieces, _results, scratch=lambda x, *_: x.size * (56 + 4 * x.dtype.itemsize))
    for kernel in ("sample_fit", "weighted_fit")
)


def just_above(low: Array, width: Array | float) -> Array:
    """The least point that is still above the low end once a width has been shrunk to 1."""
    fixed, gap = lax.stop_gradient(low), jnp.finfo(low.dtype).tiny * jnp.maximum(width, 1)
    least = lax.stop_gradient(jnp.maximum(jnp.nextafter(fixed, jnp.inf), fixed + gap))
    return least + (low - fixed)


def _shrunk(bounds: Bounds, width: Array, half_line: Array) -> Bounds:
    """The bounds on a density whose support has been shrunk from some width to 1."""
    lower = jnp.where(half_line & (bounds.lower != 0), jnp.nan, bounds.lower * width)
    upper = scaled(bounds.upper, width)
    nearly = (upper < 1) & (upper > jnp.where(half_line, 0, 1 - ROUNDING))
    lower = jnp.where((lower > 1) & (lower < 1 + ROUNDING), 1, lower)
    return Bounds(lower, jnp.where(nearly, 1, upper))


def _fit_one(
    x: Array, weights: Array, bounds: Bounds, support: Support, extend_tail: bool, bins: int
) -> StepDensity:
    """The fit to a sample [n], whose weights are booleans if they only mark its padding."""
    low, high, step = support.numbers(x.dtype)
    bad = support.made_safe(jnp.stack([x.min(), largest := x.max()]))[1]
    bad |= (jnp.isnan(x) | jnp.isnan(weights)).any()  # which a minimum across devices can lose
    operation: Callable[..., Any] = _fit if x.size > _MOST_SORTED else _pieces
    if weights.dtype != bool:
        bad |= ~((weights.min() >= 0) & (weights.max() > 0) & (weights.max() < jnp.inf))
        largest = x.max(where=weights > 0, initial=low)
        weights = relative(jnp.where(bad, 1, weights))
        weights, operation = weights / weights.sum(), _weighted_fit
    log_scale = jnp.where(bad, jnp.nan, 0).astype(x.dtype)
    if not support.is_unit:
        # A fit on a half-line ends at the largest point, unless `upper` leaves too little mass.
        half_line, least = high == jnp.inf, just_above(low, 1)
        largest = jnp.where(largest + step < least, least, largest + step)
        largest = jnp.where(bad, jnp.finfo(x.dtype).max / 16, largest)  # to be NaN all the way
        high = jnp.where(half_line, jnp.maximum(largest, low + 1 / bounds.upper), high)
        bounds = _shrunk(bounds, high - low, half_line)
        log_scale -= jnp.where(half_line & extend_tail, jnp.nan, jnp.log(high - low))
    placing = _Placing(low, high, step, just_above(low, high - low), log_scale)
    kinds = {"is_unit": support.is_unit, "is_positive": support.is_positive}
    rows = operation(
        x, weights, bounds, placing, extend_tail, extend_tail=extend_tail, bins=bins, **kinds
    )
    return unchecked(*rows) if support.is_unit else StepDensity(*rows)


def _uniform(bounds: Bounds, support: Support) -> StepDensity:
    """The fit to no data."""
    low, high, _ = support.numbers(bounds.lower.dtype)
    bounds = lax.stop_gradient(_shrunk(bounds, high - low, high == jnp.inf))
    fit = as_histogram(fit_sorted(jnp.ones(1, low.dtype), jnp.zeros(1, bool), bounds, False))
    if support.is_unit:
        return fit
    log_width = jnp.where(high < jnp.inf, jnp.log(high - low), jnp.nan)
    return StepDensity(jnp.stack([low, high, high]), fit.log_heights - log_width)


def from_steps(fit: StepDensity, support: Support) -> StepDensity:
    """A fit to numbers of steps, in the data's own units."""
    unit, step = (
        jnp.asarray(v).astype(fit.log_heights.dtype) for v in (support.unit, support.resolution)
    )
    return (RoundedHistogram if support.is_unit else RoundedSteps)._unchecked(
        breakpoints=support.from_steps(fit.breakpoints),
        log_heights=fit.log_heights - jnp.log(unit),
        is_rounded=jnp.full_like(fit.log_heights[..., :1], (step > 0).astype(step.dtype)),
    )


@compiled(static=(5, 6), batch=lambda x, *_: streams(x))
def fit_samples(
    x: Array,
    weights: Array | None,
    lower: ArrayLike,
    upper: ArrayLike,
    support: Support,
    extend_tail: bool,
    bins: int | None,
    length: Array | None = None,
) -> StepDensity:
    """`grenander` for checked arguments, cut or padded to some bins, which by default are n + 1.

    After the first `length` points, a sample may repeat its greatest, with a weight of 0.
    """
    given, support, bounds = support, support.in_steps(), Bounds.of(lower, upper, x.dtype)
    if given.is_rounded:
        unit = jnp.asarray(given.unit).astype(x.dtype)
        bounds = Bounds(bounds.lower * unit, scaled(bounds.upper, unit))

    def fit_one(sample: Array, weights: Array | None = None) -> StepDensity:
        if not sample.size:
            return _uniform(bounds, support)
        weights = lengths.counted(sample.size, length) if weights is None else weights
        return _fit_one(sample, weights, bounds, support, extend_tail, bins or sample.size + 1)

    rows = () if weights is None else (jnp.broadcast_to(weights.astype(x.dtype), x.shape),)
    fit = over_streams(fit_one, x, *rows)
    return from_steps(fit, given) if given.is_rounded else fit
