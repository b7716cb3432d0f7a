"""The fit to censored waits, against the conditions for a maximum of the likelihood."""

import math

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxmono as jm
from marks import on_either_path, slow_but_for
from oracles import censored_shortfall

d = jm.densities
HALF_LINE = (0, math.inf)


def waits(rng, shape, dtype=float):
    wait, cut = rng.exponential(size=shape), rng.uniform(0, 3, shape)
    return np.minimum(wait, cut).astype(dtype), wait <= cut


def shortfall(fit, x, ended, weights):
    edges, logs, x = (np.asarray(row, float) for row in (fit.breakpoints, fit.log_heights, x))
    return censored_shortfall(edges, np.exp(logs), x, ended, weights)


@on_either_path
def test_it_is_the_likeliest_decreasing_density(rng, dtype, tolerance):
    x, ended = waits(rng, (6, 200), dtype)
    x[1] = np.ceil(8 * x[1]) / 8  # Waits that end and waits that are cut off now tie.
    x[2], ended[3], ended[4] = 10 ** rng.uniform(-20, 10, 200), rng.random(200) < 0.04, True
    ended[range(6), x.argmax(axis=1)] = True, False, True, True, True, False
    weights = np.r_[np.ones((5, 200)), [rng.lognormal(size=200) * (rng.random(200) < 0.7)]]
    fits = jm.grenander(x, support=HALF_LINE, weights=weights, observed=ended)
    for row in range(6):
        assert abs(shortfall(fits[row], x[row], ended[row], weights[row])) < tolerance
        assert fits[row].support[1] == x[row, weights[row] > 0].max()


SETTINGS = {
    "unit": (lambda x: x / 3, {}),
    "negative": (lambda x: x - 5, {"support": (-5, 9)}),
    "rounded": (lambda x: np.floor(9 * x), {"support": HALF_LINE, "resolution": 1}),
    "rounded, far": (
        lambda x: 1.7e9 + 60 * np.floor(9 * x),
        {"support": (1.7e9, np.inf), "resolution": 60},
    ),
}


@pytest.mark.parametrize("name", slow_but_for(["rounded"], SETTINGS))
def test_with_supports_steps_and_weights(name, rng, x64):
    (move, given), (x, ended), counts = SETTINGS[name], waits(rng, 80), rng.integers(4, size=80)
    x, step = move(x), given.get("resolution", 0)
    times = x + step * np.where(ended, 1, 0.25)

    def fit(x, ended):
        return jm.grenander(x, weights=counts, observed=ended, watched=0.25, **given)

    for run in (fit, jax.jit(fit)):
        assert abs(shortfall(run(x, ended), times, ended, counts)) < 1e-9


def test_by_hand_it_claims_nothing_beyond_its_data():
    # The first piece takes 1/4. The share q of the rest that the second takes makes the likelihood
    # q (1 - q / 3) (1 - q), which is greatest where 3 q² - 8 q + 3 = 0.
    fit = jm.grenander([1, 2, 4, 6], support=HALF_LINE, observed=[1, 0, 1, 0])
    height = (4 - math.sqrt(7)) / 12
    assert fit.breakpoints.tolist() == [0, 1, 4, 6]
    np.testing.assert_allclose(
        np.exp(fit.log_prob([-1, 1, 3, 5, 7])), [0, 1 / 4, height, 0, np.nan], 1e-6
    )
    masses = [1 / 4 + height, 1 / 4 + 3 * height]
    np.testing.assert_allclose(fit.cdf([2, 6, 7]), [*masses, np.nan], 1e-6)
    np.testing.assert_allclose(fit.quantile([*masses, 0.7]), [2, 4, np.nan], 1e-6)
    band = jm.confidence_band([1, 2, 4, 6], [5, 7], 0.05, True, HALF_LINE, observed=[1, 0, 1, 0])
    assert (band.lower.tolist(), np.isinf(band.upper).tolist()) == ([0, 0], [False, True])


@pytest.mark.slow
@pytest.mark.optimised
def test_one_long_wait_that_ends_does_not_lift_the_fit(rng):
    wait, cut = rng.exponential(30, (400, 20_000)), rng.exponential(1, (400, 20_000))
    x, ended, at = np.minimum(wait, cut), wait <= cut, np.array([0.5, 1, 2])
    ended[range(400), x.argmax(axis=1)], truth = True, np.exp(-at / 30) / 30
    heights = np.exp(jm.grenander(x, support=HALF_LINE, observed=ended).log_prob(at[:, None]))
    np.testing.assert_allclose(heights.mean(axis=1), truth, 0.05)
    lower, upper = jm.confidence_band(x, at, 0.05, True, HALF_LINE, observed=ended)
    assert ((lower <= truth) & (truth <= upper)).mean(axis=0).min() >= 0.92


