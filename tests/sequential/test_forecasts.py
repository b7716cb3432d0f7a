"""Lagged tests, and the test of forecasts."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmono as jm
import oracles

POWER, OG = jm.calibrators.power(0.5), jm.OnlineGrenander(0.5, 4.0)


def strand_bets(p, lag):
    bets = np.empty(len(p))
    for first in range(min(lag, len(p))):
        bets[first::lag] = oracles.online_grenander(p[first::lag], 0.5, 4.0)
    return bets


def folded(u):
    return [u, 1 - u, abs(2 * u - 1), 1 - abs(2 * u - 1)]


@pytest.mark.parametrize("lag", [3, 50])
def test_each_strand_has_a_calibrator_of_its_own(lag, x64, rng):
    p = rng.beta(0.2, 1, 41)
    expected = oracles.lagged_log_wealth([strand_bets(p, lag)], lag)
    spoilt = np.where(np.arange(41) == 30, np.nan, p)
    test = jax.jit(lambda p: jm.sequential_test(OG, p, 0.1, lag))(np.stack([p, spoilt]))
    np.testing.assert_allclose(test.log_wealth[0], expected, atol=1e-9)
    np.testing.assert_allclose(test.p_value[0], np.exp(-np.maximum.accumulate(expected.clip(0))))
    crossings = np.flatnonzero(expected >= np.log(10))
    assert test.stopping_time[0] == (crossings[0] + 1 if lag == 3 else -1)
    np.testing.assert_allclose(test.log_wealth[1], np.r_[expected[:30], [np.nan] * 11], atol=1e-9)


@pytest.mark.slow
def test_forecasts_at_once_and_through_a_resumed_monitor(x64, rng, tmp_path):
    u, lag = rng.beta(0.4, 0.4, 230), 3
    sides = [strand_bets(p, lag) for p in folded(u)]
    expected = oracles.lagged_log_wealth(sides, lag)
    test = jm.pit_test(OG, u, lag=lag)
    assert type(test) is type(jm.sequential_test(POWER, [0.5]))
    np.testing.assert_allclose(test.log_wealth, expected, atol=1e-9)
    monitor = jm.Monitor(OG, kind="pit", lag=lag)
    for part in np.split(u, [1, 5, 210]):
        monitor.update(part)
        assert monitor.log_wealth == pytest.approx(expected[monitor.n - 1], abs=1e-9)
        monitor.save(tmp_path / "monitor")
        monitor = pickle.loads(pickle.dumps(jm.Monitor.load(tmp_path / "monitor")))
    assert monitor.stopping_time == test.stopping_time > 0
    assert monitor.p_value == pytest.approx(float(test.p_value[-1]))
    each = [oracles.lagged_log_wealth([side], lag)[-1] for side in sides]
    for diagnosis in (monitor.diagnosis, jm.pit_diagnosis(OG, u, lag)):
        np.testing.assert_allclose(diagnosis, each, atol=1e-9)
        assert diagnosis.fault == "too narrow"


def test_each_fault_is_found_and_named(rng):
    means, spreads = np.array([[-0.5, 0.5, 0, 0], [1, 1, 0.6, 1.5]])[..., None, None]
    u = stats.norm.cdf(means + spreads * rng.normal(size=(4, 25, 400)))
    assert jm.pit_test(OG, u).rejected.mean(axis=1).min() > 0.9
    names = np.array(["too high", "too low", "too wide", "too narrow"])[:, None]
    assert (jm.pit_diagnosis(OG, u).fault == names).mean(axis=1).min() > 0.9


@pytest.mark.parametrize(
    ("fault", "draw"),
    [
        ("left skew", lambda rng, shape: 1.2 - rng.exponential(size=shape)),
        ("right skew", lambda rng, shape: rng.exponential(size=shape) - 1),
        ("too low", lambda rng, shape: 2.5 - rng.exponential(size=shape)),
        ("heavy tails", lambda rng, shape: rng.standard_t(3, shape) / 3**0.5),
        ("heavy tails", lambda rng, shape: rng.laplace(0, 0.5**0.5, shape)),
        ("light tails", lambda rng, shape: rng.uniform(-(3**0.5), 3**0.5, shape)),
        ("too narrow", lambda rng, shape: 4 * rng.normal(size=shape)),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxmono.DataWarning")
def test_a_fault_of_shape_is_no_bias_and_no_wrong_spread(fault, draw, rng):
    u, monitor = stats.norm.cdf(draw(rng, (40, 1000))), jm.Monitor(POWER, kind="pit")
    monitor.update(u[0], last=True)
    assert (jm.pit_diagnosis(POWER, u).fault == fault).mean() >= 0.9
    assert monitor.diagnosis.fault == fault


def test_the_level_holds_on_moving_sums_only_with_their_lag(rng):
    noise = rng.normal(size=(20_000, 124)).cumsum(axis=1)
    u = stats.norm.cdf((noise[:, 4:] - noise[:, :-4]) / 2)
    most = 0.1 + 3 * np.sqrt(0.09 / len(u))
    assert jm.sequential_test(POWER, u, 0.1).rejected.mean() > 0.2
    assert 0.02 < jm.sequential_test(POWER, u, 0.1, lag=4).rejected.mean() < most
    assert 0.02 < jm.pit_test(POWER, u, 0.1, lag=4).rejected.mean() < most


def test_edges_and_bad_input():
    assert jm.pit_test(POWER, np.zeros((2, 0)), lag=3).log_wealth.shape == (2, 0)
    # Rounding gives exactly 1/2 and 1, which must not count as p-values of 0.
    assert (jm.pit_test(POWER, [[0.5, 0.3], [1, 0.3]]).log_wealth < 7).all()
    assert np.isnan(jax.jit(lambda u: jm.pit_test(POWER, u).log_wealth)(np.array([1.2])))
    with pytest.warns(UserWarning, match="Observations 1, 2 are exactly 0, 0.5 or 1"):
        jm.pit_test(POWER, [0.5, 0])
    for call, words in (
        (lambda: jm.pit_test(POWER, [0.5, 1.2]), r"pit\[1\] is 1.2"),
        (lambda: jm.pit_test(POWER, [0.5], lag=0), "lag is 0"),
        (lambda: jm.sequential_test(POWER, [0.5], lag=1.5), "lag is 1.5"),
        (lambda: jm.Monitor(kind="scores", lag=2), "does not apply to scores"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
