"""Two arms and pairs: the bets, the level, the power and the win share."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxmono as jm
from jaxmono.data_checks import coins
from marks import on_either_path, slow_but_for

quietly = pytest.mark.filterwarnings("ignore::jaxmono.DataWarning")
EDGES = np.r_[0, stats.norm.cdf(np.linspace(-3, 3, 17)), 1]
STEPS = stats.norm.cdf([-2.25, -1.5, -0.75, 0, 0.75, 1.5, 2.25])
SIZES = 2 / 2 ** np.arange(11)


def oracle(spans, heads, share, is_paired):
    """The log-wealth, from each outcome's lowest and highest rank, one expert at a time."""
    scores = [special.ndtri, lambda u: u, *(lambda u, q=q: float(u > q) for q in STEPS)]
    widths, paths, prior = np.diff(EDGES), [], []
    for score, weight in zip(scores, [0.4, 0.2] + [0.4 / 7] * 7, strict=True):
        cells = [
            integrate.quad(score, *ends, epsabs=1e-13)[0] for ends in itertools.pairwise(EDGES)
        ]
        cells = np.array(cells) / widths
        cells = cells - (cells[::-1] if is_paired else cells @ widths)
        ties = [slice(i - 1, j) for i, j in np.searchsorted(EDGES, spans, "right")]
        s = np.array([np.average(cells[t], weights=widths[t]) for t in ties])
        for size in SIZES:
            chance = special.expit(special.logit(share) + size * s / np.sqrt(cells**2 @ widths))
            paths.append(
                np.log(np.where(heads, chance / share, (1 - chance) / (1 - share))).cumsum()
            )
            prior.append(weight * min(size, 0.1, 0.05 / size))
    return special.logsumexp(paths, axis=0, b=np.array(prior)[:, None] / sum(prior))


def ranks(y):
    counts = [
        ((y[: t + 1] < v).sum() + 0.5, (y[: t + 1] <= v).sum() - 0.5) for t, v in enumerate(y)
    ]
    return np.array(counts) / np.arange(1, len(y) + 1)[:, None]


@on_either_path
def test_the_wealth_is_that_of_its_experts(rng, dtype, tolerance):
    treated = rng.random(120) < 0.3
    y = np.round(rng.normal(treated), 1).astype(dtype)
    up, down = (oracle(r, treated, 0.3, False) for r in (ranks(y), 1 - ranks(y)[:, ::-1] - 1e-12))
    test = jm.two_sample_test(y, treated, 0.1, 0.3)
    np.testing.assert_allclose(
        test.log_wealth, either := np.logaddexp(up, down) - np.log(2), 0, tolerance
    )
    assert test.stopping_time == 1 + np.argmax(either >= np.log(10)) > 1
    u = stats.mannwhitneyu(y[treated], y[~treated]).statistic
    assert test.win_share == pytest.approx(
        u / treated.sum() / (~treated).sum(), abs=tolerance / 100
    )
    d = y[y != 0]
    test = jm.paired_test(y, direction="larger")
    expected = oracle((1 + ranks(abs(d))) / 2, d > 0, 0.5, True)
    np.testing.assert_allclose(np.asarray(test.log_wealth)[y != 0], expected, 0, tolerance)
    assert test.win_share == pytest.approx(np.mean(1 + np.sign(y)) / 2)


@quietly
@pytest.mark.parametrize("direction", slow_but_for(["either"], ["larger", "smaller", "either"]))
def test_over_every_fall_of_the_coins_the_mean_wealth_is_exactly_1(direction, x64):
    heads = np.array([*itertools.product([False, True], repeat=10)])
    y = np.array([3, 3, 0, 0, np.inf, 1e300, 3, 4, 5, 6])
    chances = np.where(heads, 0.2, 0.8).prod(axis=1)
    wealth = np.exp(jm.two_sample_test(y, heads, share=0.2, direction=direction).log_wealth)
    np.testing.assert_allclose(chances @ wealth, 1, 1e-12)
    wealth = np.exp(jm.paired_test(np.where(heads, y, -y), direction=direction).log_wealth)
    np.testing.assert_allclose(wealth.mean(axis=0), 1, 1e-12)
    assert wealth.max() > 2


@quietly
def test_a_one_sided_bet_rises_with_the_outcome(rng, x64):
    """This is what keeps the level when the treated arm is stochastically smaller."""
    last = np.arange(-6, 6.1, 0.25)
    past, arms = np.round(rng.standard_t(3, 60)), rng.random(60) < 0.5
    y = np.c_[np.tile(past, (len(last), 1)), last]
    for test in (
        jm.two_sample_test(y, np.r_[arms, True], direction="larger"),
        jm.two_sample_test(y, np.r_[arms, False], share=0.8, direction="smaller"),
        jm.paired_test(y, direction="larger"),
    ):
        bets = np.diff(test.log_wealth)[:, -1]
        assert np.diff(bets).min() > -1e-12
        assert bets[-1] > 0 > bets[0]


