"""Tests that compare two arms of an experiment, or the two sides of some pairs, at any time."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.core import checks, lengths
from jaxmono.core.containers import along_time
from jaxmono.core.derivatives import held_constant
from jaxmono.core.extras import WithExtras
from jaxmono.core.numerics import Values, is_concrete, is_remote
from jaxmono.core.printing import described
from jaxmono.data_checks import coins
from jaxmono.data_checks.columns import warn_if_misaligned
from jaxmono.kernels.plain.ranks import count_earlier
from jaxmono.kernels.plain.running import running_sum
from jaxmono.runtime.sharding import compiled, over_streams, streams
from jaxmono.sequential import rank_bets, wins
from jaxmono.sequential.conformal import checked_scores, require_direction
from jaxmono.sequential.wealth import SequentialTest, verdict

Direction = Literal["larger", "smaller", "either"]
DIRECTIONS = ("larger", "smaller", "either")


class Comparison(WithExtras, SequentialTest):
    """A `SequentialTest` that also says how often one side wins, from all the data given."""

    win_share: Array  # [...]: the chance that treated beats control, or a difference is positive
    win_interval: Array  # [..., 2]: limits on that chance, which hold at every length at once
    _arrays = ("win_share", "win_interval")

    def __repr__(self) -> str:
        return described(self, self._asdict() | vars(self))


def _concluded(
    sides: list[Array], bad: Array, log_alpha: Array, share_won: Array, results: Array
) -> Comparison:
    """One stream's test, from the logs of its bets and the results of its contests."""
    broken = checks.from_first(bad)
    test = verdict([jnp.where(broken, jnp.nan, bets) for bets in sides], log_alpha, 1)
    lower, upper = wins.win_interval(results, held_constant("win_interval's level", log_alpha))
    limits = jnp.stack([jnp.minimum(lower, share_won), jnp.maximum(upper, share_won)])
    unsound = jnp.isnan(test.log_wealth[-1])
    return Comparison.of(*test, *(jnp.where(unsound, jnp.nan, x) for x in (share_won, limits)))


def _two_arms(
    outcomes: Array, arm: Array, real: Array, log_alpha: Array, share: Array, direction: Direction
) -> Comparison:
    above, ties = earlier = count_earlier(outcomes)
    # The k-th smallest of n outcomes has the rank (2k - 1) / 2n.
    seen = jnp.arange(1, outcomes.size + 1, dtype=jnp.int32)
    highest = 2 * (seen - above) - 1
    span = rank_bets.span_of(highest - 2 * (ties - 1), highest, 2 * seen, share.dtype)
    sides = [
        rank_bets.log_bets(cells, arm == 1, real, share, False)
        for way, cells in {"larger": span, "smaller": rank_bets.mirrored(span)}.items()
        if direction in (way, "either")
    ]
    bad = (outcomes != outcomes) | ((arm != 0) & (arm != 1)) | ~((share > 0) & (share < 1))
    arms = jnp.stack([real & (arm == 0), real & (arm == 1)])
    results = wins.matched_results(outcomes, arms, lax.stop_gradient(share))
    if share.ndim:
        won = wins.weighted_win_share(outcomes, arms, share)
    else:
        won = wins.win_share(outcomes, arms, earlier, share.dtype)
    return _concluded(sides, bad, log_alpha, won, results)


def _pairs(
    sizes: Array, sign: Array, real: Array, log_alpha: Array, share: Array, direction: Direction
) -> Comparison:
    # Differences of 0 are the smallest, so leaving them out changes no count of larger ones.
    above, ties = count_earlier(sizes)
    decided = real & (sign != 0)
    seen = jnp.maximum(running_sum(decided.astype(share.dtype)), 1).astype(jnp.int32)
    # A size whose rank is r has the signed rank (1 + r) / 2.
    highest = 4 * seen - 2 * above - 1
    span = rank_bets.span_of(highest - 2 * (ties - 1), highest, 4 * seen, share.dtype)
    sides = [
        rank_bets.log_bets(span, heads, decided, share, True)
        for way, heads in {"larger": sign > 0, "smaller": sign < 0}.items()
        if direction in (way, "either")
    ]
    counts = [(real & (sign == side)).sum(dtype=jnp.int32) for side in (-1, 0, 1)]
    results = jnp.stack(counts).astype(share.dtype)
    won = (1 + (results[2] - results[0]) / jnp.maximum(results.sum(), 1)) / 2
    return _concluded(sides, sizes != sizes, log_alpha, won, results)


