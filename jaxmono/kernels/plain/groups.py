"""Values that fall into groups, such as ties."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.kernels.dispatch import Operation, Target

_TOLERANCE = 1e-5  # of a sum, relative to its terms


def _in_fixed_order(values: Array, groups: Array, size: int) -> Array:
    """A GPU adds scattered values in whatever order they arrive, which can differ from run to run.

    So this sorts them by group, and adds each group's in pairs. That does not drift either.
    """

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0], later[1] + jnp.where(earlier[0] == later[0], earlier[1], 0)

    groups, sums = lax.associative_scan(join, lax.sort_key_val(groups, values, is_stable=True))
    is_last = (jnp.diff(groups, append=size) != 0) & (groups >= 0)
    return jnp.zeros(size, values.dtype).at[jnp.where(is_last, groups, size)].set(sums, mode="drop")


def _scattered(values: Array, groups: Array, size: int) -> Array:
    """Add each value to its group.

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


def _plain(values: Array, groups: Array, size: int, target: Target) -> Array:
    return (_in_fixed_order if target == "accelerator" else _scattered)(values, groups, size)


def _results(values: Array, groups: Array, size: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((size,), values.dtype)


_sums = Operation(None, _plain, _results, tuned=True)


def group_sums(values: Array, groups: Array, size: int) -> Array:
    """The sum of the values [n] in each of `size` groups, given each one's group [n]."""
    return _sums(values, groups, size=size)


def packed(values: Array, kept: Array, filler: Array | int, spare: int = 0) -> Array:
    """The kept values in order, then filler, in an array with `spare` more places."""
    size = values.size + spare
    targets = jnp.where(kept, jnp.cumsum(kept, dtype=jnp.int32) - 1, size)
    return jnp.full(size, filler, values.dtype).at[targets].set(values, mode="drop")
