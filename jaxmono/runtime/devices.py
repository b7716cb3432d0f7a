"""The devices at hand, and how work is spread over them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmono.runtime.host import known_options
from jaxmono.runtime.memory import host_memory
from jaxmono.runtime.threads import cpu_cores

T = TypeVar("T")

# Observations a device takes at once: a CPU wants them in cache, an accelerator wants many.
_CPU_OBSERVATIONS, _ACCELERATOR_OBSERVATIONS = 2**18, 2**24
# The bytes assumed of one that does not report its memory, as with JAX's "platform" allocator.
_SMALLEST_ACCELERATOR = 4 * 2**30
_AXIS = "replications"


class Devices(NamedTuple):
    """Devices along one axis, which may belong to several processes."""

    mesh: Mesh | None  # None for the default device alone

    @classmethod
    def of(cls, mesh: Mesh | None) -> "Devices":
        """The devices of a mesh, or else of the one that is set, or else all visible ones."""
        if mesh is None and not jax.sharding.get_mesh().empty:
            mesh = jax.sharding.get_mesh()
        if mesh is not None and not isinstance(mesh, Mesh):
            raise ValueError(
                f"mesh is {mesh!r:.80}. Pass a jax.sharding.Mesh, as jax.make_mesh gives."
            )
        devices = np.array(jax.devices()) if mesh is None else mesh.devices.ravel()
        return cls(None if mesh is None and devices.size == 1 else Mesh(devices, (_AXIS,)))

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def local(self) -> list[Any]:
        return jax.local_devices()[:1] if self.mesh is None else self.mesh.local_devices

    @property
    def on_cpu(self) -> bool:
        return self.local[0].platform == "cpu"

    @property
    def spans_processes(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    @property
    def leads(self) -> bool:
        """Whether this process is the one to write and to report."""
        return self.mesh is None or self.mesh.devices[0].process_index == jax.process_index()

    @property
    def observations_at_once(self) -> int:
        return _CPU_OBSERVATIONS if self.on_cpu else _ACCELERATOR_OBSERVATIONS

    @property
    def calls_in_flight(self) -> int:
        if self.size > 1:
            return 1  # devices must meet in their collectives in one order
        return cpu_cores() if self.on_cpu else 2

    def memory(self) -> int:
        """Bytes on each device. CPU devices of one host share its memory."""
        if limit := (self.local[0].memory_stats() or {}).get("bytes_limit"):
            return limit
        return host_memory() // len(self.local) if self.on_cpu else _SMALLEST_ACCELERATOR

    def compile(self, lowered: Any) -> Any:
        """Compile a program, asking for a CPU's 512-bit vectors, which XLA would not use."""
        return lowered.compile(
            known_options(xla_cpu_prefer_vector_width=512) if self.on_cpu else None
        )

    def launch(self, compiled: Callable[..., T], *arguments: Any) -> T:
        """Start a call. A CPU runs calls side by side only if each has a thread that waits."""
        results = compiled(*arguments)
        return jax.block_until_ready(results) if self.on_cpu else results

    def from_each_process(self, values: list[int]) -> np.ndarray:
        """Gather a list of integers from every process, as an array [processes, values]."""
        if not self.spans_processes:
            return np.array([values])
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(np.array(values, np.int32))

    def replicated(self, tree: T) -> T:
        """Values that every process holds, as arrays on every device."""

        def place(leaf: Any) -> Any:
            if self.mesh is None or not isinstance(leaf, jax.Array):
                return leaf
            if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                data = place(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
            host, everywhere = np.asarray(leaf), NamedSharding(self.mesh, PartitionSpec())
            return jax.make_array_from_callback(host.shape, everywhere, lambda index: host[index])

        return jax.tree.map(place, tree)

    def each(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call `function(index, *arguments)` on each device. `total` makes their results one."""
        if self.mesh is None:
            return function(jnp.uint32(0), *arguments)

        def share(*arguments: Any) -> T:
            return function(jax.lax.axis_index(_AXIS).astype(jnp.uint32), *arguments)

        whole = PartitionSpec()
        options = {"mesh": self.mesh, "in_specs": whole, "out_specs": whole, "check_vma": False}
        return jax.shard_map(share, **options)(*arguments)  # type: ignore[call-overload]

    def total(self, tree: T) -> T:
        """Within `each`, the sum over the devices."""
        return tree if self.mesh is None else jax.lax.psum(tree, _AXIS)

    def joined(self, tree: T) -> T:
        """Within `each`, every device's arrays in order, along their first axis."""
        return tree if self.mesh is None else jax.lax.all_gather(tree, _AXIS, tiled=True)
