"""The two ways to follow a stream's hull: by a warp, and by a tree that has every version of it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core.numerics import at_least_tiny, integer_like, magnification
from jaxmono.kernels.cuda.calls import WARP, Launch

WORD = WARP * WARP  # observations, for which each lane of a warp keeps one word of bits
# Each observation takes a position and 4 bytes of a block's memory. With more words than these, so
# few warps fit on a processor that the tree is quicker, or a block needs over 48 kB.
_MOST_WORDS = {"float32": 4, "float64": 3}
# A warp takes a stream's steps in turn, so with fewer streams the tree's threads finish sooner.
_FEWEST_STREAMS = 700


def variant(streams: int, x: Any, *_: Any) -> dict[str, int]:
    """The words with which a warp follows each stream, or 0 for the tree."""
    words = -(-x.size // WORD)
    suits = words <= _MOST_WORDS[x.dtype.name] and streams >= _FEWEST_STREAMS
    return {"words": words if suits else 0}


def rows(count: int, dtype: np.dtype) -> dict[str, Any]:
    """The arrays of a tree of so many rows."""
    fields = {"bridges": dtype, "links": np.dtype(np.int32)}
    return {name: jax.ShapeDtypeStruct((count, 4), of) for name, of in fields.items()}


def versions(x: Array) -> tuple[list[Launch], dict[str, Array], dict[str, Any]]:
    """The launches, operands and results with which `versions.h` builds a stream's tree."""
    size, depth = x.size + 1, x.size.bit_length()
    positions = jnp.where(x <= 1, at_least_tiny(x), 1) * magnification(x.dtype)
    bits = lax.bitcast_convert_type(jnp.pad(positions, (1, 0)), integer_like(x.dtype))
    bits, times = lax.sort_key_val(bits, jnp.arange(size, dtype=jnp.int32), is_stable=True)
    return (
        [Launch("add_leaves", size), *(Launch("join_versions", size, n) for n in range(depth))],
        {"ordered": lax.bitcast_convert_type(bits, x.dtype), "times": times},
        {"firsts": times, **rows((depth + 1) * size, x.dtype)},
    )
