"""One long sample on a CPU, which is quicker to fit once NumPy has put it in order."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.numerics import is_concrete, magnification
from jaxmono.kernels.plain.pooling import pool
from jaxmono.kernels.plain.sorting import sorted_together
from jaxmono.kernels.plain.weighted_fit import least_share
from jaxmono.kernels.runtime.host import on_host

# From this many points, the time to sort outweighs that of a trip to the host. Weighted points are
# also pooled in stretches of this length, which fit the cache and need only one compiled program.
_LONG = 2**14
_FEWEST = 2**10  # points to which a thinned sample is padded, or to this times a power of 4
_DOUBLE = np.dtype(np.float64)


def is_long(x: Array, *others: object) -> bool:
    """Whether this is one long sample on a CPU, in a call of which nothing is being traced."""
    # Under `jit`, even a constant comes back traced from `device_put`.
    if not (x.ndim == 1 and x.size > _LONG and is_concrete(x, others, jax.device_put(0))):
        return False
    devices = x.devices() if isinstance(x, Array) else jax.device_put(0).devices()
    return [device.platform for device in devices] == ["cpu"]


@jax.jit
def _ends_a_block(gaps: Array, shares: Array) -> Array:
    shares = jnp.maximum(shares, least_share(_DOUBLE))
    return jnp.diff(pool(gaps / shares, shares).fit, append=jnp.inf) > 0


def _corners(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The places of those sorted points [n] at which a piece of their fit could end.

    The weights lie in (0, 1]. Whatever the support and the bounds, pieces end at corners of the
    cumulative weight's concave hull, and each is also a corner of its own stretch's hull.
    """
    span, corners = float(points[-1]) - float(points[0]) or 1.0, np.ones(len(points), bool)
    with on_host():
        for first in range(0, len(points), _LONG):
            rows, size = slice(first, first + _LONG), min(_LONG, len(points) - first)
            # The padding is a tie with the last point, and has next to no weight.
            gaps, shares = np.zeros((2, _LONG))
            gaps[1:size] = np.diff(points[rows].astype(float)) / span * magnification(_DOUBLE)
            shares[:size] = weights[rows]
            corners[first : first + size - 1] = np.asarray(_ends_a_block(gaps, shares))[: size - 1]
    return np.flatnonzero(corners)


def _thinned(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A sorted sample with the same fit, in which each corner has all the weight since the last."""
    length, kept = len(x), slice(None) if weights.all() else weights > 0
    x, weights = sorted_together(x[kept], weights[kept])
    weights = weights / weights.max()
    corners = _corners(x, weights)
    totals = np.add.reduceat(weights, np.r_[0, corners[:-1] + 1], dtype=float)
    size = _FEWEST
    while size < len(corners):
        size *= 4
    padding = 0, min(size, length) - len(corners)
    return np.pad(x[corners], padding, "edge"), np.pad(totals, padding).astype(x.dtype)


def in_order(x: Array, weights: Array | None) -> tuple[Array, Array | None]:
    """A sample [n] sorted, and if it has weights, without most points that do not shape its fit."""
    values, place = np.asarray(x), x.sharding if x.committed else None
    if weights is None:
        return jax.device_put(np.sort(values), place), None
    return jax.device_put(_thinned(values, np.broadcast_to(weights, x.shape)), place)
