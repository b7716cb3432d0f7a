"""The base of the built-in estimators, which handles bad input, capacity and precision for them."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmono.core import checks, lengths, programs
from jaxmono.core.numerics import Values, at_least_tiny, is_concrete, trailing
from jaxmono.core.printing import described
from jaxmono.core.pytree import has_user_code
from jaxmono.densities import Density, histogram
from jaxmono.estimators.interface import Estimator, as_estimator, batch_scores, one_stream
from jaxmono.estimators.parts import warn_of_constants
from jaxmono.runtime.sharding import compiled

T = TypeVar("T")

# An endless stream stops counting here, short of overflow.
LAST_COUNT = 2**30


class State(NamedTuple):
    """The state of a built-in estimator."""

    memory: Any  # what this kind of estimator has learned
    seen: Array  # []: observations so far
    penalty: Array  # []: added to every score: 0, or NaN once something has gone wrong

    def __repr__(self) -> str:
        return described(self, self._asdict())


class BuiltinEstimator(Estimator[State]):
    """A built-in estimator. It writes the four hooks below, and this makes its public methods.

    One whose state grows with the data also writes the fifth, `_capacity`.
    Hooks run under `jit`, on one stream. They see only observations in (0, 1], in the dtype of the
    memory, and never none.
    """

    @abc.abstractmethod
    def _start(self, capacity: int | None, dtype: jnp.dtype) -> tuple[Any, Array | bool]:
        """The memory before any data, and whether traced settings pass the constructor's checks."""

    @abc.abstractmethod
    def _advance(self, state: State, xs: Array) -> tuple[Any, Array]:
        """The memory after some observations [n], and their scores. For `update`, n is 1."""

    @abc.abstractmethod
    def _density(self, state: State) -> Any:
        """The density that will score the next observation."""

    def _score_stream(self, x: Array) -> Array:
        """The scores of a stream [n]. Write it only if that is quicker with no state to hand on."""
        state = _init(self, x.size, x.dtype)
        return self._advance(state, x)[1] + state.penalty

    def init(self, capacity: int | None = None, dtype: DTypeLike | None = None) -> State:
        """The state before any data.

        Args:
            capacity: the most observations to make room for. Only a state that grows with
                the data needs it.
            dtype: the precision to work in. The default is JAX's default float.
        """
        if capacity is not None:
            capacity = checks.whole_number("capacity", capacity, 0)
        programs.step_programs.clear()
        return _init(self, capacity, checks.float_dtype(dtype))

    def update(self, state: State, x: Values) -> tuple[State, Array]:
        x = checks.observations(x)
        if x.ndim:
            raise ValueError(
                f"x has shape {x.shape}. update takes one number:"
                " use extend for many steps, or jax.vmap for many streams."
            )
        return _taken(self, state, x)

    def extend(self, state: State, xs: Values) -> tuple[State, Array]:
        xs = one_stream(xs)
        return _taken(self, state, xs) if xs.size else (state, xs)

    def log_likelihoods(self, x: Values) -> Array:
        return at_usual_length(_scores, self, checks.checked_streams(x))

    def density(self, state: State) -> Density:
        warn_of_constants(self, None)
        return _density(self, state)


def counted(count: Array, more: Array | int) -> Array:
    return jnp.minimum(count + more, LAST_COUNT)


def _by_hooks(estimator: Estimator) -> TypeGuard[BuiltinEstimator]:
    return isinstance(estimator, BuiltinEstimator) and not estimator._own_methods


def advanced(estimator: Estimator, state: Any, xs: Array) -> tuple[Any, Array]:
    """Any estimator's `extend`, for observations [n] that are known to lie in (0, 1]."""
    if _by_hooks(estimator):
        return _advanced(estimator, state, xs, state.penalty)
    if xs.size > 1:
        return estimator.extend(state, xs)
    state, log_f = estimator.update(state, xs[0])
    return state, jnp.reshape(log_f, 1)


def stream_scores(estimator: Estimator, x: Array) -> Array:
    """Any estimator's `log_likelihoods`, for one stream that is known to lie in (0, 1]."""
    return estimator._score_stream(x) if _by_hooks(estimator) else estimator.log_likelihoods(x)


def log_bets(calibrator: Any, p: Array) -> Array:
    """Any calibrator's `log_likelihoods`, for p-values that are traced or have been checked."""
    estimator = as_estimator(calibrator)
    return _whole_streams(estimator, p) if _by_hooks(estimator) else estimator.log_likelihoods(p)


