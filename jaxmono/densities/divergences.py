"""Distances between densities: exact for two histograms, otherwise by quadrature."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.numerics import (
    bin_masses,
    default_float,
    is_concrete,
    log_or_minus_infinity,
    trailing,
)
from jaxmono.densities import sources
from jaxmono.densities.base import Density, batch_of, inside_unit
from jaxmono.densities.histogram import Histogram
from jaxmono.densities.views import View, on_one_interval, panels
from jaxmono.kernels.runtime.sharding import compiled
from jaxmono.kernels.schedules.sorting import sort_positive

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_FEWEST_BINS = 64

# A divergence's share of a small cell, from the two masses there and the log of their ratio.
_Term = Callable[[Array, Array, Array], Array]


def _log_mean_below(density: Density, x: Array) -> Array:
    """The log of the mean height between 0 and a tiny x."""
    try:
        return log_or_minus_infinity(density.cdf(x)) - jnp.log(x)
    except (AttributeError, NotImplementedError):
        # With no cdf, take it for the power x^(a - 1), whose mean is its last height over a.
        near, far = density.log_prob(x), density.log_prob(x * 2**16)
        a = 1 + jnp.where(jnp.isfinite(near - far), far - near, 0) / math.log(2**16)
        return near - jnp.log(a)


def _cells(p: Density, q: Density, dtype: jnp.dtype) -> tuple[Array, Array, Array]:
    """The edges of cells [cells + 1], and both densities' weighted logs at nodes [nodes, cells]."""
    exact = isinstance(p, Histogram) and isinstance(q, Histogram)
    jumps = [jump.ravel().astype(dtype) for jump in p._jumps() + q._jumps()]
    edges = jnp.concatenate(jumps + ([] if exact else [panels(dtype).astype(dtype)]))
    edges = sort_positive(abs(edges))
    left, right = edges[None, :-1], edges[None, 1:]
    if exact:
        return edges, p.log_prob(right), q.log_prob(right)
    share = ((_NODES + 1) / 2).astype(dtype)[:, None]
    # Scaled up meanwhile, since a share of a tiny edge would be flushed to 0.
    x = inside_unit((left * (256 * (1 - share)) + right * (256 * share)) / 256)
    log_weights = np.log(_WEIGHTS / 2).astype(dtype)[:, None]

    def log_values(density: Density) -> Array:
        if isinstance(density, Histogram):
            return density.log_prob(right) + log_weights  # no cell holds a jump
        # Below the smallest normal number there are no nodes, so use the mean height.
        mean = _log_mean_below(density, edges[-1] * jnp.finfo(dtype).tiny)
        singular = (left == 0) & (mean > -jnp.inf)
        return jnp.where(singular, mean, density.log_prob(x)) + log_weights

    return edges, log_values(p), log_values(q)


@compiled(static=(0,), batch=lambda term, p, q: [*batch_of(p), *batch_of(q)])
def _integrate(term: _Term, p: Density, q: Density) -> Array:
    batch = jnp.broadcast_shapes(p.batch_shape, q.batch_shape)
    if batch:

        def spread(density: Density) -> Density:
            rank = len(density.batch_shape)

            def leaf(value: Array) -> Array:
                tail = value.shape[rank:]
                return jnp.broadcast_to(trailing(value, len(batch) + len(tail)), batch + tail)

            return jax.tree.map(leaf, density)

        axes = tuple(0 if density.batch_shape else None for density in (p, q))
        p, q = (spread(density) if density.batch_shape else density for density in (p, q))
        return jax.vmap(lambda p, q: _integrate(term, p, q), in_axes=axes)(p, q)
    histograms = [d.log_heights.dtype for d in (p, q) if isinstance(d, Histogram)]
    dtype = np.result_type(*histograms) if histograms else default_float()
    edges, log_p, log_q = _cells(p, q, dtype)
    mass_p, mass_q = (bin_masses(edges[None], logs) for logs in (log_p, log_q))
    matters = (edges[None, 1:] > edges[None, :-1]) & (log_p != -jnp.inf)
    inside = jnp.sum(term(mass_p, mass_q, jnp.where(matters, log_p - log_q, 0)))
    if not (isinstance(p, View) or isinstance(q, View)):
        return inside
    (p_spills, p_beyond), (q_spills, q_beyond) = _spill(p, mass_p), _spill(q, mass_q)
    beyond = term(p_beyond, q_beyond, jnp.where(p_spills, jnp.inf, 0).astype(dtype))
    return jnp.where(p_spills & q_spills, jnp.nan, inside + beyond)


