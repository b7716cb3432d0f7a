"""A list of kernel launches as one custom call, which is batched and sharded as the C++ call is.

Comments cite Warp 1.20's own sources: `ffi.py` is `warp/_src/jax/ffi.py`.
"""

import functools
import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array
from warp.types import type_size_in_bytes

from jaxmono.kernels.runtime import custom_calls
from jaxmono.kernels.runtime.dispatch import Operation
from jaxmono.kernels.warp import startup
from jaxmono.kernels.warp.backend import UnsuitedError

# Threads in a block. With Warp's 256, a thread for each of 16,384 streams would leave half of an
# H100's processors idle. Blocks of 64 can still fill every one of them.
BLOCK = 64
# Warp keeps lengths and strides in 32 bits and does not check them (`array.h`).
LIMIT = 2**31


def unrolling(iterations: int) -> Any:
    """A decorator of kernels, which writes out loops of up to so many iterations.

    A kernel's arrays are [streams, items], and so are its threads. A thread's own vectors stay in
    registers only if every loop over them is written out. A card would fuse products with sums
    where the tests' CPU does not, so only `fma` may do that.
    """
    options = {"fuse_fp": False, "enable_backward": False, "max_unroll": iterations}
    return wp.kernel(module="unique", module_options=options, grid_stride=False)


kernel = unrolling(6)


class Launch(NamedTuple):
    kernel: Any  # it takes whole numbers first, and then the call's arrays that it names
    threads: int  # for each stream
    numbers: tuple[int, ...] = ()


class _Array(NamedTuple):
    """One stream's part of an operand or a result."""

    name: str
    size: int
    dtype: np.dtype
    shared: bool = False  # by all streams

    @property
    def bytes(self) -> int:
        return self.size * self.dtype.itemsize


def launched(
    launches: Sequence[Launch], operands: Mapping[str, Any], results: Mapping[str, Any]
) -> dict[str, Array]:
    """Run some launches on one stream's arrays, and return those that they write.

    `results` gives the shape and dtype of each of these, scratch included, so that XLA allocates
    them and counts their memory. They are not zeroed. A kernel sees every array as flat, and it
    may see each few numbers as one vector.
    """
    likes = tuple(_Array(name, like.size, np.dtype(like.dtype)) for name, like in results.items())
    if max(array.size for array in (*operands.values(), *likes)) >= LIMIT:
        raise UnsuitedError
    flat = _launches(
        *map(jnp.ravel, operands.values()), launches=(*launches,), names=(*operands,), likes=likes
    )
    pairs = zip(results.items(), flat, strict=True)
    return {name: array.reshape(like.shape) for (name, like), array in pairs}


