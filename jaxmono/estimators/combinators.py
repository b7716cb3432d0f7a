"""Estimators made of other estimators: mixing, switching and sleeping."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.native import pick
from jaxmono.core.numerics import LongSum, Values, log_add_exp, log_or_minus_infinity, log_sum_exp
from jaxmono.core.schedule import native_on_cpu
from jaxmono.densities import Uniform, histogram, mixture
from jaxmono.densities.histogram import Histogram
from jaxmono.estimators import weights
from jaxmono.estimators.guarded import Guarded, State, counted
from jaxmono.estimators.interface import Estimator, as_estimator, start
from jaxmono.experts.table import ExpertTable

Members = Sequence[Any] | Estimator | Histogram


class _Memory(NamedTuple):
    states: tuple[Any, ...]  # one for each estimator; empty over a class of experts
    log_weights: LongSum  # [members]


class _Combinator(Guarded):
    """Weights over members: a Bayes update at each step, then a subclass's `_transfer`."""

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
    def _transfer(self, log_weights: LongSum, count: Array) -> LongSum:
        """Move weight between members, once `count` observations have been seen."""

    def _first_weights(self, dtype: jnp.dtype) -> LongSum:
        return LongSum.of(self._prior(dtype))

    def _prior(self, dtype: jnp.dtype) -> Array:
        return weights.normalised(self.log_prior.astype(dtype))

    def _is_sound(self) -> Array:
        sound = weights.is_prior(self.log_prior)
        return sound if self.table is None else sound & histogram.is_calibrator(self.table.experts)

    def _capacity(self, state: State) -> int | None:
        pairs = zip(self.estimators, state.memory.states, strict=True)
        limits = [member._capacity(inner) for member, inner in pairs]
        return min((limit for limit in limits if limit is not None), default=None)

    def _knots(self, x: Array) -> Array | None:
        if self.table is not None:
            return self.table.knots
        knots = [member._knots(x) for member in self.estimators]
        known = [part.astype(checks.float_dtype(None)) for part in knots if part is not None]
        return jnp.concatenate(known) if len(known) == len(knots) else None

    def _start(self, capacity: int | None, dtype: jnp.dtype) -> _Memory:
        states = tuple(start(member, capacity, dtype) for member in self.estimators)
        return _Memory(states, self._first_weights(dtype))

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
        parts += [Uniform()] * (log_weights.size - len(parts))
        if all(isinstance(part, Histogram | Uniform) for part in parts):
            return histogram.mix(parts, log_weights)
        return mixture.weighted(tuple(parts), log_weights)

    def _reweigh(self, log_weights: LongSum, count: Array, scores: Array) -> tuple[LongSum, Array]:
        log_weights, log_f = weights.bayes_step(log_weights, scores)
        return self._transfer(log_weights, counted(count, 1)), log_f

    def _each(
        self, method: str, states: tuple[Any, ...], x: Array
    ) -> tuple[tuple[Any, ...], Array]:
        pairs = zip(self.estimators, states, strict=True)
        states, scores = zip(*(getattr(m, method)(inner, x) for m, inner in pairs), strict=True)
        return states, _stacked(scores, x.dtype)

    def _step(self, state: State, x: Array) -> tuple[_Memory, Array]:
        states, log_weights = state.memory
        if self.table is None:
            states, scores = self._each("update", states, x)
        else:
            scores = self.table.at(x)
        scores = self._with_idle(scores, log_weights)
        log_weights, log_f = self._reweigh(log_weights, state.seen, scores)
        return _Memory(states, log_weights), log_f

    def _run(self, state: State, xs: Array) -> tuple[_Memory, Array]:
        states, log_weights = state.memory
        index = None
        if self.table is None:
            states, rows = self._each("extend", states, xs)
        else:
            rows, index = self.table.look_up(xs)
        log_weights, log_f = self._over_rows(log_weights, state.seen, rows, index)
        return _Memory(states, log_weights), log_f

    def _stream(self, x: Array) -> Array:
        if self.table is not None:
            return super()._stream(x)
        rows = _stacked([member.log_likelihoods(x) for member in self.estimators], x.dtype)
        log_f = self._over_rows(self._first_weights(x.dtype), jnp.int32(0), rows, None)[1]
        return jnp.where(self._is_sound(), log_f, jnp.nan)

    def _over_rows(
        self, log_weights: LongSum, count: Array, rows: Array, index: Array | None
    ) -> tuple[LongSum, Array]:
        """Reweigh by rows of the members' scores: those that `index` names, or all in turn."""
        index = jnp.arange(len(rows), dtype=jnp.int32) if index is None else index
        # The scan gets no members, so that no user's code enters its kernel.
        rule = self._with(estimators=(), table=None)
        return _scan(rule, log_weights, count, self._with_idle(rows, log_weights), index)

    def _with_idle(self, scores: Array, log_weights: LongSum) -> Array:
        """A weight beyond the members' belongs to the uniform density."""
        spare = log_weights.head.size - scores.shape[-1]
        return jnp.pad(scores, [(0, 0)] * (scores.ndim - 1) + [(0, spare)])