@compiled(static=(5, 6, 7), batch=lambda values, coin, *_: [*streams(values), *streams(coin)])
def _compared(
    values: Array,
    coin: Array,
    length: Any,
    log_alpha: ArrayLike,
    share: ArrayLike,
    one_stream: Any,
    direction: Direction,
    dtype: jnp.dtype,
) -> Comparison:
    values, coin = lax.stop_gradient((values, coin.astype(dtype)))
    shape = jnp.broadcast_shapes(values.shape, coin.shape)
    # An empty stream is one of padding alone.
    spare = [(0, 0)] * (len(shape) - 1) + [(0, int(shape[-1] == 0))]
    values, coin = (jnp.pad(jnp.broadcast_to(x, shape), spare) for x in (values, coin))
    real = lengths.counted(values.shape[-1], jnp.int32(shape[-1]) if length is None else length)
    level, chance = (jnp.asarray(setting).astype(dtype) for setting in (log_alpha, share))
    rows = (
        [jnp.pad(jnp.broadcast_to(chance, shape), spare, constant_values=0.5)]
        if chance.ndim
        else []
    )

    def one(values: Array, coin: Array, share: Array = chance) -> Comparison:
        return one_stream(values, coin, real, level, share, direction)

    return over_streams(one, values, coin, *rows)


def _test(
    one_stream: Any, values: Any, coin: Any, alpha: Any, share: Any, direction: Any, dtype: Any
) -> Comparison:
    checks.require_level(alpha)
    require_direction(direction, DIRECTIONS)
    checks.require_exact_counts(n := values.shape[-1], dtype)
    wide = [lengths.padded(values, 0), lengths.padded(coin, 0)]
    wide.append(lengths.padded(share, 0.5) if np.ndim(share) else (share, n))
    is_padded = all(length is not None for _, length in wide)
    if is_padded:
        values, coin, share = (array for array, _ in wide)
    length, level = np.int32(n) if is_padded else None, checks.log_of(alpha)
    test = _compared(values, coin, length, level, share, one_stream, direction, dtype)
    return test._replace(
        log_wealth=lengths.first(test.log_wealth, n), p_value=lengths.first(test.p_value, n)
    )


def _checked_share(share: Any, shape: tuple[int, ...]) -> Any:
    """One chance of being treated, or one for each of the outcomes [..., n]."""

    def is_chance(s: Any) -> Any:
        return (s > 0) & (s < 1)

    remedy = "Pass the chance of being treated, in (0, 1)."
    if not np.ndim(share):
        checks.require_scalar("share", share, is_chance, remedy)
        return share
    shares = checks.one_for_each("share", share, shape, "outcomes")
    if is_concrete(shares) and shares.size:
        least, most = ends = checks.require_within("share", shares, is_chance, remedy)
        checks.require_setting("share", ends, is_chance, remedy)
        if least == most:
            return float(least)
    xp = np if isinstance(shares, np.ndarray) else jnp
    return xp.broadcast_to(shares, (*shares.shape[:-1], shape[-1]))