def _parts(streams: int, launches: Sequence[Launch], arrays: Sequence[_Array]) -> Iterator[range]:
    """Split a batch, so that no launch has too many threads and no array too many bytes."""
    sizes = [launch.threads for launch in launches] + [a.bytes for a in arrays if not a.shared]
    most = max(1, (LIMIT - 1) // max(sizes))
    return (range(first, min(first + most, streams)) for first in range(0, streams, most))


def _view(buffer: Any, array: _Array, part: range, dtype: Any) -> Any:
    """Some streams of one of XLA's buffers. Those that share an array see it with a stride of 0."""
    item, row = type_size_in_bytes(dtype), 0 if array.shared else array.bytes
    return wp.array(
        ptr=buffer.ptr + part.start * row,
        dtype=dtype,
        shape=(len(part), array.bytes // item),
        strides=(row if len(part) > 1 else 0, item),
        device=buffer.device,
    )


def _run(launches: Sequence[Launch], arrays: Sequence[_Array], buffers: Sequence[Any]) -> None:
    """This runs inside XLA's program, so it only launches: it neither allocates nor waits."""
    named = {array.name: (buffer, array) for array, buffer in zip(arrays, buffers, strict=True)}
    for part in _parts(buffers[-1].size // arrays[-1].size, launches, arrays):
        view = functools.cache(lambda name, dtype, part=part: _view(*named[name], part, dtype))
        for kernel, threads, numbers in launches:
            views = [view(each.label, each.type.dtype) for each in kernel.adj.args[len(numbers) :]]
            wp.launch(kernel, (len(part), threads), [*numbers, *views], block_dim=BLOCK)


@functools.cache
def _target(
    launches: tuple[Launch, ...],
    operands: tuple[_Array, ...],
    results: tuple[_Array, ...],
    markers: int,
) -> tuple[str, dict[str, Any]]:
    """Register a callback with XLA, and return its name and attributes.

    Warp numbers each trace of a callback (`FfiCallable.__call__` in `ffi.py`), which would make
    every program new to JAX's compilation cache. So each is traced once, and named by its work.
    """

    def callback(*buffers: Any) -> None:
        _run(launches, operands + results, buffers[markers:])

    work = [(each.kernel.module.name, *each[1:]) for each in launches], operands, results, markers
    digest = hashlib.sha256(repr(work).encode()).hexdigest()[:16]
    callback.__qualname__ = f"jaxmono_warp_{launches[-1].kernel.func.__name__}_{digest}"
    dtypes = [np.dtype(bool)] * markers + [array.dtype for array in operands + results]
    types = {f"_{i}": wp.array2d(dtype=wp.dtype_from_numpy(d)) for i, d in enumerate(dtypes)}
    callback.__annotations__ = types
    callback.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [
            inspect.Parameter(n, inspect.Parameter.POSITIONAL_ONLY, annotation=t)
            for n, t in types.items()
        ]
    )
    call = wp.jax_callable(
        callback,
        num_outputs=len(results),
        # Capturing a graph never happens on a CPU, so nothing here has tested it.
        graph_mode=wp.JaxCallableGraphMode.NONE,
        # Warp would load only this file's module, on the default device (`_preload_ffi_module`).
        module_preload_mode=wp.JaxModulePreloadMode.NONE,
    )
    likes = [jax.ShapeDtypeStruct((1, 1), dtype) for dtype in dtypes[: -len(results)]]
    with jax.enable_x64(True):
        (equation,) = jax.make_jaxpr(functools.partial(call, output_dims=(1, 1)))(*likes).eqns
    name = equation.params["target_name"]
    jax.ffi.register_ffi_target_as_batch_partitionable(name)
    return name, dict(equation.params["attributes"])


def _load(launches: Sequence[Launch], platform: str) -> None:
    """Compile for every local device now. XLA aborts if that makes one late for a collective."""
    with startup.quietly():
        for device in startup.devices(platform):
            # `wp.device_from_jax` takes the id, which counts the GPUs of other processes too.
            name = "cpu" if device.platform == "cpu" else f"cuda:{device.local_hardware_id}"
            # Warp's callback asks for this file's module, though it has no kernel.
            wp.get_module(__name__).load(wp.get_device(name), 1 if name == "cpu" else 256)
            for module in {launch.kernel.module for launch in launches}:
                if module.load(wp.get_device(name), 1 if name == "cpu" else BLOCK) is None:
                    raise RuntimeError(f"{module.name} did not compile.")


def _lower(context: Any, values: Sequence[Any], call: Any, platform: str) -> Any:
    settings, likes = dict(call.settings), call.one_stream(context.avals_in)
    operands = tuple(
        _Array(name, like.size, like.dtype, not any(axis.mapped[place] for axis in call.axes))
        for place, (name, like) in enumerate(zip(settings["names"], likes, strict=True))
    )
    _load(settings["launches"], platform)
    target: Callable[..., Any] = functools.partial(
        _target, settings["launches"], operands, settings["likes"]
    )
    return custom_calls.lower(context, values, call, target, aliases={}, flat=True)


def _results(*_: Array, likes: Sequence[_Array], **__: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((like.size,), like.dtype) for like in likes]


# Warp's own rule for `vmap` would copy what streams share, so an operation records the batch.
_launches = Operation(None, _results, _results, lowering=_lower)
