"""Estimators made of other estimators: mixing, switching and sleeping."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.numerics import LongSum, Values, log_sum_exp
from jaxmono.densities import Uniform, histogram, mixture
from jaxmono.densities.histogram import Histogram
from jaxmono.estimators import weights
from jaxmono.estimators.builtin import BuiltinEstimator, State, advanced, counted, stream_scores
from jaxmono.estimators.interface import Estimator, as_estimator, start
from jaxmono.experts.table import ExpertTable
from jaxmono.kernels.plain.bayes import Scores
from jaxmono.kernels.plain.bayes_derivatives import reweigh
from jaxmono.kernels.plain.fixed_share import share
from jaxmono.kernels.plain.sleeping import wake
from jaxmono.runtime.sharding import scan

Members = Sequence[Any] | Estimator | Histogram

# Steps whose members' scores are tabulated at once, which bounds the memory of a long stream.
_LONGEST_PIECE = 2**18


class _Memory(NamedTuple):
    states: tuple[Any, ...]  # one for each estimator; empty over a class of experts
    log_weights: LongSum  # [members]


class Combinator(BuiltinEstimator):
    """Weights over members: a subclass says how their scores move the weights."""

    estimators: tuple[Estimator, ...]
    table: ExpertTable | None  # the members instead, if they are a class of experts
    log_prior: Array  # [members]

    def _adopt(self, members: Members, log_prior: Values | None) -> None:
        if isinstance(members, Histogram):
            table = ExpertTable(members)
            self._set(estimators=(), table=table)
            size = table.size
        else:
            listed = members if type(members) in (list, tuple) else [members]
            self._set(estimators=tuple(map(as_estimator, listed)), table=None)  # type: ignore[arg-type]
            size = len(self.estimators)
        if size == 0:
            raise ValueError("members is empty. Pass at least one estimator.")
        self._set(log_prior=weights.checked_log_prior(log_prior, size))

    @property
    def members(self) -> tuple[Estimator, ...] | Histogram:
        return self.estimators if self.table is None else self.table.experts

    def weights(self, state: State) -> Array:
        """[members]: the weight that each member has in the next prediction."""
        log_weights = weights.normalised(state.memory.log_weights.value)
        return jnp.exp(log_weights[..., : self.log_prior.shape[-1]] + state.penalty[..., None])

    @abc.abstractmethod
    def _reweigh(self, log_weights: LongSum, seen: Array, scores: Scores) -> tuple[LongSum, Array]:
        """The log-weights after some steps that follow `seen` others, and those steps' scores."""

    def _first_weights(self, dtype: jnp.dtype) -> tuple[LongSum, Array]:
        """The log-weights before any data, and whether the settings are sound."""
        return LongSum.of(self._prior(dtype)), weights.is_prior(self.log_prior)

    def _prior(self, dtype: jnp.dtype) -> Array:
        return weights.normalised(self.log_prior.astype(dtype))

    def _capacity(self, state: State) -> int | None:
        pairs = zip(self.estimators, state.memory.states, strict=True)
        limits = [member._capacity(inner) for member, inner in pairs]
        return min((limit for limit in limits if limit is not None), default=None)

    def _start(self, capacity: int | None, dtype: jnp.dtype) -> tuple[_Memory, Array]:
        states = tuple(start(member, capacity, dtype) for member in self.estimators)
        log_weights, sound = self._first_weights(dtype)
        if self.table is not None:
            sound &= histogram.is_calibrator(self.table.experts)
        return _Memory(states, log_weights), sound

    def _density(self, state: State) -> Any:
        log_weights = weights.normalised(state.memory.log_weights.value) + state.penalty
        size = self.log_prior.size
        if self.table is None:
            pairs = zip(self.estimators, state.memory.states, strict=True)
            parts = [member.density(inner) for member, inner in pairs]
        else:
            awake = log_sum_exp(log_weights[:size])
            parts = [self.table.mixed(log_weights[:size] - awake)]
            log_weights = jnp.concatenate([awake[None], log_weights[size:]])
        return blended(parts + [Uniform()] * (log_weights.size - len(parts)), log_weights)

    def _advance(self, state: State, xs: Array) -> tuple[_Memory, Array]:
        states = state.memory.states
        if self.table is None:
            pairs = zip(self.estimators, states, strict=True)
            states, each = zip(*(advanced(*pair, xs) for pair in pairs), strict=True)
            scores = _stacked(each, xs.dtype)
        else:
            scores = self.table.scores(xs)
        log_weights, log_f = self._reweigh(state.memory.log_weights, state.seen, scores)
        return _Memory(states, log_weights), log_f

    def _score_stream(self, x: Array) -> Array:
        if self.table is not None:
            return super()._score_stream(x)
        each = [stream_scores(member, x) for member in self.estimators]
        first, sound = self._first_weights(x.dtype)
        pieces = -(-x.size // _LONGEST_PIECE)
        length = -(-x.size // pieces)

        def piece(log_weights: LongSum, seen: Array) -> tuple[LongSum, Array]:
            # The last piece may run past the end, where its steps repeat one and are dropped.
            steps = seen + jnp.arange(length, dtype=jnp.int32)
            rows = _stacked([scores.at[steps].get(mode="clip") for scores in each], x.dtype)
            return self._reweigh(log_weights, seen, rows)

        if pieces == 1:
            log_f = self._reweigh(first, jnp.int32(0), _stacked(each, x.dtype))[1]
        else:
            log_f = scan(piece, first, length * jnp.arange(pieces, dtype=jnp.int32))[1].ravel()
        return jnp.where(sound, log_f[: x.size], jnp.nan)


def blended(parts: list[Any], log_weights: Array) -> Any:
    """The mixture of some densities, which is a `Histogram` if they all are."""
    if all(isinstance(part, Histogram | Uniform) for part in parts):
        return histogram.mix(parts, log_weights)
    return mixture.weighted(tuple(parts), log_weights)


def _stacked(scores: Sequence[Array], dtype: jnp.dtype) -> Scores:
    return Scores.in_order(jnp.stack([jnp.ravel(score).astype(dtype) for score in scores], axis=1))


class Mixture(Combinator):
    """The Bayes mixture: its wealth is the prior-weighted average of its members' wealth.

    So on every stream its loss is within log(1 / prior weight) of each member's.

    Args:
        members: a list of estimators, or a `Histogram` whose rows are the members.
        log_prior: [members], up to a constant. The default is equal weights.

    Examples:
        >>> both = jm.Mixture([jm.calibrators.power(0.5), jm.calibrators.step()])
        >>> print(np.round(np.exp(both.log_likelihoods([0.25])), 3))
        [1.05]
    """

    def __init__(self, members: Members, log_prior: Values | None = None) -> None:
        self._adopt(members, log_prior)

    def _reweigh(self, log_weights: LongSum, seen: Array, scores: Scores) -> tuple[LongSum, Array]:
        if self.table is None:
            return reweigh(log_weights, scores, False)
        return reweigh(log_weights, scores, True, True, self.table.mild)


class FixedShare(Combinator):
    """A mixture that hands a share of its weight back to the prior after every step.

    It tracks the best sequence of members. Against any sequence it loses at most
    log(1 / prior weight) for the first, log(1 / (rate × prior weight)) for each switch, and
    log(1 / (1 - rate)) for each other step.

    Reference: Herbster and Warmuth, "Tracking the best expert".

    Args:
        members: a list of estimators, or a `Histogram` whose rows are the members.
        rate: the share, in [0, 1]: about the chance of a switch at each step.
        log_prior: [members], up to a constant. The default is equal weights.

    Examples:
        >>> bets = jm.FixedShare([jm.calibrators.power(0.5), jm.calibrators.power(1.0)], rate=0.5)
        >>> state, log_f = bets.update(bets.init(), 1 / 64)  # which the two score as 4 and 1
        >>> print(np.round(bets.weights(state), 2))
        [0.65 0.35]
    """

    rate: ArrayLike

    def __init__(
        self, members: Members, rate: ArrayLike = 0.001, log_prior: Values | None = None
    ) -> None:
        checks.require_scalar("rate", rate, checks.in_unit_interval, "Choose a rate in [0, 1].")
        self._adopt(members, log_prior)
        self._set(rate=rate)

    def _first_weights(self, dtype: jnp.dtype) -> tuple[LongSum, Array]:
        log_weights, sound = super()._first_weights(dtype)
        return log_weights, sound & checks.in_unit_interval(self.rate)

    def _reweigh(self, log_weights: LongSum, seen: Array, scores: Scores) -> tuple[LongSum, Array]:
        dtype = scores.rows.dtype
        shares = jnp.full(scores.steps.shape, jnp.asarray(self.rate).astype(dtype))
        return share(log_weights, scores, shares, self._prior(dtype), jnp.int32(0))


class SleepingStart(Combinator):
    """Keep wealth idle, and wake a little of it into the members before every step.

    Before step t the share `rate / (t + offset)` of the idle wealth wakes, so no horizon is
    needed. After t steps about `(offset / (t + offset)) ** rate` is still idle, and the
    wealth is never less. Members that learn do so from the first step, awake or not.

    Args:
        members: a list of estimators, or a `Histogram` whose rows are the members.
        rate: positive, and less than `1 + offset`.
        offset: at least 0; about the earliest time at which a change is expected.
        log_prior: [members], up to a constant. The default is equal weights.

    Examples:
        >>> patient = jm.SleepingStart([jm.calibrators.power(0.5)], rate=1.0, offset=9.0)
        >>> print(np.round(np.exp(patient.log_likelihoods([0.01])), 2))  # a tenth awake, times 5
        [1.4]
    """

    rate: ArrayLike
    offset: ArrayLike

    # The last log-weight is the idle wealth's.

    def __init__(
        self,
        members: Members,
        rate: ArrayLike = 0.5,
        offset: ArrayLike = 100.0,
        log_prior: Values | None = None,
    ) -> None:
        remedy = "Choose a finite offset >= 0 and 0 < rate < 1 + offset."
        checks.require_scalar("offset", offset, lambda o: (o >= 0) & (o < float("inf")), remedy)
        ceiling = 1 + offset if checks.is_concrete(offset) else float("inf")  # type: ignore[operator]
        checks.require_scalar("rate", rate, lambda r: (r > 0) & (r < ceiling), remedy)
        self._adopt(members, log_prior)
        self._set(rate=rate, offset=offset)

    def _share(self, count: Array, dtype: jnp.dtype) -> Array:
        rate, offset = jax.tree.map(
            lambda v: jnp.asarray(v).astype(dtype), (self.rate, self.offset)
        )
        return rate / (count.astype(dtype) + 1 + offset)

    def _first_weights(self, dtype: jnp.dtype) -> tuple[LongSum, Array]:
        (prior, sound), woken = super()._first_weights(dtype), self._share(jnp.int32(0), dtype)
        sound &= (woken > 0) & (woken < 1) & (jnp.asarray(self.offset) >= 0)
        return LongSum.of(jnp.append(jnp.log(woken) + prior.head, jnp.log1p(-woken))), sound

    def _reweigh(self, log_weights: LongSum, seen: Array, scores: Scores) -> tuple[LongSum, Array]:
        dtype, idle = scores.rows.dtype, jnp.int32(self.log_prior.size)
        shares = self._share(
            counted(seen, 1 + jnp.arange(scores.steps.size, dtype=jnp.int32)), dtype
        )
        # Idle wealth bets the uniform density, and nothing wakes into it.
        scores = scores._replace(rows=jnp.pad(scores.rows, ((0, 0), (0, 1))))
        log_prior = jnp.pad(self._prior(dtype), (0, 1), constant_values=-jnp.inf)
        return wake(log_weights, scores, shares, log_prior, idle)
