import pickle

import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxmono as jm
from jaxmono.data_checks import diagnostics
from jaxmono.sequential.change_bets import alternatives
from jaxmono.sequential.directions import STEPS

PLACES = [200, 212, 300, 450]


@pytest.fixture
def steps(rng):
    return rng.normal(size=600) + np.repeat([0, 8, -8, -4, 0], np.diff([0, *PLACES, 600]))


def test_each_change_is_found_soon_and_placed(key, steps):
    found = jm.changes(key, steps)
    np.testing.assert_allclose(found.change_times, PLACES, atol=1)
    assert ((found.alarm_times > PLACES) & (found.alarm_times < np.add(PLACES, 12))).all()
    np.testing.assert_array_equal(jm.changes(key, np.exp(steps)), found)
    assert jm.changes(key, steps[:299], direction="smaller").alarm_times.min() > PLACES[1]
    assert jm.changes(key, []).alarm_times.shape == (0,)


def test_pieces_and_restarts_change_nothing(steps, rng, tmp_path):
    scores = np.round(steps)
    monitor = jm.Monitor(jm.calibrators.step(), kind="scores", seed=4, run_length=300)
    for piece in np.split(scores, np.sort(rng.integers(0, 600, 15))):
        monitor.save(tmp_path / "monitor")
        monitor = jm.Monitor.load(tmp_path / "monitor")
        monitor.update(piece)
    np.testing.assert_array_equal(monitor.changes, jm.changes(jax.random.key(4), scores, 300))


def test_the_first_alarm_is_that_of_shiryaev_and_roberts(key, rng, x64):
    scores = rng.normal(size=400) + (np.arange(400) >= 250)
    z = stats.norm.isf(jm.conformal_p_values(key, scores))[:, None]
    shifts = np.array([0.25, 0.5, 1, 1.5, 2, 3])
    logs = np.cumsum(np.vstack([0 * shifts, shifts * z - shifts**2 / 2]), axis=0)
    sums = np.exp(logs[1:] + np.logaddexp.accumulate(-logs[:-1]))
    expected = np.argmax(sums.mean(axis=1) >= 2000) + 1
    assert jm.changes(key, scores, 2000, "larger").alarm_times[0] == expected


@pytest.mark.parametrize("levels", [2, 2**30])
@pytest.mark.parametrize("direction", ["either", "any"])
@pytest.mark.slow
def test_false_alarms_come_no_oftener_than_promised(levels, direction, key, rng):
    alarms = jm.changes(key, rng.integers(levels, size=30_000), 100, direction).alarm_times
    assert 100 < len(alarms) <= 300


