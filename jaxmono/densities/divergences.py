"""Distances between densities: exact for two step densities, otherwise by quadrature."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmono.core.numerics import bin_masses, is_concrete, log_or_minus_infinity, trailing
from jaxmono.core.pytree import Carrier
from jaxmono.densities import sources
from jaxmono.densities.base import UNIT, Density, batch_of
from jaxmono.densities.quadrature import LINE, is_steps, on_cells
from jaxmono.densities.steps import refuse_censored
from jaxmono.runtime.sharding import compiled

_FEWEST_BINS = 64
# Quadrature does not know where a foreign density jumps, but it loses less mass than this there.
_QUADRATURE_ERROR = 1e-3

# A divergence's share of a small cell, from the two masses there and the log of their ratio.
_Term = Callable[[Array, Array, Array], Array]


def _inside(edges: Array, ends: Array) -> Array:
    """[..., 1, cells]: which cells lie between some ends [..., 2]."""
    edges = trailing(edges, ends.ndim + 1)
    return (edges[..., :-1] >= ends[..., None, :1]) & (edges[..., 1:] <= ends[..., None, 1:])


def _found_support(edges: Array, masses: Array, other: Array, unit: Array) -> Array:
    """For a formula that states no support, the first likely one on which it integrates to 1."""
    line = jnp.array(LINE, edges.dtype)
    onward = [jnp.where(line < 0, ends, line) for ends in (other, unit)]
    likely = jnp.stack([unit, line, onward[0], other, onward[1], unit])
    errors = abs(jnp.where(_inside(edges, likely), masses[None], 0).sum((1, 2)) - 1)
    # Beside a density on [0, 1], a formula that all but vanishes beyond 1 is taken to end there.
    fits = (errors < _QUADRATURE_ERROR).at[0].set((other == unit).all() & (errors[0] < 1e-5))
    return jnp.where(
        fits.any(), likely[fits.argmax()], jnp.where(jnp.isinf(other).any(), unit, other)
    )


def _integrate_one(term: _Term, p: Any, q: Any) -> Array:
    edges, views, logs = on_cells(p, q)
    ends = [view.ends() for view in views]
    for own, view in enumerate(views):
        if view.support is None:
            unit = view._replace(support=UNIT).ends()
            other = ends[1 - own] if own or views[1].support else unit
            ends[own] = _found_support(edges, bin_masses(edges[None], logs[own]), other, unit)
    inside, bounded = [_inside(edges, pair) for pair in ends], jnp.isfinite(jnp.stack(ends)).all(1)
    logs = [jnp.where(cells, log, -jnp.inf) for cells, log in zip(inside, logs, strict=True)]
    masses = [bin_masses(edges[None], log) for log in logs]
    # Quadrature can miss a narrow peak far out. That is no matter if the other density ends first.
    lost, beyond = [], []
    for own, mass in enumerate(masses):
        may_lose = ~bounded[own] | (views[own].support is None)
        lost.append(may_lose & ~(abs(mass.sum() - 1) < _QUADRATURE_ERROR))
        masses[own] = jnp.where(lost[own] & ~inside[1 - own], 0, mass)
        beyond.append(jnp.where(lost[own], jnp.maximum(1 - masses[own].sum(), 0), 0))
    # Far out in two tails, a log-density of minus infinity may be a mere overflow.
    matters = (edges[None, 1:] > edges[None, :-1]) & (logs[0] != -jnp.inf)
    matters &= (masses[0] != 0) | bounded.any()
    total = jnp.sum(term(masses[0], masses[1], jnp.where(matters, logs[0] - logs[1], 0)))
    total += term(beyond[0], beyond[1], jnp.where(beyond[0] > 0, jnp.inf, 0).astype(total.dtype))
    unsure = (lost[0] & (lost[1] | ~bounded[1])) | (lost[1] & ~bounded[0])
    return jnp.where(unsure, jnp.nan, total)


def _batch(density: Any) -> tuple[int, ...]:
    return tuple(getattr(density, "batch_shape", ()))


@compiled(static=(0,), batch=lambda _, p, q: [*batch_of(p), *batch_of(q)])
def _integrate(term: _Term, p: Density | Carrier, q: Density | Carrier) -> Array:
    batch = jnp.broadcast_shapes(_batch(p), _batch(q))

    def spread(density: Any) -> Any:
        def leaf(value: Array) -> Array:
            tail = value.shape[len(_batch(density)) :]
            return jnp.broadcast_to(trailing(value, len(batch) + len(tail)), batch + tail)

        return jax.tree.map(leaf, density) if _batch(density) else density

    def integrate(*pair: Any) -> Array:
        return _integrate_one(term, *(d.value if isinstance(d, Carrier) else d for d in pair))

    for _ in batch:
        integrate = jax.vmap(integrate, in_axes=[0 if _batch(d) else None for d in (p, q)])
    return integrate(spread(p), spread(q))


def _prepared(density: Any) -> Density | Carrier:
    """A density as `jit` takes it. Steps are padded to a few sizes, since each compiles anew."""
    if isinstance(density, type) or not hasattr(density, "log_prob"):
        raise ValueError(f"Expected a density, with log_prob, but got {density!r:.80}.")
    refuse_censored(density)
    if not isinstance(density, Density):
        if _batch(density):
            raise ValueError("Only jaxmono's densities can be a batch here. Use jax.vmap.")
        return Carrier(density)
    if not is_steps(density) or _batch(density) or not is_concrete(density):
        return density
    return density._padded(max(_FEWEST_BINS, 1 << (density.log_heights.size - 1).bit_length()))


def _divergence(term: _Term, p: Any, q: Any) -> Array:
    times = sorted(sources.change_times(p) | sources.change_times(q))
    if not times:
        return _integrate(term, _prepared(p), _prepared(q))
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

    It is exact between step densities, and otherwise found by quadrature, on any supports. An
    object that is not jaxmono's needs only `log_prob`. If it has no `support`, as NumPyro's
    distributions do, it is taken to lie where its formula integrates to 1. The answer is NaN if
    both supports are unbounded and a density has a peak too narrow and far out to be found.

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
