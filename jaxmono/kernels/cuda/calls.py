"""A list of kernel launches as one custom call, which is batched and sharded as the C++ call is."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.kernels import custom_calls
from jaxmono.kernels.cuda import compilers
from jaxmono.kernels.cuda.backend import UnsuitedError
from jaxmono.kernels.dispatch import Operation

WARP = 32
# A kernel counts one stream's items in an `int`, and may look a little way past the last.
_MOST_ITEMS = 2**31 - 2**16
_TYPES = {"float32": "float", "float64": "double", "int32": "int", "bool": "bool"}


class Launch(NamedTuple):
    kernel: str
    threads: int  # for each stream
    number: int = 0  # by which a kernel that is launched many times tells its turn
    # Threads in a block. With more, a thread for each of 16,384 streams would leave some of an
    # H100's processors idle. Blocks of 64 can still fill every one of them.
    block: int = 64


def launched(
    file: str,
    launches: Sequence[Launch],
    operands: Mapping[str, Any],
    results: Mapping[str, Any],
    **constants: float,
) -> dict[str, Array]:
    """Run some launches on one stream's arrays, and return those that they write.

    Args:
        file: the `.cu` file that has the kernels.
        launches: in order.
        operands: by the names that the kernels use. They see each array as flat.
        results: the shape and dtype of each array that they write. These include any scratch
            space, so that XLA allocates it and counts its memory. They are not zeroed. The dtype
            of the last is the kernels' `Real`.
        **constants: the kernels are compiled anew for each value of these. They know `most_rows`
            as `kMostRows`.
    """
    arrays = {**operands, **results}
    if max(array.size for array in arrays.values()) > _MOST_ITEMS:
        raise UnsuitedError
    types = [_TYPES[np.dtype(array.dtype).name] for array in arrays.values()]
    lines = ['#include "device.h"', f"using Real = {types[-1]};"]
    for name, value in constants.items():
        lines.append(f"constexpr auto k{name.title().replace('_', '')} = {value!r};")
    lines.append("struct Call : Launch {")
    for name, kind in zip(arrays, types, strict=True):
        lines.append(f"  Batch<{'const ' * (name in operands)}{kind}> {name};")
    text = "\n".join([*lines, "};", f'#include "{file}"', ""])
    likes = tuple(jax.ShapeDtypeStruct((like.size,), like.dtype) for like in results.values())
    flat = _launches(
        *map(jnp.ravel, operands.values()), text=text, launches=(*launches,), likes=likes
    )
    pairs = zip(results.items(), flat, strict=True)
    return {name: array.reshape(like.shape) for (name, like), array in pairs}


def _lower(context: Any, values: Sequence[Any], call: Any, platform: str) -> Any:
    settings = dict(call.settings)
    text, launches = settings["text"], settings["launches"]
    sizes = [like.size for like in (*call.one_stream(context.avals_in), *settings["likes"])]
    strides = list(sizes)
    for place in range(len(values)):
        strides[place] *= any(axis.mapped[place] for axis in call.axes)
    plan = {
        "digest": compilers.digest(text),
        "kernels": "".join(f"{launch.kernel} " for launch in launches),
        "launches": np.ravel([(one.threads, one.block, one.number) for one in launches]),
        "sizes": np.array(sizes),
        "strides": np.array(strides),
    }
    code = compilers.code_for(platform, text, frozenset(one.kernel for one in launches))

    def target(markers: int) -> tuple[str, dict[str, Any]]:
        return compilers.TARGET, {"plan": plan | {"markers": np.int64(markers)}, **code}

    return custom_calls.lower(context, values, call, target, aliases={}, flat=True)


def _results(*_: Array, likes: Sequence[Any], **__: Any) -> Sequence[Any]:
    return likes


# As an operation, a call under `vmap` records its batch, and does not copy what streams share.
_launches = Operation(None, _results, _results, lowering=_lower)