@pytest.mark.parametrize("watched", [0, 0.5, 1])
def test_rounded_waits_give_their_own_density_if_told_how_they_were_watched(watched, x64):
    """The weights are the exact chances, where a fifth of those left are cut off in each step."""
    days, heights = np.arange(4), np.array([0.3, 0.2, 0.15, 0.05])
    cut = 0.2 * 0.8**days * (1 - heights.cumsum() + (1 - watched) * heights)
    ends = 0.8**days * (1 - 0.2 * (1 - watched)) * heights
    fit = jm.grenander(
        np.r_[days, days, 4],
        support=HALF_LINE,
        weights=np.r_[ends, cut, 1 - ends.sum() - cut.sum()],
        resolution=1,
        observed=np.arange(9) < 4,
        **({} if watched == 0.5 else {"watched": watched}),
    )
    np.testing.assert_allclose(np.exp(fit.log_prob(days)), heights, 1e-12)
    with pytest.raises(ValueError, match=r"watched is 2"):
        jm.grenander([0.2, 0.4], observed=[1, 0], watched=2)


@pytest.mark.slow
def test_its_gradient_is_that_of_finite_differences(rng, x64):
    x, ended = waits(rng, 40)

    def height(x, weights):
        return jm.grenander(x, support=HALF_LINE, weights=weights, observed=ended).log_prob(0.9)

    check_grads(jax.jit(height), (x, 1 + rng.random(40)), 1, eps=1e-7)


def test_with_all_observed_it_is_the_plain_fit(rng):
    x, at = rng.random(30), np.array([0.1, 0.5, 0.99, 2])
    plain = jm.grenander(x, 0.1)
    jax.tree.map(np.testing.assert_array_equal, jm.grenander(x, 0.1, observed=x > 0), plain)
    traced = jax.jit(lambda ended: jm.grenander(x, observed=ended))
    np.testing.assert_allclose(traced(x > 0).log_prob(at), jm.grenander(x).log_prob(at), 0, 1e-6)
    np.testing.assert_allclose(traced(x > 0).cdf(at), jm.grenander(x).cdf(at), 1e-5)
    assert np.isnan(traced(x < 0).log_heights).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_its_error_and_its_intervals(rng):
    (x, ended), grid = waits(rng, (500, 2000), np.float32), np.linspace(0.05, 2.5, 246)

    def error(fit):
        return 2.45 * abs(np.exp(fit.log_prob(grid[:, None])).T - np.exp(-grid)).mean()

    assert error(jm.grenander(x, support=HALF_LINE, observed=ended)) <= 0.08
    assert error(jm.grenander(x, support=HALF_LINE)) > 0.15
    at = np.array([0.2, 1, 2])
    for values, step in [(x, 0), (np.floor(x * 64) / 64, 1 / 64)]:
        given = {"observed": ended, "resolution": step}
        lower, upper = jm.confidence_band(values, at, 0.05, True, HALF_LINE, **given)
        held = ((lower <= np.exp(-at)) & (np.exp(-at) <= upper)).mean(axis=0)
        assert (held > 0.92).all()
        assert step or (held < 0.98).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_waits_cut_off_together_or_at_0_are_no_heap(rng):
    x = np.r_[0, rng.exponential(size=199).clip(max=1)]
    given = {"support": HALF_LINE, "observed": (x > 0) & (x < 1)}
    assert jm.grenander(x, **given).heights[0] < 100
    assert jm.confidence_band(x, 0.5, pointwise=True, **given).lower > 0


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.sample(jax.random.key(0)),
        lambda fit: fit.smoothed(),
        lambda fit: d.Mixture([fit]),
        lambda fit: d.Mixture(fit[None]),
        lambda fit: d.Rescaled(fit, 0, 2),
        lambda fit: d.l1_distance(d.Uniform(), fit),
        lambda fit: jm.experts.from_density(fit),
        lambda fit: jm.calibrators.fixed(fit),
        lambda fit: jm.ChangePoint(fit, fit, 1),
        lambda fit: jm.simulate(jax.random.key(0), fit, {"og": jm.OnlineGrenander()}),
        lambda fit: jm.confidence_band([0.2, 0.4], 0.3, observed=[1, 0]),
        lambda fit: jm.grenander([0.2, 0.4], upper=3.0, observed=[1, 0]),
        lambda fit: jm.grenander([0.2, 0.4], extend_tail=True, observed=[1, 0]),
        lambda fit: jm.grenander([0.2, 0.4], observed=False),
    ],
)
def test_what_cannot_take_censoring_says_so(use):
    with pytest.raises(ValueError, match="censored"):
        use(jm.grenander([0.2, 0.4], observed=[1, 0]))


@pytest.mark.parametrize("flags", [[1, 2], [1, np.nan], ["yes", "no"], [1, 0, 1]])
def test_bad_flags(flags):
    with pytest.raises(ValueError, match=r"^observed"):
        jm.grenander([0.2, 0.4], observed=flags)