N = 1500
TIME = np.arange(N) / N
NULLS = {
    "normal": lambda rng, t: rng.normal(size=t.shape),
    "rare": lambda rng, t: rng.random(t.shape) < 0.02,
    "Cauchy, rounded": lambda rng, t: np.round(rng.standard_cauchy(t.shape)),
    "drift": lambda rng, t: rng.normal(5 * np.sin(20 * TIME), 1 + 9 * TIME, t.shape),
    "far from 0": lambda rng, t: 1.7e15 + rng.integers(9, size=t.shape),
    "set by earlier arms": lambda rng, t: -(t - 0.5).cumsum(axis=1) + (t - 0.5),
}


@pytest.mark.slow
@pytest.mark.optimised
@quietly
@pytest.mark.parametrize("name", NULLS)
def test_the_level_on_hard_nulls(name, rng):
    for share in (0.5, 0.1):
        treated = rng.random((1000, N)) < share
        y = NULLS[name](rng, treated)
        assert 0 < jm.two_sample_test(y, treated, share=share).rejected.mean() <= 0.05
    signed = y * rng.choice([-1, 1], y.shape)
    assert 0 < jm.paired_test(signed).rejected.mean() <= 0.05


@pytest.mark.slow
@pytest.mark.optimised
def test_a_one_sided_test_ignores_an_effect_the_other_way(rng):
    treated = rng.random((1000, N)) < 0.5
    y = rng.normal(size=treated.shape)
    y = np.where(treated & (y < -1), 3 * y, y)
    assert jm.two_sample_test(y, treated, direction="larger").rejected.mean() <= 0.05
    assert jm.two_sample_test(y, treated, direction="smaller").rejected.mean() > 0.9


@pytest.mark.slow
@pytest.mark.optimised
def test_median_outcomes_to_a_verdict(rng):
    t = rng.random(shape := (1000, N)) < 0.5
    bought = rng.random(shape) < 0.1 + 0.05 * t
    effects = {
        850: rng.normal(0.2 * t),
        900: rng.standard_t(3, shape) + 0.25 * t,
        750: rng.standard_cauchy(shape) + 0.4 * t,
        1300: bought,
        1450: bought * rng.lognormal(0, 1.5, shape),
    }
    for most, y in effects.items():
        stops = jm.two_sample_test(y.astype("f4"), t, direction="larger").stopping_time
        assert np.median(np.where(stops > 0, stops, np.inf)) <= most


@pytest.mark.slow
@pytest.mark.optimised
@quietly
def test_the_interval_holds_at_every_look(rng):
    t, alpha = rng.random(shape := (600, 1280)) < 0.2, 0.2
    shifted, bought = rng.normal(t), rng.random(shape) < 0.1 + 0.3 * t
    signs = rng.choice([-1, 0, 1], shape, p=[0.02, 0.9, 0.08])
    # Under drift, outcomes that are matched must be close in time.
    cases = (
        (shifted, stats.norm.cdf(0.5**0.5)),
        (bought, 0.65),
        (rng.normal(TIME[:1280], 1, shape), 0.5),
    )
    held = np.ones((4, len(t)), bool)
    for n in (20, 160, 1280):
        tests = [jm.two_sample_test(y[:, :n], t[:, :n], alpha, 0.2) for y, _ in cases]
        tests.append(jm.paired_test(signs[:, :n], alpha))
        limits = np.array([test.win_interval for test in tests])
        truth = np.array([*(chance for _, chance in cases), 0.53])[:, None]
        held &= (limits[..., 0] <= truth) & (truth <= limits[..., 1])
    assert (held.mean(axis=1) >= 1 - alpha).all()
    assert (np.diff(limits).mean(axis=(1, 2)) < [0.16, 0.13, 0.18, 0.03]).all()


def test_the_interval_by_hand():
    stakes = 0.95 * 0.6 ** np.arange(15)
    weights = np.minimum(stakes, 0.1) / np.minimum(stakes, 0.1).sum()
    results = np.tile([1, 1, 0.5, 0, 1, 0.5], 5)
    lower, upper = np.asarray(jm.paired_test(2 * results - 1).win_interval, float)
    for mean, x in ((lower, results), (1 - upper, 1 - results)):
        wealth = weights @ np.prod(1 + np.outer(stakes, x / mean - 1), axis=1)
        assert wealth == pytest.approx(2 / 0.05, 1e-3)


