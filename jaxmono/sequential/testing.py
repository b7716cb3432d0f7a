"""Tests that stay valid whenever you stop."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.numerics import Values, divided, is_concrete
from jaxmono.data_checks import batches
from jaxmono.data_checks.columns import warn_if_misaligned
from jaxmono.estimators.builtin import at_usual_length, log_bets, until
from jaxmono.estimators.conditional import Conditional, conditional_scores, one_for_each_step
from jaxmono.estimators.conformance import warn_if_invalid
from jaxmono.estimators.interface import Estimator, as_estimator
from jaxmono.estimators.parts import warn_of_constants
from jaxmono.kernels.plain.ranks import count_earlier
from jaxmono.runtime.sharding import compiled, over_streams, streams
from jaxmono.sequential.conformal import checked_scores, conformal_sides
from jaxmono.sequential.directions import (
    ChangeTest,
    Direction,
    calibrators_of,
    sides_of,
    streams_of,
)
from jaxmono.sequential.lags import by_strand
from jaxmono.sequential.rising import warn_if_rising
from jaxmono.sequential.wealth import SequentialTest, verdict, wealth_of


def lagged_bets(calibrator: Estimator, p: Array, lag: int) -> Array:
    """`log_bets`, with a calibrator of its own for each strand."""
    if lag == 1:
        return log_bets(calibrator, p)
    warn_of_constants(calibrator, p)
    return _strand_bets(calibrator, p, lag)


@compiled(static=(2,), batch=lambda _, p, __: streams(p))
def _strand_bets(calibrator: Estimator, p: Array, lag: int) -> Array:
    return by_strand(partial(log_bets, calibrator), p, lag)


def has_rejected(test: SequentialTest) -> bool:
    """Whether this is the concrete test of one stream, and it has rejected."""
    return is_concrete(test) and test.rejected.ndim == 0 and bool(test.rejected)


def _test(
    calibrator: Estimator, p: Array, length: Any, log_alpha: ArrayLike, step: Any, lag: int
) -> SequentialTest:
    bets = lagged_bets(calibrator, checks.rounded_up(p, step), lag)
    return verdict([until(length, bets)], log_alpha, lag)


def _mid_ranks(covariate: Array, dtype: jnp.dtype) -> Array:
    """Each value's place in (0, 1) among those up to it [n], so that none depends on the future."""
    (above, ties), seen = count_earlier(covariate), jnp.arange(1, covariate.size + 1, dtype="int32")
    ranks = divided((2 * (seen - above) - ties).astype(dtype), (2 * seen).astype(dtype))
    return jnp.where(covariate == covariate, ranks, jnp.nan)


@compiled(static=(3,), batch=lambda _, p, *__: streams(p))
def _conditional_bets(conditional: Conditional, p: Array, covariate: Array, lag: int) -> Array:
    ranks = over_streams(partial(_mid_ranks, dtype=p.dtype), covariate)
    return by_strand(partial(conditional_scores, conditional), p, lag, ranks)


def _conditional_test(
    estimator: Estimator,
    p: Array,
    length: Any,
    log_alpha: ArrayLike,
    step: Any,
    covariate: Array,
    depth: int,
    lag: int,
) -> SequentialTest:
    p = checks.rounded_up(p, step)
    warn_of_constants(estimator, p)
    bets = _conditional_bets(Conditional(estimator, depth), p, covariate, lag) if p.size else p
    return verdict([until(length, bets)], log_alpha, lag)


