import numpy as np
import pytest
from scipy import stats

import jaxmono as jm
import streams
from marks import Optional

mpmath = Optional("mpmath")

c, d = jm.calibrators, jm.densities


@pytest.mark.optimised
def test_fixed_calibrators_from_the_smallest_normal_to_one(dtype):
    tiny = np.finfo(dtype).tiny
    p = np.r_[np.geomspace(tiny, 0.5, 40), 1 - np.geomspace(1e-7, 0.7, 30)].astype(dtype)
    close = {"rtol": 1e-6, "atol": 1e-6} if dtype is np.float32 else {"rtol": 1e-13, "atol": 1e-13}
    with mpmath.workdps(60):
        exact = [
            (1 - v + v * mpmath.log(v)) / (v * mpmath.log(v) ** 2)
            for v in map(mpmath.mpf, p.tolist())
        ]
        expected = [float(mpmath.log(value)) for value in exact]
    np.testing.assert_allclose(c.mixture_power().log_likelihoods(p), expected, **close)
    ends = c.mixture_power().log_likelihoods(np.array([1, 0], dtype))
    np.testing.assert_allclose(ends, [np.log(0.5), expected[0]], **close)
    np.testing.assert_allclose(
        c.power(0.3).log_likelihoods(p), np.log(0.3) - 0.7 * np.log(p.astype(float)), **close
    )
    np.testing.assert_allclose(np.exp(c.step().log_likelihoods([0.5, 0.51])), [1.1, 0.9], **close)


@pytest.mark.slow
def test_power_martingale_against_the_incomplete_gamma(dtype, tolerance, rng):
    n, tiny = 20_000, np.finfo(dtype).tiny
    p = np.array(
        [rng.random(n), rng.beta(0.3, 1, n), np.full(n, tiny), np.ones(n), rng.beta(3, 1, n)], dtype
    )
    p[0, [0, 7]] = p[3, 7] = tiny

    def log_wealth(values):
        depth, n = mpmath.mpf(0) - mpmath.fsum(np.log(values.astype(float)).tolist()), len(values)
        if depth <= n + 1:
            return mpmath.log(mpmath.hyp1f1(1, n + 2, depth, maxterms=10**6) / (n + 1))
        lower = mpmath.gamma(n + 1) - mpmath.gammainc(n + 1, depth)
        return depth + mpmath.log(lower) - (n + 1) * mpmath.log(depth)

    steps = [0, 1, 2, 7, 100, n - 1]
    with mpmath.workdps(40):
        expected = [[float(log_wealth(x[: t + 1]) - log_wealth(x[:t])) for t in steps] for x in p]
    result = np.asarray(c.power_martingale().log_likelihoods(p))[:, steps]
    np.testing.assert_allclose(result, expected, atol=tolerance, rtol=0)


def test_what_is_no_calibrator():
    for make in (
        lambda: c.power(1.5),
        lambda: c.step(0.9),
        lambda: c.step(3.0),
        lambda: c.fixed(jm.Histogram([0, 0.5, 1], np.log([0.9, 1.1]))),
        lambda: c.fixed(d.Rescaled(d.Linear(), 0, 1, reflect=True)),
    ):
        with pytest.raises(ValueError, match=r"decreas|rises"):
            make()


@pytest.mark.optimised
@pytest.mark.slow
def test_adaptive_keeps_its_guarantees_and_beats_og(key, rng):
    n, count = 1000, 30
    truths = [
        d.Uniform(),
        d.Linear(1.25),
        d.Quadratic(),
        d.four_steps(),
        jm.ChangePoint(d.Linear(1.5), d.Linear(1.25), 200),
        d.GaussianShift(1.0),
        d.Beta(0.3),
        d.Mixture([d.Uniform(), d.GaussianShift(3.0)], [0.9, 0.1]),
    ]
    draws = [np.asarray(truth.sample(key, (count, n))) for truth in truths]
    log_q = [np.asarray(truth.log_prob(x)) for truth, x in zip(truths, draws, strict=True)]
    for law in (
        stats.truncweibull_min(0.8, 0, 3, scale=1 / 3),
        stats.bradford(30),
        stats.truncnorm(0.5, 2.5, -0.25, 0.5),
    ):
        draws.append(law.rvs((count, n), rng).astype(np.float32))
        log_q.append(law.logpdf(draws[-1]))
    x = np.concatenate([*draws, streams.hostile(n, np.float32)])
    estimators = c.adaptive(), jm.OnlineGrenander(), jm.ExpertAggregation(jm.experts.geometric())
    wealth = np.array([np.asarray(e.log_likelihoods(x), float).cumsum(axis=1) for e in estimators])
    assert wealth[0].min() >= -1.5
    assert (wealth[0] >= wealth[1] - 2 - 1e-7 * abs(wealth[1])).all()
    final = wealth[:, : len(draws) * count, -1].reshape(3, -1, count)
    adaptive, og, ea = (np.sum(log_q, axis=2) - final).mean(axis=2)
    assert (adaptive[:8] <= 0.5 * og[:8]).all()
    assert (adaptive[:8] <= ea[:8] + 1.5).all()
    assert (adaptive[8:] <= 0.6 * og[8:]).all()


def test_the_fixed_size_defaults_need_no_capacity():
    for calibrator in (c.adaptive(fixed_size=True), c.changepoint()):
        assert calibrator._capacity(calibrator.init()) is None


def test_changepoint_keeps_its_idle_wealth():
    log_wealth = jm.sequential_test(c.changepoint(), np.ones(5000)).log_wealth
    assert (log_wealth >= np.log(200 / (np.arange(1, 5001) + 200)) - 1e-3).all()
