"""How every operation is dispatched, batched, sharded and differentiated.

An operation is a function of one stream. It stays one JAX primitive until the program is
lowered, and only then becomes its C++ kernel, its CUDA kernels or its plain JAX version. `vmap`
just records the batch, so all three see the same axes, and derivatives are the plain version's own.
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

from jaxmono.core.programs import equations
from jaxmono.kernels import custom_calls, switch
from jaxmono.kernels.cpu import library
from jaxmono.kernels.cuda import backend
from jaxmono.runtime.sharding import varying_together

# What a plain version is traced for.
Target = Literal["accelerator", "cpu", "derivative"]


def unrolling(target: Target) -> int:
    """Steps for each iteration of a loop. On an accelerator each costs launches of its own."""
    return 2 if target == "accelerator" else 1


@dataclasses.dataclass(frozen=True)
class Operation:
    """Call one with pytrees of arrays, and with hashable settings by keyword."""

    kernel: str | None  # its name in cpu/kernels.h, where arrays come in the order of leaves
    plain: Callable[..., Any]  # the definition, in plain JAX
    results: Callable[..., Any]  # from the same arguments, the results' shapes and dtypes
    # On a CPU, whether one stream's arrays fill the cache, so that streams should take turns.
    in_turns: bool = False
    # Whether the plain version takes a `target`, by which to size its blocks and loops.
    tuned: bool = False
    # Whether the plain version takes `streams`, the number in its batch, where that is known.
    sized: bool = False
    # From places among the operands' leaves, to those of results that may take their memory.
    in_place: tuple[tuple[int, int], ...] = ()
    # If it is linear in its last operand and has one result, this gives its transpose.
    transpose: Callable[[], "Operation"] | None = None
    # From the operands' shapes and dtypes, the bytes that its kernel allocates for one stream.
    scratch: Callable[..., int] = lambda *operands: 0
    cuda: str | None = None  # the file in cuda/ that has its kernels for a GPU
    # From the number of streams and one's operands, whether those beat its plain version on a GPU.
    cuda_pays: Callable[..., bool] = lambda streams, *operands: True
    # If it is only a custom call and has no plain version, this lowers it for a platform.
    lowering: Callable[..., Any] | None = None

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
        return self.operation.kernel or self.operation.plain.__name__

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def streams(self) -> int:
        """The size of the batch, as far as that is known."""
        return math.prod(size for size in self.batch if isinstance(size, int))

    def one_stream(self, avals: Sequence[Any]) -> Any:
        """The shapes and dtypes of one stream's operands, given those of the batch's."""
        likes = [
            jax.ShapeDtypeStruct(
                aval.shape[sum(axis.mapped[i] for axis in self.axes) :], aval.dtype
            )
            for i, aval in enumerate(avals)
        ]
        return jax.tree.unflatten(self.structure, likes)

    def plain(self, *arrays: Array, target: Target, in_turns: bool = False) -> list[Array]:
        told: dict[str, Any] = {"target": target} if self.operation.tuned else {}
        told |= {"streams": self.streams} if self.operation.sized else {}
        function = functools.partial(self.operation.plain, **told)
        return self.over_batch(function, *arrays, in_turns=in_turns)

    def over_batch(
        self, function: Callable[..., Any], *arrays: Array, in_turns: bool = False
    ) -> list[Array]:
        """Apply a function of one stream's operands and of the settings to every stream."""
        if not self.axes:
            operands = jax.tree.unflatten(self.structure, arrays)
            return jax.tree.leaves(function(*operands, **dict(self.settings)))
        mapped, inner = self.axes[0].mapped, self._replace(axes=self.axes[1:])

        def one(parts: list[Array | None]) -> list[Array]:
            whole = (
                array if part is None else part for array, part in zip(arrays, parts, strict=True)
            )
            return inner.over_batch(function, *whole, in_turns=in_turns)

        parts = [
            array if is_mapped else None for array, is_mapped in zip(arrays, mapped, strict=True)
        ]
        return lax.map(one, parts) if in_turns else jax.vmap(one)(parts)


_primitive = Primitive("jaxmono")
_primitive.multiple_results = True


def runs_cpu_kernels() -> bool:
    """Whether CPU programs call the C++ kernels."""
    return not switch.emulates_cuda() and library.is_ready()


def descriptions() -> dict[str, str]:
    """What each platform runs, in a few words."""
    cpu = backend.description("cpu") if switch.emulates_cuda() else library.description()
    return {"cpu": cpu, "cuda": backend.description("cuda")}