def test_only_the_order_of_outcomes_matters_and_only_the_past(rng):
    treated = rng.random(90) < 0.5
    y = rng.integers(20, size=90) + 3 * treated
    whole = jm.two_sample_test(y, treated)
    for same, arms in [(2**60 + y, treated * 1.0), (pd.Series(1e9 + y / 1e3), pd.Series(treated))]:
        jax.tree.map(np.testing.assert_array_equal, jm.two_sample_test(same, arms), whole)
    early = jm.two_sample_test(y[:85].tolist(), treated[:85].tolist())
    np.testing.assert_allclose(early.log_wealth, whole.log_wealth[:85], 0, 1e-6)
    swapped = jm.two_sample_test(y, ~treated)
    np.testing.assert_allclose(swapped.log_wealth, whole.log_wealth, 0, 1e-5)
    np.testing.assert_allclose(1 - swapped.win_interval[::-1], whole.win_interval, 0, 1e-6)
    assert "win_interval=[" in repr(jax.device_get(whole))
    tiny = jm.paired_test((y - 9) * 1e-60)
    np.testing.assert_array_equal(tiny.log_wealth, jm.paired_test(y - 9).log_wealth)


def test_with_nothing_to_compare_it_claims_nothing():
    for test in (
        jm.two_sample_test([], []),
        jm.two_sample_test([1, 2], [1, 1]),
        jm.paired_test([]),
    ):
        assert (test.rejected, test.win_share, test.win_interval.tolist()) == (False, 0.5, [0, 1])
    assert not jm.paired_test(np.zeros(30)).log_wealth.any()


def test_traced_bad_input_spoils_one_stream_from_there_on():
    y, arms = np.tile(np.float32([1, 5, 2, 7]), (4, 1)), np.tile(np.float32([0, 1, 0, 1]), (4, 1))
    y[0, 2], arms[1, 1], shares = np.nan, 2, np.array([0.5, 0.5, 1, 0.5])
    test = jax.jit(jax.vmap(lambda y, t, s: jm.two_sample_test(y, t, share=s)))(y, arms, shares)
    assert np.isnan(test.log_wealth).sum(axis=1).tolist() == [2, 3, 4, 0]
    assert np.isnan(test.win_interval).all(axis=1).tolist() == [True, True, True, False]
    assert np.isnan(jax.jit(jm.paired_test)(y[0]).p_value).tolist() == [False, False, True, True]


