"""A confidence band for a decreasing density.

Such a density at x is at most its mean over any cell to the left of x, and at least its mean over
any cell to the right. So bounds on the masses of many cells bound it everywhere.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.core import checks, plots
from jaxmono.core.extras import WithExtras
from jaxmono.core.numerics import Values, as_float, scaled
from jaxmono.core.printing import described
from jaxmono.data_checks.columns import warn_if_misaligned
from jaxmono.data_checks.samples import warn_of_heaps, warn_of_start, warn_of_steps
from jaxmono.densities.support import Ends, Support
from jaxmono.kernels.plain.running import maxima_so_far
from jaxmono.offline import censored
from jaxmono.offline.binomial import chance_bounds
from jaxmono.offline.cells import Grids, Ruler, Sample, counted, total
from jaxmono.offline.pointwise import intervals
from jaxmono.runtime.sharding import compiled, over_streams, streams

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A cell ends at a mark and is this many strides wide, unless it is cut off at 0. With fewer, the
# nearest cell lies too far from x. With more, alpha is shared among too many.
_WIDTH = 8
# Cells that end at an earlier mark are also those of a finer grid.
_FIRST_MARK = _WIDTH // 2 + 1
# Half of an octave's alpha goes to this many marks, whose cells are its widest.
_FAVOURED_MARKS = 32


class _Limits(NamedTuple):
    lower: Array
    upper: Array


class Band(WithExtras, _Limits):
    """The pair `(lower, upper)`, each [..., places], which also knows its places as `at`."""

    at: Array
    _arrays = ("at",)

    def __repr__(self) -> str:
        return described(self, self._asdict())

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Shade the band, or each one of a batch. This needs the `plot` extra.

        Args:
            ax: the matplotlib axes to draw on. The default is those of a new figure.
            **style: options for the shading, such as `label` or `color`.

        Returns:
            The axes.
        """
        at, lower, upper = np.broadcast_arrays(*map(np.atleast_2d, (self.at, *self)))
        order = np.argsort(at, axis=-1)
        at, lower, upper = (
            np.take_along_axis(rows, order, -1).reshape(-1, at.shape[-1])
            for rows in (at, lower, upper)
        )
        # Both limits may be huge at the support's start, where they are let run off the top.
        finite, later = upper[np.isfinite(upper)], at >= at.min() + np.ptp(at) * plots.MARGIN
        top = max(1.2 * lower[later].max(), np.quantile(finite, 0.97) if finite.size else 0) or 1
        upper = np.minimum(upper, plots.FAR_ABOVE * top)
        style = {"color": plots.COLOURS[0], "alpha": 0.2, "linewidth": 0} | style
        with plots.up_to(ax := plots.axes(ax), at, top):
            for row in zip(at, lower, upper, strict=True):
                ax.fill_between(*row, where=row[1] <= row[2], **style)
        return plots.labelled(ax, "x", "density")


def _mean_heights(grids: Grids, n: int, log_alpha: Array) -> _Limits:
    """Bounds on the density's mean over the cell that ends at each mark."""
    marks, dtype = grids.marks, grids.below.dtype
    starts = np.maximum(marks - _WIDTH, 0)
    widths = np.maximum(marks - starts, 1)
    usable = grids.usable & grids.usable[:, starts] & (marks >= _FIRST_MARK)[None]
    log_share = jnp.where(usable, grids.log_share(_FIRST_MARK, _FAVOURED_MARKS), 0)
    # A decreasing density puts at most widths / marks in a cell. The prior's mean is half of that.
    extra = np.maximum(2 * (marks / widths - 1), 0).astype(dtype)[None]
    counts = grids.below - grids.below[:, starts]
    lower, upper = chance_bounds(counts, float(n), extra, log_alpha + log_share)  # type: ignore[arg-type]
    lengths = grids.strides * widths.astype(dtype)[None]
    return _Limits(
        jnp.where(usable, lower / lengths, 0), jnp.where(usable, upper / lengths, jnp.inf)
    )


def _best_cells(grids: Grids, heights: _Limits, places: Array) -> _Limits:
    """The tightest bounds that some grids give at positions [places]."""
    last = len(grids.marks) - 1
    least_upper = -maxima_so_far(-heights.upper)
    greatest_lower = jnp.pad(maxima_so_far(heights.lower[:, ::-1])[:, ::-1], [(0, 0), (0, 1)])
    marks = jnp.clip(places[None] / grids.strides, 0, last)
    before, after = jnp.floor(marks).astype(jnp.int32), jnp.ceil(marks).astype(jnp.int32)
    # This is the first cell that starts at or after a place, even if the division underflowed.
    ahead = jnp.where(places[None] > 0, jnp.maximum(after, 1) + _WIDTH, 0).clip(max=last + 1)
    return _Limits(
        jnp.take_along_axis(greatest_lower, ahead, axis=1).max(axis=0),
        jnp.take_along_axis(least_upper, before, axis=1).min(axis=0),
    )


def _simultaneous(
    sample: Sample, at: Array, log_alpha: Array, support: Support
) -> tuple[Array, Array]:
    ruler = Ruler.of(support, at.dtype)
    places = ruler.position(at)
    fine, coarse = (
        _best_cells(grids, _mean_heights(grids, sample.n, log_alpha), lax.stop_gradient(places))
        for grids in counted(sample, ruler)
    )
    lower, upper = jnp.maximum(fine.lower, coarse.lower), jnp.minimum(fine.upper, coarse.upper)
    # The mass to the left of any place is at most 1.
    crude = jnp.where(places > 0, 1 / jnp.where(places > 0, places, 1), jnp.inf)
    return lower / ruler.unit, scaled(jnp.minimum(upper, crude), 1 / ruler.unit)


