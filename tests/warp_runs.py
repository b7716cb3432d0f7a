"""Every Warp kernel on its hard example, run as a card might run it, in a process of its own."""

import ctypes
import importlib
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import warp as wp

from jaxmono.core.programs import equations
from jaxmono.device_check.operations import jobs
from jaxmono.kernels.runtime import dispatch, switch
from jaxmono.kernels.warp import calls, startup
from jaxmono.kernels.warp.arithmetic import Ints
from jaxmono.kernels.warp.intrinsics import own

# Between them these launch every kernel. The spline's also pools short streams.
JOBS = ["OG", "OG's update", "regret's fits", "isotonic", "fixed share", "sleeping", "recursion"]
JOBS += ["online gradient", "spline"]


def operations_in(function, dtype=np.float32):
    """The operations of a function of one stream, each with the shapes of its operands."""
    program = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((300,), dtype))
    for equation in equations(program.jaxpr):
        if equation.primitive is dispatch._primitive:
            call = equation.params["call"]
            yield call.operation, call.one_stream([array.aval for array in equation.invars])


def examples(dtype):
    """For each job's operations that have kernels: a name, the operands, and two ways to run."""
    every = jobs()
    for name in JOBS:
        for operation, likes in operations_in(every[name].ours, dtype):
            if operation.warp:
                method = importlib.import_module(f"jaxmono.kernels.warp.{operation.warp}").METHOD
                operands, settings = method.example(*likes)

                def batched(function, method=method, settings=settings):
                    return jax.vmap(lambda *x: method.compared(function(*x, **settings)))

                yield f"{name}: {operation.warp}", operands, batched(method.run), batched(operation)


def start(strict_cache):
    """Fill results with NaN, and launch from a thread that does not flush subnormals as XLA's do.

    Given a folder to compile into, also reverse the threads' order and check every index.
    """
    jax.config.update("jax_disable_most_optimizations", True)
    if strict_cache:
        codegen = importlib.import_module("warp._src.codegen")
        loops = codegen.cpu_module_template_forward
        assert loops.count("task_index, &args") == 2
        reverse = "(bounds.size - 1 - task_index), &args"
        codegen.cpu_module_template_forward = loops.replace("task_index, &args", reverse)
        wp.config.mode, wp.config.kernel_cache_dir = "debug", strict_cache
    assert startup.obstacle(on_gpu=False) is None
    thread, target, run, written = ThreadPoolExecutor(1), calls._target, calls._run, {}
    thread.submit(int).result()

    def noted(launches, operands, results, markers):
        written[operands + results] = len(results)
        return target(launches, operands, results, markers)

    def poisoned(launches, arrays, buffers):
        assert thread.submit(lambda: np.float32(1e-38) / 4).result().view(np.int32) > 0
        for buffer in buffers[-written[arrays] :]:
            ctypes.memset(buffer.ptr, 0xFF, buffer.size * wp.types.type_size_in_bytes(buffer.dtype))
        thread.submit(run, launches, arrays, buffers).result()

    calls._target, calls._run = noted, poisoned


def answers(dtype, by_plain=False):
    found = {}
    with jax.enable_x64(dtype is np.float64):
        every = list(examples(dtype))
    with jax.enable_x64(True):
        for name, operands, kernels, plain in every:
            run = jax.jit(kernels)
            if by_plain:
                run = switch.lowered_without_kernels(plain, *operands).compile()
            found[name] = jax.device_get(jax.tree.leaves(run(*operands)))
    return found


@calls.kernel
def _careless(reach: int, places: Ints) -> None:
    stream, place = wp.tid()
    own(places, stream)[reach] = place


def last_thread(reach):
    """Which of five threads writes last to one place of five."""
    like = {"places": jax.ShapeDtypeStruct((5,), np.int32)}
    found = calls.launched([calls.Launch(_careless, 5, (reach,))], {"unused": np.ones(1)}, like)
    return int(found["places"][0])
