"""JAX's random bits, which XLA's own loop makes several times more slowly on a CPU."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmono.kernels.dispatch import Operation
from jaxmono.runtime.sharding import compiled

T = TypeVar("T")

_GENERATOR = "threefry2x32"
_FEWEST = 32  # draws that are worth a call


def _plain(key_data: Array, size: int) -> Array:
    return jax.random.bits(jax.random.wrap_key_data(key_data, impl=_GENERATOR), (size,), jnp.uint32)


_draw = Operation("draws", _plain, lambda _, size: jax.ShapeDtypeStruct((size,), jnp.uint32))


@compiled(static=(1,))
def random_bits(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.bits(key, shape, jnp.uint32)`."""
    if not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    size = math.prod(shape)
    # A JAX that has dropped this setting has only the partitionable bits.
    partitionable = getattr(jax.config, "jax_threefry_partitionable", True)
    usual = str(jax.random.key_impl(key)) == _GENERATOR and partitionable
    if usual and key.ndim == 0 and isinstance(size, int) and _FEWEST <= size < 2**32:
        return _draw(jax.random.key_data(key), size=size).reshape(shape)
    return jax.random.bits(key, shape, jnp.uint32)


def for_each_key(draw: Callable[[Array], T], key: Array, indices: Array) -> T:
    """`draw(jax.random.fold_in(key, i))` for each of some indices.

    Under `vmap`, JAX's `rbg` generators draw a whole batch from its first key. So keys of any
    other kind than the default take turns.
    """

    def one(index: Array) -> T:
        return draw(jax.random.fold_in(key, index))

    usual = str(jax.random.key_impl(key)) == _GENERATOR
    return jax.vmap(one)(indices) if usual else jax.lax.map(one, indices)
