"""Tools for sequential loops that XLA compiles into one native CPU kernel.

XLA's CPU runtime dispatches each operation of a large loop body by itself, which costs far
more than the arithmetic does. XLA attributes ask it to compile the whole loop instead. They
affect speed alone, and never reach an accelerator.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

P = ParamSpec("P")
T = TypeVar("T")

_in_kernel = contextvars.ContextVar("in_kernel", default=False)

# The widths through which a reduction narrows a vector. LLVM vectorises the first as a loop.
_WIDE, _NARROW = 128, 16


def one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Compile a function of non-empty arrays into one kernel.

    It must not sort, scatter or multiply matrices.
    """

    @jax.jit
    @functools.wraps(function)
    def kernel(*args: Any) -> T:
        token = _in_kernel.set(True)
        try:
            results = function(*args)
        finally:
            _in_kernel.reset(token)
        # jaxlib 0.10 aborts on a kernel with an argument that optimisation has left unused.
        # So the results depend on every argument, by a test that is always false.
        zeros = [(leaf.ravel()[0] == 0).astype(jnp.int32) for leaf in jax.tree.leaves(args)]
        never = sum(zeros) > len(zeros)
        return jax.tree.map(lambda leaf: jnp.where(never, jnp.zeros_like(leaf), leaf), results)

    # Tagging a result tags the call that produced it, and nothing inside the call.
    return lambda *args: set_xla_metadata(
        kernel(*args), xla_cpu_small_call="true", inlineable="false"
    )


def sealed(function: Callable[P, T]) -> Callable[P, T]:
    """Inside `one_kernel`, keep XLA from fusing a function into its callers.

    Fusion repeats a cheap read wherever its value is used. If that is after a write to the
    same array, XLA copies the whole array to keep both. Sealed reads happen once, first.
    """
    compiled = jax.jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not _in_kernel.get():
            return function(*args, **kwargs)
        return set_xla_metadata(compiled(*args, **kwargs), inlineable="false")

    return call


def pick(table: Array, index: Array) -> Array:
    """`table[index]` for an index known to be in range, without the checks that cost time."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def put(table: Array, index: Array, row: Array) -> Array:
    """`table.at[index].set(row)` as an in-place slice update rather than a scatter."""
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)


def vector_size(size: int) -> int:
    """The length to which to pad a vector, so that reducing it needs no padding at each step."""
    multiple = _NARROW if size <= _WIDE else _WIDE
    while size > 16 * multiple:
        multiple *= 16
    return -(-size // multiple) * multiple


def _fold(combine: Callable[[Array, Array], Array], values: Array, neutral: float) -> Array:
    """Reduce a vector by elementwise steps, since a kernel's own float reductions are scalar."""

    def stage(values: Array, parts: int) -> Array:
        return functools.reduce(combine, jnp.split(values, parts))

    def padded(values: Array, multiple: int) -> Array:
        return jnp.pad(values, (0, -values.size % multiple), constant_values=neutral)

    for width in (_WIDE, _NARROW):
        while values.size > width:
            parts = min(16, -(-values.size // width))
            values = sealed(functools.partial(stage, parts=parts))(padded(values, parts * width))
    values = padded(values, 1 << (values.size - 1).bit_length())
    while values.size > 1:
        values = stage(values, 2)
    return values[0]


def row_sum(values: Array) -> Array:
    """The sum over the last axis, vectorised inside `one_kernel` too."""
    if _in_kernel.get() and values.ndim == 1:
        return _fold(jnp.add, values, 0)
    return values.sum(axis=-1)


def row_max(values: Array) -> Array:
    """Likewise the maximum. It has no gradient, and inside a kernel it may pass over a NaN."""
    values = lax.stop_gradient(values)
    if _in_kernel.get() and values.ndim == 1:
        return _fold(lambda a, b: jnp.where(a > b, a, b), values, -jnp.inf)
    return values.max(axis=-1)


def least_integer(values: Array) -> Array:
    """The minimum of a vector of integers. XLA's own vectorises up to 32 of them."""
    if values.size <= 32:
        return values.min()
    return _fold(jnp.minimum, values, jnp.iinfo(values.dtype).max)
