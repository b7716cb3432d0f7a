"""With no seed, the promised rates hold over the data."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmono as jm
from jaxmono.live import draws
from jaxmono.live.sorted_scores import History, exact

pytestmark = pytest.mark.filterwarnings("ignore::jaxmono.safeguards.doubt.DataWarning")


def watched(scores, calibrator=None, **options):
    monitor = jm.Monitor(calibrator, kind="scores", **options)
    monitor.update(scores, last=True)
    return monitor


def test_the_draws_are_uniform_and_unrelated_between_streams(rng, key, x64):
    streams = rng.random((400, 200)) < 0.1
    unseeded = draws.Draws(key, seeded=False)
    found = np.array([unseeded(History.of().rank(exact(x))[1])[0] for x in streams])
    assert min(stats.kstest(column, "uniform").pvalue for column in found[:, 150:].T) > 1e-4
    assert abs(np.corrcoef(found[:, 100:-1].ravel(), found[:, 101:].ravel())[0, 1]) < 0.02


def test_a_column_with_no_ties_or_with_a_seed_keeps_the_keys_draws(rng, x64):
    scores, power = rng.normal(size=100), jm.calibrators.power()
    for column, seed in ((scores, None), (scores.round(), 0)):
        test = jm.conformal_test(jax.random.key(0), power, column)
        np.testing.assert_allclose(
            watched(column, power, seed=seed).path, test.log_wealth, 0, 1e-10
        )
    tied = watched(scores.round(), power).log_wealth
    assert tied == watched(3 * scores.round() + 1, power).log_wealth
    assert tied != pytest.approx(float(test.log_wealth[-1]))


@pytest.mark.parametrize("direction", ["larger", pytest.param("any", marks=pytest.mark.slow)])
def test_a_constant_stream_never_alarms(direction):
    monitor = watched(np.full(50_000, 7), alpha=0.9, direction=direction, run_length=2)
    assert (monitor.rejected, len(monitor.changes.alarm_times)) == (False, 0)


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["either", "any"])
@pytest.mark.parametrize("chance", [0.001, 0.01, 0.5])
def test_false_alarms_and_rejections_on_events(chance, direction, rng):
    tables = rng.random((150, 3700)) < chance
    monitors = [watched(x, alpha=0.2, direction=direction, run_length=2000) for x in tables]
    assert np.mean([len(monitor.changes.alarm_times) for monitor in monitors]) <= 3700 / 2000
    assert np.mean([monitor.rejected for monitor in monitors]) <= 0.2


@pytest.mark.slow
def test_a_shuffled_null_table_is_seldom_rejected(rng):
    def rejected(p):
        monitor = jm.Monitor()
        return monitor.update(p[monitor.admit(p, shuffle=True)], last=True)

    assert np.mean([rejected(np.sort(rng.random(2484))) for _ in range(200)]) <= 0.05
    p = rng.random(50)
    assert draws.shuffled(p, None).tolist() == draws.shuffled(p.copy(), None).tolist()
    assert draws.shuffled(p, 3).tolist() == np.random.default_rng(3).permutation(50).tolist()
