"""Lowering an operation to one call of a kernel, on one device or sharded over several."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import mlir
from jax.sharding import PartitionSpec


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


def _sharding_rule(
    call: Any, shapes: Sequence[tuple[int, ...]], mapped: Sequence[Sequence[bool]]
) -> Any:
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
    operands = ", ".join(map(factors, shapes, mapped))
    results = ", ".join(factors(call.batch + shape, whole) for shape, _ in call.results)
    lengths = ", ".join(f"{name(factor)}={size}" for factor, size in enumerate(sizes))
    rule = f"#sdy.op_sharding_rule<({operands})->({results}) {{{lengths}}}, custom>"
    return mlir.ir.Attribute.parse(rule)


def lower(
    context: Any,
    values: Sequence[Any],
    call: Any,
    target: Callable[[int], tuple[str, dict[str, Any]]],
    aliases: Mapping[int, int],
    flat: bool = False,
) -> Any:
    """Call a kernel with markers, whose shape is the batch's and then 1, and the operands.

    XLA splits all operands of a call along its batch axes, in the way that most of them are
    split already. So an operand that streams share gets a copy for each partition, and there are
    enough markers to outvote those. On one device that is one marker and a mere reshape.

    Args:
        context: JAX's, for the operation that is being lowered.
        values: its operands.
        call: the operation and its batch.
        target: from the number of markers, the name and the attributes of what XLA is to call.
        aliases: from places among the operands, to those of results that take their memory.
        flat: copy an operand that only some axes of the batch map along the others too. The
            kernel then needs no marker on one device, since its results show the batch's size.
    """
    partitions, rank = partitions_of(context), len(call.axes)
    markers = len(values) + 1 if partitions > 1 else 0 if flat else 1
    given = [[axis.mapped[place] for axis in call.axes] for place in range(len(values))]
    mapped = [[any(flags)] * rank if flat else flags for flags in given]

    def operands(*arrays: Array) -> list[Array]:
        marker, spread = jnp.zeros(call.batch, bool), []
        for array, has, wants in zip(arrays, given, mapped, strict=True):
            array = lax.expand_dims(array, [axis for axis in range(rank) if not has[axis]])
            if partitions > 1 and any(has):
                # Only a marker that is made from the operands inherits their sharding.
                marker |= array[(..., *[0] * (array.ndim - rank))].astype(bool)
            batch = [call.batch[axis] if wants[axis] else partitions for axis in range(rank)]
            spread.append(jnp.broadcast_to(array, (*batch, *array.shape[rank:])))
        return [marker[..., None]] * markers + spread

    values = mlir.lower_fun(operands)(context, *values)
    shapes = [tuple(mlir.ir.RankedTensorType(value.type).shape) for value in values]
    dtypes = [np.dtype(bool)] * markers + [aval.dtype for aval in context.avals_in]
    avals = [reshaped(context.avals_in[0], *pair) for pair in zip(shapes, dtypes, strict=True)]
    attributes = {}
    if partitions > 1 and call.axes:
        attributes = {
            "mhlo.frontend_attributes": mlir.ir_attribute({"num_batch_dims": str(rank)}),
            "sdy.sharding_rule": _sharding_rule(call, shapes, [[True] * rank] * markers + mapped),
        }
    name, settings = target(markers)
    shifted = {markers + operand: result for operand, result in aliases.items()}
    rule = jax.ffi.ffi_lowering(name, extra_attributes=attributes, operand_output_aliases=shifted)
    return rule(context.replace(avals_in=avals), *values, **settings)
