"""A calibrator's steps, with as little as possible around each call into JAX.

A call costs microseconds for each array that goes in or out, and more for each pytree that
Python must take apart. So the calibrator and its state travel *packed* in a few vectors.
Tables are packed by columns, since a step reads every expert's height in one cell.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.numerics import at_least_tiny
from jaxmono.core.programs import Traced
from jaxmono.core.pytree import has_user_code
from jaxmono.estimators.builtin import advanced
from jaxmono.estimators.interface import Estimator
from jaxmono.kernels.cpu import library
from jaxmono.runtime.host import known_options, on_host
from jaxmono.runtime.sharding import compiled

Packed = tuple[Array, ...]

# A leaf with more entries is cheaper to pass by itself than to copy.
_SMALL = 2048


def _as(array: Array, dtype: Any) -> Array:
    """`jnp.asarray` that lets random keys pass."""
    return array if isinstance(array, Array) and array.dtype == dtype else jnp.asarray(array, dtype)


def compiled_for_latency(function: Callable[..., Any], *shapes: Any) -> jax.stages.Compiled:
    """A program on one thread, for a job that takes less time than waking another does."""
    options = known_options(
        xla_cpu_scheduler_type="CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        xla_disable_hlo_passes="cpu-parallel-task-assigner",
    )
    # Writing in place would start the program with many copies, which XLA shares among threads.
    token = library.writes_in_place.set(False)
    try:
        return jax.jit(function, compiler_options=options).lower(*shapes).compile()
    finally:
        library.writes_in_place.reset(token)


class _Layout(NamedTuple):
    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    user_code: Traced | None = None  # a calibrator's step, which is compiled again if it changes

    @classmethod
    def of(cls, tree: Any) -> "_Layout":
        leaves, structure = jax.tree.flatten(jax.eval_shape(lambda tree: tree, tree))
        return cls(
            structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        )

    def _groups(self) -> dict[tuple[Any, int], list[int]]:
        """Which leaves are packed together: small ones share a vector with those of their dtype."""
        groups: dict[tuple[Any, int], list[int]] = {}
        for i, leaf in enumerate(self.leaves):
            groups.setdefault((leaf.dtype, i if leaf.size > _SMALL else -1), []).append(i)
        return groups

    def pack(self, tree: Any) -> Packed:
        leaves = jax.tree.leaves(tree)
        return tuple(
            jnp.concatenate([_as(leaves[i], dtype).T.ravel() for i in group])
            for (dtype, _), group in self._groups().items()
        )

    def unpack(self, packed: Packed) -> Any:
        leaves = {}
        for vector, group in zip(packed, self._groups().values(), strict=True):
            ends = np.cumsum([self.leaves[i].size for i in group])
            for i, end in zip(group, ends, strict=True):
                like = self.leaves[i]
                leaves[i] = vector[end - like.size : end].reshape(like.shape[::-1]).T
        return jax.tree.unflatten(self.structure, [leaves[i] for i in range(len(leaves))])


_pack = jax.jit(_Layout.pack, static_argnums=0)
_unpack = jax.jit(_Layout.unpack, static_argnums=0)


@compiled()
def _advance(calibrator: Estimator, state: Any, p: Array) -> tuple[Any, Array]:
    state, log_f = advanced(calibrator, state, at_least_tiny(jnp.ravel(p)))
    return state, log_f.reshape(p.shape)


def _step(
    settings: _Layout, states: _Layout, calibrator: Packed, state: Packed, p: Array
) -> tuple[Packed, Array]:
    after, log_f = _advance(settings.unpack(calibrator), states.unpack(state), p)
    return states.pack(after), log_f


_step_many = jax.jit(_step, static_argnums=(0, 1))


@functools.lru_cache(maxsize=64)
def _compiled_for_one(settings: _Layout, states: _Layout) -> Callable[..., tuple[Packed, Array]]:
    """Compiled ahead and given a p-value's bits, so that a call need not switch float64 on."""

    def step(calibrator: Packed, state: Packed, bits: Array) -> tuple[Packed, Array]:
        return _step(
            settings, states, calibrator, state, jax.lax.bitcast_convert_type(bits, jnp.float64)
        )

    with on_host():
        shapes = (jax.eval_shape(s.pack, jax.tree.unflatten(*s[:2])) for s in (settings, states))
        return compiled_for_latency(step, *shapes, np.zeros(2, np.uint32))


class Stepper:
    """Steps one calibrator, whose states are all shaped like a given one."""

    def __init__(self, calibrator: Estimator, state: Any) -> None:
        self._settings = _Layout.of(calibrator)
        self._calibrator = _pack(self._settings, calibrator)
        # A first state may hold Python numbers, which a step promotes.
        unpacked = jax.eval_shape(self._settings.unpack, self._calibrator)
        step = Traced(_advance, unpacked, state, np.ones(()))
        self._states = _Layout.of(step.results[0])
        if has_user_code(calibrator):
            self._settings = self._settings._replace(user_code=step)

    def pack(self, state: Any) -> Packed:
        return _pack(self._states, state)

    def unpack(self, packed: Packed) -> Any:
        return _unpack(self._states, packed)

    @functools.cached_property
    def _step_one(self) -> Callable[..., tuple[Packed, Array]]:
        return _compiled_for_one(self._settings, self._states)

    def one(self, packed: Packed, p: float) -> tuple[Packed, float]:
        """The state after a p-value in [0, 1], and the log of the bet on it."""
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            with on_host():  # A program that was compiled ahead cannot be called then.
                packed, log_bets = self.many(packed, np.array([p]))
            return packed, log_bets.item()
        packed, log_f = self._step_one(
            self._calibrator, packed, np.array((p,), np.float64).view(np.uint32)
        )
        return packed, np.asarray(log_f).item()

    def many(self, packed: Packed, p: np.ndarray) -> tuple[Packed, np.ndarray]:
        """Step a packed state through p-values [n], within `on_host`, and give their log-bets."""
        packed, log_f = _step_many(self._settings, self._states, self._calibrator, packed, p)
        return packed, np.asarray(log_f)
