"""Fits to data as they come: in their own units, with weights, rounded, or in any order."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from scipy import optimize

import jaxmono as jm
from marks import Optional, on_either_path, slow
from oracles import weighted_grenander

dist = Optional("numpyro.distributions")
cp = Optional("cvxpy")

HALF_LINE = (0, math.inf)


@pytest.mark.parametrize("weighted", [False, slow(True)])
@on_either_path
def test_fits_on_a_half_line_match_scipy(weighted, dtype, tolerance, rng):
    scales = np.array([[1e-20], [1], [7e3], [1e20]])
    x = (scales * (1 + np.round(rng.exponential(30, (4, 300))))).astype(dtype)
    weights = rng.lognormal(0, 3, x.shape) * (rng.random(x.shape) < 0.7) if weighted else None
    fits = jm.grenander(x, support=HALF_LINE, weights=weights)
    assert fits.log_heights.dtype == dtype
    for index, fit in enumerate(fits):
        points, heights = weighted_grenander(x[index], weights[index] if weighted else np.ones(300))
        np.testing.assert_allclose(fit.log_prob(points), np.log(heights), atol=tolerance)
        assert set(np.asarray(fit.breakpoints)) <= {0, *points}
        assert fit.masses.sum() == pytest.approx(1, abs=tolerance)
        assert fit.log_prob(np.nextafter(dtype(points[-1]), dtype(np.inf))) == -np.inf


@pytest.mark.parametrize("extend_tail", [False, slow(True)])
@on_either_path
@pytest.mark.slow
def test_weighted_fits_at_the_ends_of_the_float_range(extend_tail, dtype, tolerance):
    limits = np.finfo(dtype)
    x = limits.tiny * np.array([16, 16.25, 16.75], dtype)
    weights = np.array([1, 2.0**-10, 2.0**-12])
    logs = np.log(weighted_grenander(x, weights)[1])
    if extend_tail:
        logs -= logs[-1]  # the tail holds nearly all the mass, so its height is 1
    for scale in (1, limits.max):
        fit = jm.grenander(x, extend_tail=extend_tail, weights=jnp.asarray(scale * weights, dtype))
        np.testing.assert_allclose(fit.log_prob(x), logs, atol=tolerance)
    fit = jm.grenander(x[::2], weights=jnp.full(2, limits.max))
    np.testing.assert_allclose(fit.log_prob(x[0]), -np.log(x[2]), atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("x", [None, [0, 1, 1, 2]])
@on_either_path
def test_a_regression_whose_weights_add_up_to_more_than_a_float(x, dtype):
    y, limits = jnp.array([300, 100, 200, 500], dtype), np.finfo(dtype)
    huge = limits.max * np.array([1, 0.5, 0.75, 1], dtype)
    fit = jm.isotonic_regression(y, huge, x=x)
    np.testing.assert_allclose(fit, [2000 / 9] * 3 + [500], rtol=1e-6)
    derivatives = jax.grad(lambda y: jm.isotonic_regression(y, huge, x=x)[0])(y)
    np.testing.assert_allclose(derivatives, [4 / 9, 2 / 9, 3 / 9, 0], rtol=1e-6)
    # The lightest weights keep their ratios beside a huge one.
    mixed = np.r_[limits.tiny * np.array([1024, 512, 768]), limits.max / 2**20].astype(dtype)
    np.testing.assert_allclose(jm.isotonic_regression(y, mixed, x=x), fit, rtol=1e-6)


@pytest.mark.slow
def test_bounds_and_weights_match_a_convex_solver(x64, rng):
    for _ in range(15):
        x, weights = np.round(rng.beta(0.8, 3, 15) * 7 - 2.9, 1), rng.poisson(1.5, 15)
        lower, upper = (
            rng.choice([0, rng.uniform(0, 0.1)]),
            rng.choice([1e3, rng.uniform(0.1, 0.5)]),
        )
        points, groups = np.unique(x, return_inverse=True)
        mass, heights = np.bincount(groups, weights), cp.Variable(len(points) + 1)
        rules = [np.diff(np.r_[-3, points, 7]) @ heights == 1, cp.diff(heights) <= 0]
        goal = cp.Maximize(mass[mass > 0] @ cp.log(heights[:-1][mass > 0]))
        best = cp.Problem(goal, [*rules, heights >= lower, heights <= upper]).solve(cp.CLARABEL)
        fit = jax.jit(jm.grenander)(x, lower, upper, support=(-3, 7), weights=weights)
        assert np.where(weights, fit.log_prob(x), 0) @ weights == pytest.approx(best, abs=1e-5)
        assert fit.cdf(7.0) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("x", "options", "heights"),
    [
        ([0, 0, 1, 4], {"support": HALF_LINE, "resolution": 1}, [0.25, 1 / 12, 1 / 12, 1 / 12]),
        ([1, 2], {"support": HALF_LINE, "upper": 0.2}, [0.2, 0.2, 0.2, 0.2]),
        (
            [1, 4, 9],
            {"support": HALF_LINE, "weights": [3e300, 1e300, 0]},
            [0.75, 1 / 12, 1 / 12, 0],
        ),
        ([1, 4], {"support": (0, 10), "extend_tail": True}, [0.25, 1 / 12, 1 / 12, 1 / 12]),
        ([1, 4], {"support": (0, 49), "upper": 1 / 49}, [1 / 49] * 4),
        ([], {"support": (0, 10)}, [0.1] * 4),
    ],
)
def test_worked_values(x, options, heights):
    fit = jm.grenander(x, **options)
    np.testing.assert_allclose(np.exp(fit.log_prob([1, 2, 4, 4.5])), heights, rtol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.slow
def test_a_long_sample_with_ties_is_fitted_alike_in_and_out_of_jit(weighted, rng):
    x = np.ceil(rng.exponential(500, 70_000)) - 40
    weights = rng.lognormal(0, 8, x.size) * (rng.random(x.size) < 0.7) if weighted else None
    points, heights = weighted_grenander(x, weights if weighted else np.ones(x.size), low=-40)

    def fitted(x):
        return jm.grenander(x, support=(-40, math.inf), weights=weights).log_prob(points)

    for found in (fitted(x), jax.jit(fitted)(x)):
        np.testing.assert_allclose(found, np.log(heights), atol=1e-4)


@pytest.mark.slow
def test_many_small_weights_do_not_drift_in_float32():
    x = np.repeat([0.25, 1], [900_000, 100_000])
    for fit in (jm.grenander, jax.jit(jm.grenander)):
        heights = fit(x, weights=np.repeat([0.1, 0.3], [900_000, 100_000])).heights
        np.testing.assert_allclose(heights[:2], [3, 1 / 3], rtol=1e-5)
    np.testing.assert_allclose(jm.isotonic_regression(x + 0.1, x=x), x + 0.1, rtol=1e-5)
    derivatives = jax.grad(lambda y: jm.isotonic_regression(y, x=x[-9999:]).sum())(x[:9999])
    np.testing.assert_allclose(derivatives, 1, rtol=1e-3)


@pytest.mark.parametrize("support", [(0, 1), HALF_LINE, (1000, 5000)])
@pytest.mark.slow
def test_a_value_at_the_low_end_is_warned_of_and_keeps_its_mass(support, recwarn):
    x = support[0] + np.array([0, 0.25, 0.5, 0.5]) * min(support[1], 800)
    jm.grenander(x, support=support, resolution=0.25)
    jm.grenander(x, support=support, weights=[0, 1, 1, 1])
    assert not recwarn
    with pytest.warns(UserWarning, match="1 value at .* resolution"):
        fit = jm.grenander(x, support=support)
    np.testing.assert_allclose([fit.masses[0], fit.masses.sum()], [0.25, 1], rtol=1e-4)


@pytest.mark.slow
def test_a_fit_in_its_own_units_is_a_density(x64, key):
    fit = jm.grenander([-1, 2], support=(-2, math.inf))
    np.testing.assert_allclose(fit.cdf([-np.inf, -1.5, 0.5, 9, np.nan]), [0, 0.25, 0.75, 1, np.nan])
    np.testing.assert_allclose(fit.quantile([0, 0.25, 0.75, 1, 2]), [-2, -1.5, 0.5, 2, np.nan])
    assert fit.sample(key, 10_000).mean() == pytest.approx(-0.5, abs=0.04)
    # These fits are 1/2 up to 2 and 1 up to 1. The exponential density crosses 1/2 at log 2.
    fits = jm.grenander([[1, 2], [1, 1]], support=HALF_LINE)
    exact = [2 * (0.5 - math.log(2) / 2 + math.exp(-2)), 2 / math.e]
    np.testing.assert_allclose(jm.densities.l1_distance(fits, dist.Exponential()), exact, atol=1e-5)
    assert jm.densities.l1_distance(fits[0], fits[1]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("high", "lower", "extend"), [(np.inf, 0, False), (9, 0.02, False), (9, 0, True)]
)
@pytest.mark.slow
def test_derivatives(high, lower, extend, x64, rng):
    def fitted(x, weights, low, upper, step):
        options = {"support": (low, high), "weights": weights, "resolution": step}
        fit = jm.grenander(x, lower, upper, extend, **options)
        return fit.log_prob(jnp.array([0.05, 0.4, 1.0, 1.7])), fit.cdf(0.8)

    arguments = rng.exponential(size=25), rng.uniform(0.5, 2, 25), -0.01, 0.6, 0.01
    check_grads(jax.jit(fitted), arguments, order=1, eps=1e-7)


def test_indexing_a_batch(rng):
    x = rng.random((2, 3, 9))
    fits = jax.vmap(jm.grenander)(x)
    assert fits[..., 0].batch_shape == fits[:, -1].batch_shape == (2,)
    assert fits[1, 2].cdf(0.3) == pytest.approx(jm.grenander(x[1, 2]).cdf(0.3))
    assert jax.jit(lambda i: fits[i][2].cdf(0.3))(1) == pytest.approx(fits[1, 2].cdf(0.3))
    with pytest.raises(IndexError):
        fits[0, 0][0]


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([3.0], {}, r"x\[0\] is 3.0.*\(0, math.inf\)"),
        ([1, np.inf], {"support": HALF_LINE}, r"x\[1\] is inf"),
        ([1e60], {"support": HALF_LINE}, "too small for float32"),
        ([1], {"support": (0, 3e38)}, "too small for float32"),
        ([], {"support": HALF_LINE}, "empty"),
        ([1], {"support": (-math.inf, 2)}, "pass -x"),
        ([1], {"support": 5}, "two ends"),
        ([1], {"support": HALF_LINE, "lower": 0.1}, "lower is 0.1"),
        ([1], {"support": (0, 4), "upper": 0.2}, "averages 0.25"),
        ([1], {"support": HALF_LINE, "extend_tail": True}, "no end"),
        ([1], {"resolution": -1}, "resolution is -1"),
        ([1, 1], {"weights": [1, -1]}, r"weights\[1\] is -1"),
        ([1, 1], {"weights": [0, 0]}, "Every weight"),
        ([1, 1], {"weights": [1, 1, 1]}, "weights has shape"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises(ValueError, match=message):
        jm.grenander(x, **options)


def test_bad_traced_input_spoils_only_its_own_fit():
    fit = jax.jit(lambda x, w: jm.grenander(x, support=HALF_LINE, weights=w).log_prob(1.0))
    found = fit(
        np.array([[2, -1], [2, 2], [2, 2], [2, 2]]), np.array([[1, 1], [0, 0], [1, -1], [1, 0]])
    )
    np.testing.assert_allclose(found, [np.nan, np.nan, np.nan, math.log(0.5)], rtol=1e-6)


@pytest.mark.parametrize("increasing", [True, slow(False)])
def test_regression_on_x_matches_scipy(increasing, dtype, tolerance, rng):
    x = np.round(rng.normal(size=500), 1)
    y, weights = (x + rng.normal(size=(2, 500))) * (2 * increasing - 1), rng.lognormal(size=500)
    groups = np.unique(x, return_inverse=True)[1]
    totals = np.bincount(groups, weights)
    means = [np.bincount(groups, weights * row) / totals for row in y]
    exact = [
        optimize.isotonic_regression(m, weights=totals, increasing=increasing).x for m in means
    ]

    def fit(x):
        return jm.isotonic_regression(y, weights, increasing, x=x)

    for found in (fit(x), jax.jit(fit)(x)):
        np.testing.assert_allclose(found, np.array(exact)[:, groups], atol=tolerance / 10)


@pytest.mark.slow
def test_regression_on_x_derivatives_dates_and_bad_input(rng):
    with jax.enable_x64(True):
        x, arguments = rng.integers(0, 8, 20), (rng.normal(size=20), rng.uniform(0.5, 2, 20))
        check_grads(lambda y, w: jm.isotonic_regression(y, w, x=x), arguments, order=1, eps=1e-6)
    seconds = 1_700_000_000 + np.array([2, 0, 1])
    for x in (
        seconds,
        seconds.astype(float),
        pd.Series(pd.to_datetime(seconds, unit="s", utc=True)),
    ):
        np.testing.assert_array_equal(jm.isotonic_regression([3, 1, 2], x=x), [3, 1, 2])
    for options in ({"x": [1, np.nan]}, {"x": [1]}, {"x": pd.to_datetime(["2020", None])}):
        with pytest.raises(ValueError, match=r"^x"):
            jm.isotonic_regression([1, 2], **options)
    assert np.isnan(jax.jit(jm.isotonic_regression)(np.ones(2), x=np.array([1, np.nan]))).all()
    for increasing in ("auto", "False", None, -1, 0.5, [True]):
        with pytest.raises(ValueError, match="True or False"):
            jm.isotonic_regression([2, 1], increasing=increasing)
    np.testing.assert_array_equal(jm.isotonic_regression([2, 1], increasing=np.False_), [2, 1])


@pytest.mark.parametrize("increasing", [True, False])
def test_a_weight_of_0_lies_on_the_line_between_its_neighbours(increasing, rng):
    x, noise, weights = rng.permutation(40) ** 1.5, rng.normal(size=(2, 40)), rng.integers(0, 3, 40)
    y, kept = noise + x / 50 * (1 if increasing else -1), np.flatnonzero(weights)
    kept = kept[x[kept].argsort()]
    fits = [
        optimize.isotonic_regression(r[kept], weights=weights[kept], increasing=increasing).x
        for r in y
    ]
    found = jm.isotonic_regression(y, weights, increasing, x=x)
    np.testing.assert_allclose(found, [np.interp(x, x[kept], fit) for fit in fits], 0, 1e-5)


@pytest.mark.filterwarnings("error")
def test_values_that_were_rounded_to_the_nearest_step_are_warned_of(rng):
    waits, given = rng.exponential(20, 5000), {"support": HALF_LINE, "resolution": 1}
    days, counts = np.unique(waits.round(), return_counts=True)
    for x, weights in ((waits.round(), None), (days, counts)):
        with pytest.warns(jm.DataWarning, match=r"half as full.*uniform\(-0.5, 0.5\)"):
            jm.grenander(x, weights=weights, **given)
    jm.grenander(np.floor(waits), weights=1000 * rng.random(5000), **given)
    spread = abs(waits.round() + rng.uniform(-0.5, 0.5, 5000))
    start = jm.grenander(spread, support=HALF_LINE).cdf(1.0)
    assert start == pytest.approx(1 - math.exp(-1 / 20), rel=0.2)
