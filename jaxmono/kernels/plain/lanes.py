"""A stream taken in blocks, whose steps run side by side as the *lanes* of wide arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmono.kernels.dispatch import Operation, Target, unrolling
from jaxmono.runtime.sharding import scan

# Entries to work on at once, over all lanes. A CPU wants them in its cache.
_ENTRIES = {"accelerator": 2**18, "cpu": 2**16, "derivative": 2**16}


class Part(NamedTuple):
    xs: Array  # [lanes]
    real: Array  # [lanes]: false for those that only pad the last block


def _plain(
    model: Any,
    memory: Any,
    xs: Array,
    block: Callable[[Any, Any, Part, int], tuple[Any, Array]],
    width: int,
    target: Target,
) -> tuple[Any, Array]:
    lanes = min(xs.size, max(8, _ENTRIES[target] // width // 8 * 8))
    padded = jnp.pad(xs, (0, -xs.size % lanes)).reshape(-1, lanes)
    parts = Part(padded, jnp.arange(padded.size).reshape(padded.shape) < xs.size)
    memory, log_f = scan(
        lambda now, part: block(model, now, part, unrolling(target)), memory, parts
    )
    return memory, log_f.ravel()[: xs.size]


# The memory after a stream [n], and its scores. `block(model, memory, part, unroll)` does the same
# for one part, with `width` entries for each lane, and unrolls its own loops as it is told.
in_lanes = Operation(
    None, _plain, lambda model, memory, xs, **_: (memory, xs), in_turns=True, tuned=True
)
