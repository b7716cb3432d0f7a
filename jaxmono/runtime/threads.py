"""The host's cores, and work that is spread over them."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def in_threads(
    function: Callable[[Any], T], items: Iterable[Any], workers: int
) -> Generator[T, None, None]:
    """`map` in order, a few items ahead, so that the host's work overlaps the devices'."""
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
