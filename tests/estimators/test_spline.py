"""`OnlineSpline`, and the switching mixture that `universal` makes of it."""

import jax
import numpy as np
import pytest

import jaxmono as jm
import oracles
import streams
from jaxmono.estimators import spline_model
from jaxmono.estimators.builtin import LAST_COUNT
from jaxmono.estimators.switching import Switching
from jaxmono.experts.shapes import Shapes
from marks import on_either_path

SPLINE, c, d = jm.OnlineSpline(), jm.calibrators, jm.densities


def oracle(x):
    return oracles.online_spline(spline_model.model(), spline_model.grid().edges, x)


@on_either_path
def test_hostile_streams_against_the_oracle(dtype, tolerance):
    x = streams.hostile(150, dtype)
    np.testing.assert_allclose(SPLINE.log_likelihoods(x), [*map(oracle, x)], atol=tolerance, rtol=0)


@pytest.mark.slow
def test_every_prediction_is_a_calibrator():
    x = streams.hostile(3000, np.float32).reshape(20, 100, 30)

    def step(state, part):
        state, log_f = SPLINE.extend(state, part)
        return state, (SPLINE.density(state).log_heights, log_f)

    logs, log_f = jax.jit(jax.vmap(lambda parts: jax.lax.scan(step, SPLINE.init(), parts)[1]))(x)
    assert np.isfinite(logs).all()
    assert (np.diff(logs) <= 1e-6 * (1 + abs(logs[..., 1:]))).all()
    totals = np.exp(np.asarray(logs, float)) @ np.diff(spline_model.grid().edges)
    np.testing.assert_allclose(totals, 1, atol=5e-6)
    whole = SPLINE.log_likelihoods(x.reshape(20, -1))
    np.testing.assert_allclose(log_f.reshape(20, -1), whole, atol=1e-5)


def test_an_endless_stream_keeps_its_last_fit(rng):
    state, _ = SPLINE.extend(SPLINE.init(), x := rng.beta(0.5, 1, 30).astype("f"))
    log_f = SPLINE.extend(state._replace(seen=np.int32(LAST_COUNT - 3)), x)[1]
    np.testing.assert_allclose(log_f, SPLINE.density(state).log_prob(x), atol=1e-6)


def test_the_model_is_the_same_on_every_machine():
    """Saved states and reported tests depend on it, so these numbers are pinned."""
    x = ((np.arange(1, 2001) * 0.618033988749895) % 1) ** 3
    assert oracle(x).sum() == pytest.approx(1792.6291108, abs=1e-6)
    terms = np.cos(np.arange(spline_model.RANK))
    found = oracles.spline_design(spline_model.model())[:, 100] @ terms
    np.testing.assert_allclose(
        found,
        [-0.4113228, 2.275353, 2.3024239, 0.317749, 0.0089428, 0.1237583, 1.6273902, 0.2522705],
        atol=1e-6,
    )


def test_switching_against_the_oracle(x64, rng):
    x, powers = np.r_[rng.beta(0.2, 1, 30), rng.random(60)], np.array([0.25, 0.5, 1.0])
    first, later, age = np.log([0.7, 0.2, 0.1]), np.log([0.1, 0.3, 0.6]), np.arange(1, 91) + 5
    switching = Switching([c.power(float(a)) for a in powers], first, later, 2.0, 5.0, 0.3)
    hazards = 2 * 0.3 * 5**0.3 / age**1.3
    scores = np.log(powers) + (powers - 1) * np.log(x)[:, None]
    expected = oracles.fixed_share(later, scores, 1 - np.exp(-hazards), first=first)[1]
    np.testing.assert_allclose(switching.log_likelihoods(x), expected, atol=1e-9)


@pytest.mark.optimised
@pytest.mark.slow
def test_universal_s_guarantees_and_risks(key):
    truths = [d.Uniform(), d.Quadratic(), d.Beta(0.3), d.Mixture([d.Beta(0.5), d.Quadratic()])]
    smooth = np.array([truth.sample(key, (60, 1000)) for truth in truths])
    x = np.concatenate([*smooth, streams.hostile(1000, np.float32)])
    wealth, og, adaptive = (
        np.asarray(estimator.log_likelihoods(x), float).cumsum(axis=1)
        for estimator in (c.universal(), jm.OnlineGrenander(), c.adaptive())
    )
    assert (wealth >= np.maximum(-2.5, og - 4)).all()
    best = np.array(
        [truth.log_prob(x).sum(axis=1) for truth, x in zip(truths, smooth, strict=True)]
    )
    ours, og, adaptive = (
        (best - w[:240, -1].reshape(4, 60)).mean(1) for w in (wealth, og, adaptive)
    )
    assert (ours < np.minimum(0.6 * og, adaptive + 1)).all()


@pytest.mark.optimised
@pytest.mark.slow
def test_a_narrow_peak_on_a_flat_floor_is_learned(key):
    """Penalties that allow only broad features lose to OG here."""
    shapes = Shapes(np.r_[np.linspace(0, 0.1, 1001), 1])
    truth = shapes.histogram(shapes.of([1 + 50 * np.exp(-200 * shapes.x)])[0])
    x = truth.sample(key, (4, 100_000))
    ours, og = (
        np.sum(np.asarray(truth.log_prob(x), float) - np.asarray(estimator.log_likelihoods(x)))
        for estimator in (SPLINE, jm.OnlineGrenander())
    )
    assert ours < 0.45 * og


@pytest.mark.slow
def test_universal_in_a_saved_monitor(x64, rng, tmp_path):
    p, monitor = rng.beta(0.6, 1.5, 192), jm.Monitor(c.universal())
    monitor.update(p[:64])
    monitor.save(tmp_path / "monitor")
    monitor = jm.Monitor.load(tmp_path / "monitor")
    monitor.update(p[64:])
    universal = c.universal()
    scores = np.transpose([member.log_likelihoods(p) for member in universal.members[:-1]])
    hazards = 0.9 * 0.3 * 100**0.3 / np.arange(101, 293) ** 1.3
    shares, first = 1 - np.exp(-hazards), np.asarray(universal.log_prior)
    log_f = oracles.fixed_share(universal.log_later, np.c_[scores, oracle(p)], shares, first=first)[
        1
    ]
    assert monitor.log_wealth == pytest.approx(log_f.sum(), abs=1e-9)
