"""Whether an operation runs its CUDA kernels: only if they compile, launch and pass a check."""

import functools
import importlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.interpreters import mlir

from jaxmono.kernels import custom_calls, switch
from jaxmono.kernels.cuda import compilers, nvrtc
from jaxmono.runtime.host import host_device, known_options

# Ten times what the tests allow, so that only a fault can turn the kernels off.
_TOLERANCES = {"float32": 1e-3, "float64": 1e-8}
_REMEDY = 'Check the install with "jaxmono --version" and "jaxmono benchmark"'
_FULL_CARD = 2**20  # streams


class UnsuitedError(Exception):
    """Raised while tracing, by kernels that do not take arrays of these sizes."""


class Method(NamedTuple):
    """What each method's file has under the name `METHOD`.

    A *variant* is the settings that choose among a method's kernels and fix their constants.
    """

    # From one stream's operands, the operation's settings and a variant: the operation's results.
    run: Callable[..., Any]
    # From a dtype and a variant: a small batch of hard operands, and the settings for them.
    example: Callable[..., Any]
    # From the number of streams on a device, and the shapes and dtypes of one's operands.
    variant: Callable[..., dict[str, int]] = lambda streams, *likes: {}
    # From the results, what must agree with the plain version.
    compared: Callable[[Any], Any] = lambda results: results


def method_of(operation: Any) -> Method:
    return importlib.import_module(f"jaxmono.kernels.cuda.{operation.cuda}").METHOD


def description(platform: str) -> str:
    """What this back end does for a platform, in a few words."""
    if switch.setting() in switch.OFF:
        return f"plain JAX: JAXMONO_KERNELS={switch.setting()}"
    if obstacle := compilers.obstacle(platform):
        return f"plain JAX: {obstacle}"
    if platform == "cpu":
        return "the CUDA kernels, emulated"
    return f"kernels compiled by NVRTC {nvrtc.version(nvrtc.major_of_jax())}"


@functools.cache
def _warn_once(reason: str) -> None:
    switch.warn_of_fallback(reason, _REMEDY)


def _check(operation: Any, dtype: np.dtype, variant: dict[str, int], device: Any) -> str | None:
    """Run the kernels on a device and the plain version on the host, and say what went wrong."""
    method = method_of(operation)

    def answers(function: Callable[..., Any], **more: int) -> Callable[..., Any]:
        return jax.vmap(lambda *stream: method.compared(function(*stream, **settings, **more)))

    with jax.enable_x64(True):
        operands, settings = method.example(dtype, **variant)
        try:
            kernels = jax.jit(answers(method.run, **variant))
            found = jax.device_get(kernels(*jax.device_put(operands, device)))
        except Exception as error:  # A compiler or a driver can fail in any way.
            return f"did not compile or run ({error!r:.300})"
        operands = jax.device_put(operands, host_device())
        plain = switch.lowered_without_kernels(answers(operation), *operands)
        on_cpu = host_device().platform == "cpu"
        options = known_options(xla_backend_optimization_level=0) if on_cpu else None
        expected = jax.device_get(plain.compile(options)(*operands))
    tolerance = _TOLERANCES[dtype.name]
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    if all(np.allclose(*pair, tolerance, tolerance, equal_nan=True) for pair in pairs):
        return None
    return "disagreed with its plain version"


_faults: dict[Any, str | None] = {}


def _fault(operation: Any, dtype: np.dtype, variant: dict[str, int], device: Any) -> str | None:
    """The result of `_check`, which is made once for each variant of the kernels."""
    key = operation, dtype, device, *variant.items()
    if key not in _faults:
        # A new thread is outside whatever trace, mesh or default device the caller is in.
        with ThreadPoolExecutor(1) as pool:
            _faults[key] = pool.submit(_check, operation, dtype, variant, device).result()
    return _faults[key]


def streams_on_card(context: Any, call: Any, platform: str) -> int | None:
    """The streams by which to choose a call's kernels, or None if its plain version is quicker."""
    if platform == "cpu":  # which is only asked for the kernels to test them, at any size
        return _FULL_CARD
    streams = -(-call.streams // custom_calls.partitions_of(context))
    pays = call.operation.cuda_pays(streams, *call.one_stream(context.avals_in))
    return streams if pays else None


def lower(context: Any, values: Sequence[Any], call: Any, platform: str) -> Any:
    """Lower a call to its CUDA kernels, or return None if it must take its plain version."""
    operation, device = call.operation, compilers.devices(platform)[0]
    if operation.cuda is None or (device.platform == "cpu" and not switch.emulates_cuda()):
        return None
    if (streams := streams_on_card(context, call, platform)) is None:
        return None
    if obstacle := compilers.obstacle(platform):
        return _warn_once(obstacle)
    method, dtype = method_of(operation), context.avals_in[0].dtype
    try:
        variant = method.variant(streams, *call.one_stream(context.avals_in))
        if fault := _fault(operation, dtype, variant, device):
            return _warn_once(f"the CUDA kernel {operation.cuda} {fault}")
        run = functools.partial(call.over_batch, functools.partial(method.run, **variant))
        # A kernel may work in float64 whatever the precision of its stream.
        with jax.enable_x64(True):
            return mlir.lower_fun(run)(context, *values)
    except UnsuitedError:
        return None
