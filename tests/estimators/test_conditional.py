"""Covariates, and the calibrator for p-values that are not iid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmono as jm
import oracles
from cases import Shrinking, experts
from marks import on_either_path

c, N = jm.calibrators, 120


def aggregated(x):
    return oracles.aggregation(experts(), x)


def covariates(rng):
    """Even, crowded into one cell, on the cells' edges, trending, and with three values."""
    even, edges = rng.random(N), rng.integers(0, 9, N) / 8
    return np.stack([even, even**9, edges, np.linspace(0, 1, N), np.ones(N), even.round() * 0.7])


@on_either_path
@pytest.mark.parametrize("depth", [pytest.param(0, marks=pytest.mark.slow), 3])
def test_whole_streams_against_the_recursion(depth, dtype, tolerance, rng):
    covariate = covariates(rng).astype(dtype)
    x = rng.beta(1 - 0.7 * covariate, 1).astype(dtype)
    conditional = jm.Conditional(jm.ExpertAggregation(experts()), depth)
    pairs = zip(x, covariate, strict=True)
    expected = [oracles.context_tree(aggregated, *pair, depth) for pair in pairs]
    np.testing.assert_allclose(conditional.log_likelihoods(x, covariate), expected, atol=tolerance)


@pytest.mark.parametrize(
    "make",
    [
        jm.OnlineGrenander,
        pytest.param(lambda: Shrinking(0.8), marks=pytest.mark.slow),
        pytest.param(lambda: jm.Rescaled(jm.OnlineGrenander(), 2, 5), marks=pytest.mark.slow),
        pytest.param(c.universal, marks=pytest.mark.slow),
    ],
)
def test_steps_densities_and_whole_streams_agree(make, x64, rng):
    conditional, covariate = jm.Conditional(make(), 2), rng.random(N)
    low, high = (2, 5) if isinstance(conditional.estimator, jm.Rescaled) else (0, 1)
    x = low + (high - low) * rng.beta(1 - 0.7 * covariate, 1)

    def step(state, observation):
        predicted = conditional.density(state, observation[1]).log_prob(observation[0])
        state, log_f = conditional.update(state, observation)
        return state, (log_f, predicted)

    state, (log_f, predicted) = jax.lax.scan(step, conditional.init(N), (x, covariate))
    np.testing.assert_allclose(log_f, conditional.log_likelihoods(x, covariate), atol=1e-8)
    np.testing.assert_allclose(log_f, predicted, atol=1e-8)
    assert conditional.density(state, 0.9).cdf(high) == pytest.approx(1)
    if make is jm.OnlineGrenander:
        expected = oracles.context_tree(oracles.online_grenander, x, covariate, 2)
        np.testing.assert_allclose(log_f, expected, atol=1e-9)
        with pytest.raises(ValueError, match="The state is full"):
            conditional.update(state, (0.5, 0.5))


@pytest.mark.slow
def test_a_long_stream_keeps_its_precision(rng):
    covariate = rng.random(200_000, np.float32)
    x = rng.beta(0.4 + 0.02 * (covariate > 0.5), 1).astype(np.float32)
    found = jm.Conditional(jm.ExpertAggregation(experts()), 4).log_likelihoods(x, covariate)
    np.testing.assert_allclose(found, oracles.context_tree(aggregated, x, covariate, 4), atol=1e-4)


@pytest.mark.slow
def test_a_test_uses_ranks_among_earlier_values(x64, rng):
    covariate, ea = rng.geometric(0.1, N) * 1e15, jm.ExpertAggregation(experts())
    p, ranks = rng.beta(np.where(covariate > 9e15, 0.3, 1), 1), oracles.mid_ranks(covariate)
    test = jm.sequential_test(ea, p, covariate=covariate)
    np.testing.assert_allclose(
        test.log_wealth, oracles.context_tree(aggregated, p, ranks, 4).cumsum()
    )
    shallow = jm.Conditional(ea, 1)
    lagged = jm.sequential_test(shallow, [p, p], lag=3, resolution=0.01, covariate=covariate)
    bets, rounded = np.zeros(N), np.minimum(p + 0.01, 1)
    for strand in (slice(first, None, 3) for first in range(3)):
        bets[strand] = oracles.context_tree(aggregated, rounded[strand], ranks[strand], 1)
    np.testing.assert_allclose(lagged.log_wealth, [oracles.lagged_log_wealth([bets], 3)] * 2)
    assert jm.sequential_test(ea, [], covariate=[]).stopping_time == -1


@pytest.mark.slow
def test_inside_monte_carlo(key):
    def replicate(key):
        covariate, noise = jax.random.normal(key, (2, 200))
        p = jax.scipy.stats.norm.sf(noise + 1.5 * (covariate > 1))
        ea = jm.ExpertAggregation(jm.experts.log_spaced(8, 1e-3))
        tests = {
            "with": jm.sequential_test(ea, p, covariate=covariate),
            "without": jm.sequential_test(ea, p),
        }
        return {name: test.log_wealth[-1] for name, test in tests.items()}

    gain = jm.monte_carlo(key, replicate, 64).difference("with", "without")
    assert gain.mean > 5 + 3 * gain.stderr


