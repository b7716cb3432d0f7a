"""Whatever runs a user's code sees a change in it, or in a value that it reads."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxmono as jm
from cases import OTHERS, TUNABLE, experts
from jaxmono.core.pytree import has_user_code
from marks import slow_but_for

c, d = jm.calibrators, jm.densities
KEY, P = jax.random.key(0), np.array([0.1, 0.4, 0.02])
SETTINGS = {"a": 0.5}


def source(key, shape):
    return jax.random.uniform(key, shape, minval=1e-9) ** (1 / SETTINGS["a"])


class Formula:
    def log_prob(self, x):
        return jnp.log(SETTINGS["a"]) + (SETTINGS["a"] - 1) * jnp.log(x)

    def cdf(self, x):
        return x ** SETTINGS["a"]

    def sample(self, key, shape):
        return source(key, shape)


class OwnDensity(d.Density):
    log_prob, cdf = Formula.log_prob, Formula.cdf


class Duck:
    def init(self):
        return ()

    def update(self, state, x):
        return state, Formula().log_prob(x)

    def density(self, state):
        return d.Beta(SETTINGS["a"])


class Own(jm.Estimator):
    init, update, density = Duck.init, Duck.update, Duck.density


FORMULA, DUCK, FLAT = Formula(), Duck(), {"flat": c.power(1.0)}
SGD = optax.sgd(lambda count: SETTINGS["a"])


def monitored(calibrator):
    monitor = jm.Monitor(calibrator)
    monitor.update(np.tile(P, 30))
    monitor.update(0.3)
    return monitor.log_wealth


def in_steps(estimator):
    return estimator.update(estimator.update(estimator.init(), 0.3)[0], 0.1)[1]


def swept(source):
    def design(b):
        return source, {"b": c.power(b)}

    return jm.sweep(jm.simulate_tests, KEY, design, {"b": [0.3]}, n=3, replications=2)


# Each takes one of the objects above, and must give what its counterpart of ours does.
USES = {
    "source": lambda own: jm.simulate_tests(KEY, own, {"c": c.power()}, 3, 2).table()["mean"],
    "change": lambda own: jm.simulate(KEY, jm.ChangePoint(own, own, 1), FLAT, 3, 2).risk["flat"],
    "sweep": lambda own: swept(own).table()["mean"],
    "fixed": lambda own: c.fixed(own).log_likelihoods(P),
    "divergence": lambda own: d.kl_divergence(own, d.Uniform()),
    "experts": lambda own: jm.experts.from_density(own).log_heights,
    "rescaled density": lambda own: d.Rescaled(own, 0, 2).log_prob(P),
}
ESTIMATING = {
    "scores": lambda own: jm.Mixture([own]).log_likelihoods(P),
    "steps": lambda own: in_steps(jm.Mixture([own])),
    "test": lambda own: jm.sequential_test(own, P, lag=2).log_wealth,
    "forecasts": lambda own: jm.pit_test(own, P).log_wealth,
    "study": lambda own: jm.simulate(KEY, d.Linear(), {"own": own}, 3, 2).risk["own"],
    "monitor": monitored,
    "average": lambda own: jm.average_density(own, P).log_prob(0.3),
}


def follows(use, own, ours, monkeypatch):
    for a in (0.5, 0.25):
        monkeypatch.setitem(SETTINGS, "a", a)
        np.testing.assert_allclose(use(own), use(ours(a)), 1e-4, 1e-5, equal_nan=False)


class Held:
    """`Formula` with its value held, and so a new object for each."""

    def __init__(self, a):
        self.log_prob, self.cdf = d.Beta(a).log_prob, d.Beta(a).cdf
        self.sample = lambda key, shape: jax.random.uniform(key, shape, minval=1e-9) ** (1 / a)


@pytest.mark.parametrize("name", slow_but_for(["source", "fixed"], USES))
def test_an_object_that_reads_a_global(name, monkeypatch):
    follows(USES[name], FORMULA, Held, monkeypatch)


def test_a_density_that_reads_a_global(monkeypatch):
    def use(own):
        return own.log_prob(P), own.quantile(P), d.Mixture([own]).cdf(P)

    follows(use, OwnDensity(), d.Beta, monkeypatch)


@pytest.mark.parametrize("own", [DUCK, Own()], ids=["duck", "subclass"])
@pytest.mark.parametrize("name", slow_but_for(["steps"], ESTIMATING))
def test_an_estimator_that_reads_a_global(name, own, monkeypatch):
    follows(ESTIMATING[name], own, c.power, monkeypatch)


@pytest.mark.slow
def test_an_optimiser_that_reads_a_global(monkeypatch):
    def use(optimizer):
        fitted = jm.fit_experts(experts(), P, steps=1, optimizer=optimizer).estimator
        return jm.OnlineGradient(optimizer).log_likelihoods(P), fitted.log_prior

    follows(use, SGD, optax.sgd, monkeypatch)


def test_code_that_has_not_changed_is_not_compiled_again(caplog):
    estimator = jm.Mixture([Own(), DUCK])
    for _ in range(2):
        caplog.clear()
        with jax.log_compiles():
            found = estimator.log_likelihoods(P), in_steps(estimator)
    assert np.isfinite(found[1])
    assert "Compiling" not in caplog.text


def test_an_object_that_holds_a_traced_value():
    def score(a):
        return c.fixed(Held(a)).log_likelihoods(P[:1])[0]

    found = [jax.grad(score)(a) for a in (0.5, 0.25)]
    np.testing.assert_allclose(found, np.log(0.1) + np.array([2, 4]), 1e-5)


@pytest.mark.slow
def test_our_own_estimators_are_never_traced_again():
    ours = [
        make(0.5) for name, make in TUNABLE.items() if name not in ("own", "mixture", "gradient")
    ]
    ours += [make() for make in OTHERS.values()] + [jm.OnlineGradient()]
    assert not any(map(has_user_code, ours))
    assert jax.eval_shape(lambda ours: np.zeros(1 + has_user_code(ours)), ours).size == 1


def rare(u):
    return u < 0.001


def scanned(step, u, **options):
    return lax.scan(lambda x, y: (step(x, y), None), 0.0, u, **options)[0]


# Pairs of statistics of two uniform draws, on which a first replication is likely to agree.
CHANGES = {
    "inside jit": [lambda u, k=k: jax.jit(lambda u: u[0] < k)(u) for k in (0.001, 0.002)],
    "inside a scan": [lambda u, k=k: scanned(lambda x, y: x + (y < k), u) for k in (0.001, 0.002)],
    "a power": [lambda u, k=k: rare((u[0] + 0.1) ** k) for k in (2, 3)],
    "a direction": [lambda u, k=k: rare(lax.cummax(u, reverse=k)[0]) for k in (False, True)],
    "an order": [lambda u: rare(1 + u[0] - u[1]), lambda u: rare(1 + u[1] - u[0])],
    "a table": [lambda u, k=k: jax.jit(lambda u: u < np.full(2, k))(u) for k in (0.001, 0.002)],
}


@pytest.mark.parametrize("name", slow_but_for(["inside jit"], CHANGES))
def test_a_checkpoint_of_other_code_is_refused(name, tmp_path):
    def replicate(key):
        return {"x": CHANGES[name][SETTINGS["version"]](jax.random.uniform(key, (2,)))}

    def run(version, count):
        SETTINGS["version"] = version
        return jm.monte_carlo(KEY, replicate, count, checkpoint=tmp_path / "study")

    assert (run(0, 2).replications, run(0, 4).replications) == (2, 4)
    with pytest.raises(ValueError, match="your own code has changed"):
        run(1, 8)


@pytest.mark.parametrize("study", [jm.simulate, jm.simulate_tests])
@pytest.mark.slow
def test_so_is_one_of_another_source_or_estimator(study, tmp_path, monkeypatch):
    for place, parts in enumerate([(FORMULA, FLAT), (d.Uniform(), {"own": Own()})]):
        monkeypatch.setitem(SETTINGS, "a", 0.5)
        study(KEY, *parts, 3, 2, checkpoint=tmp_path / str(place))
        monkeypatch.setitem(SETTINGS, "a", 0.500001)
        with pytest.raises(ValueError, match="your own code has changed"):
            study(KEY, *parts, 3, 4, checkpoint=tmp_path / str(place))


@pytest.mark.slow
def test_another_process_resumes_the_same_code_in_silence(tmp_path):
    program = """
import sys, jax, jax.numpy as jnp, jaxmono as jm
def replicate(key):
    x = jax.nn.relu(jax.random.beta(key, 1.0, 2.0, (40,)))
    test = jm.sequential_test(jm.calibrators.changepoint(), x)
    return {"a": jm.grenander(x).cdf(0.3), "b": test.p_value, "c": jnp.linalg.norm(x)}
jm.monte_carlo(jax.random.key(0), replicate, int(sys.argv[1]), checkpoint=sys.argv[2])
"""
    for count in ("2", "4"):
        command = [sys.executable, "-Werror::RuntimeWarning", "-c", program, count, tmp_path / "s"]
        subprocess.run(command, check=True)
    assert jm.load_study(tmp_path / "s").replications == 4
