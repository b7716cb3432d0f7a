"""Isotonic regression: the monotone sequence nearest to a given one."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core import checks, lengths
from jaxmono.core.containers import along_time, as_computed, warn_if_blurred
from jaxmono.core.numerics import (
    Values,
    as_float,
    is_concrete,
    is_readable,
    is_remote,
    to_float,
    trailing,
)
from jaxmono.data_checks.columns import warn_if_misaligned
from jaxmono.kernels.plain.groups import group_sums
from jaxmono.kernels.plain.pooling import pool
from jaxmono.kernels.plain.sorting import sorted_together
from jaxmono.runtime.sharding import compiled, over_streams, streams


@jax.custom_jvp
def _increasing_fit(y: Array, weights: Array) -> Array:
    return pool(y, weights).fit


@_increasing_fit.defjvp
def _block_means(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """While the blocks stay, the fit is their weighted means."""
    fit, starts = pool(*lax.stop_gradient(primals))
    block = jnp.cumsum(starts, dtype=jnp.int32) - 1
    total = partial(jax.ops.segment_sum, segment_ids=block, num_segments=fit.size)

    def means(y: Array, weights: Array) -> Array:
        weights = jnp.broadcast_to(weights, y.shape)
        return fit + total(weights * (y - fit))[block] / total(weights)[block]

    return _increasing_fit(*primals), jax.jvp(means, primals, tangents)[1]


def _above(top: Array) -> Array:
    return jnp.minimum(top + jnp.maximum(abs(top), 1) / 1024, jnp.finfo(top.dtype).max)


def _tied_fit(y: Array, weights: Array, groups: Array) -> Array:
    """The increasing fit to values [n] that take one value in each group, numbered from 0 up."""
    totals = group_sums(weights, groups, y.size)
    used = totals > 0
    totals = jnp.where(used, totals, 1)
    means = group_sums(weights / totals[groups] * y, groups, y.size)
    # The groups that are left over come last, and lie too high to be pooled with any other.
    above = _above(lax.stop_gradient(y.max()))
    fit = _increasing_fit(jnp.where(used, means, above), totals)
    return jnp.where(used[groups].all(), fit[groups], jnp.nan)


def _moderated(weights: Array) -> Array:
    """Shrink huge weights [] or [..., n] so that they can be added up, but none of them to 0."""
    limits, rows = jnp.finfo(weights.dtype), jnp.atleast_1d(lax.stop_gradient(weights))
    wanted = float(limits.max) ** 0.5 / rows.max(axis=-1, keepdims=True, initial=1)
    allowed = 2 * limits.tiny / rows.min(axis=-1, keepdims=True, initial=jnp.inf, where=rows > 0)
    return (jnp.clip(wanted, allowed, 1) * weights).reshape(weights.shape)


@compiled(static=(3,), batch=lambda y, *_: streams(y))
def _fit(y: Array, weights: Array, groups: Array | None, increasing: bool, length: Any) -> Array:
    sign, weights = 1 if increasing else -1, _moderated(weights.astype(y.dtype))
    if length is not None:
        # Padding lies too high to be pooled with the data, and is in a group of its own.
        real = trailing(lengths.counted(y.shape[-1], length), y.ndim)
        top = jnp.max(sign * y, axis=-1, keepdims=True, where=real, initial=-jnp.inf)
        y = jnp.where(real, y, sign * _above(top))
        groups = (
            None if groups is None else jnp.where(real, groups, groups.max(-1, keepdims=True) + 1)
        )
    if weights.ndim == 0 and groups is None:
        return sign * over_streams(lambda y: _increasing_fit(y, weights), sign * y)
    weights = jnp.broadcast_to(weights, y.shape)
    if groups is None:
        return sign * over_streams(_increasing_fit, sign * y, weights)
    fit = over_streams(_tied_fit, sign * y, weights, jnp.broadcast_to(groups, y.shape))
    sound = ((groups >= 0) & (weights >= 0)).all(axis=-1, keepdims=True)
    return jnp.where(sound, sign * fit, jnp.nan)


@compiled(batch=streams)
def _traced_groups(x: Array) -> Array:
    def one(x: Array) -> Array:
        order = jnp.argsort(x)
        ranks = jnp.cumsum(x[order] != jnp.roll(x[order], 1).at[0].set(x.min()), dtype=jnp.int32)
        return jnp.where(x == x, jnp.zeros_like(ranks).at[order].set(ranks), -1)

    return over_streams(one, lax.stop_gradient(x))


def _groups(x: Any) -> Any:
    """For each x [..., n], how many distinct values lie below it, or -1 for NaN."""
    remedy = "Drop the rows where x is missing."
    if is_remote(x):
        checks.require_within("x", x, lambda x: x == x, remedy)
    if is_remote(x) or not is_readable(x):
        return _traced_groups(x)
    # NumPy compares dates, and numbers that JAX's precision would round into ties.
    x = np.asarray(x)
    if x.dtype.kind in "mM":
        x = np.where(np.isnat(x), np.nan, 0) if np.isnat(x).any() else x.view(np.int64)
    checks.require("x", x, lambda x: x == x, remedy)
    ordered, order = sorted_together(x, np.arange(x.shape[-1], dtype=np.int32))
    ranks, groups = np.zeros(x.shape, np.int32), np.empty(x.shape, np.int32)
    np.cumsum(ordered[..., 1:] != ordered[..., :-1], axis=-1, out=ranks[..., 1:])
    np.put_along_axis(groups, order, ranks, axis=-1)
    return groups


def _with_weightless(y: Array, weights: Any, zero: np.ndarray, x: Any, increasing: bool) -> Array:
    """Fit the points that have weight, and put the others on straight lines between those."""
    if zero.all(axis=-1).any() or not is_concrete(x):
        raise ValueError("With weights of 0, x cannot be traced, and some weight must be positive.")
    x = np.broadcast_to(np.arange(y.shape[-1]) if x is None else np.asarray(x), y.shape)
    ranks = _groups(x)
    groups, sides, shares = np.zeros_like(ranks), np.zeros((2, *y.shape), int), np.zeros(y.shape)
    for row in np.ndindex(y.shape[:-1]):
        weighted = np.flatnonzero(~zero[row])
        kept, first = np.unique(ranks[row][weighted], return_index=True)
        groups[row] = (kept.searchsorted(ranks[row], "right") - 1).clip(0)
        places = (x[row].view(np.int64) if x.dtype.kind in "mM" else x[row]).astype(float)
        between = np.interp(places, places[weighted[first]], np.arange(len(kept)))
        sides[:, *row] = weighted[first][np.array([np.floor(between), np.ceil(between)], int)]
        shares[row] = between % 1
    fit = _fit(y, weights, groups, increasing, None)
    left, right = (jnp.take_along_axis(fit, side, axis=-1) for side in sides)
    return left + shares.astype(y.dtype) * (right - left)


def _checked_values(y: Any) -> Any:
    """Values [..., n] as floats. Those on the host stay there."""
    y = along_time("y", y)
    is_on_host = is_concrete(y) and not isinstance(y, Array)
    y = checks.real_array("y", y) if is_on_host else y
    if is_concrete(y):
        checks.require_finite("y", y, "Drop or replace values that are not finite.")
    checks.require_stream(y, "y")
    if is_on_host:
        warn_if_blurred("y", y)
    return to_float(y) if is_on_host else as_float(y)


def _checked_weights(weights: Any, y: Any) -> tuple[Any, np.ndarray | None]:
    """Weights as floats, and which of them are 0, if any is known to be."""
    if weights is None:
        return np.ones((), y.dtype), None
    weights, zero = checks.one_for_each("weights", weights, y.shape, "y"), None
    if is_concrete(weights):
        with jax.enable_x64(y.dtype == np.float64):
            ends = checks.require_finite("weights", weights, "Use finite weights >= 0.", least=0)
            if not as_computed(ends).all():
                is_zero = np.asarray(weights) == 0
                checks.require_as_computed("weights", weights, lambda w: (w > 0) | is_zero)
                zero = np.broadcast_to(is_zero, y.shape)
    return as_float(weights), zero


def isotonic_regression(
    y: Values, weights: Values | None = None, increasing: bool = True, *, x: Values | None = None
) -> Array:
    """The monotone sequence nearest to `y` in weighted least squares, along the last axis.

    It takes linear time on a CPU, once `x` is sorted, and is differentiable in `y` and `weights`.

    Args:
        y: [..., n], finite.
        weights: broadcast against `y`. The default is equal weights. A point whose weight is 0
            is put on the line between its neighbours, as in scikit-learn. Traced ones must be
            positive.
        increasing: True for a fit that increases, and False for one that decreases.
        x: [..., n] numbers or dates in any order, broadcast against `y`. The fit is then monotone
            in `x`, and equal x share one value. The default is the order of `y`.

    Returns:
        The fitted values [..., n], in the order of `y`.

    Examples:
        >>> print(jm.isotonic_regression([1.0, 3.0, 2.0, 4.0]))
        [1.  2.5 2.5 4. ]
        >>> print(jm.isotonic_regression([4.0, 1.0, 2.0, 3.0], x=[9, 0, 5, 5]))
        [4.  1.  2.5 2.5]
    """
    flag = np.asarray(increasing) if is_concrete(increasing) else np.array(None)
    if flag.ndim or flag.dtype.kind not in "biu" or flag.item() not in (0, 1):
        raise ValueError(f"increasing is {increasing!r:.80}. Pass True or False.")
    warn_if_misaligned(y=y, weights=weights, x=x)
    y = _checked_values(y)
    weights, zero = _checked_weights(weights, y)
    if x is not None:
        # NumPy takes the dates of pandas for objects if they have a time zone.
        x = np.asarray(x, "M8[ns]") if getattr(getattr(x, "dtype", None), "tz", None) else x
        x = checks.one_for_each("x", x, y.shape, "y")
        if np.shape(x)[-1:] != y.shape[-1:]:
            raise ValueError(f"x has shape {np.shape(x)} and y {y.shape}. Pass one x for each y.")
    if not y.size:
        return as_float(y)
    if zero is not None:
        return _with_weightless(y, weights, zero, x, bool(flag))
    groups = None if x is None else _groups(x)
    wide, length = lengths.padded(y) if is_concrete(weights, groups) else (y, None)

    def alike(values: Any) -> Any:
        is_row = length is not None and np.ndim(values)
        return lengths.padded(np.broadcast_to(values, y.shape))[0] if is_row else values

    fit = _fit(wide, alike(weights), alike(groups), bool(flag), length)
    return lengths.first(fit, y.shape[-1])
