"""For each element of a stream, how many earlier ones exceed it and how many tie with it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.kernels.dispatch import Operation
from jaxmono.runtime.sharding import scan


def order_keys(scores: Array) -> Array:
    """Unsigned integers in the order of the scores. Subnormal floats compare unequal too."""
    floating = jnp.issubdtype(scores.dtype, jnp.floating)
    if scores.dtype.itemsize < 4:
        scores = scores.astype(jnp.float32 if floating else jnp.int32)
    if jnp.issubdtype(scores.dtype, jnp.unsignedinteger):
        return scores
    unsigned = jnp.uint32 if scores.dtype.itemsize == 4 else jnp.uint64
    bits, sign = (
        lax.bitcast_convert_type(scores, unsigned),
        unsigned(1 << 8 * scores.dtype.itemsize - 1),
    )
    return jnp.where(bits >= sign, -bits, bits ^ sign) if floating else bits ^ sign


def _plain(keys: Array) -> tuple[Array, Array]:
    """A stable partition by each bit of the ranks in turn, from the highest: log n wide steps.

    Elements that agree on the higher bits stay together, in order of arrival.
    """
    n = keys.size
    ranks = jnp.searchsorted(lax.sort(keys, is_stable=False), keys, method="scan").astype(jnp.int32)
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

    bits = jnp.arange(max(n - 1, 1).bit_length(), dtype=jnp.int32)[::-1]
    (rank, time, above), _ = scan(partition, jnp.stack([ranks, places, 0 * places]), bits)
    ties = places - group_start(rank) + 1
    return places.at[time].set(above), places.at[time].set(ties)


_count = Operation(
    "ranks",
    _plain,
    lambda keys: (jax.ShapeDtypeStruct(keys.shape, jnp.int32),) * 2,
    scratch=lambda keys: 25 * keys.size,  # 16 bytes to sort a key, its rank, and the tree's counts
)


def count_earlier(scores: Array) -> tuple[Array, Array]:
    """Earlier scores above each one of [n], and scores up to and including it that equal it."""
    return _count(order_keys(scores))
