"""The offline Grenander fit: the maximum-likelihood decreasing density, within bounds."""

import math
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks, lengths
from jaxmono.core.containers import warn_if_blurred
from jaxmono.core.numerics import Values, as_float, is_concrete, is_eager, within_reach
from jaxmono.data_checks.columns import warn_if_misaligned
from jaxmono.data_checks.samples import warn_of_spike, warn_of_steps
from jaxmono.densities.steps import StepDensity
from jaxmono.densities.support import Ends, Support
from jaxmono.offline import censored
from jaxmono.offline.fitting import ROUNDING, fit_samples
from jaxmono.runtime.sharding import compiled, streams

_KINDS = "is_rounded", "is_unit", "is_positive"
# A fit to n points has about 2 n^(1/3) pieces, and several times as many if there is a pole.
_BINS_FOR_EACH_ROOT = 16


def _require_room(lower: ArrayLike, upper: ArrayLike, support: Support) -> None:
    """Bounds must leave room for a density that integrates to 1 over the support."""
    if support.is_unit:
        checks.require_bounds(lower, upper)
    elif is_concrete(support.low, support.high):
        mean = 1 / (support.high - support.low)
        remedy = f"A density here averages {mean:g}, so choose 0 <= lower <= {mean:g} <= upper."
        least, most = mean * (1 - ROUNDING / 2), mean * (1 + ROUNDING / 2)
        checks.require_scalar("lower", lower, lambda a: (a >= 0) & (a <= most), remedy)
        checks.require_scalar("upper", upper, lambda b: b > least, remedy)


def _checked_weights(weights: Any, x: Array) -> Array:
    weights = checks.one_for_each("weights", weights, x.shape, "x")
    if is_concrete(weights):
        remedy = "Use finite weights >= 0."
        ends = checks.require_within("weights", weights, lambda w: (w >= 0) & (w < np.inf), remedy)
        greatest = within_reach(weights).max(axis=-1, keepdims=True, initial=0)
        if x.size and not greatest.all():
            raise ValueError("Every weight of a sample is 0. Give some point a positive weight.")
        # Only their ratios matter, and those fit in any precision.
        if x.size and not (isinstance(weights, Array) or 1e-9 < greatest.min() <= ends[1] < 1e9):
            weights = weights / greatest.astype(float)
    return as_float(weights)


@compiled(static=(3,), batch=lambda x, *_: streams(x))
def _fit_padded(
    x: Array, weights: Array | None, numbers: Array, flags: tuple[bool, ...]
) -> StepDensity:
    """The settings come as one array, since each argument adds a tenth to a small call's time."""
    (lower, upper, low, high, step, span, length), (*kinds, tail) = numbers, flags
    ends = Support._unchecked(
        low=low, high=high, resolution=step, span=span, **dict(zip(_KINDS, kinds, strict=True))
    )
    return fit_samples(x, weights, lower, upper, ends, tail, None, length.astype(np.int32))


def _fitted(x: Any, weights: Any, lower: Any, upper: Any, ends: Support, tail: bool) -> StepDensity:
    numbers = lower, upper, ends.low, ends.high, ends.resolution, ends.span
    wide, length = lengths.padded(x) if is_concrete(weights, numbers) else (x, None)
    if length is None:
        # Outside `jit` the spare bins are cut off, so a long sample first gets only what most need.
        bins = _BINS_FOR_EACH_ROOT * math.ceil(x.shape[-1] ** (1 / 3))
        if 0 < bins < x.shape[-1] and is_eager(x, weights, numbers):
            fit = fit_samples(x, weights, lower, upper, ends, tail, bins)
            edges = within_reach(fit.breakpoints)
            if (edges[..., -1] == edges[..., -2]).all():
                return fit
        return fit_samples(x, weights, lower, upper, ends, tail, None)
    if weights is not None:
        weights = lengths.padded(np.broadcast_to(weights, x.shape), 0)[0]
    flags = *(getattr(ends, kind) for kind in _KINDS), tail
    return _fit_padded(wide, weights, np.array([*numbers, length], float), flags)