@pytest.mark.slow
def test_in_a_study_and_among_discoveries(key, rng):
    def replicate(key):
        arm, noise = jax.random.split(key)
        treated = jax.random.bernoulli(arm, 0.3, (300,))
        test = jm.two_sample_test(jax.random.normal(noise, (300,)) + treated, treated, share=0.3)
        return {"rejected": test.rejected, "won": test.win_share}

    found = jm.monte_carlo(key, replicate, 200).estimates
    assert found["rejected"].mean > 0.95
    assert found["won"].mean == pytest.approx(stats.norm.cdf(0.5**0.5), abs=0.01)
    treated = rng.random(300) < 0.5
    metrics = jm.two_sample_test(rng.normal(np.outer([0, 1, 0], treated)), treated)
    assert jm.discoveries(metrics).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.two_sample_test([1, np.nan], [0, 1]), r"outcomes\[1\] is nan"),
        (lambda: jm.two_sample_test([1, 2], [1, 2]), r"treated\[1\] is 2"),
        (lambda: jm.two_sample_test([1, 2], ["a", "b"]), "treated has text.*the treated arm"),
        (lambda: jm.two_sample_test([1, 2], pd.array([True, None])), "missing values"),
        (lambda: jm.two_sample_test([1, 2], True), r"treated has shape \(\)"),
        (lambda: jm.two_sample_test(np.ones((2, 2)), np.ones((3, 2))), "treated has shape"),
        (lambda: jm.two_sample_test([1], [1], share=1), "share is 1"),
        (lambda: jm.two_sample_test([1], [1], direction="any"), "direction is 'any'"),
        (lambda: jm.paired_test([1.0], alpha=0), "alpha is 0"),
        (lambda: jm.paired_test([1, np.nan]), r"differences\[1\] is nan"),
        (lambda: jm.paired_test(3.0), "single number"),
        (lambda: jm.paired_test([True, False]), "cannot be negative"),
        (lambda: jm.paired_test(jnp.uint8([0, 1]) - 1), "cannot be negative"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_what_voids_the_guarantee_is_named(rng):
    y, coin = rng.normal(size=400), rng.random(400)
    fair = coin < 0.5
    for message, outcomes, treated in [
        ("sorted or grouped by arm", y, np.sort(fair)),
        ("sorted or grouped by arm", y, np.repeat(fair[:80], 5)),
        ("changes along the rows", y, coin < np.linspace(0.2, 0.8, 400)),
        ("sorted or grouped by arm", y[:24], np.arange(24) < 12),
        ("take turns", y, np.arange(400) % 2),
        (r"of 400 rows are treated, which is far from the share of 0.5", y, coin < 0.3),
        ("sorted by outcome", np.sort(y > 1), fair),
        ("In stream 1: The rows are sorted", y, [fair, np.sort(fair)]),
    ]:
        with pytest.warns(jm.DataWarning, match=message):
            jm.two_sample_test(outcomes, treated)
    for differences in (np.sort(y), y + np.linspace(-1, 1, 400)):
        with pytest.warns(jm.DataWarning, match="come in runs"):
            jm.paired_test(differences)


@pytest.mark.filterwarnings("error")
def test_true_coins_are_not_warned_of(rng):
    for n, share in itertools.product([8, 30, 1000], [0.02, 0.5, 0.9]):
        for heads in rng.random((60, n)) < share:
            coins.warn_of_arms(heads, share)
            coins.warn_of_signs(np.where(heads, 1, -1))
    assert not jm.two_sample_test(np.arange(400) == 399, rng.random(400) < 0.5).rejected


@pytest.mark.slow
def test_a_trial_at_another_share_is_warned_of_unless_each_row_has_its_own(rng):
    shares = np.where(np.arange(50_000) < 300, 0.1, 0.5)
    y, treated = rng.normal(size=50_000), rng.random(50_000) < shares
    with pytest.warns(jm.DataWarning, match=r"of the first [23]\d\d rows.*each row's share"):
        jm.two_sample_test(y, treated)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert not jm.two_sample_test(y, treated, share=shares).rejected
    with pytest.warns(jm.DataWarning, match="far from"):
        jm.two_sample_test(y, treated, share=1 - shares)
    for bad, words in ((shares[1:], "share has shape"), (2 * shares, r"share\[300\] is 1")):
        with pytest.raises(ValueError, match=words):
            jm.two_sample_test(y, treated, share=bad)


@pytest.mark.slow
@quietly
def test_with_a_share_for_each_row_the_mean_wealth_is_exactly_1(rng, x64):
    arms = np.array([*itertools.product([False, True], repeat=8)])
    # Each share depends on the coin before it.
    shares = np.where(np.pad(arms[:, :-1], [(0, 0), (1, 0)]), 0.9, rng.uniform(0.05, 0.5, 8))
    test = jm.two_sample_test(rng.integers(5, size=8), arms, share=shares)
    chances = np.where(arms, shares, 1 - shares).prod(axis=1)
    np.testing.assert_allclose(chances @ np.exp(test.log_wealth), 1, 1e-12)


@pytest.mark.slow
@quietly
def test_equal_shares_are_one_share_and_unequal_ones_weight_the_wins(rng, x64):
    y, treated = rng.normal(size=(2, 700)).round(1), rng.random((2, 700)) < 0.25
    test = jax.jit(lambda share: jm.two_sample_test(y + treated, treated, share=share))
    one, each = test(0.25), test(np.full(700, 0.25))
    np.testing.assert_allclose(each.log_wealth, one.log_wealth, atol=1e-9)
    np.testing.assert_allclose(each.win_share, one.win_share)
    np.testing.assert_allclose(each.win_interval, one.win_interval, atol=0.03)
    shares, first = rng.uniform(0.1, 0.9, 700), (y + treated)[0]
    results = (1 + np.sign(first[:, None] - first)) / 2
    weights = np.outer(treated[0] / shares, ~treated[0] / (1 - shares))
    assert test(shares).win_share[0] == pytest.approx(np.average(results, weights=weights))
    assert np.isnan(test(np.r_[shares[1:], 1]).log_wealth[0, -2:]).tolist() == [False, True]


@pytest.mark.slow
def test_an_interval_that_was_stretched_says_so(rng):
    """Every treated row beats its neighbours, but the drift hides that among all the rows."""
    treated = rng.random(4000) < 0.5
    with pytest.warns(jm.DataWarning, match="outcomes drift along the rows"):
        test = jm.two_sample_test(np.arange(4000) + 400.0 * treated, treated)
    assert test.win_interval[0] == test.win_share


@pytest.mark.slow
def test_pairs_that_follow_their_neighbours_are_warned_of(rng):
    noise = rng.normal(size=1001)
    with pytest.warns(jm.DataWarning, match="far enough apart to be independent"):
        jm.paired_test(noise[1:] + noise[:-1])
