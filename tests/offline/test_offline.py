import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import optimize

import jaxmono as jm
import oracles
import streams
from marks import Optional, on_either_path

cp = Optional("cvxpy")


@pytest.mark.parametrize(
    ("dtype", "increasing"), [(np.float32, True), (np.float64, False)], indirect=["dtype"]
)
@on_either_path
def test_isotonic_regression_matches_scipy(increasing, dtype, tolerance, rng):
    y = (np.round(rng.normal(size=(4, 3000)), 1) + np.linspace(-2, 2, 3000)).astype(dtype)
    weights = rng.lognormal(size=3000).astype(dtype)
    fit = jm.isotonic_regression(y, weights, increasing)
    assert fit.dtype == dtype
    for row, result in zip(y, fit, strict=True):
        expected = optimize.isotonic_regression(row, weights=weights, increasing=increasing).x
        np.testing.assert_allclose(result, expected, atol=tolerance / 10)
        assert (np.diff(result) * (1 if increasing else -1) >= 0).all()


def test_isotonic_regression_gradients(x64, rng):
    arguments = rng.normal(size=12), rng.uniform(0.5, 2, 12)
    check_grads(jax.jit(jm.isotonic_regression), arguments, order=1, eps=1e-6)
    jacobian = jax.jacobian(jm.isotonic_regression)(jnp.array([3.0, 1.0, 5.0]))
    np.testing.assert_allclose(jacobian, [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])


@on_either_path
def test_isotonic_regression_edges():
    assert jm.isotonic_regression(np.zeros(0)).shape == (0,)
    assert jm.isotonic_regression([7]) == 7
    with pytest.raises(ValueError, match=r"y\[1\] is nan"):
        jm.isotonic_regression([0, np.nan])
    with pytest.raises(ValueError, match=r"weights\[0\] is -1"):
        jm.isotonic_regression([0, 1], [-1, 1])
    fits = jax.jit(jax.vmap(jm.isotonic_regression))(jnp.array([[2.0, 0.0], [jnp.nan, 1.0]]))
    np.testing.assert_array_equal(fits, [[1, 1], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("data", "settings", "heights"),
    [
        ([0.1, 0.2, 0.6], (), [10 / 3, 5 / 6, 0]),
        ([0.1, 0.2, 0.6], (0.0, np.inf, True), [2.5, 0.625, 0.625]),
        ([0.1, 0.2, 0.6], (0.5, 2.0), [2, 1, 0.5]),
        ([0.1, 0.2, 0.6], (0.5, np.inf), [8 / 3, 2 / 3, 0.5]),
        ([0.1, 0.2], (0.1, 2.0), [2, 0.75, 0.75]),
        ([0.2, 0.2, 0.2, 0.8], (), [3.75, 5 / 12, 0]),
        ([], (), [1, 1, 1]),
    ],
)
def test_grenander_worked_values(data, settings, heights, x64):
    fit = jm.grenander(data, *settings)
    np.testing.assert_allclose(np.exp(fit.log_prob([0.2, 0.6, 0.9])), heights, atol=1e-12)


@pytest.mark.slow
@on_either_path
def test_grenander_matches_a_convex_solver(x64, rng):
    for _ in range(25):
        x = np.maximum(np.round(rng.beta(rng.uniform(0.4, 2), rng.uniform(0.7, 4), 20), 2), 0.01)
        lower, upper = rng.choice([0, rng.uniform(0, 1)]), rng.choice([1e3, rng.uniform(1, 4)])
        points, counts = np.unique(x, return_counts=True)
        heights = cp.Variable(len(points) + 1)
        rules = [np.diff(np.r_[0, points, 1]) @ heights == 1, cp.diff(heights) <= 0]
        goal = cp.Maximize(counts @ cp.log(heights[:-1]))
        best = cp.Problem(goal, [*rules, heights >= lower, heights <= upper]).solve(cp.CLARABEL)
        fit = jax.jit(jm.grenander)(x, lower, upper)
        assert fit.log_prob(x).sum() == pytest.approx(best, abs=1e-5)
        assert fit.cdf(1.0) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    "bounds", [(0.0, np.inf), (0.5, 2.0), (0.0, 4.0), (0.75, np.inf), (1.0, 3.0)]
)
@pytest.mark.filterwarnings("ignore:x has")
@on_either_path
def test_grenander_on_hostile_samples(bounds, dtype, tolerance):
    samples = streams.hostile(200, dtype)
    fits = jm.grenander(samples, *bounds)
    np.testing.assert_allclose(fits.cdf(1.0), 1, atol=tolerance)
    for x, logs in zip(oracles.widen(samples), fits.log_prob(samples.T).T, strict=True):
        expected = oracles.height_at(oracles.grenander(x, *bounds), x)
        np.testing.assert_allclose(logs, np.log(expected), atol=tolerance)


def test_grenander_bad_input():
    with pytest.raises(ValueError, match=r"x\[1\] is 1.5"):
        jm.grenander([0.5, 1.5])
    with pytest.raises(ValueError, match="lower <= 1 <= upper"):
        jm.grenander([0.5], upper=0.5)
    assert np.isnan(jax.jit(jm.grenander)(jnp.array([0.5, 1.5])).log_prob(0.1))
