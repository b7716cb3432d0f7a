"""Lowering an operation to a call of its C++ kernel, on one CPU device or sharded over several."""

import contextvars
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import mlir
from jax.sharding import PartitionSpec

from jaxmono.kernels.native import library

# Whether the program that is being lowered lets a kernel's results take its operands' memory.
writes_in_place = contextvars.ContextVar("writes_in_place", default=True)


def reshaped(aval: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """A type on the same mesh, that varies over the same manual axes."""
    sharding = aval.sharding.update(spec=PartitionSpec())
    return aval.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)


def partitions_of(context: Any) -> int:
    """The devices among which the compiler may still split this call."""
    axes = context.module_context.axis_context
    if isinstance(axes, mlir.SPMDAxisContext):
        shape = axes.mesh.shape
        return int(np.prod([shape[name] for name in shape if name not in axes.manual_axes]))
    return axes.num_devices


def _sharding_rule(call: Any, shapes: Sequence[tuple[int, ...]], markers: int) -> Any:
    """For Shardy: the batch axes of markers, mapped operands and results go together."""
    sizes = list(call.batch)

    def name(factor: int) -> str:
        return chr(ord("i") + factor) if factor < 18 else f"z_{factor - 17}"

    def factors(shape: tuple[int, ...], mapped: Sequence[bool]) -> str:
        names = []
        for axis, size in enumerate(shape):
            in_batch = axis < len(mapped) and mapped[axis]
            names.append(name(axis if in_batch else len(sizes)))
            sizes.extend([] if in_batch else [size])
        return f"[{', '.join(names)}]"

    whole = [True] * len(call.axes)
    mapped = [*[whole] * markers, *zip(*(axis.mapped for axis in call.axes), strict=True)]
    operands = ", ".join(map(factors, shapes, mapped))
    results = ", ".join(factors(call.batch + shape, whole) for shape, _ in call.results)
    lengths = ", ".join(f"{name(factor)}={size}" for factor, size in enumerate(sizes))
    rule = f"#sdy.op_sharding_rule<({operands})->({results}) {{{lengths}}}, custom>"
    return mlir.ir.Attribute.parse(rule)


def lower_kernel(context: Any, values: Sequence[Any], call: Any, partitions: int) -> Any:
    """Call the kernel with markers, whose shape is the batch's and then 1, and the operands.

    XLA splits all operands of a call along its batch axes, in the way that most of them are
    split already. So an operand that streams share gets a copy for each partition, and there are
    enough markers to outvote those. On one device that is one marker and a mere reshape.
    """
    markers = 1 if partitions == 1 else len(values) + 1

    def operands(*arrays: Array) -> list[Array]:
        marker, spread, rank = jnp.zeros(call.batch, bool), [], len(call.axes)
        for place, array in enumerate(arrays):
            lacking = [i for i, axis in enumerate(call.axes) if not axis.mapped[place]]
            array = lax.expand_dims(array, lacking)
            if partitions > 1 and len(lacking) < rank:
                # Only a marker that is made from the operands inherits their sharding.
                marker |= array[(..., *[0] * (array.ndim - rank))].astype(bool)
            shape = [partitions if i in lacking else size for i, size in enumerate(array.shape)]
            spread.append(jnp.broadcast_to(array, shape))
        return [marker[..., None]] * markers + spread

    values = mlir.lower_fun(operands)(context, *values)
    shapes = [tuple(mlir.ir.RankedTensorType(value.type).shape) for value in values]
    dtypes = [np.dtype(bool)] * markers + [aval.dtype for aval in context.avals_in]
    avals = [reshaped(context.avals_in[0], *pair) for pair in zip(shapes, dtypes, strict=True)]
    attributes = {}
    if partitions > 1 and call.axes:
        attributes = {
            "mhlo.frontend_attributes": mlir.ir_attribute({"num_batch_dims": str(len(call.axes))}),
            "sdy.sharding_rule": _sharding_rule(call, shapes, markers),
        }
    aliases = {
        markers + operand: result
        for operand, result in call.operation.in_place
        if writes_in_place.get()
        and context.avals_in[operand].shape == context.avals_out[result].shape
    }
    lower = jax.ffi.ffi_lowering(
        library.TARGET, extra_attributes=attributes, operand_output_aliases=aliases
    )
    settings = {"kernel": call.operation.kernel, "markers": np.int64(markers)}
    return lower(context.replace(avals_in=avals), *values, **settings)
