"""Tests that stay valid whenever you stop."""

import math
from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.numerics import Values, log_add_exp
from jaxmono.estimators.guarded import log_bets
from jaxmono.estimators.interface import Estimator, as_estimator
from jaxmono.estimators.parts import warn_of_constants
from jaxmono.kernels.running import running_max, running_sum
from jaxmono.kernels.sharding import compiled, over_streams, streams
from jaxmono.sequential.conformal import Side, p_values_by_side, require_direction
from jaxmono.sequential.lags import best_strand, by_strand

Direction = Literal["larger", "smaller", "either"]


class SequentialTest(NamedTuple):
    """The outcome of a sequential test, for one stream or a batch."""

    log_wealth: Array  # [..., n]: after each observation
    p_value: Array  # [..., n]: 1 over the greatest wealth so far, and at most 1
    rejected: Array  # [...]: whether the wealth ever reached 1 / alpha
    stopping_time: Array  # [...]: observations seen when it first did, or -1


def first_crossing(crossed: Array) -> Array:
    """How many steps it took for the last axis to turn true, or -1 if it never did."""
    waited = checks.first_true(crossed)
    return jnp.where(waited < crossed.shape[-1], waited + 1, -1)


def lagged_bets(calibrator: Estimator, p: Array, lag: int) -> Array:
    """`log_bets`, with a calibrator of its own for each strand."""
    if lag == 1:
        return log_bets(calibrator, p)
    warn_of_constants(calibrator, p)
    return _strand_bets(calibrator, p, lag)


@compiled(static=(2,), batch=lambda _, p, __: streams(p))
def _strand_bets(calibrator: Estimator, p: Array, lag: int) -> Array:
    return by_strand(partial(log_bets, calibrator), p, lag)


def _average(log_wealths: list[Array]) -> Array:
    """Of 1, 2 or 4."""
    if not (half := len(log_wealths) // 2):
        return log_wealths[0]
    return log_add_exp(_average(log_wealths[:half]), _average(log_wealths[half:])) - math.log(2)


def log_wealth_of(sides: list[Array], lag: int) -> Array:
    """The log of the average wealth of some sides, from the logs of their bets."""
    wealths = [by_strand(partial(over_streams, running_sum), bets, lag) for bets in sides]
    return best_strand(_average(wealths), lag)


@compiled(static=(2,), batch=lambda sides, *_: streams(sides[0]))
def verdict(sides: list[Array], log_alpha: ArrayLike, lag: int) -> SequentialTest:
    log_wealth = log_wealth_of(sides, lag)
    goal = -jnp.asarray(log_alpha).astype(log_wealth.dtype)
    log_wealth = jnp.where((goal > 0) & (goal < jnp.inf), log_wealth, jnp.nan)
    peak = over_streams(running_max, jnp.maximum(log_wealth, 0))
    p_value = jnp.where(jnp.isnan(log_wealth), jnp.nan, jnp.exp(-peak))
    stopping_time = first_crossing(log_wealth >= goal)
    return SequentialTest(log_wealth, p_value, stopping_time > 0, stopping_time)


def sequential_test(
    calibrator: Any, p: Values, alpha: ArrayLike = 0.05, lag: int = 1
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

    >>> test = jm.sequential_test(jm.calibrators.power(0.5), [0.01, 0.5, 0.001], alpha=0.05)
    >>> int(test.stopping_time)
    3
    """
    checks.require_level(alpha)
    lag, p = checks.whole_number("lag", lag, 1), checks.observed_streams(p, "p")
    return verdict([lagged_bets(as_estimator(calibrator), p, lag)], checks.log_of(alpha), lag)


def sides_of(direction: Direction) -> tuple[Side, ...]:
    require_direction(direction, ("larger", "smaller", "either"))
    return ("larger", "smaller") if direction == "either" else (direction,)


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
        direction: look for scores that become "larger", "smaller" or "either". The last
            averages the wealth of the other two.
    """
    checks.require_level(alpha)
    estimator = as_estimator(calibrator)
    p_values = p_values_by_side(key, scores, sides_of(direction))
    return verdict([log_bets(estimator, p) for p in p_values], checks.log_of(alpha), 1)
