"""Where numbers fall among sorted ones."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.kernels.dispatch import Operation, Target


def _bisect(ordered: Array, x: Array) -> Array:
    """A bisection that is written out, so that XLA makes one fused pass of it and no loop."""
    count, size = jnp.zeros(x.shape, jnp.int32), ordered.size + 1
    while size > 1:
        half = size // 2
        probe = ordered.at[count + (half - 1)].get(mode="clip", wrap_negative_indices=False)
        count, size = jnp.where(probe < x, count + half, count), size - half
    return count


def _plain(ordered: Array, x: Array) -> Array:
    # Fused into whatever comes next, a bisection takes seconds more to compile for a GPU.
    return lax.optimization_barrier(_bisect(ordered, x))


_search = Operation("search", _plain, lambda _, x: jax.ShapeDtypeStruct(x.shape, jnp.int32))


def _for_one(ordered: Array, x: Array, target: Target, streams: int) -> Array:
    """A single search fuses with its neighbours. For a batch, a CPU would take a pass a probe."""
    return _search(ordered, x) if streams > 1 and target == "cpu" else _bisect(ordered, x)


_single = Operation(None, _for_one, _search.results, tuned=True, sized=True)


def count_below(ordered: Array, x: Array) -> Array:
    """How many of `ordered` [k] lie below each x, which has the same dtype."""
    operands = lax.stop_gradient((ordered, x))
    return _single(*operands) if x.size == 1 else _search(*operands)
