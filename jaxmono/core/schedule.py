"""Scalar loops for CPUs, and the choice between them and wide steps for accelerators."""

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

P = ParamSpec("P")
T = TypeVar("T")

# The widths through which `fold` narrows a vector. LLVM vectorises the first as a loop.
_WIDE, _NARROW = 128, 16


def _tagged(function: Callable[P, T], **attributes: str) -> Callable[P, T]:
    compiled = jax.jit(function)

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        # Tagging a result tags the call that produced it, and nothing inside the call.
        return set_xla_metadata(compiled(*args, **kwargs), **attributes)

    return call


def one_kernel(function: Callable[P, T]) -> Callable[P, T]:
    """Ask XLA to compile a function, its loops included, into one native CPU kernel.

    Otherwise XLA's CPU runtime dispatches each operation of a large loop body by itself,
    which costs far more than scalar arithmetic does. The request affects speed alone. The
    function must not sort, scatter or multiply matrices.
    """
    return _tagged(function, xla_cpu_small_call="true", inlineable="false")


def sealed(function: Callable[P, T]) -> Callable[P, T]:
    """Keep XLA from fusing a function into its callers, inside `one_kernel`.

    Fusion repeats a cheap read wherever its value is used. If that is after a write to the
    same array, XLA copies the whole array to keep both. Sealed reads happen once, first.
    """
    return _tagged(function, inlineable="false")


def by_platform(*, cpu: Callable[..., T], accelerator: Callable[..., T]) -> Callable[..., T]:
    """Join two schedules of one function; the platform picks at compile time.

    Under `vmap` the CPU schedule takes one member of the batch after another, so that its
    loops stay scalar and its data stay in cache. Neither schedule may close over tracers.
    """

    def run(*args: Any) -> T:
        return lax.platform_dependent(*args, cpu=sequential_vmap(cpu), default=accelerator)

    return run


def differentiable_by_platform(
    *, cpu: Callable[..., T], accelerator: Callable[..., T]
) -> Callable[..., T]:
    """`by_platform`, taking derivatives through the accelerator's schedule everywhere."""
    run = jax.custom_jvp(by_platform(cpu=cpu, accelerator=accelerator))
    run.defjvp(lambda primals, tangents: jax.jvp(accelerator, primals, tangents))
    return run


def native_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """A differentiable loop of small steps, run as `one_kernel` on a CPU."""
    return differentiable_by_platform(cpu=one_kernel(function), accelerator=function)


def cpu_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def pick(table: Array, index: Array) -> Array:
    """`table[index]` for an index known to be in range, without the checks that cost time."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def put(table: Array, index: Array, row: Array) -> Array:
    """`table.at[index].set(row)` as an in-place slice update rather than a scatter."""
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)


def fold_size(size: int) -> int:
    """The length to which to pad a vector, so that `fold` need not at every step."""
    multiple = _NARROW if size <= _WIDE else _WIDE
    while size > 16 * multiple:
        multiple *= 16
    return -(-size // multiple) * multiple


def fold(combine: Callable[[Array, Array], Array], values: Array, neutral: float = 0.0) -> Array:
    """Reduce the last axis inside `one_kernel`, where XLA's own float reductions are scalar."""

    def stage(values: Array, parts: int) -> Array:
        return functools.reduce(combine, jnp.split(values, parts, axis=-1))

    def padded(values: Array, multiple: int) -> Array:
        spare = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % multiple)]
        return jnp.pad(values, spare, constant_values=neutral)

    for width in (_WIDE, _NARROW):
        while values.shape[-1] > width:
            parts = min(16, -(-values.shape[-1] // width))
            values = sealed(functools.partial(stage, parts=parts))(padded(values, parts * width))
    values = padded(values, 1 << (values.shape[-1] - 1).bit_length())
    while values.shape[-1] > 1:
        values = stage(values, 2)
    return values[..., 0]
