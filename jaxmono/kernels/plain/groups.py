"""Values that fall into groups, such as ties."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

_TOLERANCE = 1e-5  # of a sum, relative to its terms


def group_sums(values: Array, groups: Array, size: int) -> Array:
    """The sum of the values [n] in each of `size` groups, given each one's group [n].

    A long sum in float32 drifts. So each further pass adds up the values' deviations from their
    group's mean, as far as that is known, which shrinks the error by the same factor again.
    """
    total = partial(jax.ops.segment_sum, segment_ids=groups, num_segments=size)
    sums, drift = total(values), min(values.size * float(jnp.finfo(values.dtype).eps) / 8, 0.1)
    if drift > _TOLERANCE:
        counts = total(jnp.ones_like(values))
        for _ in range(int(math.log(_TOLERANCE) / math.log(drift))):
            means = lax.stop_gradient(sums) / jnp.maximum(counts, 1)
            # Without the barrier, XLA would add each deviation straight to the large first term.
            sums = means * counts + lax.optimization_barrier(total(values - means[groups]))
    return sums


def packed(values: Array, kept: Array, filler: Array | int, spare: int = 0) -> Array:
    """The kept values in order, then filler, in an array with `spare` more places."""
    size = values.size + spare
    targets = jnp.where(kept, jnp.cumsum(kept, dtype=jnp.int32) - 1, size)
    return jnp.full(size, filler, values.dtype).at[targets].set(values, mode="drop")