def sequential_test(
    calibrator: Any,
    p: Values,
    alpha: ArrayLike = 0.05,
    lag: int = 1,
    *,
    resolution: ArrayLike = 0.0,
    covariate: Values | None = None,
) -> SequentialTest:
    """Bet on a stream of p-values, and reject once the wealth reaches 1 / alpha.

    If under the null each p-value is valid given those before it, the chance of ever
    rejecting is at most alpha.

    Args:
        calibrator: any estimator, such as `calibrators.adaptive()`.
        p: [..., n] p-values.
        alpha: the level, in (0, 1).
        lag: for overlapping windows or forecasts, where a p-value is valid only given those at
            least `lag` steps before it. Every lag-th value makes a stream of its own, and the
            wealth is the greatest of theirs, divided by `lag`.
        resolution: is added to each p-value, up to 1. Pass 0.01 for values that were rounded to
            two decimals, or 1 / B for b / B from B permutations. Otherwise a 0 decides the test.
        covariate: [..., n] numbers on any scale, on which the size of an effect may depend. The
            calibrator becomes a `Conditional`, if it is not one, of each covariate's rank among
            those so far. Each null p-value must then be valid given the covariates so far, its
            own included. So never pass the test statistic, or anything else that predicts null
            p-values.

    Returns:
        A `SequentialTest`, with `log_wealth` and `p_value` [..., n], and `rejected` and
        `stopping_time` [...].

    Examples:
        >>> test = jm.sequential_test(jm.calibrators.power(0.5), [0.01, 0.5, 0.001], alpha=0.05)
        >>> int(test.stopping_time)
        3
    """
    checks.require_level(alpha)
    lag, array = checks.whole_number("lag", lag, 1), checks.checked_streams(p, "p")
    if covariate is not None:
        warn_if_misaligned(p=p, covariate=covariate)
        covariate = one_for_each_step(covariate, array.shape, "p")
        covariate = checked_scores(covariate, "covariate")[0]
        tree = calibrator if isinstance(calibrator, Conditional) else Conditional(calibrator)
        calibrator = tree.estimator
    warn_if_rising(calibrator := as_estimator(calibrator))
    warn_if_invalid(calibrator)
    settings = checks.log_of(alpha), checks.step_of(resolution)
    if covariate is None:
        test = at_usual_length(_test, calibrator, array, *settings, fixed=(lag,))
    else:
        test = at_usual_length(
            _conditional_test,
            calibrator,
            array,
            *settings,
            fixed=(tree.depth, lag),
            beside=(covariate,),
        )
    rejected = lag > 1 and has_rejected(test)
    batches.warn_of_values(p, array, "p-values", lag, resolution, rejected=rejected)
    return test


def bets_by_side(calibrator: Estimator, p_values: Any, direction: Direction) -> list[Array]:
    """The logs of a conformal test's bets, from the p-values of `sides_of(direction)`."""
    pairs = zip(calibrators_of(calibrator, direction), streams_of(p_values, direction), strict=True)
    return [log_bets(bettor, p) for bettor, sides in pairs for p in sides]


@compiled(batch=lambda sides: streams(sides[0]))
def _richest(sides: list[Array]) -> Array:
    peaks = [wealth.max(axis=-1, initial=0) for wealth in wealth_of(sides, 1)[1]]
    return jnp.argmax(jnp.stack(peaks, axis=-1), axis=-1)


def _conformal_test(
    calibrator: Estimator,
    scores: Array,
    length: Any,
    key: Array,
    log_alpha: ArrayLike,
    direction: Direction,
    dtype: jnp.dtype,
) -> SequentialTest:
    p_values = conformal_sides(key, scores, sides_of(direction), dtype)
    bets = [until(length, side) for side in bets_by_side(calibrator, p_values, direction)]
    test = verdict(bets, log_alpha, 1)
    return ChangeTest.of(*test, _richest(bets)) if direction == "any" else test


def conformal_test(
    key: Array,
    calibrator: Any,
    scores: Values,
    alpha: ArrayLike = 0.05,
    direction: Direction = "either",
) -> SequentialTest:
    """Test that a stream of scores is exchangeable, by betting on its conformal p-values.

    Args:
        key: breaks ties.
        calibrator: any estimator, such as `calibrators.changepoint()`.
        scores: [..., n], any real numbers.
        alpha: the level, in (0, 1).
        direction: look for a level that becomes "larger", "smaller" or "either", which averages
            the wealth of those two. "any" also looks for changes of spread and of rare events.

    Returns:
        What `sequential_test` does. With "any" it also has the `kind` of change with the most
        evidence, "level", "spread" or "rare events", and its `direction`.

    Examples:
        >>> scores = np.random.default_rng(0).normal(size=400) * np.repeat([1, 0.2], 200)
        >>> key, calibrator = jax.random.key(0), jm.calibrators.changepoint()
        >>> test = jm.conformal_test(key, calibrator, scores, direction="any")
        >>> bool(test.rejected), test.kind, test.direction
        (True, 'spread', 'smaller')
    """
    checks.require_level(alpha)
    sides_of(direction)
    estimator, (array, dtype) = as_estimator(calibrator), checked_scores(scores)
    warn_if_invalid(estimator)
    test = at_usual_length(
        _conformal_test, estimator, array, key, checks.log_of(alpha), fixed=(direction, dtype)
    )
    batches.warn_of_times(scores)
    return test
