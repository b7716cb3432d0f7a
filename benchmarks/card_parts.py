"""The parts of `on_card.py`, which runs this file once for each, with its stage and its name."""

import contextlib
import fcntl
import json
import os
import signal
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import cuda_runs
import jaxmono as jm
from gpu_model import jobs
from jaxmono.cli.benchmark import audit, operations, throughput
from jaxmono.kernels import switch
from jaxmono.kernels.cuda.examples import hard_streams
from jaxmono.runtime.host import host_device, on_host
from timing import duration, seconds

REHEARSES = switch.emulates_cuda()
LONGEST_TURN = 300 if REHEARSES else 40  # seconds


def record(**figures):
    print("\nfigures:", json.dumps(figures), flush=True)


@contextlib.contextmanager
def turn():
    """Parts compile side by side, and take turns at the card. One that keeps it too long dies."""
    with open(os.environ["CARD_LOCK"]) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        signal.alarm(LONGEST_TURN)
        try:
            yield
        finally:
            signal.alarm(0)


def machine(_):
    found = throughput.environment()
    parts = {"kernel": cuda_runs.CASES, "job": jobs.JOBS, "operation": operations.jobs()}
    parts["study"] = ["OG and EA"]
    summary = "{device}, JAX {versions[jax]}, {kernels}".format(**found)
    record(**found, summary=summary, parts={stage: list(names) for stage, names in parts.items()})


def widened(array):
    return array.astype(np.float64) if jnp.issubdtype(array.dtype, jnp.floating) else array


def kernel(name):
    """A kernel in each precision, against its plain version in float64 on the host."""
    errors = {}
    for precision in audit.TOLERANCES:
        with jax.enable_x64(True):
            operands, kernels, operation = cuda_runs.example(name, precision)
            found = jax.device_get(jax.jit(kernels)(*operands))
        with on_host():
            wide = jax.tree.map(widened, jax.device_get(operands))
            expected = switch.lowered_without_kernels(operation, *wide).compile()(*wide)
        pairs = zip(*map(jax.tree.leaves, (found, jax.device_get(expected))), strict=True)
        errors[precision] = np.max([audit.error(a, np.asarray(b, float)) for a, b in pairs])
        record(errors=errors, summary=", ".join(f"{e:.1e} in {p}" for p, e in errors.items()))
    return all(errors[precision] <= most for precision, most in audit.TOLERANCES.items())


def sanitizer(name):
    with jax.enable_x64(True):
        for precision in audit.TOLERANCES:
            operands, kernels, _ = cuda_runs.example(name, precision)
            jax.block_until_ready(jax.jit(kernels)(*operands))


def operation(name):
    """As `jaxmono benchmark` does it: with its kernel, without it, and in the textbook's way."""
    n, copies = (40, 1) if REHEARSES else (1000, 410)
    found = audit.finding(name, operations.jobs()[name], hard_streams(n, "float32"), copies, turn)
    times = found.nanoseconds, found.no_kernel_nanoseconds, found.plain_nanoseconds
    ways = zip(times, ("an observation", "with no kernel", "by the textbook"), strict=True)
    summary = ", ".join(f"{time:.3g} ns {way}" for time, way in ways if time)
    record(**found._asdict(), summary=f"error {found.error:.1e}, {summary}")
    return found.correct


def job(name):
    """The time of one of the jobs that `make gpu-counts` models."""
    jax.config.update("jax_enable_x64", "float64" in name)
    call, settings, shape, *arrange = jobs.JOBS[name]()
    if REHEARSES:
        shape = (2,) * (len(shape) - 1) + (1000,)
    arguments = jax.device_put((settings, jobs.draws(shape, *arrange)))
    began = time.perf_counter()
    program = jax.jit(call).lower(*arguments).compile()
    compiling = time.perf_counter() - began
    with turn():
        best = min(seconds(lambda: program(*arguments)) for _ in range(6))
    record(shape=shape, best_seconds=best, compile_seconds=compiling, summary=duration(best))


def study(_):
    """The paper's study, beside the same on the CPU, and then with many more replications."""
    key, truth = jax.random.key(0), jm.densities.Linear(1.25)
    both = {"OG": jm.OnlineGrenander(), "EA": jobs.geometric()}
    few, many = (8, 16) if REHEARSES else (2000, 2**21)
    cpu = jax.sharding.Mesh([host_device()], ("host",))
    found, expected = (jm.simulate(key, truth, both, 1000, few, mesh=m).risk for m in (None, cpu))
    risks = {name: float(found[name].mean[-1]) for name in both}
    gap = np.max([abs(found[name].mean - expected[name].mean) for name in both])
    record(risks=risks, gap_from_cpu=float(gap))
    times = [seconds(lambda: jm.simulate(key, truth, both, 1000, many)) for _ in range(2)]
    summary = f"{gap:.1e} nats from the CPU's risks, {many:,} replications in {duration(times[1])}"
    record(replications=many, first_seconds=times[0], second_seconds=times[1], summary=summary)
    return bool(gap < 1e-3)


if __name__ == "__main__":
    warnings.filterwarnings("error", "jaxmono is running its slower plain JAX code")
    parts = {f.__name__: f for f in (machine, kernel, sanitizer, operation, job, study)}
    if parts[sys.argv[1]](sys.argv[2]) is False:
        sys.exit("The answers are wrong.")