def _spill(density: Density, masses: Array) -> tuple[Array, Array]:
    """Whether a density has mass beyond the interval that was integrated over, and how much."""
    missing = jnp.maximum(1 - masses.sum(), 0)
    spills = density.spills(missing) if isinstance(density, View) else jnp.array(False)
    return spills, jnp.where(spills, missing, 0)


def _in_usual_size(density: Density) -> Density:
    """A concrete histogram padded to one of a few sizes, since each size compiles anew."""
    if type(density) is not Histogram or density.batch_shape or not is_concrete(density):
        return density
    bins = density.log_heights.size
    spare = max(_FEWEST_BINS, 1 << (bins - 1).bit_length()) - bins
    return jax.tree.map(lambda array: np.pad(np.asarray(array), (0, spare), "edge"), density)


def _divergence(term: _Term, p: Any, q: Any) -> Array:
    times = sorted(sources.change_times(p) | sources.change_times(q))
    if not times:
        return _integrate(term, *map(_in_usual_size, on_one_interval(p, q)))
    pairs = ((sources.in_force(p, seen), sources.in_force(q, seen)) for seen in (-1, *times))
    return jnp.stack([_divergence(term, *pair) for pair in pairs], axis=-1)


def _kl_term(p: Array, q: Array, log_ratio: Array) -> Array:
    return jnp.where(log_ratio == jnp.inf, jnp.inf, p * log_ratio)


def _hellinger_term(p: Array, q: Array, log_ratio: Array) -> Array:
    root_p, root_q = (jnp.exp(log_or_minus_infinity(mass) / 2) for mass in (p, q))
    return (root_p - root_q) ** 2 / 2


def _l1_term(p: Array, q: Array, log_ratio: Array) -> Array:
    return abs(p - q)


def kl_divergence(p: Any, q: Any) -> Array:
    """The integral of p log(p / q), in nats.

    It is exact between histograms, and otherwise found by quadrature. An object that is not
    jaxmono's needs only `log_prob`, and one of the two must lie within a bounded interval: [0, 1],
    unless it is `Rescaled`, a fit, or has a bounded `support`.

    Args:
        p: a density, a batch of them, or any truth that `simulate` takes.
        q: another. Batches broadcast.

    Returns:
        [...], the batch's shape. With a `ChangePoint` there is a last axis too, with one value
        before the change and one after.

    Examples:
        >>> d = jm.densities
        >>> print(f"{d.kl_divergence(d.GaussianShift(1.0), d.Uniform()):.3f}")
        0.500
    """
    return _divergence(_kl_term, p, q)


def hellinger_distance(p: Any, q: Any) -> Array:
    """The square root of half the integral of (sqrt(p) - sqrt(q))², so at most 1.

    Args:
        p: a density, a batch of them, or any truth that `simulate` takes.
        q: another. Batches broadcast.

    Returns:
        [...], found and shaped as for `kl_divergence`.

    Examples:
        >>> d = jm.densities
        >>> print(f"{d.hellinger_distance(d.Linear(2.0), d.Uniform()):.3f}")
        0.239
    """
    return jnp.sqrt(_divergence(_hellinger_term, p, q))


def l1_distance(p: Any, q: Any) -> Array:
    """The integral of |p - q|, so at most 2.

    Args:
        p: a density, a batch of them, or any truth that `simulate` takes.
        q: another. Batches broadcast.

    Returns:
        [...], found and shaped as for `kl_divergence`.

    Examples:
        >>> d = jm.densities
        >>> print(f"{d.l1_distance(d.Linear(2.0), d.Uniform()):.3f}")
        0.500
    """
    return _divergence(_l1_term, p, q)
