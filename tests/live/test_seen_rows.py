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
