"""One compiled step of a study: a chunk of replications, sized to fit and spread over devices."""

import abc
import os
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmono.core.pytree import Module, static
from jaxmono.core.schedule import compile_for, cpu_cores

# Observations a device takes at once: a CPU wants them in cache, an accelerator wants many.
_CPU_OBSERVATIONS, _ACCELERATOR_OBSERVATIONS = 2**16, 2**24
# No study needs less than this for each observation, so a hopeless one need not be compiled.
_LEAST_BYTES = 16
_AXIS = "replications"


class Job(Module, abc.ABC):
    """What to compute for one replication."""

    times: tuple[int, ...] = static()

    @property
    def n(self) -> int:
        return self.times[-1]

    def recorded(self, path: Array) -> Array:
        return path[np.array(self.times) - 1]

    @abc.abstractmethod
    def replicate(self, key: Array) -> tuple[Array, Array]:
        """Curves [curves, times] and stopping times [tests]."""


@partial(jax.jit, static_argnums=(3, 4))
def step(job: Job, key: Array, first: Array, size: int, mesh: Mesh | None) -> tuple[Array, Array]:
    """`size` replications from `first` on each device. Replication i folds i into the key."""

    def share(job: Job, key: Array, first: Array) -> tuple[Array, Array]:
        if mesh is not None:
            first += size * jax.lax.axis_index(_AXIS).astype(jnp.uint32)
        indices = first + jnp.arange(size, dtype=jnp.uint32)
        results = jax.vmap(lambda index: job.replicate(jax.random.fold_in(key, index)))(indices)
        if mesh is not None and mesh.is_multi_process:
            return jax.lax.all_gather(results, _AXIS, tiled=True)
        return results

    if mesh is None:
        return share(job, key, first)
    whole = PartitionSpec()
    out = whole if mesh.is_multi_process else PartitionSpec(_AXIS)
    return jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=out, check_vma=False)(
        job, key, first
    )


def _default_budget(devices: list[Any]) -> int:
    """Half of a device's memory. CPU devices of one host share its memory."""
    if limit := (devices[0].memory_stats() or {}).get("bytes_limit"):
        return limit // 2
    known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
    host = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else 2**33
    return host // 2 // len(devices)


def _too_long(n: int, size: int, needed: int, budget: int) -> ValueError:
    what, remedy = (
        ("One stream", "n") if size == 1 else (f"A chunk of {size} streams", "chunk_size")
    )
    return ValueError(
        f"{what} of n = {n:,} needs at least {needed / 2**20:,.1f} MiB, and the memory budget is"
        f" {budget / 2**20:,.1f} MiB. Lower {remedy}, or raise memory_budget (in bytes)."
    )


def _least_over_processes(value: int, mesh: Mesh | None) -> int:
    if mesh is None or not mesh.is_multi_process:
        return value
    from jax.experimental import multihost_utils

    return int(multihost_utils.process_allgather(np.int32(value)).min())


def device_mesh(mesh: Mesh | None) -> Mesh | None:
    """The given devices, or else all visible ones, along one axis. None for the default alone."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh is {mesh!r:.80}. Pass a jax.sharding.Mesh, as jax.make_mesh gives.")
    devices = np.array(jax.devices()) if mesh is None else mesh.devices.ravel()
    return None if mesh is None and devices.size == 1 else Mesh(devices, (_AXIS,))


class Chunks(NamedTuple):
    """A compiled step with its arguments in place."""

    compiled: Any
    job: Job
    key: Array
    size: int  # replications in one call, over all devices
    workers: int  # calls to keep in flight
    peak_bytes: int  # of one call on one device

    def __call__(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        results = self.compiled(self.job, self.key, np.uint32(first))
        return np.asarray(results[0]), np.asarray(results[1])


def compile_chunks(
    job: Job, key: Array, replications: int, mesh: Mesh | None, size: int | None, budget: int | None
) -> Chunks:
    """Compile the largest useful step whose memory, as XLA reports it, is within the budget."""
    local = jax.local_devices()[:1] if mesh is None else mesh.local_devices
    count, on_cpu = 1 if mesh is None else mesh.size, local[0].platform == "cpu"
    budget = _default_budget(local) if budget is None else budget
    if job.n * _LEAST_BYTES > budget:
        raise _too_long(job.n, 1, job.n * _LEAST_BYTES, budget)
    workers = -(-cpu_cores() // len(local)) if on_cpu else 2
    if mesh is not None:
        everywhere = NamedSharding(mesh, PartitionSpec())
        job, key = jax.tree.map(lambda leaf: _replicated(leaf, everywhere), (job, key))
        # Processes must meet in their collectives in one order.
        workers = 1 if mesh.is_multi_process else workers
    if size is None:
        useful = max(1, (_CPU_OBSERVATIONS if on_cpu else _ACCELERATOR_OBSERVATIONS) // job.n)
        enough = -(-replications // (count * workers))
        # Powers of two, so that studies of other sizes reuse the compiled step.
        each = min(1 << useful.bit_length() - 1, 1 << (enough - 1).bit_length())
    else:
        each = -(-min(size, replications) // count)
    while True:
        compiled = compile_for(step.lower(job, key, np.uint32(0), each, mesh), local[0].platform)
        use = compiled.memory_analysis()
        needed = (
            1
            if use is None
            else (use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes)
        )
        fitting = _least_over_processes(min(each, each * budget // needed), mesh)
        if fitting == each:
            workers = min(workers, budget // needed)
            return Chunks(compiled, job, key, each * count, workers, needed)
        if size is not None or each == 1:
            raise _too_long(job.n, each, needed, budget)
        each = 1 << max(fitting, 1).bit_length() - 1


def _replicated(leaf: Any, sharding: NamedSharding) -> Any:
    """A value that every process holds, as an array on every device."""
    if not isinstance(leaf, jax.Array):
        return leaf
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = _replicated(jax.random.key_data(leaf), sharding)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    host = np.asarray(leaf)
    return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])
