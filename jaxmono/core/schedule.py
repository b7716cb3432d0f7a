"""The choice between a schedule for CPUs and a schedule for accelerators."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxmono.core.native import one_kernel

T = TypeVar("T")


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


def compile_for(lowered: Any, platform: str) -> Any:
    """Compile a whole program. XLA leaves a CPU's 512-bit vectors unused unless it is asked."""
    return lowered.compile({"xla_cpu_prefer_vector_width": 512} if platform == "cpu" else None)


def in_threads(
    function: Callable[[Any], T], items: Iterable[Any], workers: int
) -> Generator[T, None, None]:
    """`map` in order, a few items ahead.

    XLA runs a sequential loop on one core, but runs calls from several threads side by side.
    """
    x64 = jax.config.read("jax_enable_x64")

    def run(item: Any) -> T:
        with jax.enable_x64(x64):
            return function(item)

    pool, pending = ThreadPoolExecutor(workers), deque[Future[T]]()
    try:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def cpu_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
