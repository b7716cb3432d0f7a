"""Estimators whose density depends on a covariate, or on the last observation."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmono.core import checks
from jaxmono.core.containers import along_time
from jaxmono.core.numerics import LongSum, Values, as_float
from jaxmono.core.pytree import Module, static
from jaxmono.densities import Density
from jaxmono.estimators import context_tree
from jaxmono.estimators.builtin import BuiltinEstimator, State, counted, require_room
from jaxmono.estimators.combinators import blended
from jaxmono.estimators.interface import Estimator, as_estimator, start
from jaxmono.estimators.parts import warn_of_constants
from jaxmono.estimators.rescaled import Rescaled
from jaxmono.kernels.plain.bayes import Scores
from jaxmono.kernels.plain.bayes_derivatives import reweigh
from jaxmono.runtime.sharding import compiled, over_streams, scan, streams

_DEEPEST = 12


class _Tree(NamedTuple):
    states: Any  # the estimator's, with a leading axis of nodes
    log_weights: LongSum  # [nodes, 2]: of each node's own copy, and of its children together


class Conditional(Module):
    """Give an estimator a covariate, so that it learns a decreasing density for each value of it.

    The covariate's range [0, 1] is halved `depth` times, and every cell of every level runs its
    own copy of the estimator. A Bayes mixture over all partitions into such cells decides how
    finely to split. On every stream its log-likelihood is at least the estimator's less log 2, and
    at least that of the best partition less 2 log 2 for each of its cells.

    A point reaches `depth + 1` copies. The state holds all `2 ** (depth + 1) - 1` of them.

    Reference: Willems, Shtarkov and Tjalkens, "The context-tree weighting method".

    Args:
        estimator: any estimator.
        depth: how many times to halve the range, from 0 to 12.

    Examples:
        >>> covariate = np.random.default_rng(0).random(1000)
        >>> x = np.random.default_rng(1).beta(np.where(covariate > 0.5, 0.3, 1), 1)
        >>> ea = jm.ExpertAggregation(jm.experts.log_spaced())
        >>> conditional = jm.Conditional(ea, depth=2)
        >>> bool(conditional.log_likelihoods(x, covariate).sum() > ea.log_likelihoods(x).sum() + 30)
        True
    """

    estimator: Estimator
    depth: int = static()

    _takes_a_covariate = True  # by which `as_estimator` knows to refuse it

    def __init__(self, estimator: Any, depth: int = 4) -> None:
        if (depth := checks.whole_number("depth", depth, 0)) > _DEEPEST:
            raise ValueError(f"depth is {depth}. Pass at most {_DEEPEST}, which gives 4,096 cells.")
        self._set(estimator=as_estimator(estimator), depth=depth)

    def init(self, capacity: int | None = None, dtype: DTypeLike | None = None) -> State:
        """Make the state before any data.

        Args:
            capacity: the most observations to make room for, if the estimator needs to know.
            dtype: the precision to work in. The default is JAX's default float.

        Returns:
            The state, a pytree of arrays.
        """
        dtype, nodes = checks.float_dtype(dtype), 2 ** (self.depth + 1) - 1
        one = start(self.estimator, capacity, dtype)
        states = jax.tree.map(lambda leaf: jnp.repeat(jnp.asarray(leaf)[None], nodes, 0), one)
        tree = _Tree(states, LongSum.of(jnp.zeros((nodes, 2), dtype)))
        return State(tree, jnp.int32(0), jnp.zeros((), dtype))

    def update(self, state: State, observation: tuple[Values, Values]) -> tuple[State, Array]:
        """Score one observation and then learn from it, with the signature that `lax.scan` wants.

        Args:
            state: what `init` or an earlier step gave.
            observation: a pair of x and its covariate in [0, 1].

        Returns:
            The next state, and the log of the density that the old state gave to x.
        """
        if not (isinstance(observation, tuple | list) and len(observation) == 2):
            raise ValueError("Conditional.update takes a pair. Call update(state, (x, covariate)).")
        x, covariate = self._checked(observation[0]), _covariates(observation[1])
        if x.ndim or covariate.ndim:
            raise ValueError(
                f"x has shape {x.shape} and covariate {covariate.shape}. update takes one number"
                " of each: use lax.scan for many steps, or jax.vmap for many streams."
            )
        require_room(self.estimator._capacity(state.memory.states), state, 1)
        return _updated(self, state, x, covariate)

    def density(self, state: State, covariate: Values) -> Density:
        """The density that will score the next observation, if it has this covariate.

        Args:
            state: what `init` or a step gave.
            covariate: one number in [0, 1].

        Returns:
            A density, with `log_prob`, `cdf`, `quantile`, `sample` and `plot`.
        """
        if isinstance(inner := self.estimator, Rescaled) and not inner._own_methods:
            return inner.moved(self._with(estimator=inner.estimator).density(state, covariate))
        if (covariate := _covariates(covariate)).ndim:
            raise ValueError(f"covariate has shape {covariate.shape}. Pass one, or use jax.vmap.")
        return _density(self, state, covariate)

    def log_likelihoods(self, x: Values, covariate: Values) -> Array:
        """Score whole streams from their start, which is far faster than a scan of `update`.

        Args:
            x: [..., n] observations.
            covariate: [..., n] numbers in [0, 1]. Streams may share one [n].

        Returns:
            The log of the density that each observation gets, as [..., n].
        """
        checks.require_stream(x := self._checked(along_time("x", x)))
        covariate = _covariates(one_for_each_step(covariate, x.shape, "x"))
        warn_of_constants(self.estimator, x)
        return conditional_scores(self, x, covariate) if x.size else x

    def _checked(self, x: Values) -> Array:
        if not isinstance(self.estimator, Rescaled):
            return checks.observations(x)
        self.estimator.to_unit(x)
        return as_float(x)


def one_for_each_step(covariate: Values, shape: tuple[int, ...], owner: str) -> Any:
    covariate = checks.one_for_each("covariate", covariate, shape, owner)
    if covariate.shape[-1:] != shape[-1:]:
        raise ValueError(
            f"covariate has shape {covariate.shape} and {owner} {shape}. Pass one for each step."
        )
    return covariate


def _covariates(covariate: Values) -> Array:
    remedy = "Each must be a number in [0, 1]. Rescale them, or pass them to sequential_test."
    checks.require_within("covariate", covariate, checks.in_unit_interval, remedy)
    return as_float(covariate)


@compiled(batch=lambda _, x, covariate: streams(x))
def conditional_scores(conditional: Conditional, x: Array, covariate: Array) -> Array:
    score = partial(context_tree.stream_scores, conditional.estimator, depth=conditional.depth)
    return over_streams(score, x, jnp.broadcast_to(covariate, x.shape))


def _path(conditional: Conditional, state: State, covariate: Array) -> tuple[Array, _Tree, Array]:
    """The nodes that a covariate reaches, their part of the tree, and the state's next penalty."""
    depth, is_sound = conditional.depth, checks.in_unit_interval(covariate)
    nodes = context_tree.path_to(context_tree.leaf_of(covariate, depth), depth)
    reached = jax.tree.map(lambda leaf: leaf[nodes], state.memory)
    return nodes, reached, jnp.where(is_sound, state.penalty, jnp.nan)