def grenander(
    x: Values,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = math.inf,
    extend_tail: bool = False,
    *,
    support: Ends = (0, 1),
    weights: Values | None = None,
    resolution: ArrayLike = 0.0,
    observed: Values | None = None,
    watched: ArrayLike = 0.5,
) -> StepDensity:
    """The decreasing density under which a sample is most likely.

    Args:
        x: [..., n], within the support. With no data the fit is uniform.
        lower: the least height allowed, in the data's units. It is at most the uniform density's.
        upper: the greatest height allowed, which is at least the uniform density's.
        extend_tail: where the fit would be 0 beyond the largest point, continue its last
            height to the support's end and renormalise, as `OnlineGrenander` does.
        support: the two ends of the range of x. For waits or distances it is `(0, math.inf)`.
        weights: counts or other weights, broadcast against `x`. Some may be 0.
        resolution: the step to which values were rounded down, such as 1 for whole days. A value
            then stands for the step that it begins, or at the support's end for the last. The fit
            is the MLE of the grouped data.
        observed: for censored waits, False where a wait had not ended when it was cut off at x.
            The cut-offs must be independent of the waits. The fit's `support` then ends at the
            largest x, and beyond it the fit is NaN. It cannot have bounds or an extended tail.
        watched: for waits that are both rounded and censored, the share of its last step for which
            a censored wait was still watched. A half suits cut-offs that fall anywhere in a step.
            Pass 0 if x counts the whole steps that were completed when they came, or 1 if the last
            step was watched to its end.

    Returns:
        A step density in the data's own units. On [0, 1] it is a `Histogram`, and elsewhere it has
        the same fields and methods. Index it to take one fit from a batch. Under `jit` or `vmap`
        it is padded to n + 1 bins. It is differentiable in the data and the settings. Its first
        height is too high at any n, so for f(0) use its method `smoothed`.

    Examples:
        >>> fit = jm.grenander([0.1, 0.2, 0.6], lower=0.5, upper=2.0)
        >>> print(np.round(fit.heights, 3))
        [2.  1.  0.5]
        >>> fit = jm.grenander([0, 1, 5], support=(0, np.inf), weights=[4, 4, 2], resolution=1)
        >>> print(fit.breakpoints, np.round(fit.heights, 3))
        [0. 2. 6.] [0.4  0.05]
    """
    warn_if_misaligned(x=x, weights=weights, observed=observed)
    ends = Support(support, resolution)
    _require_room(lower, upper, ends)
    censored.require_watched(watched)
    sample = ends.checked(x)
    if ends.is_half_line and extend_tail:
        raise ValueError("A half-line has no end to extend a tail to. Give the support an end.")
    if ends.is_half_line and not sample.shape[-1]:
        raise ValueError("x is empty, and a half-line has no uniform density. Pass some data.")
    weights = None if weights is None else _checked_weights(weights, sample)
    ended = censored.checked_flags(observed, sample)
    warn_of_steps(sample, ends, weights, ended)
    if ends.is_rounded and is_concrete(x, ends) and not ends.is_unit:
        # The breakpoints will be blurred too.
        warn_if_blurred("x", x if isinstance(x, Array) else checks.real_array("x", x))
    if ended is None:
        fit = _fitted(sample, weights, lower, upper, ends, bool(extend_tail))
    elif extend_tail or not is_concrete(lower, upper) or (lower, upper) != (0, math.inf):
        raise ValueError("A fit to censored waits takes no lower, upper or extend_tail.")
    else:
        fit = censored.fitted(sample, ended, weights, watched, ends)
    bins = max(sample.shape[-1], 1) + 1
    if is_concrete(fit.breakpoints, fit.log_heights):
        if upper == math.inf:
            warn_of_spike(sample, ends, weights, ended)
        edges = within_reach(fit.breakpoints)
        # A fit ends at the first breakpoint that is the greatest.
        bins = max(int(edges.argmax() if edges.ndim == 1 else edges.argmax(-1).max(initial=1)), 1)
    return fit._with(
        breakpoints=lengths.first(fit.breakpoints, bins + 1),
        log_heights=lengths.first(fit.log_heights, bins),
    )
