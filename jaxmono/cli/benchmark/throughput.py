"""Timing the study step on the device at hand."""

import math
import platform
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmono import densities, experts
from jaxmono.core.pytree import Carrier
from jaxmono.estimators.aggregation import ExpertAggregation
from jaxmono.estimators.interface import Estimator
from jaxmono.kernels.dispatch import descriptions
from jaxmono.runtime.devices import Devices
from jaxmono.runtime.threads import cpu_cores
from jaxmono.storage.archive import versions
from jaxmono.studies import chunks, jobs
from jaxmono.studies.risk import RiskJob, simulate


class Timing(NamedTuple):
    estimator: str
    experts: int | None
    n: int
    replications: int
    observations_per_second: float
    compile_seconds: float
    peak_bytes: int  # of the calls in flight on one device, with the kernels' scratch


def environment() -> dict[str, Any]:
    device = jax.devices()[0]
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "devices": jax.device_count(),
        "cpu_cores": cpu_cores(),
        "kernels": descriptions()["cpu" if device.platform == "cpu" else "cuda"],
        "machine": platform.machine(),
        "versions": {"python": platform.python_version(), **versions()},
    }


def aggregation(size: int) -> ExpertAggregation:
    """EA over the geometric class, with as many ratios as make at least `size` experts."""
    if size == 1230:
        return ExpertAggregation(experts.geometric())
    ratios = np.linspace(0.95, 0.5, math.ceil(size / 246))
    return ExpertAggregation(
        jax.tree.map(lambda a: a[:size], experts.geometric(ratios=list(ratios)))
    )


def measure(name: str, estimator: Estimator, n: int, replications: int) -> Timing:
    """Compile the study step, then time the better of two whole `simulate` calls."""
    key, truth = jax.random.key(0), densities.Linear(1.25)
    job = RiskJob(jobs.recorded_times(n, None), Carrier(truth), (estimator,), None, False)
    jax.clear_caches()
    began = time.perf_counter()
    step = chunks.compile_chunks(job, key, replications, Devices.of(None), None, None)
    compiling, seconds = time.perf_counter() - began, math.inf
    for _ in range(2):
        began = time.perf_counter()
        simulate(key, truth, {name: estimator}, n, replications)
        seconds = min(seconds, time.perf_counter() - began)
    size = estimator.table.size if isinstance(estimator, ExpertAggregation) else None
    speed, memory = n * replications / seconds, step.peak_bytes * step.workers
    return Timing(name, size, n, replications, speed, compiling, memory)
