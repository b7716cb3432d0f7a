import numpy as np
import optax
import pytest
from scipy.special import softmax

import jaxmono as jm
import oracles
from jaxmono.estimators import combinators

ENDS = np.array([0.01, 0.1, 0.5, 1.0])


def components():
    return jm.experts.uniforms(np.r_[0, ENDS])


@pytest.mark.optimised
@pytest.mark.usefixtures("either_path")
def test_predictive_recursion_follows_its_recursion(dtype, tolerance, rng):
    x, weights, expected = rng.beta(0.5, 1, 500).astype(dtype), np.full(4, 0.25), []
    for t, value in enumerate(x, 1):
        joint = weights * (value <= ENDS) / ENDS
        expected.append(np.log(joint.sum()))
        weights += 0.8 / (t + 2) ** 0.6 * (joint / joint.sum() - weights)
    log_f = jm.PredictiveRecursion(0.8, 2.0, 0.6, components()).log_likelihoods(x)
    np.testing.assert_allclose(log_f, expected, atol=tolerance)


@pytest.mark.optimised
@pytest.mark.usefixtures("either_path")
def test_predictive_recursion_never_loses_a_component():
    x = np.r_[np.full(3000, 1e-3), np.full(200, 0.9)]
    log_f = jm.PredictiveRecursion(0.5, 0.0, 0.0, components()).log_likelihoods(x)
    assert np.isfinite(log_f).all()
    assert log_f[-1] == pytest.approx(0, abs=1e-4)


def test_online_gradient_follows_gradient_descent(x64, rng):
    x, logits, expected = rng.beta(0.5, 1, 200), np.zeros(4), []
    for value in x:
        joint = softmax(logits) * (value <= ENDS) / ENDS
        expected.append(np.log(joint.sum()))
        logits += 0.3 * (joint / joint.sum() - softmax(logits))
    log_f = jm.OnlineGradient(optax.sgd(0.3), components()).log_likelihoods(x)
    np.testing.assert_allclose(log_f, expected, atol=1e-10)


@pytest.mark.parametrize("optimizer", [None, optax.adamw(30.0), optax.polyak_sgd(0.5, f_min=-5)])
def test_any_optimiser_gives_a_calibrator(optimizer, rng):
    learner = jm.OnlineGradient(optimizer)
    density = learner.density(learner.extend(learner.init(), rng.beta(0.5, 1, 100))[0])
    assert density.cdf(1.0) == pytest.approx(1, abs=1e-5)
    assert (np.diff(density.log_heights) <= 1e-5).all()


@pytest.mark.slow
def test_fitting_improves_held_out_streams_and_keeps_the_class_valid(key):
    truth = jm.densities.Quadratic()
    experts = jm.experts.geometric(cuts=[0.2, 0.4, 0.6, 0.8], cut_counts=[2, 4], ratios=[0.9])
    train, test = truth.sample(key, (2, 64, 100))
    fitted, losses = jm.fit_experts(experts, train, steps=150)
    assert losses[-1] < losses[0]
    checked = jm.ExpertAggregation(fitted.experts, fitted.log_prior)
    best = jm.experts.from_density(truth, np.linspace(0, 1, 6)).log_prob(test).mean()
    assert checked.log_likelihoods(test).mean() == pytest.approx(float(best), abs=0.01)
    assert np.mean([oracles.aggregation(experts, x) for x in np.asarray(test)]) < best - 0.2


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: optax.lookahead(optax.sgd(0.1), 3, 0.5), "lookahead"),
        (lambda: optax.contrib.dpsgd(0.1, 1.0, 0.1, 0), "differentially_private"),
        (lambda: optax.contrib.sophia(0.1), "sophia"),
    ],
)
def test_an_optimiser_that_cannot_work_is_refused_by_name(make, name):
    with pytest.raises(ValueError, match=f"optimizer .*{name}.* cannot work"):
        jm.OnlineGradient(make())


def test_a_long_mixture_goes_through_in_pieces(monkeypatch, rng):
    members, x = [jm.calibrators.power(0.5), jm.calibrators.step()], rng.random(101)
    expected = jm.SleepingStart(members).log_likelihoods(x[:100])
    monkeypatch.setattr(combinators, "_LONGEST_PIECE", 16)
    np.testing.assert_allclose(
        jm.SleepingStart(members).log_likelihoods(x)[:100], expected, atol=1e-6
    )