@compiled(static=(2, 6), batch=lambda x, *_: streams(x))
def _limits(
    x: Array,
    counts: Any,
    n: int,
    at: Array,
    log_alpha: ArrayLike,
    support: Support,
    pointwise: bool,
    ended: Any,
    watched: Any,
) -> tuple[Array, Array]:
    places, log_level = at.astype(x.dtype).ravel(), jnp.asarray(log_alpha).astype(x.dtype)
    unit, support = jnp.asarray(support.unit).astype(x.dtype), support.in_steps()
    low, high, _ = support.numbers(x.dtype)
    inside = (places >= low) & (places <= high) & (places < jnp.inf)
    counts = None if counts is None else counts.astype(x.dtype)

    def method(values: Array, flags: Array | None = None) -> tuple[Array, Array]:
        given = Sample(values, counts, n), jnp.where(inside, places, low), log_level, support
        return intervals(*given, flags, watched) if pointwise and n else _simultaneous(*given)

    def one(sample: Array, *flags: Array) -> tuple[Array, Array]:
        sample, bad = support.made_safe(sample)
        for row in flags:
            bad |= ~(((row == 0) | (row == 1)).all() & row.any() & checks.in_unit_interval(watched))
        bad = bad | ~((log_level < 0) & (log_level > -jnp.inf)) | jnp.isnan(places)
        lower, upper = (
            jnp.where(bad, jnp.nan, jnp.where(inside, scaled(limit, 1 / unit), 0)).reshape(at.shape)
            for limit in method(sample, *flags)
        )
        return lower, upper

    flags = () if ended is None else (jnp.broadcast_to(ended.astype(x.dtype), x.shape),)
    return over_streams(one, x, *flags)


def confidence_band(
    x: Values,
    at: Values,
    alpha: ArrayLike = 0.05,
    pointwise: bool = False,
    support: Ends = (0, 1),
    *,
    resolution: ArrayLike = 0.0,
    observed: Values | None = None,
    watched: ArrayLike = 0.5,
) -> Band:
    """Limits between which the density of a sample lies, given only that it decreases.

    With a chance of at least 1 - alpha, the band holds the true density at every place and at
    every sample size at once. So you may choose the places, or stop sampling, after seeing it.
    If the lower limit is anywhere above the upper one, the density does not decrease.

    Args:
        x: [..., n] independent draws, within the support.
        at: [places] at which to give the limits. Both are 0 outside the support.
        alpha: the chance that the band may miss, in (0, 1).
        pointwise: give narrower intervals around the Grenander fit instead. Each holds only at its
            own place, only for a large sample, and only where the density is smooth and falling.
            At the support's start the fit means nothing, so that interval is from 0 to infinity.
        support: the two ends of the range of x. For waits or distances it is `(0, math.inf)`.
        resolution: the step to which x was rounded down, such as 1 for whole days. The limits
            are still those of the density before rounding, so they are at least a step wide.
        observed: for censored waits, as for `grenander`. Only pointwise intervals take them, and
            beyond the largest x those are from 0 to infinity.
        watched: for waits that are both rounded and censored, as for `grenander`.

    Returns:
        The pair `(lower, upper)`, each [..., places] in the data's units, with a `plot` method.

    Examples:
        >>> x = jm.densities.Linear(1.5).sample(jax.random.key(0), (10_000,))
        >>> lower, upper = jm.confidence_band(x, [0.25, 0.75])
        >>> print(f"At 0.25 the density is between {lower[0]:.1f} and {upper[0]:.1f}.")
        At 0.25 the density is between 1.1 and 1.4.
    """
    warn_if_misaligned(x=x, observed=observed)
    ends = Support(support, resolution)
    return band_of_counts(x, None, at, alpha, pointwise, ends, observed, watched)


def band_of_counts(
    x: Values,
    counts: np.ndarray | None,
    at: Values,
    alpha: ArrayLike,
    pointwise: bool,
    ends: Support,
    observed: Values | None,
    watched: ArrayLike,
) -> Band:
    """`confidence_band` for values that each came a positive whole number of times, or once."""
    checks.require_level(alpha)
    censored.require_watched(watched)
    sample = as_float(ends.checked(x))
    checks.require("at", at, lambda at: at == at, "Pass the places at which you want the limits.")
    places, at = ends.places(at), as_float(at)
    if at.ndim > 1:
        raise ValueError(f"at has shape {at.shape}. Pass one list of places, or use jax.vmap.")
    if (ended := censored.checked_flags(observed, sample)) is not None and not pointwise:
        raise ValueError("The band cannot take censored waits. Pass pointwise=True for intervals.")
    if pointwise:
        warn_of_start(at, ends)
    warn_of_heaps(sample, ends, counts, ended)
    warn_of_steps(sample, ends, counts, ended)
    settings = checks.log_of(alpha), ends, bool(pointwise)
    limits = _limits(sample, counts, total(sample, counts), places, *settings, ended, watched)
    return Band.of(*limits, at)
