"""Rows that are fed twice count once, and a monitor says when it cannot be sure."""

import numpy as np
import pandas as pd
import pytest

import jaxmono as jm

VALUES = {
    "counts": lambda rng, n: rng.poisson(20, n),
    "coins": lambda rng, n: rng.integers(0, 2, n),
    "rounded": lambda rng, n: rng.normal(size=n).round(1),
    "real": lambda rng, n: rng.normal(size=n),
    "rare events": lambda rng, n: (rng.random(n) < 0.01).astype(int),
    "a switch": lambda rng, n: (rng.random(n) < 0.01).cumsum() % 2,
}
TIMES = {
    "dates": pd.date_range("2020-01-01", periods=3000, freq="7h"),
    "Unix": 1_700_000_000 + 60 * np.arange(3000),
    "steps": np.arange(3000),
}
UNSURE = "may have been fed"


def second(*tables):
    """The new rows of the last of some tables, each of values and times, and its warnings."""
    monitor = jm.Monitor(jm.calibrators.step(), kind="scores")
    for table in tables:
        new = monitor.admit(*table)
    return new.tolist(), " ".join(monitor.warnings)


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("kind", VALUES)
def test_an_overlap_is_matched_by_its_times_though_rows_were_revised(kind, times, rng):
    values, times = VALUES[kind](rng, 3000), TIMES[times]
    revised = values + np.isin(np.arange(3000), [1000, 1500, 1999])
    new, warned = second((values[:2000], times[:2000]), (revised[1000:], times[1000:]))
    assert new == [*range(1000, 2000)]
    assert "1,000 rows were already fed" in warned
    assert "3 of those rows had another value" in warned
    assert second((values[:2000], times[:2000]), (values[1999:], times[1999:]))[0][0] == 1
    assert second((values[:2000], times[:2000]), (values[:1000], times[2000:]))[0][0] == 0


@pytest.mark.parametrize("kind", VALUES)
def test_with_no_times_an_overlap_is_matched_or_warned_of(kind, rng):
    for _ in range(25):
        earlier, overlap = rng.integers(300, 3000), int(rng.choice([30, 100, 300]))
        values = VALUES[kind](rng, earlier + 200)
        revised = values[earlier - overlap :].copy()
        revised[rng.choice([0, overlap // 2, overlap - 1], rng.integers(2))] += 1
        new, warned = second((values[:earlier],), (revised,))
        plain = kind in ("rare events", "a switch") or (kind, overlap) == ("coins", 30)
        assert new == [*range(overlap, overlap + 200)] or (plain and UNSURE in warned)


@pytest.mark.parametrize("kind", VALUES)
def test_new_rows_are_never_taken_for_old_ones(kind, rng):
    warned_of = 0
    for _ in range(60):
        values = VALUES[kind](rng, 1500)
        new, warned = second((values[:500],), (values[500:1000],), (values[1000:],))
        assert len(new) == 500
        warned_of += UNSURE in warned
    assert warned_of <= 3 or kind in ("rare events", "a switch")


@pytest.mark.parametrize("kind", ["counts", "real", "rare events"])
def test_steps_that_start_again_are_new_rows(kind, rng):
    tables = [(VALUES[kind](rng, 1000), np.arange(1000)) for _ in range(2)]
    new, warned = second(*tables)
    assert (len(new), UNSURE in warned) == (1000, True)


def test_several_rows_a_day(rng):
    values, days = rng.poisson(3, 300), np.repeat(TIMES["dates"][:30], 10)
    assert len(second((values[:105], days[:105]), (values[105:], days[105:]))[0]) == 195
    assert len(second((values[:105], days[:105]), (values[53:], days[53:]))[0]) == 195


def test_a_table_in_parts_of_one_row(rng):
    values, monitor = rng.poisson(20, 150), jm.Monitor(jm.calibrators.step(), kind="scores")
    monitor.admit(values[:100])
    new = [monitor.admit(values[40:60])]
    new += [monitor.admit(values[i : i + 1], continued=True) for i in range(60, 150)]
    assert [len(part) for part in new] == [0] * 41 + [1] * 50


def test_a_series_is_known_by_its_index_and_nan_is_left_out(rng, tmp_path):
    series = pd.Series(rng.poisson(5, 40).astype(float), TIMES["dates"][:40].tz_localize("UTC"))
    series.iloc[[3, 35]] = np.nan
    monitor = jm.Monitor(jm.calibrators.step(), kind="scores")
    for table in (series[:30], series[10:].tz_convert("Asia/Tokyo")):
        monitor.update(table.iloc[monitor.admit(table)])
        monitor.save(tmp_path / "monitor")
        monitor = jm.Monitor.load(tmp_path / "monitor")
    assert (monitor.n, monitor.warnings) == (38, [])
    with pytest.raises(ValueError, match="one for each of 2 values"):
        monitor.admit([1, 2], [1])


@pytest.mark.parametrize("chance", [0.001, 0.01, 0.5])
def test_thirty_runs_whose_steps_start_again_lose_no_row(chance, rng):
    monitor, refused = jm.Monitor(jm.calibrators.step(), kind="scores"), 0
    for _ in range(30):
        events = rng.random(1000) < chance
        try:
            new = monitor.admit(events, np.arange(1000))
        except ValueError as error:
            refused += "overlap=False" in str(error)
            new = monitor.admit(events, np.arange(1000), overlap=False)
        assert len(new) == 1000
    assert (refused > 0) == (chance == 0.001)
    if chance > 0.001:
        assert len(monitor.admit(np.r_[events, 1, 0], np.arange(1002))) == 2


def test_two_logs_that_grow_in_turns(rng):
    logs, monitor = rng.poisson(9, (2, 300)), jm.Monitor(jm.calibrators.step(), kind="scores")
    found = [len(monitor.admit(log[:n], np.arange(n))) for n in (100, 200, 300) for log in logs]
    assert found == [100] * 6


def test_a_quiet_log_that_grows_is_told_to_overlap():
    monitor = jm.Monitor(jm.calibrators.step(), kind="scores")
    monitor.admit(np.zeros(50), np.arange(50))
    with pytest.raises(ValueError, match="50 rows have the steps and the values of earlier ones"):
        monitor.admit(np.zeros(80), np.arange(80))
    assert len(monitor.admit(np.zeros(80), np.arange(80), overlap=True)) == 30


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("taken", [0, 5])
def test_refused_rows_can_be_corrected(taken, saved, rng, tmp_path):
    p, days, monitor = rng.random(30), TIMES["dates"][:30], jm.Monitor(jm.calibrators.step(), lag=2)
    monitor.update(p[monitor.admit(p[:10], days[:10])])
    wrong = np.where(np.arange(30) == 20, 7, p)
    new = monitor.admit(wrong, days)
    monitor.update(wrong[new[:taken]])
    with pytest.raises(ValueError, match="must lie in"):
        monitor.update(wrong[new[taken:]])
    if saved:
        monitor.save(tmp_path / "state")
        monitor = jm.Monitor.load(tmp_path / "state")
    assert monitor.admit(p, days).tolist() == [*range(10 + taken, 30)]
    assert not any("time" in warning for warning in monitor.warnings)