def scratch_bytes(program: Any, threads: int) -> int:
    """The most that a traced program's C++ kernels allocate at once, which XLA does not know of."""

    def needed(call: _Call, arrays: Sequence[Any]) -> int:
        each = call.operation.scratch(*call.one_stream([array.aval for array in arrays]))
        return each * min(threads, call.streams)

    ours = (equation for equation in equations(program.jaxpr) if equation.primitive is _primitive)
    return max((needed(each.params["call"], each.invars) for each in ours), default=0)


@functools.lru_cache(maxsize=256)
def _alone(call: _Call) -> Callable[..., list[Array]]:
    return jax.jit(functools.partial(_primitive.bind, call=call))


@_primitive.def_impl
def _evaluate(*arrays: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False):
        return _alone(call)(*arrays)


@_primitive.def_abstract_eval
def _types(*avals: Any, call: _Call) -> list[Any]:
    return [
        custom_calls.reshaped(avals[0], call.batch + shape, dtype) for shape, dtype in call.results
    ]


def _batch(_: Any, arrays: Sequence[Array], dims: Sequence[int | None], *, call: _Call) -> Any:
    if all(dim is None for dim in dims):
        return _primitive.bind(*arrays, call=call), [None] * len(call.results)
    pairs = list(zip(arrays, dims, strict=True))
    size = next(array.shape[dim] for array, dim in pairs if dim is not None)
    moved = [array if dim is None else jnp.moveaxis(array, dim, 0) for array, dim in pairs]
    axis = _Axis(size, tuple(dim is not None for dim in dims))
    results = _primitive.bind(*moved, call=call._replace(axes=(axis, *call.axes)))
    return results, [0] * len(results)


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], *, call: _Call) -> Any:
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}

    def plain(chosen: dict[int, Array]) -> list[Array]:
        arrays = (chosen.get(i, primal) for i, primal in enumerate(primals))
        return varying_together(call.plain(*arrays, target="derivative"), primals)

    results, derivatives = jax.jvp(plain, ({i: primals[i] for i in moving},), (moving,))
    return results, [
        ad.Zero(jax.typeof(derivative)) if derivative.dtype == jax.dtypes.float0 else derivative
        for derivative in derivatives
    ]


def _transpose(cotangents: Sequence[Any], *operands: Any, call: _Call) -> list[Any]:
    *fixed, linear = operands
    assert call.operation.transpose is not None
    shared = tuple(i for i, axis in enumerate(call.axes) if not axis.mapped[-1])
    transposed = call._replace(
        operation=call.operation.transpose(),
        results=((linear.aval.shape[len(call.axes) - len(shared) :], linear.aval.dtype),),
        axes=tuple(_Axis(size, (*mapped[:-1], True)) for size, mapped in call.axes),
    )
    (result,) = _primitive.bind(*fixed, ad.instantiate_zeros(cotangents[0]), call=transposed)
    return [None] * len(fixed) + [result.sum(axis=shared)]


def _lower_plain(
    context: Any, *values: Any, call: _Call, target: Target = "accelerator", in_turns: bool = False
) -> Any:
    plain = functools.partial(call.plain, target=target, in_turns=in_turns)
    return mlir.lower_fun(plain, multiple_results=True)(context, *values)


def _lower_kernel(context: Any, values: Sequence[Any], call: _Call, platform: str) -> Any:
    """Lower a call to the kernels of a platform, or return None if it has none to run."""
    if not switch.allows_kernels() or any(0 in aval.shape for aval in context.avals_in):
        return None
    if platform == "cuda" or switch.emulates_cuda():
        return backend.lower(context, values, call, platform)
    ready = call.operation.kernel and library.is_ready()
    return library.lower(context, values, call) if ready else None


def _lower(context: Any, *values: Any, call: _Call, platform: str) -> Any:
    if call.operation.lowering:
        return call.operation.lowering(context, values, call, platform)
    on_cpu, in_turns = platform == "cpu", False
    # This leans on parts of JAX that may change in any release. Plain JAX needs none of them.
    try:
        # An exported program must run where jaxmono is not installed.
        if not context.module_context.lowering_parameters.for_export:
            in_turns = (
                on_cpu and call.operation.in_turns and custom_calls.partitions_of(context) == 1
            )
            # A context serves only once, and the plain version may yet need this one.
            if (results := _lower_kernel(context.replace(), values, call, platform)) is not None:
                return results
    except Warning:  # which the user has made an error
        raise
    except Exception as error:
        switch.warn_of_fallback(
            f"JAX {jax.__version__} cannot call the kernels ({error!r:.200})", "Upgrade jaxmono"
        )
    target: Target = "cpu" if on_cpu else "accelerator"
    return _lower_plain(context, *values, call=call, target=target, in_turns=in_turns)


batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
mlir.register_lowering(_primitive, _lower_plain)
for _platform in ("cpu", "cuda"):
    mlir.register_lowering(_primitive, functools.partial(_lower, platform=_platform), _platform)
