import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxmono as jm
from jaxmono.live.changes import ChangeFinder
from jaxmono.sequential import diagnostics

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


def test_pieces_and_restarts_change_nothing(key, steps, rng):
    finder, scores = ChangeFinder(key, 300, "either"), np.round(steps)
    for piece in np.split(scores, np.sort(rng.integers(0, 600, 40))):
        arrays, finder = finder.arrays(), ChangeFinder(key, 300, "either")
        finder.restore(arrays)
        finder.update(piece)
    np.testing.assert_array_equal(np.array(finder.found).T[:2], jm.changes(key, scores, 300))


def test_the_first_alarm_is_that_of_shiryaev_and_roberts(key, rng, x64):
    scores = rng.normal(size=400) + (np.arange(400) >= 250)
    z = stats.norm.isf(jm.conformal_p_values(key, scores))[:, None]
    shifts = np.array([0.25, 0.5, 1, 1.5, 2, 3])
    logs = np.cumsum(np.vstack([0 * shifts, shifts * z - shifts**2 / 2]), axis=0)
    sums = np.exp(logs[1:] + np.logaddexp.accumulate(-logs[:-1]))
    expected = np.argmax(sums.mean(axis=1) >= 2000) + 1
    assert jm.changes(key, scores, 2000, "larger").alarm_times[0] == expected


@pytest.mark.parametrize("levels", [2, 2**30])
@pytest.mark.slow
def test_false_alarms_come_no_oftener_than_promised(levels, key, rng):
    alarms = jm.changes(key, rng.integers(levels, size=30_000), run_length=100).alarm_times
    assert 100 < len(alarms) <= 300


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
