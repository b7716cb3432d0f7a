"""Padding to a few usual lengths, since JAX compiles anew for each length that it meets.

Short streams are padded on the host and the answers are cut there, which compiles nothing.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.numerics import MOST_COPIED, is_concrete, is_remote

_array_type = functools.lru_cache(1024)(jax.core.ShapedArray)
_SHORTEST = 32


def _usual_length(n: int) -> int:
    """There are four to an octave, and sixteen once the padding would take noticeable time."""
    step = 1 << max(0, n.bit_length() - (3 if n < 4096 else 5))
    return max(_SHORTEST, -(-n // step) * step)


def padded(x: Any, filler: Any = None) -> tuple[Any, Any]:
    """Streams [..., n] at a usual length, and n. With no filler, each repeats its greatest value.

    Those that are large, traced or placed on a device by the user come back as they are, with None.
    """
    is_free = isinstance(x, np.ndarray) or (is_concrete(x) and not x.committed)
    if not (is_free and 0 < x.size <= MOST_COPIED):
        return x, None
    n = x.shape[-1]
    wide = np.empty((*x.shape[:-1], _usual_length(n)), x.dtype)
    wide[..., :n] = x
    wide[..., n:] = wide[..., :n].max(axis=-1, keepdims=True) if filler is None else filler
    return wide, np.int32(n)


def counted(size: int, length: Array | None) -> Array:
    """[size]: which places hold no padding."""
    return jnp.ones(size, bool) if length is None else jnp.arange(size, dtype=jnp.int32) < length


def size(x: Array, length: Array | None) -> Array:
    """The length of streams without their padding, in their own precision."""
    return jnp.asarray(x.shape[-1] if length is None else length).astype(x.dtype)


def first(array: Array, count: int) -> Array:
    """The start of an array's last axis."""
    shape = array.shape
    if shape[-1] == count:
        return array
    place = None if isinstance(array, jax.core.Tracer) else array.sharding
    is_large = array.size > 2 * MOST_COPIED and (len(shape) > 1 or is_remote(array))
    if place is None or hasattr(place, "mesh") or len(place.device_set) > 1 or is_large:
        return array[..., :count]
    part = np.ascontiguousarray(np.asarray(array)[..., :count])
    try:
        # This private function of JAX's takes an eighth of the time that the public one does.
        put, kind = (
            jax._src.interpreters.pxla.batched_device_put,
            _array_type(part.shape, part.dtype),
        )
        return put(kind, place, [part], [*place.device_set], array.committed)
    except (AttributeError, TypeError):
        return jax.device_put(part, place if array.committed else None)
