import numpy as np
import pytest

import jaxmono as jm
import oracles

GRID = np.linspace(0.003, 1, 57)


def test_average_of_online_grenander(x64, rng):
    x = np.round(rng.beta(0.6, 1, 40), 2) + 0.001
    fits = [oracles.grenander(x[:t], extend_tail=True) for t in range(40)]
    average = jm.average_density(jm.OnlineGrenander(), x)
    assert isinstance(average, jm.Histogram)
    expected = np.mean([oracles.height_at(fit, GRID) for fit in fits], axis=0)
    np.testing.assert_allclose(np.exp(average.log_prob(GRID)), expected, 1e-10)


@pytest.mark.parametrize(
    "make", [lambda: jm.ExpertAggregation(jm.experts.geometric()), jm.calibrators.power_martingale]
)
@pytest.mark.slow
def test_average_of_other_estimators(make, x64):
    estimator, x = make(), np.array([0.1, 0.02, 0.7])
    state, heights = estimator.init(), []
    for value in x:
        heights.append(np.exp(estimator.density(state).log_prob(GRID)))
        state, _ = estimator.update(state, value)
    average = jm.average_density(estimator, x)
    np.testing.assert_allclose(np.exp(average.log_prob(GRID)), np.mean(heights, axis=0), 1e-10)


@pytest.mark.parametrize("reflect", [False, True])
@pytest.mark.slow
def test_any_interval(reflect, x64, rng):
    u = np.r_[rng.integers(0, 64, 20) / 64, 0, 1]
    x = 5 - 8 * u if reflect else 8 * u - 3
    estimator = jm.Rescaled(jm.ExpertAggregation(jm.experts.geometric()), -3, 5, reflect)
    expected = oracles.aggregation(jm.experts.geometric(), u) - np.log(8)
    np.testing.assert_allclose(estimator.log_likelihoods(x), expected, atol=1e-10)
    ends = jm.average_density(estimator, x).log_prob([-3.0, 5.0])
    assert (ends[1] > ends[0]) == reflect
    with pytest.raises(ValueError, match=r"x\[0\] is 5.5.*\[-3, 5\]"):
        estimator.log_likelihoods([5.5])
