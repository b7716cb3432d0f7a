"""A smoothed fit, against a convolution by quadrature."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmono as jm

HALF_LINE = (0, math.inf)


def convolved(fit, h, at):
    """From the definition: mirror the steps, add the ramp, convolve and normalise."""
    edges, heights = np.asarray(fit.breakpoints, float), np.asarray(fit.heights, float)
    edges, at = edges - edges[0], at - edges[0]

    def f(y):
        return heights[np.searchsorted(edges[1:-1], min(abs(y), 2 * edges[-1] - y))]

    def integral(function, low, high):
        cuts = [y for y in (*edges, *-edges, *(2 * edges[-1] - edges)) if low < y < high]
        return integrate.quad(function, low, high, points=cuts, limit=500)[0]

    n, fall = (
        (np.count_nonzero(heights) / 2.2) ** 3,
        integral(lambda y: f(y) * (6 - 12 * y / h), 0, h),
    )
    slope = max(fall - 2.2 * math.sqrt(12 * integral(f, 0, h) / n), 0) / h**2

    def smooth(x):
        def term(y):
            return (f(y) + 2 * slope * max(-y, 0)) * 15 / 16 * (1 - ((x - y) / h) ** 2) ** 2 / h

        return integral(term, x - h, x + h)

    return np.array([*map(smooth, at)]) / (1 + slope * h * h / 14), slope


def test_it_is_a_convolution(rng, dtype, tolerance):
    x = rng.exponential(size=1000).astype(dtype) - 2
    fit, at = (
        jm.grenander(x, support=(-2, math.inf)),
        np.array([-2, -1.9, -1, 1, x.max() - 0.25], dtype),
    )
    expected, slope = convolved(fit, 1.5, at.astype(float))
    assert slope > 0
    np.testing.assert_allclose(np.exp(fit.smoothed(1.5).log_prob(at)), expected, tolerance)


FITS = {
    "unit": lambda rng: jm.grenander(rng.beta(1, 2, 300)),
    "a spike": lambda rng: jm.grenander(np.r_[0, rng.exponential(size=299)], support=HALF_LINE),
    "one point": lambda rng: jm.grenander([3.0], support=HALF_LINE),
    "rounded": lambda rng: jm.grenander(rng.geometric(0.1, 300), support=(1, np.inf), resolution=1),
    "tiny units": lambda rng: jm.grenander(1e-12 * rng.exponential(size=300), support=HALF_LINE),
    "bounded": lambda rng: jm.grenander(rng.beta(1, 2, 300), 0.5, 1.5),
}


@pytest.mark.filterwarnings("ignore::jaxmono.DataWarning")
@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_it_is_a_smooth_decreasing_density(name, rng):
    fit = FITS[name](rng)
    smooth, x = fit.smoothed(), np.linspace(*np.float64(fit.support), 4001)
    f = np.exp(np.float64(smooth.log_prob(x)))
    assert np.diff(f).max() <= 1e-5 * f[0]
    assert np.diff(f).min() >= -0.01 * f[0]
    below = integrate.cumulative_trapezoid(f, x, initial=0)
    np.testing.assert_allclose(smooth.cdf(x), below, 0, 1e-4)
    assert below[-1] == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(smooth.cdf(smooth.quantile([0.1, 0.9])), [0.1, 0.9], 1e-4)


@pytest.mark.slow
def test_a_batch_and_a_traced_fit_give_the_same(rng):
    # The second sample has a piece for each point, which under `jit` are merged in threes.
    x = np.float32([rng.beta(1, 3, 200), stats.beta(1, 3).ppf((np.arange(200) + 0.5) / 200)])
    at = np.linspace(0, 0.6, 7)
    alone = np.array([jm.grenander(row).smoothed().log_prob(at) for row in x])
    np.testing.assert_allclose(jm.grenander(x).smoothed().log_prob(at[:, None]).T, alone, 0, 1e-5)
    traced = jax.jit(jax.vmap(lambda x: jm.grenander(x).smoothed().log_prob(at)))(x)
    np.testing.assert_allclose(traced[0], alone[0], 0, 1e-5)
    np.testing.assert_allclose(traced[1], alone[1], 0, 0.01)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("truth", "most"), [(stats.halfnorm(), 0.09), (stats.expon(), 0.13)])
def test_its_errors_and_its_interval(truth, most, rng):
    x, grid = truth.rvs((500, 1000), random_state=rng), np.linspace(0, 8, 400)[:, None] + 0.01
    fit = jm.grenander(x, support=HALF_LINE)
    errors = [abs(np.exp(f.log_prob(grid)) - truth.pdf(grid)).mean() for f in (fit.smoothed(), fit)]
    assert errors[0] < 0.65 * errors[1]
    rounded = jm.grenander(np.floor(x * 50) / 50, support=HALF_LINE, resolution=0.02)
    for smooth in (fit.smoothed(), rounded.smoothed()):
        assert np.mean((np.exp(smooth.log_prob(0.0)) / truth.pdf(0) - 1) ** 2) <= most**2
        lower, upper = smooth.start_interval(1000).T
        assert np.mean((lower <= truth.pdf(0)) & (truth.pdf(0) <= upper)) >= 0.95
        assert np.median(upper / lower) < 2.7
    x = truth.rvs((20, 100_000), random_state=rng)
    coarse = jm.grenander(np.floor(4 * x) / 4, support=HALF_LINE, resolution=0.25).smoothed()
    lower, upper = coarse.start_interval(100_000).T
    assert ((lower <= truth.pdf(0)) & (truth.pdf(0) <= upper)).all()
    many = jm.grenander(x, support=HALF_LINE).smoothed()
    assert np.mean((np.exp(many.log_prob(0.0)) / truth.pdf(0) - 1) ** 2) <= 0.025**2


@pytest.mark.slow
def test_it_serves_as_any_density_does(rng, key, tmp_path):
    smooth = jm.grenander(rng.beta(1, 2, 500)).smoothed()
    assert stats.kstest(smooth.sample(key, 2000), smooth.cdf).pvalue > 1e-3
    assert jm.densities.l1_distance(smooth, jm.densities.Linear(2.0)) < 0.1
    monitor = jm.Monitor(jm.calibrators.fixed(smooth))
    monitor.save(tmp_path / "state")
    (loaded := jm.Monitor.load(tmp_path / "state")).update(0.1)
    assert loaded.log_wealth == pytest.approx(float(smooth.log_prob(0.1)), abs=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_interval_holds_where_the_smooth_fit_is_biased(rng):
    shape = 100, 30_000
    two_scales = rng.exponential(np.where(rng.random(shape) < 0.8, 1, 0.1))
    line = 1.5 - np.sqrt(2.25 - 2 * rng.random(shape))
    for x, support, start in ((two_scales, HALF_LINE, 2.8), (line, (0, 1), 1.5)):
        lower, upper = jm.grenander(x, support=support).smoothed().start_interval(30_000).T
        assert np.mean((lower <= start) & (start <= upper)) >= 0.95
        assert np.median(upper / lower) < 1.4


def test_the_interval_by_hand(x64):
    """Of 40,000 waits, 500 end on day 0, 400 on each of the next 50 days and 195 on 100 more."""
    counts, n, nats = np.repeat([500, 400, 195], [1, 50, 100]), 40_000, math.log(40)
    smooth = jm.grenander(range(151), support=HALF_LINE, weights=counts, resolution=1).smoothed()
    # The limits rest on 600 points, which lie in the first two days.
    up, down = math.sqrt(8 * nats * 600) / n, (math.sqrt(2 * nats * 600) + nats) / n
    lower = max(up / np.expm1((n * math.log1p(up) + nats) / np.array([500, 20_500])) / [1, 51])
    masses = down / -np.expm1((n * math.log1p(-down) + nats) / np.array([500, 900]))
    upper = min(-np.log1p(-5 * masses) / (5 * np.array([1, 2])))
    np.testing.assert_allclose(smooth.start_interval(n), [lower, upper], 1e-9)
    assert smooth.start_interval(30)[1] == np.inf


def test_a_pole_refutes_the_condition(rng):
    smooth = jm.grenander(rng.random(5000) ** 3).smoothed()
    with pytest.warns(UserWarning, match="more steeply than steepness=5"):
        lower, upper = smooth.start_interval(5000)
    assert lower > upper
    with pytest.raises(ValueError, match="steepness is 0"):
        smooth.start_interval(5000, steepness=0)


def test_a_pole_is_not_smoothed_away(key):
    truth = jm.densities.Mixture([jm.densities.Uniform(), jm.densities.GaussianShift(3.0)], [4, 1])
    fit, at = jm.grenander(truth.sample(key, 1000)), np.geomspace(1e-4, 0.1, 7)
    np.testing.assert_allclose(fit.smoothed().cdf(at), truth.cdf(at), 0, 0.04)


def test_a_bad_bandwidth_is_refused():
    steps = jm.densities.four_steps()
    for bandwidth in (0, 1.5, np.nan):
        with pytest.raises(ValueError, match="at most the support's width, 1"):
            steps.smoothed(bandwidth)
    assert np.isnan(jax.jit(lambda h: steps.smoothed(h).log_prob(0.5))(1.5))


def test_a_pointwise_interval_at_the_start_says_that_it_means_nothing(rng):
    with pytest.warns(UserWarning, match=r"At 0, the support's start.*smoothed"):
        lower, upper = jm.confidence_band(rng.beta(1, 2, 50), [0, 0.3], pointwise=True)
    assert (lower[0], upper[0]) == (0, np.inf)
    assert 0 < upper[1] < np.inf
