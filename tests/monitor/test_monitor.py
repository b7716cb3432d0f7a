import copy
import logging
import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxmono as jm
import oracles
from jaxmono.monitor.stepper import compiled_for_latency

SAVED = Path(__file__).parents[1] / "data"


def assert_matches(monitor, test):
    assert (monitor.n, monitor.stopping_time) == (test.log_wealth.size, test.stopping_time)
    assert monitor.log_wealth == pytest.approx(float(test.log_wealth[-1]), abs=1e-8)
    assert monitor.p_value == pytest.approx(float(test.p_value[-1]), rel=1e-8)


def test_capacity_grows_without_compiling_at_every_step(rng, tmp_path, caplog):
    p, monitor = rng.beta(0.7, 1, 1100), jm.Monitor(jm.OnlineGrenander())
    monitor.update(p[0])
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for value in p[1:1000]:
            monitor.update(value)
    assert not caplog.records
    monitor.update(p[1000:1050])
    monitor.save(tmp_path / "monitor")
    monitor = jm.Monitor.load(tmp_path / "monitor")
    monitor.update(p[1050:])
    log_wealth = oracles.online_grenander(p).cumsum()
    assert monitor.log_wealth == pytest.approx(log_wealth[-1], abs=1e-9)
    assert monitor.stopping_time == np.argmax(log_wealth >= np.log(20)) + 1
    assert not jax.config.jax_enable_x64


@pytest.mark.filterwarnings("ignore:Observation 1 is exactly 0")
def test_aggregation_one_value_or_many(rng, tmp_path):
    experts, p = jm.experts.geometric(), np.r_[0, 1, 0.5, rng.beta(0.7, 1, 137)]
    monitor = jm.Monitor(jm.ExpertAggregation(experts))
    for part in np.split(p, [1, 2, 3, 70]):
        monitor.update(part)
        monitor.save(tmp_path / "monitor")
        monitor = jm.Monitor.load(tmp_path / "monitor")
    assert monitor.log_wealth == pytest.approx(oracles.aggregation(experts, p).sum(), abs=1e-10)
    ruined = jm.Monitor(jm.ExpertAggregation(jm.Histogram([0, 0.5, 1], [np.log(2), -np.inf])))
    assert not ruined.update([0.9, 0.1])
    assert ruined.log_wealth == -np.inf


@pytest.mark.slow
def test_scores_in_any_pieces_with_a_restart(rng, tmp_path):
    scores = 2**60 + np.r_[rng.integers(0, 6, 4300), rng.integers(-2, 4, 200)]
    monitor = jm.Monitor(kind="scores", seed=3)
    for part in np.split(scores, [1, 3, 4200, 4200, 4330]):
        monitor.update(part)
        monitor.save(tmp_path / "monitor")
        monitor = jm.Monitor.load(tmp_path / "monitor")
    with jax.enable_x64(True):
        assert_matches(
            monitor, jm.conformal_test(jax.random.key(3), jm.calibrators.changepoint(), scores)
        )
    assert monitor.stopping_time > 4300


@pytest.mark.parametrize("bad", [np.nan, 1.5, [0.1, -1], "0.5", None, [[0.1]]])
def test_a_bad_value_leaves_it_unchanged(bad):
    monitor = jm.Monitor(jm.calibrators.power(0.5))
    monitor.update(0.01)
    with pytest.raises(ValueError, match="values"):
        monitor.update(bad)
    monitor.update(0.25)
    assert (monitor.n, monitor.log_wealth) == (2, pytest.approx(np.log(5)))


@pytest.mark.slow
def test_code_is_not_saved_so_it_is_passed_again(tmp_path):
    def learner(rate):
        return jm.OnlineGradient(optax.sgd(rate), jm.experts.uniforms([0, 0.5, 1]))

    monitor = jm.Monitor(learner(1.0))
    monitor.update(0.9)
    monitor.save(tmp_path / "monitor")
    with pytest.raises(ValueError, match="Pass the same calibrator"):
        jm.Monitor.load(tmp_path / "monitor")
    with pytest.raises(ValueError, match="another calibrator"):
        jm.Monitor.load(tmp_path / "monitor", learner(2.0))
    resumed = jm.Monitor.load(tmp_path / "monitor", learner(1.0))
    resumed.update(0.1)
    assert resumed.log_wealth == pytest.approx(np.log(0.5 * (1 + 1 / (1 + np.e))), abs=1e-6)


def every_kind_of_state():
    experts = jm.experts.geometric(cuts=[0.5], cut_counts=[1])
    members = [
        jm.OnlineGrenander(0.1),
        jm.ExpertAggregation(experts),
        jm.SleepingStart(experts),
        jm.FixedShare([jm.calibrators.step(), jm.calibrators.power_martingale()]),
        jm.PredictiveRecursion(components=experts),
        jm.LatticeAggregation(3, 2),
    ]
    return jm.Monitor(jm.Mixture(members), kind="scores", direction="larger", seed=0)