@compiled(is_step=True)
def _updated(conditional: Conditional, state: State, x: Array, covariate: Array) -> Any:
    nodes, (states, log_weights), penalty = _path(conditional, state, covariate)
    states, own = jax.vmap(conditional.estimator.update)(states, jnp.full(nodes.shape, x))
    own = own.astype(penalty.dtype)
    log_f, after = own[-1], [log_weights.part(-1)]
    for level in reversed(range(conditional.depth)):
        scores = Scores.in_order(jnp.stack([own[level], log_f])[None])
        weights, (log_f,) = reweigh(log_weights.part(level), scores, False)
        after.insert(0, weights)
    reached = _Tree(states, jax.tree.map(lambda *leaves: jnp.stack(leaves), *after))
    tree = jax.tree.map(lambda old, new: old.at[nodes].set(new), state.memory, reached)
    penalty = jnp.where(jnp.isnan(log_f), jnp.nan, penalty)
    return State(tree, counted(state.seen, 1), penalty), (log_f + penalty).astype(x.dtype)


@compiled(is_step=True)
def _density(conditional: Conditional, state: State, covariate: Array) -> Any:
    _, (states, log_weights), penalty = _path(conditional, state, covariate)
    stays, goes_on = jax.nn.log_softmax(log_weights.value[:-1]).T
    logs = jnp.pad(stays, (0, 1)) + jnp.pad(jnp.cumsum(goes_on), (1, 0)) + penalty
    each = (jax.tree.map(lambda leaf, at=at: leaf[at], states) for at in range(logs.size))
    return blended([conditional.estimator.density(own) for own in each], logs)


class GivenLast(BuiltinEstimator):
    """A `Conditional` whose covariate is the observation before, and at first 1."""

    conditional: Conditional

    # The memory is the state of that, and the last observation.

    def _start(self, capacity: int | None, dtype: jnp.dtype) -> tuple[tuple[State, Array], bool]:
        return (self.conditional.init(capacity, dtype), jnp.ones((), dtype)), True

    def _density(self, state: State) -> Any:
        return _density(self.conditional, *state.memory)

    def _advance(self, state: State, xs: Array) -> tuple[tuple[State, Array], Array]:
        inner, last = state.memory
        observations = xs, jnp.append(last, xs[:-1])
        inner, log_f = scan(
            lambda s, both: _updated(self.conditional, s, *both), inner, observations
        )
        return (inner, xs[-1]), log_f

    def _score_stream(self, x: Array) -> Array:
        return conditional_scores(self.conditional, x, jnp.pad(x[:-1], (1, 0), constant_values=1))