def two_sample_test(
    outcomes: Values,
    treated: Values,
    alpha: ArrayLike = 0.05,
    share: Values = 0.5,
    direction: Direction = "either",
) -> Comparison:
    """Test a randomised experiment after every outcome, and stop when you like.

    If each arm was chosen by a coin, and the treatment does nothing, the chance of ever rejecting
    is at most alpha. That holds under ties, heavy tails and drift. The test uses only ranks, so it
    compares the two distributions, and not their means.

    Args:
        outcomes: [..., n] real numbers or booleans, in an order that does not depend on the arms,
            such as that of enrolment.
        treated: [..., n]: True or 1 for the treated arm, and False or 0 for the control. The two
            batches broadcast.
        alpha: the level of the test and of the interval, in (0, 1).
        share: the chance with which each unit was treated, as the design fixed it. If that changed
            on the way, pass [..., n] chances, each of which was fixed before its coin was tossed.
        direction: look for treated outcomes that are "larger", "smaller" or "either". A test for
            larger ones also keeps its level if they are stochastically smaller, and the reverse.

    Returns:
        What `sequential_test` does, and `win_share` [...], the chance that a treated outcome is
        larger than a control one, where a tie counts a half. Its `win_interval` [..., 2] is valid
        at any time, if neither arm's distribution drifts, or depends on the share. With a share
        for each unit, the win share weights each by 1 over the chance of its arm.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> treated = rng.random(1000) < 0.5
        >>> test = jm.two_sample_test(rng.standard_cauchy(1000) + treated, treated)
        >>> lower, upper = test.win_interval
        >>> print(test.stopping_time, f"{test.win_share:.2f}, from {lower:.2f} to {upper:.2f}")
        41 0.69, from 0.60 to 0.74
    """
    warn_if_misaligned(outcomes=outcomes, treated=treated, share=share)
    values, dtype = checked_scores(outcomes, "outcomes")
    arm = checks.flags("treated", treated, "the treated arm")
    sizes = zip(values.shape[::-1], arm.shape[::-1], strict=False)
    if arm.shape[-1:] != values.shape[-1:] or any(a != b and 1 not in (a, b) for a, b in sizes):
        raise ValueError(
            f"treated has shape {arm.shape} and outcomes {values.shape}. Pass all the outcomes of"
            " both arms in the order in which they came, and the arm of each."
        )
    share = _checked_share(share, np.broadcast_shapes(values.shape, arm.shape))
    test = _test(_two_arms, values, arm, alpha, share, direction, dtype)
    coins.warn_of_arms(arm, share)
    coins.warn_of_outcomes(values)
    coins.warn_of_drift(test.win_share, test.win_interval)
    return test


def paired_test(
    differences: Values, alpha: ArrayLike = 0.05, direction: Direction = "either"
) -> Comparison:
    """Test after every pair whether one side is ahead, as for two models on the same examples.

    If the pairs are independent, and each difference is as likely to be negative as positive,
    whatever its size, the chance of ever rejecting is at most alpha. Differences along a time
    series are seldom independent, and then the level fails. The test uses only signs and the ranks
    of sizes, so it asks whether the differences are symmetric about 0, and not if their mean is 0.

    Args:
        differences: [..., n]: one score less the other, in an order that does not depend on their
            signs. For right-or-wrong scores they are 1, 0 or -1. A 0 is a tie, and gets no bet.
        alpha: the level of the test and of the interval, in (0, 1).
        direction: look for differences that are "larger" than 0, "smaller" or "either".

    Returns:
        What `two_sample_test` does. Here `win_share` is the chance that a difference is positive,
        where a tie counts a half.

    Examples:
        >>> right = np.random.default_rng(0).random((2, 1000)) < [[0.85], [0.75]]
        >>> test = jm.paired_test(right[0].astype(int) - right[1])
        >>> print(test.stopping_time, f"{test.win_share:.2f}")
        476 0.55
    """
    given: Any = along_time("differences", differences)
    is_in_jax = isinstance(given, Array) or not is_concrete(given)
    given = jnp.asarray(given) if is_in_jax else checks.real_array("differences", given)
    if given.dtype.kind in "bu":
        raise ValueError(
            f"differences is {given.dtype}, which cannot be negative. Subtract signed numbers, as"
            " in a.astype(int) - b."
        )
    # On the host, a concrete array of a new length compiles nothing.
    is_free = is_concrete(given) and not (getattr(given, "committed", False) or is_remote(given))
    xp, given = (np, np.asarray(given)) if is_free else (jnp, given)
    sizes, dtype = checked_scores(abs(given), "differences")
    sign = (given > 0).astype(xp.int8) - (given < 0).astype(xp.int8)
    test = _test(_pairs, sizes, sign, alpha, 0.5, direction, dtype)
    coins.warn_of_signs(sign)
    return test
