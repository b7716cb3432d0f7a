"""The offline Grenander fit: the maximum-likelihood decreasing density, within bounds."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.numerics import Values, is_concrete
from jaxmono.densities.histogram import Histogram, unchecked
from jaxmono.kernels.bounded import Bounds
from jaxmono.kernels.grenander import Pieces, fit_sorted
from jaxmono.kernels.moving_fit import moving_fit
from jaxmono.kernels.sharding import compiled, over_streams, streams
from jaxmono.kernels.sorting import sort_positive


def as_histogram(fit: Pieces, shift: Array | float = 0.0) -> Histogram:
    return unchecked(jnp.pad(fit.ends, (1, 0)), jnp.log(lax.stop_gradient(fit.heights)) + shift)


@compiled(static=(3,), batch=lambda x, *_: streams(x))
def _fit(x: Array, lower: ArrayLike, upper: ArrayLike, extend_tail: bool) -> Histogram:
    bounds = Bounds.of(lower, upper, x.dtype)

    def fit_one(sample: Array) -> Histogram:
        if not sample.size:
            nothing = jnp.ones(1, x.dtype), jnp.zeros(1, bool)
            return as_histogram(fit_sorted(*nothing, lax.stop_gradient(bounds), extend_tail))
        safe, bad = checks.made_safe(sample)
        fit, shift = moving_fit(sort_positive(safe), bounds, extend_tail)
        return as_histogram(fit, shift + jnp.where(bad.any(), jnp.nan, 0).astype(x.dtype))

    return over_streams(fit_one, x)


def _first(array: Array, count: int) -> Array:
    """The start of the last axis. One row is cut on the host, which compiles nothing."""
    if array.ndim > 1 or len(array.devices()) > 1:
        return array[..., :count]
    return jax.device_put(np.asarray(array)[:count], array.sharding if array.committed else None)


def grenander(
    x: Values, lower: ArrayLike = 0.0, upper: ArrayLike = math.inf, extend_tail: bool = False
) -> Histogram:
    """The decreasing density within [lower, upper] under which `x` is most likely.

    Args:
        x: [..., n] in [0, 1]. With no data the fit is uniform.
        lower: the least height allowed, at most 1.
        upper: the greatest, at least 1.
        extend_tail: where the fit would be 0 beyond the largest point, continue its last
            height to 1 and renormalise, as `OnlineGrenander` does.

    Returns:
        A histogram. Under `jit` or `vmap` it is padded to n + 1 bins. Its breakpoints and
        heights are differentiable in `x` and in the bounds.

    >>> fit = jm.grenander([0.1, 0.2, 0.6], lower=0.5, upper=2.0)
    >>> print(np.round(fit.heights, 3))
    [2.  1.  0.5]
    """
    checks.require_bounds(lower, upper)
    x = checks.observed_streams(x)
    checks.require_exact_counts(x.shape[-1], x.dtype)
    fit = _fit(x, lower, upper, bool(extend_tail))
    if not is_concrete(fit):
        return fit
    bins = int((np.asarray(fit.breakpoints) < 1).sum(axis=-1).max(initial=1))
    return unchecked(_first(fit.breakpoints, bins + 1), _first(fit.log_heights, bins))