def at_usual_length(
    function: Callable[..., T],
    estimator: Any,
    x: Any,
    *settings: Any,
    beside: tuple[Any, ...] = (),
    fixed: tuple[Any, ...] = (),
) -> T:
    """Call `function(estimator, x, length, *settings, *beside, *fixed)`, padded if possible.

    No score depends on later points, so padding changes none. If there is any, `length` is the
    true one and the whole call is one program. If not, it is None. A user's own estimator is never
    shown padding. The streams `beside` x are padded with it, and those in `fixed` are never traced.
    """
    is_builtin = isinstance(estimator, BuiltinEstimator) and not has_user_code(estimator)
    wide, length = lengths.padded(x, 1) if is_builtin else (x, None)
    others = [lengths.padded(each, 1) for each in beside if length is not None]
    if length is None or any(each is None for _, each in others):
        return function(
            estimator,
            jax.device_put(x) if isinstance(x, np.ndarray) else x,
            None,
            *settings,
            *beside,
            *fixed,
        )
    n, settings = x.shape[-1], (*settings, *(each for each, _ in others))
    leaves, structure = jax.tree.flatten(
        _as_one_program((function, *fixed), estimator, wide, length, settings)
    )
    if not is_concrete(leaves[0]):
        warn_of_constants(estimator, x)
    return jax.tree.unflatten(
        structure, [lengths.first(a, n) if a.ndim == x.ndim else a for a in leaves]
    )


@compiled(static=(0,))
def _as_one_program(
    call: tuple[Any, ...], estimator: BuiltinEstimator, x: Array, n: Array, settings: Any
) -> Any:
    return call[0](estimator, x, n, *settings, *call[1:])


def until(length: Array | None, bets: Array, filler: float = 0) -> Array:
    """Replace the logs of the bets [..., n] that were made on padding."""
    return jnp.where(trailing(lengths.counted(bets.shape[-1], length), bets.ndim), bets, filler)


def _scores(estimator: BuiltinEstimator, x: Array, length: Array | None) -> Array:
    return _whole_streams(estimator, x)


def _whole_streams(estimator: BuiltinEstimator, x: Array) -> Array:
    warn_of_constants(estimator, x)
    return batch_scores(type(estimator)._score_stream, estimator, x)


@compiled(static=(1, 2))
def _init(estimator: BuiltinEstimator, capacity: int | None, dtype: jnp.dtype) -> State:
    memory, sound = estimator._start(capacity, dtype)
    return State(memory, jnp.int32(0), jnp.where(sound, 0, jnp.nan).astype(dtype))


def _advanced(
    estimator: BuiltinEstimator, state: State, xs: Array, penalty: Array
) -> tuple[State, Array]:
    """Take safe observations [n], and add a penalty [] or [n] to their scores."""
    memory, log_f = estimator._advance(state, at_least_tiny(xs.astype(state.penalty.dtype)))
    state = State(memory, counted(state.seen, xs.size), penalty.ravel()[-1])
    return state, (log_f + penalty).astype(xs.dtype)


def require_room(capacity: int | None, state: State, more: int) -> None:
    if capacity is not None and is_concrete(state.seen) and int(state.seen) + more > capacity:
        raise ValueError(
            f"The state is full: it holds {int(state.seen)} observations, has capacity"
            f" {capacity} and was given {more} more. Pass a larger capacity to init."
        )


def _taken(estimator: BuiltinEstimator, state: State, x: Array) -> tuple[State, Array]:
    """`update` for a checked observation [], or `extend` for some [n]."""
    require_room(estimator._capacity(state), state, x.size)
    warn_of_constants(estimator, x)
    return _screened(estimator, state, x)


@compiled(is_step=True)
def _screened(estimator: BuiltinEstimator, state: State, x: Array) -> tuple[State, Array]:
    safe, bad = checks.made_safe(x.ravel())
    if (capacity := estimator._capacity(state)) is not None:
        bad |= state.seen + jnp.arange(x.size, dtype=jnp.int32) >= capacity
    penalty = jnp.where(checks.from_first(bad), jnp.nan, state.penalty)
    state, log_f = _advanced(estimator, state, safe, penalty)
    return state, log_f.reshape(x.shape)


@compiled(is_step=True)
def _density(estimator: BuiltinEstimator, state: State) -> Any:
    density = estimator._density(state)
    if isinstance(density, histogram.Histogram):
        penalty = state.penalty.astype(density.log_heights.dtype)
        return histogram.unchecked(density.breakpoints, density.log_heights + penalty)
    return density
