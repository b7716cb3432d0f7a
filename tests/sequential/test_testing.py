import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmono as jm

HALF = jm.calibrators.power(0.5)


def test_a_test_by_hand():
    p = np.array([[1, 0.01, 1 / 400, 1], [1, 1, 1, 1]])
    test = jm.sequential_test(HALF, p)
    np.testing.assert_allclose(np.exp(test.log_wealth[0]), [0.5, 2.5, 25, 12.5], 1e-5)
    np.testing.assert_allclose(test.p_value, [[1, 0.4, 0.04, 0.04], [1, 1, 1, 1]], 1e-5)
    assert test.rejected.tolist() == [True, False]
    assert test.stopping_time.tolist() == [3, -1]


def test_huge_wealth_and_empty_streams():
    assert jm.sequential_test(HALF, np.zeros(30_000)).log_wealth[-1] == pytest.approx(1.289e6, 1e-3)
    for outcome in (jm.sequential_test(HALF, []), jm.cusum(HALF, [])):
        assert outcome[0].shape == (0,)
        assert outcome.stopping_time == -1


def test_nan_is_never_a_rejection():
    p = jnp.array([[0.5, np.nan, 1e-9], [1e-9, 7.0, 0.5]])
    for run in (jm.sequential_test, jm.cusum, jm.shiryaev_roberts):
        outcome = jax.jit(run)(HALF, p)
        assert outcome.stopping_time.tolist() == [-1, 1]
        assert np.isnan(outcome[0][:, 1:]).all()


@pytest.mark.parametrize("alpha", [0, 1, np.nan])
def test_bad_levels(alpha):
    with pytest.raises(ValueError, match="alpha"):
        jm.sequential_test(HALF, [0.5], alpha)


def test_either_direction_averages_the_two(key, rng):
    scores = np.r_[rng.normal(size=100), rng.normal(-3, size=60)]
    larger, smaller, either = (
        jm.conformal_test(key, jm.calibrators.step(), scores, direction=direction)
        for direction in ("larger", "smaller", "either")
    )
    average = np.logaddexp(larger.log_wealth, smaller.log_wealth) - np.log(2)
    np.testing.assert_allclose(either.log_wealth, average, atol=1e-5)
    assert (bool(larger.rejected), bool(smaller.rejected)) == (False, True)


def test_detectors_match_their_definitions(x64, rng):
    p = np.r_[rng.random(60), rng.beta(0.2, 1, 20)]
    bets = 0.5 / np.sqrt(p)
    products = [np.cumprod(bets[:t][::-1])[::-1] for t in range(1, 81)]
    for detector, combine in ((jm.cusum, np.max), (jm.shiryaev_roberts, np.sum)):
        alarm, statistic = detector(HALF, p, 500), np.array(list(map(combine, products)))
        np.testing.assert_allclose(alarm.log_statistic, np.log(statistic), atol=1e-10)
        assert alarm.stopping_time == np.argmax(statistic >= 500) + 1 > 60
        assert alarm.change_time == products[alarm.stopping_time - 1].argmax()


@pytest.mark.slow
def test_no_p_value_underflows_to_0(dtype, rng):
    tiny, p = np.finfo(dtype).tiny, (1e-9 * rng.random(3000)).astype(dtype)
    assert jm.sequential_test(HALF, p).p_value[-1] == tiny
    assert jm.monotonicity_test(1 - rng.random(3000) / 100).p_value == tiny
    (monitor := jm.Monitor(HALF)).update(p)
    assert monitor.p_value == np.finfo(float).tiny