def _stacked(scores: Sequence[Array], dtype: jnp.dtype) -> Array:
    return jnp.stack([jnp.asarray(score).astype(dtype) for score in scores], axis=-1)


@native_on_cpu
def _scan(
    rule: _Combinator, log_weights: LongSum, count: Array, rows: Array, index: Array
) -> tuple[LongSum, Array]:
    def step(carry: tuple[LongSum, Array], row: Array) -> tuple[tuple[LongSum, Array], Array]:
        log_weights, log_f = rule._reweigh(*carry, pick(rows, row))
        return (log_weights, counted(carry[1], 1)), log_f

    (log_weights, _), log_f = lax.scan(step, (log_weights, count), index)
    return log_weights, log_f


class Mixture(_Combinator):
    """The Bayes mixture: its wealth is the prior-weighted average of its members' wealth.

    So on every stream its loss is within log(1 / prior weight) of each member's.

    Args:
        members: a list of estimators, or a `Histogram` whose rows are the members.
        log_prior: [members], up to a constant. The default is equal weights.

    >>> both = jm.Mixture([jm.calibrators.power(0.5), jm.calibrators.step()])
    >>> print(np.round(np.exp(both.log_likelihoods([0.25])), 3))
    [1.05]
    """

    def __init__(self, members: Members, log_prior: Values | None = None) -> None:
        self._adopt(members, log_prior)

    def _transfer(self, log_weights: LongSum, count: Array) -> LongSum:
        return log_weights


class FixedShare(_Combinator):
    """A mixture that hands a share of its weight back to the prior after every step.

    It tracks the best sequence of members. Against any sequence it loses at most
    log(1 / prior weight) for the first, log(1 / (rate × prior weight)) for each switch, and
    log(1 / (1 - rate)) for each other step.

    Reference: Herbster and Warmuth, "Tracking the best expert".

    Args:
        members: a list of estimators, or a `Histogram` whose rows are the members.
        rate: the share, in [0, 1]: about the chance of a switch at each step.
        log_prior: [members], up to a constant. The default is equal weights.
    """

    rate: ArrayLike

    def __init__(
        self, members: Members, rate: ArrayLike = 0.001, log_prior: Values | None = None
    ) -> None:
        checks.require_scalar("rate", rate, checks.in_unit_interval, "Choose a rate in [0, 1].")
        self._adopt(members, log_prior)
        self._set(rate=rate)

    def _is_sound(self) -> Array:
        return super()._is_sound() & checks.in_unit_interval(self.rate)

    def _transfer(self, log_weights: LongSum, count: Array) -> LongSum:
        dtype = log_weights.head.dtype
        rate = jnp.asarray(self.rate).astype(dtype)
        kept = log_or_minus_infinity(1 - rate) + weights.normalised(log_weights.value)
        return LongSum.of(log_add_exp(kept, log_or_minus_infinity(rate) + self._prior(dtype)))


class SleepingStart(_Combinator):
    """Keep wealth idle, and wake a little of it into the members before every step.

    Before step t the share `rate / (t + offset)` of the idle wealth wakes, so no horizon is
    needed. After t steps about `(offset / (t + offset)) ** rate` is still idle, and the
    wealth is never less. Members that learn do so from the first step, awake or not.

    Args:
        members: a list of estimators, or a `Histogram` whose rows are the members.
        rate: positive, and less than `1 + offset`.
        offset: at least 0; about the earliest time at which a change is expected.
        log_prior: [members], up to a constant. The default is equal weights.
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

    def _is_sound(self) -> Array:
        share = self._share(jnp.int32(0), checks.float_dtype(None))
        return super()._is_sound() & (share > 0) & (share < 1) & (jnp.asarray(self.offset) >= 0)

    def _share(self, count: Array, dtype: jnp.dtype) -> Array:
        rate, offset = jax.tree.map(
            lambda v: jnp.asarray(v).astype(dtype), (self.rate, self.offset)
        )
        return rate / (count.astype(dtype) + 1 + offset)

    def _first_weights(self, dtype: jnp.dtype) -> LongSum:
        asleep = jnp.pad(jnp.full(self.log_prior.size, -jnp.inf, dtype), (0, 1))
        return self._transfer(LongSum.of(asleep), jnp.int32(0))

    def _transfer(self, log_weights: LongSum, count: Array) -> LongSum:
        dtype = log_weights.head.dtype
        share, value = self._share(count, dtype), log_weights.value
        prior = jnp.pad(self._prior(dtype), (0, 1))
        awake = log_add_exp(value, value[-1] + jnp.log(share) + prior)
        idle = log_weights.plus(jnp.log1p(-share))
        is_idle = jnp.arange(value.size) == value.size - 1
        return LongSum(jnp.where(is_idle, idle.head, awake), jnp.where(is_idle, idle.rest, 0))
