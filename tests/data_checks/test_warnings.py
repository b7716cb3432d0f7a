"""Python's functions warn of what the command does, and take a resolution."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmono as jm
from jaxmono.data_checks.record import Record, Sample

pytestmark = pytest.mark.filterwarnings("error::jaxmono.data_checks.issues.DataWarning")
POWER = jm.calibrators.power(0.5)


def one_at_a_time(p, **options):
    monitor = jm.Monitor(POWER, **options)
    for value in p.tolist():
        monitor.update(value)
    return monitor


TESTS = {
    "sequential_test": lambda p, **options: jm.sequential_test(POWER, p, **options),
    "pit_test": lambda p, **options: jm.pit_test(POWER, p, **options),
    "Monitor": lambda p, **options: jm.Monitor(POWER, **options).update(p),
    "Monitor, live": one_at_a_time,
    "local_fdr": jm.local_fdr,
}


@pytest.mark.parametrize("name", TESTS)
def test_zeros_and_sorted_values(name, rng):
    test, p = TESTS[name], rng.integers(1, 200, 100) / 200 + 0.001
    test(p)
    if name != "local_fdr":  # whose answer does not depend on the order
        with pytest.warns(UserWarning, match="sorted in descending|counts"):
            test(np.sort(p)[::-1])
    p[70] = 0
    with pytest.warns(UserWarning, match=r"71 is exactly 0.*resolution=0.001") as caught:
        test(p)
    assert caught[0].filename == __file__
    test(p, resolution=0.01)


def test_a_batch_names_its_stream_and_a_tiny_value_is_no_zero(rng):
    p = rng.random((30, 20, 50))
    p[0, 0, 0] = 1e-300
    jm.sequential_test(POWER, p)
    p[4, 7, 9], p[11, 2] = 0, np.sort(p[11, 2])
    with pytest.warns(UserWarning, match="In stream") as caught:
        jm.sequential_test(POWER, p)
    assert str(caught[0].message).startswith("In stream [4, 7]: Observation 10 is exactly 0")
    assert str(caught[1].message).startswith("In stream [11, 2]: The p-values are sorted")
    jax.jit(jm.sequential_test)(POWER, p)


def test_a_resolution_makes_permutation_p_values_valid(rng):
    p = rng.integers(0, 100, (2000, 200)) / 99
    traced = jax.jit(lambda r: jm.sequential_test(POWER, p, resolution=r))
    expected = np.log(0.5 / np.sqrt(np.minimum(p + 1 / 99, 1))).cumsum(axis=1)
    np.testing.assert_allclose(traced(1 / 99).log_wealth, expected, atol=1e-4)
    assert traced(1 / 99).rejected.mean() <= 0.05
    assert np.isnan(traced(-0.1).log_wealth).all()
    fit = jm.local_fdr(p[0], resolution=1 / 99)
    np.testing.assert_allclose(
        fit.q_values, jm.local_fdr(np.minimum(p[0] + 1 / 99, 1)).q_values, 1e-5
    )
    with pytest.raises(ValueError, match="resolution is 1"):
        jm.pit_test(POWER, p, resolution=1)


def test_a_calibrator_that_rises(key):
    mirrored = jm.Rescaled(POWER, 0, 1, reflect=True)
    for rising in (mirrored, jm.Mixture([POWER, mirrored])):
        for use in (jm.sequential_test, jm.cusum, lambda calibrator, _: jm.Monitor(calibrator)):
            with pytest.warns(UserWarning, match="The calibrator rises"):
                use(rising, [0.5])
    jm.sequential_test(jm.Rescaled(mirrored, 0, 1, reflect=True), [0.5])
    jm.conformal_test(key, mirrored, [0.5])


def test_an_index_of_times_that_go_back(key, rng):
    series = pd.Series(rng.random(60), pd.date_range("2024-01-01", periods=60))
    uses = [*(TESTS[name] for name in ("sequential_test", "pit_test", "Monitor"))]
    uses += [lambda x: jm.changes(key, x), lambda x: jm.conformal_test(key, POWER, x)]
    for use in uses:
        use(series)
        with pytest.warns(UserWarning, match="from 2024-02-29 to 2024-02-28.*newest is first"):
            use(series[::-1])
    monitor = jm.Monitor(POWER, kind="scores")
    monitor.update(series[:40])
    with pytest.warns(UserWarning, match="At observation 41, the time goes back"):
        monitor.update(series[38:42])


@pytest.mark.parametrize(("share", "fault"), [(1, "too low"), (0.5, "(too wide|right skew)")])
def test_pit_values_of_counts(share, fault, rng):
    means = rng.uniform(0.3, 1, 1500)
    counts = rng.poisson(means)
    below, jump = stats.poisson.cdf(counts - 1, means), stats.poisson.pmf(counts, means)
    calibrator = jm.calibrators.step(1.15, 0.8)
    with pytest.warns(UserWarning, match=f"forecasts of counts.*{fault}.*randomise"):
        assert jm.pit_test(calibrator, below + share * jump).rejected
    assert not jm.pit_test(calibrator, below + rng.random(1500) * jump).rejected


@pytest.mark.parametrize(("n", "horizon", "lag"), [(25, 6, 1), (60, 12, 3), (100, 12, 4)])
def test_a_lag_too_short_for_a_short_series(n, horizon, lag, rng):
    def warned_of(horizon):
        sums = rng.normal(size=n + horizon).cumsum()
        record = Record("pit", lag)
        record.add(stats.norm.cdf((sums[horizon:] - sums[:-horizon]) / horizon**0.5), 0, False)
        return bool({"overlap", "order"} & record.issues(rejected=True).keys())

    assert np.mean([warned_of(horizon) for _ in range(200)]) > 0.8
    assert np.mean([warned_of(lag) for _ in range(200)]) < 0.06


def test_a_sample_is_the_same_however_the_stream_is_cut(rng):
    stream = rng.random(20_000)
    expected = [i for i in range(20_000) if i < 100 or i >= 19_900 or i % 256 == 0]
    for cuts in ([], np.arange(1, 3000), np.sort(rng.integers(0, 20_000, 30))):
        sample, seen = Sample(100, np.zeros(0)), 0
        for piece in np.split(stream, cuts):
            sample.add(piece, seen, len(piece))
            seen += len(piece)
        np.testing.assert_array_equal(sample.kept(), [expected, stream[expected]])


def test_a_long_sorted_stream_and_a_sorted_start_are_both_seen(rng):
    p = rng.random(300_000)
    for stream in (np.sort(p), np.r_[np.sort(p[:500]), p]):
        with pytest.warns(UserWarning, match="sorted in ascending"):
            jm.sequential_test(POWER, stream)
