"""What lets code that is written for one stream run on any mesh.

On an explicit mesh JAX wants a sharding named for most gathers, sorts and loops. So `compiled`
leaves the inside of a function to the compiler, and names only that of its results. Under
`shard_map` JAX wants each loop's state typed as varying, which the loops here see to.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxmono.core.programs import run_afresh
from jaxmono.core.pytree import Module, has_user_code

T = TypeVar("T")
# Arrays, each with the number of its leading axes that are a batch. Batches broadcast.
Batches = Iterable[tuple[Any, int]]


def streams(x: Any) -> Batches:
    """Tell `compiled` that every axis of an array but the last, which is time, is a batch."""
    return [(x, jnp.ndim(x) - 1)]


def _explicit_mesh(arguments: Any) -> Any:
    typed = (jax.typeof(leaf) for leaf in jax.tree.leaves(arguments) if isinstance(leaf, Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(aval.sharding.mesh for aval in typed)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def _batch_spec(batches: Batches) -> PartitionSpec:
    specs = [tuple(jax.typeof(array).sharding.spec)[:rank] for array, rank in batches]
    rank = max(map(len, specs), default=0)
    merged: list[Any] = []
    for axes in zip(*((None,) * (rank - len(spec)) + spec for spec in specs), strict=True):
        merged.append(
            next((axis for axis in axes if axis is not None and axis not in merged), None)
        )
    return PartitionSpec(*merged)


def compiled(
    static: Sequence[int] = (),
    batch: Callable[..., Batches] = lambda *arguments: (),
    is_step: bool = False,
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` for what a public function calls. It takes its arguments by position.

    If an estimator or a density among them holds a user's code, each call looks for changes in it.

    Args:
        static: the places of the arguments that are not traced.
        batch: finds in the arguments the batch with which every result begins, if there is one.
        is_step: it is called for each point of a stream, so look only once in each stream.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def run(*arguments: Any) -> T:
            traced = {i: argument for i, argument in enumerate(arguments) if i not in static}
            mesh = _explicit_mesh(traced)
            if not mesh.explicit_axes:
                return function(*arguments)

            def inside(traced: dict[int, Any]) -> T:
                return function(*(traced.get(i, fixed) for i, fixed in enumerate(arguments)))

            with jax.sharding.use_abstract_mesh(mesh):
                spec = _batch_spec(batch(*arguments))
                return jax.sharding.auto_axes(inside, axes=mesh.explicit_axes, out_sharding=spec)(
                    traced
                )

        jitted = jax.jit(run, static_argnums=tuple(static))

        @functools.wraps(function)
        def call(*arguments: Any) -> T:
            for each in arguments:
                if isinstance(each, Module) and has_user_code(each):
                    return run_afresh(run, arguments, is_step)
            return jitted(*arguments)

        return call

    return decorate


def over_streams(function: Callable[..., T], *arrays: Array) -> T:
    """Apply a function of single streams to arrays [..., n] of one batch shape."""
    for _ in range(arrays[0].ndim - 1):
        function = jax.vmap(function)
    return function(*arrays)


def _varying(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying


def varying_together(tree: T, *others: Any) -> T:
    """Under `shard_map`, type each leaf as varying wherever any leaf here or in `others` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying, jax.tree.leaves((tree, others))))

    def widen(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _varying(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(widen, tree)


def _loop_state(state: T, iteration: Callable[[T], Any], inputs: Any = None) -> T:
    """A loop's first state, varying as its inputs do and as whatever an iteration closes over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    state = varying_together(state, inputs)
    return varying_together(state, jax.make_jaxpr(iteration)(state).consts)


def scan(
    step: Callable[[T, Any], tuple[T, Any]], state: T, inputs: Any, **options: Any
) -> tuple[T, Any]:
    """`lax.scan`, with its state typed as `shard_map` requires."""

    def iteration(state: T) -> Any:
        return step(
            state, jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]), inputs)
        )

    def typed(state: T, item: Any) -> tuple[T, Any]:
        after, output = step(state, item)
        return varying_together(after, state), output

    return lax.scan(typed, _loop_state(state, iteration, inputs), inputs, **options)


def repeat(times: Any, step: Callable[[T], T], state: T, **options: Any) -> T:
    """`lax.fori_loop` for a step that needs no index."""
    state = _loop_state(state, step)
    return lax.fori_loop(
        0, times, lambda _, now: varying_together(step(now), now), state, **options
    )


def while_loop(going: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, with its state typed as `shard_map` requires."""
    state = _loop_state(state, lambda state: (going(state), step(state)))
    return lax.while_loop(going, lambda now: varying_together(step(now), now), state)
