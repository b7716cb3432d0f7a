"""Rounded values give what the same whole numbers from 0 give, and keep every guarantee."""

import math
import warnings

import jax
import numpy as np
import pytest

import jaxmono as jm
from marks import slow_but_for

HALF_LINE = (0, math.inf)


def answers(x, at, support, step):
    given = {"support": support, "resolution": step}
    fit, test = jm.grenander(x, **given), jm.monotonicity_test(x, **given)
    limits = [jm.confidence_band(x, at, 0.1, pointwise, **given) for pointwise in (False, True)]
    return fit, np.array([*limits[0], *limits[1]], float) * step, test


@pytest.mark.filterwarnings("ignore:x spans", "ignore:No value is", "ignore:support")
@pytest.mark.parametrize("seed", slow_but_for([0], range(24)))
def test_any_grid_is_the_whole_numbers_from_0(seed):
    rng = np.random.default_rng(seed)
    wide, n = seed % 2, [30, 500][seed // 4 % 2]
    step, low = rng.choice([0.1, 1 / 3, 1, 0.001, 60]), rng.choice([0, -7.3, 0.7, 1e4, 1.7e9])
    counts = np.floor(rng.exponential(rng.choice([2, 30, 2000]), n))
    end = rng.choice([math.inf, counts.max() + 1, max(counts.max(), 2)])
    at = np.r_[0, 1, 2.5, np.sort(counts)[[n // 2, -1]]]
    with jax.enable_x64(bool(wide)):
        plain, limits, test = answers(counts, at, (0, end), 1)
        x = low + step * counts
        fit, found, moved = answers(x, low + step * at, (low, low + step * end), step)
        np.testing.assert_allclose(found, limits, 2e-4, equal_nan=False)
        assert moved.p_value == pytest.approx(float(test.p_value), 1e-4)
        if wide or abs(low) < 1e4:  # Otherwise float32 cannot hold the breakpoints, and says so.
            np.testing.assert_allclose(fit.heights * step, plain.heights, 2e-5, equal_nan=False)
            np.testing.assert_allclose(
                fit.log_prob(x), plain.log_prob(counts) - np.log(step), 0, 1e-4
            )


def test_a_value_gets_the_height_of_its_own_step():
    fit = jm.grenander(np.repeat([0, 0.1, 0.2, 0.3], [4, 3, 2, 1]), resolution=0.1)
    x = np.array([0, 0.1, 0.2, 0.3, 0.35, 0.4])
    assert isinstance(fit, jm.Histogram)
    np.testing.assert_allclose(np.exp(fit.log_prob(x)), [4, 3, 2, 1, 1, 0], 1e-5)
    mixed = jm.Mixture([jm.calibrators.fixed(fit)])
    np.testing.assert_allclose(np.exp(mixed.density(mixed.init()).log_prob(0.05)), 4, 1e-5)
    traced = jax.jit(lambda x, step: jm.grenander(x, resolution=step).log_prob(x))
    np.testing.assert_allclose(np.exp(traced(x[np.r_[1, 3]], 0.0)), [5, 2.5], 1e-5)
    np.testing.assert_allclose(
        np.exp(traced(x[np.r_[0, 0, 1]], 0.1)), np.array([20, 20, 10]) / 3, 1e-5
    )


@pytest.mark.parametrize(("n", "samples"), [(10_000, 200), (100_000, 30)])
@pytest.mark.slow
def test_intervals_cover_the_density_before_rounding(n, samples, rng):
    days, at = np.floor(rng.exponential(5, (samples, n))), np.array([0, 0.5, 2, 2.5, 9])
    lower, upper = jm.confidence_band(days, at, pointwise=True, support=HALF_LINE, resolution=1)
    truth = np.exp(-at / 5) / 5
    assert ((lower <= truth) & (truth <= upper)).mean(axis=0).min() >= 0.95
    assert np.median(upper[:, 2] / lower[:, 2]) < 1.5


def test_a_value_at_the_support_s_end_is_no_rise(rng):
    tenths = rng.integers(0, 11, 3000) / 10
    assert not jm.monotonicity_test(tenths, resolution=0.1).rejected
    lower, upper = jm.confidence_band(tenths, np.arange(10) / 10, resolution=0.1)
    assert ((lower <= 1 / 1.1) & (upper >= 1 / 1.1)).all()


@pytest.mark.parametrize(
    ("make", "step", "words"),
    [
        (
            lambda rng: np.floor(rng.exponential(20_000, 100_000)),
            0,
            "low end of x repeats.*resolution",
        ),
        (lambda rng: rng.exponential(5, 200), 1, "off the grid of steps of 1 from 0"),
        (lambda rng: rng.geometric(0.3, 200), 1, r"No value is 0.*support=\(1, inf\)"),
    ],
)
def test_rounding_that_was_not_told_rightly_is_warned_of(make, step, words, rng):
    with pytest.warns(jm.DataWarning, match=words):
        jm.monotonicity_test(make(rng), support=HALF_LINE, resolution=step)


def test_thirds_written_with_three_digits_are_on_their_grid(rng):
    counts = rng.geometric(0.3, 200) - 1
    with warnings.catch_warnings(action="error", category=jm.DataWarning):
        fit = jm.grenander((counts / 3).round(3), support=HALF_LINE, resolution=1 / 3)
    np.testing.assert_allclose(
        fit.heights / 3, jm.grenander(counts, support=HALF_LINE, resolution=1).heights, 1e-5
    )


def test_support_line_says_that_rounding_voids_its_guarantee():
    with pytest.warns(jm.DataWarning, match="no guarantee on rounded"):
        jm.support_line([0.0, 0.9], resolution=0.1)
