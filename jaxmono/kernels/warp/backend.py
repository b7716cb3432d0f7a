"""Whether an operation runs its Warp kernels: only if they start, compile and pass a check."""

import functools
import importlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.interpreters import mlir

from jaxmono.kernels.runtime import switch
from jaxmono.kernels.runtime.host import host_device, known_options
from jaxmono.kernels.warp import startup

# Ten times what the tests allow, so that only a fault can turn the kernels off.
_TOLERANCES = {"float32": 1e-3, "float64": 1e-8}
_REMEDY = 'Check the install with "jaxmono --version" and "jaxmono benchmark"'


class UnsuitedError(Exception):
    """Raised while tracing, by kernels that do not take arrays of these sizes."""


class Method(NamedTuple):
    """What each method's file has under the name `METHOD`."""

    run: Callable[
        ..., Any
    ]  # takes one stream as the plain version does, and gives the same results
    # From the shapes and dtypes of one stream's operands: a small batch of hard ones, on which
    # `run` launches the same kernels. It also gives the settings for them.
    example: Callable[..., Any]
    compared: Callable[[Any], Any] = lambda results: (
        results
    )  # what must agree with the plain version


def description(platform: str) -> str:
    """What Warp does for a platform, in a few words."""
    if switch.setting() in switch.OFF:
        return f"plain JAX: JAXMONO_KERNELS={switch.setting()}"
    if obstacle := startup.obstacle(on_gpu=platform == "cuda"):
        return f"plain JAX: {obstacle}"
    return f"kernels in Warp {importlib.import_module('warp').__version__}"


@functools.cache
def _warn_once(reason: str) -> None:
    switch.warn_of_fallback(reason, _REMEDY)


def _check(operation: Any, method: Method, example: Any, device: Any) -> str | None:
    """Run the kernels on a device and the plain version on the host, and say what went wrong."""
    operands, settings = example
    dtype = jax.tree.leaves(operands)[0].dtype

    def answers(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(lambda *stream: method.compared(function(*stream, **settings)))

    with jax.enable_x64(True):
        try:
            found = jax.device_get(jax.jit(answers(method.run))(*jax.device_put(operands, device)))
        except UnsuitedError:
            raise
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


def _fault(operation: Any, method: Method, example: Any, device: Any) -> str | None:
    """The result of `_check`, which is made once for each variant of the kernels."""
    leaves = jax.tree.leaves(example[0])
    key = operation, device, *((leaf.shape, leaf.dtype) for leaf in leaves)
    if key not in _faults:
        # A new thread is outside whatever trace, mesh or default device the caller is in.
        with ThreadPoolExecutor(1) as pool:
            _faults[key] = pool.submit(_check, operation, method, example, device).result()
    return _faults[key]


def lower(context: Any, values: Sequence[Any], call: Any, platform: str) -> Any:
    """Lower a call to its Warp kernels, or return None if it must take its plain version."""
    operation = call.operation
    if operation.warp is None:
        return None
    likes = call.one_stream(context.avals_in)
    # A CPU is only asked for these kernels to test them, so it takes them at any size.
    if platform == "cuda" and not operation.warp_pays(call.streams, *likes):
        return None
    device = startup.devices(platform)[0]
    on_gpu = device.platform != "cpu"
    if switch.setting() != switch.WARP and not (on_gpu and startup.is_installed()):
        return None
    if obstacle := startup.obstacle(on_gpu):
        return _warn_once(obstacle)
    method = importlib.import_module(f"jaxmono.kernels.warp.{operation.warp}").METHOD
    try:
        example = method.example(*likes)
        if fault := _fault(operation, method, example, device):
            return _warn_once(f"the Warp kernel {operation.warp} {fault}")
        # A kernel may work in float64 whatever the precision of its stream.
        with jax.enable_x64(True):
            return mlir.lower_fun(functools.partial(call.over_batch, method.run))(context, *values)
    except UnsuitedError:
        return None
