"""One compiled step of a study: a chunk of replications, sized to fit and spread over devices."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.kernels.dispatch import runs_cpu_kernels, scratch_bytes
from jaxmono.runtime.devices import Devices
from jaxmono.runtime.threads import cpu_cores
from jaxmono.studies.jobs import Job, OpenJob
from jaxmono.studies.totals import Totals

# No study needs less than this for each observation, so a hopeless one need not be compiled.
_LEAST_BYTES = 4


def peak_bytes(devices: Devices, program: Any, compiled: Any) -> int:
    """What one call needs on one device: XLA's own account, and the kernels' scratch."""
    use = compiled.memory_analysis()
    parts = ("temp", "argument", "output") if use else ()
    known = sum(getattr(use, f"{part}_size_in_bytes") for part in parts)
    runs_kernels = devices.on_cpu and runs_cpu_kernels()
    return max(known + (scratch_bytes(program, cpu_cores()) if runs_kernels else 0), 1)


@partial(jax.jit, static_argnums=(3, 4, 6, 7))
def step(
    job: Any,
    key: Array,
    span: Array,
    size: int,
    devices: Devices,
    points: Array | None = None,
    user_code: object = None,
    in_sweep: bool = False,
) -> Totals:
    """The totals of up to `size` replications a device, from `span[0]` up to `span[1]`.

    Given `points` [points, settings] of a grid, it runs an `OpenJob` at each of them, and
    every total has a first axis of points. It compiles again when `user_code` changes.
    """

    def share(device: Array, job: Any, key: Array, span: Array, points: Array | None) -> Totals:
        indices = span[0] + size * device + jnp.arange(size, dtype=jnp.uint32)

        def totals(*point: Array) -> Totals:
            measured = (job.code.function if point else job.replications)(*point, key, indices)
            measured = measured._replace(values=devices.joined(measured.values))
            return Totals.of(measured, indices, span, job.layout, devices.total, in_sweep)

        return totals() if points is None else jax.vmap(totals)(points)

    return devices.each(share, job, key, span, points)


class Chunks(NamedTuple):
    """A compiled step with its arguments in place."""

    launch: Callable[..., Totals]
    job: Job | OpenJob
    key: Array
    size: int  # replications in one call, over all devices
    points: int  # of a grid, in one call
    workers: int  # calls to keep in flight
    peak_bytes: int  # of one call on one device
    empty: Totals  # of no replications, at one point

    def totals(self, first: int, end: int, points: np.ndarray | None = None) -> list[Totals]:
        """For each point, the chunk that begins at `first`, less any replications from `end` on."""
        span = np.array([first, end], np.uint32)
        if points is None:
            return [self.launch(self.job, self.key, span, None).on_host()]
        padded = np.pad(points, ((0, self.points - len(points)), (0, 0)), mode="edge")
        totals = self.launch(self.job, self.key, span, padded).on_host()
        return [jax.tree.map(lambda array, i=i: array[i], totals) for i in range(len(points))]


def _even_size(count: int, most: int) -> int:
    """A size for chunks that leaves little of the last one unused.

    It has three significant bits, so that studies of other sizes reuse the compiled step.
    """
    size = -(-count // -(-count // most))
    unit = 1 << max(size.bit_length() - 3, 0)
    return -(-size // unit) * unit


def _power_of_two_below(number: int) -> int:
    return 1 << max(number, 1).bit_length() - 1


def _too_long(job: Job | OpenJob, size: int, needed: int, budget: int) -> ValueError:
    unit, length = ("stream", f" of n = {job.n:,}") if job.layout.times else ("replication", "")
    what, remedy = (
        (f"One {unit}", "n") if size == 1 else (f"A chunk of {size} {unit}s", "chunk_size")
    )
    return ValueError(
        f"{what}{length} needs at least {needed / 2**20:,.1f} MiB, and the memory budget is"
        f" {budget / 2**20:,.1f} MiB. Lower {remedy}, or raise memory_budget (in bytes)."
    )


def _empty(shapes: Totals, leading_axes: int) -> Totals:
    zeros = jax.tree.map(lambda like: np.zeros(like.shape[leading_axes:], like.dtype), shapes)
    return zeros.on_host()._replace(values={name: a[:0] for name, a in zeros.values.items()})


def compile_chunks(
    job: Job | OpenJob,
    key: Array,
    replications: int,
    devices: Devices,
    size: int | None,
    budget: int | None,
    points: np.ndarray | None = None,
    in_sweep: bool = False,
) -> Chunks:
    """Compile the largest useful step whose memory is within the budget.

    A call takes several `points` of a grid only if one has too few replications to fill it.
    """
    count, workers, many = (
        devices.size,
        devices.calls_in_flight,
        1 if points is None else len(points),
    )
    budget = devices.memory() // 2 if budget is None else budget
    if job.layout.times and job.n * _LEAST_BYTES > budget:
        raise _too_long(job, 1, job.n * _LEAST_BYTES, budget)
    code = job.code if isinstance(job, OpenJob) else job.user_code(key)
    job, key = devices.replicated((job, key))
    if size is None:
        most = _power_of_two_below(devices.observations_at_once // job.n)
        each = _even_size(-(-replications // (count * -(-workers // many))), most)
        together = _even_size(-(-many // workers), _power_of_two_below(most // each))
    else:
        each, together = -(-min(size, replications) // count), 1
    while True:
        some = None if points is None else np.repeat(points[:1], together, axis=0)
        traced = step.trace(job, key, np.zeros(2, np.uint32), each, devices, some, code, in_sweep)
        compiled = devices.compile(traced.lower())
        needed = peak_bytes(devices, traced.jaxpr, compiled)
        streams = each * together
        fitting = int(devices.from_each_process([min(streams, streams * budget // needed)]).min())
        if fitting == streams:
            launch, empty = (
                partial(devices.launch, compiled),
                _empty(traced.out_info, some is not None),
            )
            workers = min(workers, budget // needed)
            return Chunks(launch, job, key, each * count, together, workers, needed, empty)
        if size is not None or streams == 1:
            raise _too_long(job, each, needed, budget)
        together = _power_of_two_below(fitting // each)
        each = each if fitting >= each else _power_of_two_below(fitting)
