"""With no seed, the promised rates hold over the data."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmono as jm
from jaxmono.sequential import draws
from jaxmono.sequential.sorted_scores import History, exact

pytestmark = pytest.mark.filterwarnings("ignore::jaxmono.DataWarning")


def watched(scores, calibrator=None, **options):
    monitor = jm.Monitor(calibrator, kind="scores", **options)
    monitor.update(scores, last=True)
    return monitor


def test_the_draws_are_uniform_and_unrelated_between_streams(rng, key, x64):
    streams = rng.random((400, 200)) < 0.1
    unseeded = draws.Draws(key, seeded=False)
    found = np.array([unseeded(History.of().rank(exact(x))[1], draws.Past())[0] for x in streams])
    assert min(stats.kstest(column, "uniform").pvalue for column in found[:, 150:].T) > 1e-4
    assert abs(np.corrcoef(found[:, 100:-1].ravel(), found[:, 101:].ravel())[0, 1]) < 0.02


def test_a_seed_gives_the_key_s_draws_and_units_make_no_difference(rng, x64):
    scores, power = rng.normal(size=100), jm.calibrators.power()
    for column, seed in ((scores, 0), (scores.round(), 0)):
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


NULLS = {
    "real": lambda rng, shape: rng.normal(size=shape),
    "rounded": lambda rng, shape: rng.normal(size=shape).round(),
    "events": lambda rng, shape: rng.random(shape) < 0.1,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("null", "direction"),
    [("real", "larger"), ("rounded", "smaller"), ("events", "either"), ("real", "any")],
)
def test_the_level_holds_for_bold_calibrators(null, direction, rng):
    c, count = jm.calibrators, 400
    for calibrator in (c.power(0.2), c.power(0.7), c.step(1.6, 0.62)):
        streams = NULLS[null](rng, (count, 40))
        rate = np.mean(
            [watched(x, calibrator, alpha=0.1, direction=direction).rejected for x in streams]
        )
        assert rate <= 0.1 + 2 * np.sqrt(0.09 / count)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "lag"), [("p-values", 1), ("p-values", 3), ("pit", 2)])
def test_the_level_holds_for_other_kinds(kind, lag, rng):
    monitors = [jm.Monitor(jm.calibrators.power(0.2), 0.1, kind=kind, lag=lag) for _ in range(400)]
    assert np.mean([monitor.update(rng.random(40), last=True) for monitor in monitors]) <= 0.1


@pytest.mark.parametrize("seed", [None, 4])
def test_a_monitor_resumes_under_another_kind_of_key(seed, rng, tmp_path):
    scores, monitor = (
        rng.normal(size=12),
        jm.Monitor(jm.calibrators.power(), kind="scores", seed=seed),
    )
    monitor.update(scores[:3])
    monitor.save(tmp_path / "state")
    monitor.update(scores[3:])
    with jax.default_prng_impl("rbg"):
        resumed = jm.Monitor.load(tmp_path / "state")
        resumed.update(scores[3:])
    assert resumed.log_wealth == monitor.log_wealth != 0
