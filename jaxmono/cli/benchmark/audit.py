"""Every operation on the device at hand: its error on hard streams, and its time."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.cli.benchmark.operations import Job, jobs
from jaxmono.kernels.cuda.examples import hard_streams
from jaxmono.kernels.switch import lowered_without_kernels
from jaxmono.runtime.host import on_host

TOLERANCES = {"float32": 1e-4, "float64": 1e-9}
LONGEST_QUADRATIC = 200  # the plain way to fit takes n² steps, and OG's plain way n³
_KERNEL_CALL = re.compile(r"custom_call @jaxmono")


class Finding(NamedTuple):
    """Times are for each observation, and are None for a way that the operation does not have."""

    operation: str
    n: int
    streams: int
    error: float  # the worst against float64, relative to a value where that is above 1
    correct: bool
    nanoseconds: float  # as a user's call runs it
    has_kernel: bool
    no_kernel_nanoseconds: float
    plain_nanoseconds: float | None
    compile_seconds: float


def _nanoseconds(program: Any, x: Array) -> float:
    def once() -> float:
        began = time.perf_counter()
        jax.block_until_ready(program(x))
        return time.perf_counter() - began

    once()  # which may load code onto the device
    return 1e9 * min(once(), once()) / x.size


def _expected(job: Job, hard: np.ndarray) -> np.ndarray:
    """The host's answer in float64, by the textbook way if possible, or else with no kernel."""
    with on_host():
        x = jnp.asarray(hard, jnp.float64)
        if job.plain and not (job.quadratic and x.shape[1] > LONGEST_QUADRATIC):
            return np.asarray(jax.jit(jax.vmap(job.plain))(x))
        return np.asarray(lowered_without_kernels(jax.vmap(job.ours), x).compile()(x))


def error(found: Array, expected: np.ndarray) -> float:
    """Equal infinities agree, and a NaN agrees with nothing."""
    copies = np.asarray(found).reshape(-1, *expected.shape)
    with np.errstate(invalid="ignore"):
        errors = np.abs(copies - expected) / np.maximum(np.abs(expected), 1)
    return float(np.max(np.where(copies == expected, 0, errors)))


def finding(
    name: str, job: Job, hard: np.ndarray, copies: int, turn: Callable[[], Any] = nullcontext
) -> Finding:
    """Check and time one job. Its programs are compiled first, and run only within `turn()`."""
    x, batched = jnp.asarray(np.tile(hard, (copies, 1))), jax.vmap(job.ours)
    began = time.perf_counter()
    lowered = jax.jit(batched).lower(x)
    programs, compiling = [lowered.compile()], time.perf_counter() - began
    if has_kernel := bool(_KERNEL_CALL.search(lowered.as_text())):
        programs.append(lowered_without_kernels(batched, x).compile())
    part = x[:, :LONGEST_QUADRATIC] if job.quadratic else x
    textbook = job.plain and jax.jit(jax.vmap(job.plain)).lower(part).compile()
    expected = _expected(job, hard)
    with turn():
        worst = float(np.max([error(program(x), expected) for program in programs]))
        times = [_nanoseconds(program, x) for program in programs]
        by_textbook = _nanoseconds(textbook, part) if textbook else None
    verdict = worst, worst <= TOLERANCES[hard.dtype.name] * (10 if job.drifts else 1)
    sizes = x.shape[1], x.shape[0]
    return Finding(name, *sizes, *verdict, times[0], has_kernel, times[-1], by_textbook, compiling)


def audit(n: int, copies: int, longest: int, dtype: str) -> Iterator[Finding]:
    """Check and time each operation on copies of the hard streams, and a few on long ones too."""
    every = jobs()
    for name, job in every.items():
        yield finding(name, job, hard_streams(n, dtype), copies)
    for name, job in every.items():
        if job.long and longest > n:
            job = job._replace(plain=None) if job.quadratic else job
            yield finding(f"{name}, long", job, hard_streams(longest, dtype), 1)