@pytest.mark.slow
@pytest.mark.parametrize("spoilt", [0, 1])
def test_a_traced_bad_value_spoils_only_its_own_stream_from_its_step_on(spoilt, rng):
    conditional, data = jm.Conditional(c.power(), 3), rng.random((2, 2, 30), np.float32)
    data[spoilt, 1, 11] = np.nan
    steps = jax.vmap(lambda *both: jax.lax.scan(conditional.update, conditional.init(), both)[1])

    def tested(p, covariate):
        return jm.sequential_test(conditional, p, covariate=covariate).log_wealth

    for function in (conditional.log_likelihoods, steps, tested):
        found = np.isnan(jax.jit(function)(*data))
        np.testing.assert_array_equal(found, [np.zeros(30), np.arange(30) >= 11])


def test_bad_input(key):
    conditional, p = jm.Conditional(c.power()), [0.1, 0.2, 0.3]
    for words, call in [
        (
            r"covariate\[1\] is nan",
            lambda: jm.sequential_test(c.power(), p, covariate=[1, np.nan, 2]),
        ),
        (r"covariate has shape \(2,\)", lambda: jm.sequential_test(c.power(), p, covariate=[1, 2])),
        (r"covariate has shape \(1,\)", lambda: conditional.log_likelihoods(p, [0.5])),
        (r"covariate\[2\] is 7", lambda: conditional.log_likelihoods(p, [0, 1, 7])),
        ("takes a pair", lambda: conditional.update(conditional.init(), 0.5)),
        ("depth is 13", lambda: jm.Conditional(c.power(), 13)),
        ("needs a covariate", lambda: jm.sequential_test(conditional, p)),
        ("needs a covariate", lambda: jm.Monitor(conditional)),
        ("needs a covariate", lambda: jm.Mixture([conditional])),
        ("needs a covariate", lambda: jm.cusum(conditional, p)),
        (
            "needs a covariate",
            lambda: jm.simulate(key, jm.densities.Linear(), {"c": conditional}, 9, 2),
        ),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.slow
def test_tracking_against_its_parts_in_numpy(x64, rng):
    tracking = c.tracking()
    p = stats.norm.sf(rng.normal(size=300) + 2 * (np.arange(300) % 100 < 15))
    base, *followers, given_last = tracking.members
    ea, rows = given_last.conditional.estimator, oracles.expert_log_heights(followers[0].members, p)
    each = [base.log_likelihoods(p)]
    each += [oracles.fixed_share(f.log_prior, rows, np.full(300, f.rate))[1] for f in followers]
    each.append(
        oracles.context_tree(
            lambda x: oracles.aggregation(ea.experts, x, ea.log_prior), p, np.r_[1, p[:-1]], 3
        )
    )
    expected = oracles.mixture(np.transpose(each), np.log([8, *[1] * 8, 8]))
    np.testing.assert_allclose(tracking.log_likelihoods(p), expected, atol=1e-9)
    assert expected.sum() > c.universal().log_likelihoods(p).sum() + 20


@pytest.mark.slow
def test_tracking_resumes_from_a_monitor_s_file(x64, rng, tmp_path):
    p, monitor = rng.beta(0.7, 1, 90), jm.Monitor(c.tracking())
    monitor.update(p[:40])
    monitor.update(p[40])
    monitor.save(tmp_path / "state")
    (resumed := jm.Monitor.load(tmp_path / "state")).update(p[41:])
    assert resumed.log_wealth == pytest.approx(
        float(c.tracking().log_likelihoods(p).sum()), abs=1e-9
    )


@pytest.mark.parametrize("rate", [1e-20, 0.01, 1.0])
def test_fixed_share_with_a_positive_rate_on_steep_and_impossible_points(
    rate, dtype, tolerance, rng
):
    """Its kernel then keeps linear weights, which must be rescaled and must never underflow."""
    steep = jm.experts.uniforms([0, 1e-30, 1e-9, 0.01, 0.5, 1])[:4]
    x = rng.choice([1e-31, 1e-10, 1e-3, 0.3], 600, p=[0.3, 0.2, 0.2, 0.3]).astype(dtype)
    estimator, prior = jm.FixedShare(steep, rate), np.full(4, -np.log(4))
    expected = oracles.fixed_share(prior, oracles.expert_log_heights(steep, x), np.full(600, rate))[
        1
    ]
    state, first = estimator.extend(estimator.init(), x[:300])
    np.testing.assert_allclose(
        jnp.append(first, estimator.extend(state, x[300:])[1]), expected, atol=tolerance
    )
    after, log_f = estimator.update(state, dtype(0.9))
    weights = (1 - rate) * estimator.weights(state) + rate / 4
    np.testing.assert_allclose(estimator.weights(after), weights, atol=tolerance)
    assert log_f == -np.inf
