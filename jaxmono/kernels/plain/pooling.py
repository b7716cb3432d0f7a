"""Isotonic regression, by joining the fits of neighbouring segments in log n rounds.

Two increasing fits that overlap are joined by one *level*: the left fit is lowered to it and
the right one raised. At that level the left's *excess* over it equals the right's under it.
Both are sums of terms that are never negative, so they keep their digits at any scale.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmono.kernels.dispatch import Operation, Target, unrolling
from jaxmono.runtime.sharding import repeat, scan

_ROW = 16
# Rounds share one compiled body, with room for as many joins as the first of them has and as many
# iterations as the last. A new body begins at each of these rounds, unless it would have too few.
_NEW_BODIES = {"accelerator": (3, 6), "cpu": (5,), "derivative": (5,)}
_FEWEST_ROUNDS = {"accelerator": 2, "cpu": 6, "derivative": 6}


class Pooled(NamedTuple):
    fit: Array  # [n]: NaN throughout, unless all values are finite and all weights positive
    starts: Array  # [n]: whether each value begins a block


def _sums_within(values: Array, width: Array) -> Array:
    """Cumulative sums that begin afresh at each multiple of a width, a power of two or 0."""
    place = jnp.arange(_ROW, dtype=jnp.int32)
    first, second = place[:, None], place[None]
    adds = ((first <= second) & (first ^ second < width)).astype(values.dtype)
    rows = jnp.pad(values, (0, -values.size % _ROW)).reshape(-1, _ROW)
    sums = jnp.matmul(rows, adds, precision="highest")
    if len(rows) > 1:
        before = jnp.roll(_sums_within(sums[:, -1], width // _ROW), 1)
        continues = _ROW * jnp.arange(len(rows), dtype=jnp.int32) & (width - 1) > 0
        sums += jnp.where(continues & (width > _ROW), before, 0)[:, None]
    return sums.ravel()[: values.size]


class _Sides(NamedTuple):
    """Fits as seen from their joins: left ones reversed and right ones negated, so all fall."""

    value: Array
    weight: Array  # of the side's values up to this one
    excess: Array  # of those values over this one

    @classmethod
    def of(cls, fit: Array, weights: Array, width: Array) -> "_Sides":
        place = jnp.arange(fit.size, dtype=jnp.int32)
        on_right = place & width > 0
        source = jnp.where(on_right, place, place ^ (width - 1))
        value = jnp.where(on_right, -fit, fit.at[source].get(mode="clip"))
        weight = _sums_within(weights.at[source].get(mode="clip"), width)
        drops = (jnp.roll(value, 1) - value) * jnp.roll(weight, 1)
        return cls(value, weight, _sums_within(jnp.where(place & (width - 1) > 0, drops, 0), width))

    def at(self, places: Array) -> "_Sides":
        return _Sides(*(field.at[places].get(mode="clip") for field in self))


def _level(sides: _Sides, first: Array, width: Array, iterations: int, unroll: int) -> Array:
    """The level that joins the two sides from a place on, if they overlap.

    Both are bisected at once for their last pooled value. A *node* is twice the distance to the
    value in question, and its lowest set bit is twice the stride; an odd one is settled.
    """
    origins = jnp.stack([first, first + width])

    def step(nodes: Array) -> Array:
        at, stride = sides.at(origins + (nodes >> 1)), (nodes & -nodes) >> 1
        overlap = at.value[0] + at.value[1]
        # A settled side's excess is linear, so it can be read at the other side's value.
        excess = at.excess + jnp.where(stride == 0, overlap * at.weight, 0)
        on_left = (excess[0] > excess[1]) != (overlap > 0)
        open_ended = stride[::-1] > 0
        moves = ~open_ended | (on_left == jnp.array([True, False]))
        pooled = jnp.where(open_ended, overlap > 0, excess < excess[::-1])
        return nodes + jnp.where(moves, jnp.where(pooled, stride, -stride), 0)

    at = sides.at(origins + (repeat(iterations, step, jnp.full(2, width), unroll=unroll) >> 1))
    means = (at.value + at.excess / at.weight) * jnp.array([1, -1], at.value.dtype)
    heavy, light = jnp.where(at.weight[0] > at.weight[1], means, means[::-1])
    # A correction to the heavier mean does not drift as a long block grows.
    share, inner = at.weight.min() / at.weight.sum(), sides.at(origins).value
    return jnp.clip(heavy + (share * light - share * heavy), -inner[1], inner[0])


def _join(
    weights: Array, rounds: range, unroll: int, pooled: Pooled, round_: Array
) -> tuple[Pooled, None]:
    """Join segments of 2^round values in pairs."""
    fit, width = pooled.fit, 1 << round_
    place = jnp.arange(fit.size, dtype=jnp.int32)
    pairs = jnp.arange(-(-fit.size >> rounds[0] + 1), dtype=jnp.int32)
    firsts = jnp.minimum(pairs, fit.size >> round_ + 1) << round_ + 1
    sides = _Sides.of(fit, weights, width)
    levels = jax.vmap(lambda first: _level(sides, first, width, 2 * rounds[-1], unroll))(firsts)
    middles = (firsts + width).clip(max=fit.size)
    overlaps = fit.at[middles - 1].get(mode="clip") > fit.at[middles].get(mode="clip")
    level = jnp.where(overlaps, levels, jnp.nan)[place >> round_ + 1]
    moved = jnp.where(place & width > 0, fit < level, fit > level)
    inside = moved & jnp.roll(moved, 1) & (place & (2 * width - 1) > 0)
    return Pooled(jnp.where(moved, level, fit), pooled.starts & ~inside), None


def is_good(y: Array, weights: Array) -> Array:
    return jnp.all(jnp.isfinite(y) & (weights > 0) & (weights < jnp.inf))


def _plain(y: Array, weights: Array, target: Target) -> Pooled:
    weights = jnp.broadcast_to(weights, y.shape)
    good = is_good(y, weights)
    pooled, count = Pooled(y, jnp.ones(y.shape, bool)), (y.size - 1).bit_length()
    cuts = [cut for cut in _NEW_BODIES[target] if count - cut >= _FEWEST_ROUNDS[target]]
    for rounds in filter(None, map(range, [0, *cuts], [*cuts, count])):
        pooled, _ = scan(
            partial(_join, weights, rounds, unrolling(target)), pooled, jnp.array(rounds, jnp.int32)
        )
    return Pooled(jnp.where(good, pooled.fit, jnp.nan), pooled.starts)


def _results(y: Array, weights: Array) -> Pooled:
    return Pooled(y, jax.ShapeDtypeStruct(y.shape, bool))  # type: ignore[arg-type]


# The increasing fit to values [n] with weights [n] or []. It has no derivative of its own.
# The kernel's stack may hold a block of 24 bytes for each value.
pool = Operation(
    "pooling", _plain, _results, tuned=True, scratch=lambda y, _: 24 * y.size, cuda="pooling"
)