AFTER = np.arange(600) >= 300
ANY = {
    ("level", "smaller"): (lambda rng: rng.normal(size=600) - 2 * AFTER, 1),
    ("spread", "larger"): (lambda rng: rng.normal(size=600) * (1 + AFTER), 0.95),
    ("spread", "smaller"): (lambda rng: rng.normal(size=600) / (1 + 2 * AFTER), 0.95),
    ("rare events", "larger"): (lambda rng: rng.random(600) < 0.01 + 0.09 * AFTER, 0.7),
    ("rare events", "smaller"): (lambda rng: rng.random(600) > 0.01 + 0.09 * AFTER, 0.7),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The scores")
@pytest.mark.parametrize("change", ANY, ids=" ".join)
def test_any_finds_names_and_places_each_kind_of_change(change, key, rng):
    draw, share = ANY[change]
    streams = np.array([draw(rng) for _ in range(100)])
    found = [jm.changes(jax.random.key(i), x, direction="any") for i, x in enumerate(streams)]
    found = [one for one in found if not (one.alarm_times <= 300).any()]
    alarmed = [one for one in found if len(one.kinds)]
    assert len(alarmed) >= share * len(found) >= share * 90
    assert np.mean([(one.kinds[0], one.directions[0]) == change for one in alarmed]) > 0.7
    assert np.median([abs(one.change_times[0] - 300) for one in alarmed]) < 30
    test = jax.jit(jm.conformal_test, static_argnames="direction")(
        key, jm.calibrators.changepoint(), streams, direction="any"
    )
    named = (test.kind == change[0]) & (test.direction == change[1])
    assert test.rejected.mean() > 0.6
    assert named[np.asarray(test.rejected)].mean() > 0.85


@pytest.mark.parametrize("direction", ["larger", "either", "any"])
def test_every_bet_is_a_density_and_the_weights_sum_to_1(direction):
    table = alternatives(direction)
    z = np.linspace(-20, 20, 400_001)[:, None]
    masses = (np.exp(table.log_bets(stats.norm.sf(z), z)) * stats.norm.pdf(z)).sum(axis=0) * 1e-4
    np.testing.assert_allclose([*masses, table.weight.sum()], 1, atol=1e-4)


def test_the_wealth_of_any_is_the_average_of_six_sides(key, rng, x64):
    scores = rng.normal(size=80).round(1) * np.repeat([1, 3], 40)
    p = np.asarray(jm.conformal_p_values(key, scores))
    sides = [0.5 / np.sqrt(side) for side in (p, 1 - p, 1 - abs(2 * p - 1), abs(2 * p - 1))]
    wealth = np.cumprod(sides, axis=1).T @ [1 / 4, 1 / 4, 1 / 8, 1 / 8]
    cuts, masses = np.array(STEPS).T
    for side in (p, 1 - p):
        idle, awake = 1.0, 0.0
        for t, value in enumerate(side):
            woken = idle / (t + 201)
            bets = np.where(value <= cuts, masses / cuts, (1 - masses) / (1 - cuts))
            idle, awake = idle - woken, (awake + woken / len(cuts)) * bets
            wealth[t] += (idle + awake.sum()) / 8
    test = jm.conformal_test(key, jm.calibrators.power(0.5), scores, direction="any")
    np.testing.assert_allclose(test.log_wealth, np.log(wealth), atol=1e-10)


def test_the_result_is_still_a_pair(key, steps):
    found = pickle.loads(pickle.dumps(jm.changes(key, steps)))
    assert len(found) == 2
    assert found.directions.tolist() == ["larger", "smaller", "larger", "larger"]
    assert set(found.kinds) == {"level"}


def test_bad_input(key):
    for scores, words in (([1, np.nan], "NaN"), (np.ones((2, 3)), "one stream")):
        with pytest.raises(ValueError, match=words):
            jm.changes(key, scores)
    with pytest.raises(ValueError, match="run_length"):
        jm.changes(key, [1], 1)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(jm.changes)(key, np.ones(3))


def test_trends_and_autocorrelation_are_named_but_steps_are_not(key, rng, steps):
    noise = rng.normal(size=1000)
    series = {
        "trend upward": noise + np.linspace(0, 4, 1000),
        "trend downward": -np.arange(100.0),
        "autocorrelated": signal.lfilter([1], [1, -0.6], noise),
    }
    for words, scores in series.items():
        assert words in diagnostics.dependence(scores)
        with pytest.warns(UserWarning, match=words):
            jm.changes(key, scores)
    for scores in (
        steps,
        np.zeros(50),
        *rng.integers(0, 3, (200, 100)),
        *rng.normal(size=(200, 400)),
    ):
        assert diagnostics.dependence(scores) is None


def test_sorted_columns_are_noticed(rng):
    p = rng.random(1000)
    adjusted, swapped = stats.false_discovery_control(p ** (1 + 3 * (p < 0.3))), np.sort(p)
    swapped[::20] = p[::20]
    columns = [
        np.sort(p[:12]),
        np.sort(np.round(p, 1)),
        swapped,
        np.sort(p.reshape(10, -1)).ravel(),
    ]
    columns += [
        p[np.argsort(key, kind="stable")] for key in (adjusted, np.round(3 * p), p + p[::-1] / 5)
    ]
    for column in [*columns, np.r_[np.sort(p[:100]), p]]:
        assert diagnostics.sorted_order(column) == "ascending"
    assert diagnostics.sorted_order(np.sort(p)[::-1]) == "descending"


def test_streams_in_random_order_and_plain_changes_are_not_called_sorted(rng):
    for n in rng.choice([1, 2, 5, 10, 20, 50, 300], 3000):
        p = rng.random(n)
        assert diagnostics.sorted_order([p, np.round(p, 1), 0 * p][rng.integers(3)]) is None
    changes = rng.random((500, 100)) * np.repeat([1, 1e-9], 50)
    assert sum(bool(diagnostics.sorted_order(p)) for p in changes) <= 2
