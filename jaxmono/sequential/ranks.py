"""For each element of a stream, how many earlier ones exceed it and how many tie with it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.native import one_kernel, pick, put
from jaxmono.core.numerics import integer_like
from jaxmono.core.schedule import by_platform

_DIGIT_BITS = 4


def order_keys(scores: Array) -> Array:
    """Integers in the order of the scores. Unlike floats, subnormal ones compare unequal."""
    if not jnp.issubdtype(scores.dtype, jnp.floating):
        return scores.astype(jnp.int32) if scores.dtype == jnp.bool_ else scores
    if scores.dtype.itemsize < 4:
        scores = scores.astype(jnp.float32)
    bits = lax.bitcast_convert_type(scores, integer_like(scores.dtype))
    return jnp.where(bits < 0, -(bits & jnp.iinfo(bits.dtype).max), bits)


@one_kernel
def _by_counters(ranks: Array) -> tuple[Array, Array]:
    """One pass over a tree of counters with 16 children a node."""
    n, radix = ranks.size, 1 << _DIGIT_BITS
    shifts = range(0, max(1, (n - 1).bit_length()), _DIGIT_BITS)
    digits = jnp.arange(radix, dtype=jnp.int32)

    def step(state: tuple[list[Array], Array], rank: Array) -> tuple[tuple, tuple[Array, Array]]:
        # A counter holds the arrivals in its later siblings. Writes come before reads, so
        # that they happen in place; an arrival changes no counter on its own path.
        levels = []
        for shift, level in zip(shifts, state[0], strict=True):
            row, digit = rank >> shift + _DIGIT_BITS, rank >> shift & radix - 1
            levels.append(put(level, row, pick(level, row) + (digits < digit).astype(jnp.int32)))
        ties = put(state[1], rank, pick(state[1], rank) + 1)
        parts = [pick(level.ravel(), rank >> s) for s, level in zip(shifts, levels, strict=True)]
        return (levels, ties), (sum(parts[1:], parts[0]), pick(ties, rank))

    levels = [jnp.zeros(((n >> shift + _DIGIT_BITS) + 1, radix), jnp.int32) for shift in shifts]
    return lax.scan(step, (levels, jnp.zeros(n, jnp.int32)), ranks)[1]


def _by_partitions(ranks: Array) -> tuple[Array, Array]:
    """A stable partition by each bit of the ranks in turn, from the highest: log n wide steps.

    Elements that agree on the higher bits stay together, in order of arrival.
    """
    n = ranks.size
    places = jnp.arange(n, dtype=jnp.int32)

    def group_start(groups: Array) -> Array:
        return lax.cummax(jnp.where(groups != jnp.roll(groups, 1), places, 0))

    def partition(table: Array, bit: Array) -> tuple[Array, None]:
        rank, time, above = table
        high = rank >> bit & 1
        highs = jnp.cumsum(high, dtype=jnp.int32) - high
        above += (1 - high) * (highs - highs[group_start(rank >> bit + 1)])
        target = jnp.where(high == 1, n - high.sum(dtype=jnp.int32) + highs, places - highs)
        return table.at[:, target].set(jnp.stack([rank, time, above]), unique_indices=True), None

    bits = jnp.arange((n - 1).bit_length(), dtype=jnp.int32)[::-1]
    (rank, time, above), _ = lax.scan(partition, jnp.stack([ranks, places, 0 * places]), bits)
    ties = places - group_start(rank) + 1
    return places.at[time].set(above), places.at[time].set(ties)


_count = by_platform(cpu=_by_counters, accelerator=_by_partitions)


def count_earlier(scores: Array) -> tuple[Array, Array]:
    """Earlier scores above each one of [n], and scores up to and including it that equal it."""
    keys = order_keys(scores)
    ranks = jnp.searchsorted(lax.sort(keys, is_stable=False), keys, method="scan")
    return _count(ranks.astype(jnp.int32))