@pytest.mark.slow
def test_format_1_still_opens_and_resumes():
    # The file is `every_kind_of_state()` after the first five of these scores.
    scores, unbroken = [3, 1, 4, 1, 5, 9, 2, 6], every_kind_of_state()
    unbroken.update(scores)
    resumed = jm.Monitor.load(SAVED / "monitor_format_1.npz")
    resumed.update(scores[5:])
    assert (resumed.n, resumed.log_wealth) == (8, pytest.approx(unbroken.log_wealth, abs=1e-6))


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda monitor: pickle.loads(pickle.dumps(monitor))]
)
def test_a_copy_goes_on_exactly_as_the_original(clone, rng):
    scores, monitor = rng.normal(size=12), jm.Monitor(kind="scores", seed=1)
    monitor.update(scores[:6])
    other = clone(monitor)
    for each in (monitor, other):
        each.update(scores[6:])
    assert (other.n, other.log_wealth, other.p_value) == (12, monitor.log_wealth, monitor.p_value)


def test_a_state_that_starts_as_a_plain_integer():
    class Summing(jm.Estimator):
        def init(self):
            return 0

        def density(self, state):
            return jm.densities.Linear(1 + state)

        def update(self, state, x):
            return state + x, self.density(state).log_prob(x)

    monitor = jm.Monitor(Summing())
    monitor.update([0.5, 0.25])
    assert monitor.log_wealth == pytest.approx(np.log(1.25), abs=1e-12)


def test_a_calibrator_that_another_processor_rounded_otherwise(tmp_path, x64):
    def learner(tilt, optimizer=optax.sgd(0.1)):  # noqa: B008
        uniforms = jm.experts.uniforms(np.linspace(0, 1, 21))
        return jm.OnlineGradient(optimizer, uniforms, tilt * np.arange(20))

    monitor = jm.Monitor(learner(0.1))
    monitor.update(0.5)
    monitor.save(tmp_path / "monitor")
    assert jm.Monitor.load(tmp_path / "monitor", learner(np.nextafter(0.1, 1))).n == 1
    with pytest.raises(ValueError, match="another calibrator"):
        jm.Monitor.load(tmp_path / "monitor", learner(0.1001))


def test_an_optimiser_that_holds_a_key_is_saved(tmp_path):
    optimizer = optax.noisy_sgd(0.1, key=jax.random.key(1))
    learner = jm.OnlineGradient(optimizer, jm.experts.uniforms([0, 0.5, 1]))
    monitor = jm.Monitor(learner)
    monitor.update([0.1, 0.7])
    monitor.save(tmp_path / "monitor")
    resumed = jm.Monitor.load(tmp_path / "monitor", learner)
    for each in (monitor, resumed):
        each.update([0.2, 0.3, 0.9])
    assert resumed.log_wealth == monitor.log_wealth


@pytest.mark.parametrize(
    "options", [{"lag": 3, "resolution": 0.01}, {"kind": "pit", "lag": 2}, {"kind": "scores"}]
)
def test_values_that_were_said_to_be_the_last_can_be_followed_by_more(options, rng):
    values = rng.random(40).round(4)
    hasty, steady = (jm.Monitor(jm.calibrators.power_martingale(), **options) for _ in range(2))
    hasty.update(values[:31], last=True)
    steady.update(values[:31])
    np.testing.assert_allclose(hasty.path, steady.path, atol=1e-10)
    hasty.update(values[31:])
    steady.update(values[31:])
    assert (hasty.n, hasty.log_wealth) == (40, pytest.approx(steady.log_wealth, abs=1e-10))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"resolution": -0.1}, "resolution is -0.1"),
        ({"resolution": 0.1, "kind": "scores"}, "applies to p-values"),
        ({"run_length": 1}, "run_length is 1"),
        ({"run_length": 100, "lag": 2}, "lag does not apply"),
        ({"direction": "up"}, "larger, smaller, either, any"),
    ],
)
def test_bad_settings(options, words):
    with pytest.raises(ValueError, match=words):
        jm.Monitor(jm.calibrators.step(), **options)


def test_the_default_optimiser_survives_pickling():
    learner = pickle.loads(pickle.dumps(jm.OnlineGradient()))
    assert learner.optimizer is jm.OnlineGradient().optimizer


def test_only_a_program_for_latency_gives_up_writing_in_place():
    ea = jm.ExpertAggregation(jm.experts.geometric())
    arguments = ea.init(), np.float32(0.3)
    assert "operand_aliasing" not in compiled_for_latency(ea.update, *arguments).as_text()
    assert "operand_aliasing" in jax.jit(ea.update).lower(*arguments).compile().as_text()
