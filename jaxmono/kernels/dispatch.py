"""How every operation is dispatched, batched, sharded and differentiated.

An operation is a function of one stream. It stays one JAX primitive until the program is
lowered, and only then becomes either a call of its C++ kernel or its array schedule. `vmap`
just records the batch, so the two see the same axes, and derivatives are the schedule's own.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jaxmono.core.programs import equations
from jaxmono.kernels import library
from jaxmono.kernels.sharding import varying_together

# What a schedule is traced for.
Target = Literal["accelerator", "cpu", "derivative"]


def unrolling(target: Target) -> int:
    """Steps for each trip of a sequential loop. An accelerator's trip costs launches of its own."""
    return 2 if target == "accelerator" else 1


@dataclasses.dataclass(frozen=True)
class Operation:
    """Call one with pytrees of arrays, and with hashable settings by keyword."""

    kernel: str | None  # its name in native/kernels.h, where arrays come in the order of leaves
    schedule: Callable[..., Any]  # the definition, in plain JAX
    results: Callable[..., Any]  # from the same arguments, the results' shapes and dtypes
    # On a CPU, whether one stream's arrays fill the cache, so that streams should take turns.
    in_turns: bool = False
    # Whether the schedule takes a `target`, by which to size its blocks and loops.
    tuned: bool = False
    # From the operands' shapes and dtypes, the bytes that its kernel allocates for one stream.
    scratch: Callable[..., int] = lambda *operands: 0

    def __call__(self, *operands: Any, **settings: Any) -> Any:
        arrays, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, operands))
        likes, outcome = jax.tree.flatten(
            self.results(*jax.tree.unflatten(structure, arrays), **settings)
        )
        results = tuple((like.shape, np.dtype(like.dtype)) for like in likes)
        call = _Call(self, structure, tuple(settings.items()), results)
        return jax.tree.unflatten(outcome, _primitive.bind(*varying_together(arrays), call=call))


class _Axis(NamedTuple):
    """One `vmap`. The operands that it maps have it in front, as do all the results."""

    size: int
    mapped: tuple[bool, ...]


class _Call(NamedTuple):
    operation: Operation
    structure: Any
    settings: tuple[tuple[str, Any], ...]
    results: tuple[tuple[tuple[int, ...], np.dtype], ...]  # of one stream
    axes: tuple[_Axis, ...] = ()  # from the outermost

    def __repr__(self) -> str:
        return self.operation.kernel or self.operation.schedule.__name__

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    def schedule(self, *arrays: Array, target: Target, in_turns: bool = False) -> list[Array]:
        if not self.axes:
            operands = jax.tree.unflatten(self.structure, arrays)
            settings = dict(self.settings) | ({"target": target} if self.operation.tuned else {})
            return jax.tree.leaves(self.operation.schedule(*operands, **settings))
        mapped, inner = self.axes[0].mapped, self._replace(axes=self.axes[1:])

        def one(parts: list[Array | None]) -> list[Array]:
            whole = (
                array if part is None else part for array, part in zip(arrays, parts, strict=True)
            )
            return inner.schedule(*whole, target=target, in_turns=in_turns)

        parts = [
            array if is_mapped else None for array, is_mapped in zip(arrays, mapped, strict=True)
        ]
        return lax.map(one, parts) if in_turns else jax.vmap(one)(parts)


_primitive = Primitive("jaxmono")
_primitive.multiple_results = True


def scratch_bytes(program: Any, threads: int) -> int:
    """The most that a traced program's kernels allocate at once, which XLA does not know of."""

    def needed(call: _Call, arrays: Sequence[Any]) -> int:
        likes = [
            jax.ShapeDtypeStruct(
                array.aval.shape[sum(axis.mapped[place] for axis in call.axes) :], array.aval.dtype
            )
            for place, array in enumerate(arrays)
        ]
        each = call.operation.scratch(*jax.tree.unflatten(call.structure, likes))
        return each * min(threads, math.prod(call.batch))

    ours = (equation for equation in equations(program.jaxpr) if equation.primitive is _primitive)
    return max((needed(each.params["call"], each.invars) for each in ours), default=0)


@functools.lru_cache(maxsize=256)
def _alone(call: _Call) -> Callable[..., list[Array]]:
    return jax.jit(functools.partial(_primitive.bind, call=call))


@_primitive.def_impl
def _evaluate(*arrays: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False):
        return _alone(call)(*arrays)


def _reshaped(aval: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """A type on the same mesh, that varies over the same manual axes."""
    sharding = aval.sharding.update(spec=PartitionSpec())
    return aval.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)


@_primitive.def_abstract_eval
def _types(*avals: Any, call: _Call) -> list[Any]:
    return [_reshaped(avals[0], call.batch + shape, dtype) for shape, dtype in call.results]


def _batch(arrays: Sequence[Array], dims: Sequence[int | None], *, call: _Call) -> Any:
    pairs = list(zip(arrays, dims, strict=True))
    size = next(array.shape[dim] for array, dim in pairs if dim is not None)
    moved = [array if dim is None else jnp.moveaxis(array, dim, 0) for array, dim in pairs]
    axis = _Axis(size, tuple(dim is not None for dim in dims))
    results = _primitive.bind(*moved, call=call._replace(axes=(axis, *call.axes)))
    return results, [0] * len(results)


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], *, call: _Call) -> Any:
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}

    def schedule(chosen: dict[int, Array]) -> list[Array]:
        arrays = (chosen.get(i, primal) for i, primal in enumerate(primals))
        return call.schedule(*arrays, target="derivative")

    results, slopes = jax.jvp(schedule, ({i: primals[i] for i in moving},), (moving,))
    return results, [
        ad.Zero(jax.typeof(slope)) if slope.dtype == jax.dtypes.float0 else slope
        for slope in slopes
    ]


def _lower_schedule(
    context: Any, *values: Any, call: _Call, target: Target = "accelerator", in_turns: bool = False
) -> Any:
    schedule = functools.partial(call.schedule, target=target, in_turns=in_turns)
    return mlir.lower_fun(schedule, multiple_results=True)(context, *values)


def _partitions(context: Any) -> int:
    """The devices among which the compiler may still split this call."""
    axes = context.module_context.axis_context
    if isinstance(axes, mlir.SPMDAxisContext):
        shape = axes.mesh.shape
        return int(np.prod([shape[name] for name in shape if name not in axes.manual_axes]))
    return axes.num_devices


def _sharding_rule(call: _Call, shapes: Sequence[tuple[int, ...]], markers: int) -> Any:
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


def _lower_kernel(context: Any, values: Sequence[Any], call: _Call, partitions: int) -> Any:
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
    avals = [_reshaped(context.avals_in[0], *pair) for pair in zip(shapes, dtypes, strict=True)]
    attributes = {}
    if partitions > 1 and call.axes:
        attributes = {
            "mhlo.frontend_attributes": mlir.ir_attribute({"num_batch_dims": str(len(call.axes))}),
            "sdy.sharding_rule": _sharding_rule(call, shapes, markers),
        }
    lower = jax.ffi.ffi_lowering(library.TARGET, extra_attributes=attributes)
    settings = {"kernel": call.operation.kernel, "markers": np.int64(markers)}
    return lower(context.replace(avals_in=avals), *values, **settings)


def _lower_on_cpu(context: Any, *values: Any, call: _Call) -> Any:
    # An exported program must run where jaxmono is not installed.
    if context.module_context.lowering_parameters.for_export:
        return _lower_schedule(context, *values, call=call, target="cpu")
    partitions = _partitions(context)
    empty = any(0 in aval.shape for aval in context.avals_in)
    if call.operation.kernel and not empty and library.is_ready():
        return _lower_kernel(context, values, call, partitions)
    in_turns = call.operation.in_turns and partitions == 1
    return _lower_schedule(context, *values, call=call, target="cpu", in_turns=in_turns)


batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
mlir.register_lowering(_primitive, _lower_schedule)
mlir.register_lowering(_primitive, _lower_on_cpu, platform="cpu")
