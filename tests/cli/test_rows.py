"""What `jaxmono monitor` says of a table's times, gaps and codes."""

import json

import numpy as np
import pandas as pd
import pytest

HOURS = pd.date_range("2023-01-28", periods=120, freq="5h")
TIMES = {
    "ISO": ("when", HOURS.astype(str)),
    "offsets": (
        "when",
        pd.date_range("2023-10-28", periods=120, freq="20min", tz="CET").astype(str),
    ),
    "day first": ("when", HOURS.strftime("%d.%m.%Y %H:%M")),
    "month first": ("when", HOURS.strftime("%-m/%-d/%Y %-I:%M %p")),
    "slashes": ("when", HOURS.strftime("%Y/%-m/%-d %-H:%M")),
    "months": ("when", pd.period_range("2001-01", periods=120, freq="M").strftime("%YM%m")),
    "Unix": ("timestamp", 1_700_000_000_000 + 60_000 * np.arange(120)),
    "Unix, unnamed": ("created", 1_700_000_000 + 60 * np.arange(120)),
    "steps": ("step", np.arange(1, 121)),
}


@pytest.fixture
def issues(run):
    def issues(table):
        flags = "monitor - --column x --kind scores --calibrator step --json"
        found = json.loads(run(flags, table)[1])["warnings"]
        return " ".join(issue for issue in found if not issue.startswith("skipped")) or None

    return issues


def table(name, labels):
    return f"{name},x\n" + "".join(f"{label},0.5\n" for label in labels)


@pytest.mark.parametrize("kind", TIMES)
def test_times_of_every_form_are_held_to_their_order(kind, issues):
    def issue(labels):
        return issues(table(TIMES[kind][0], labels))

    times = list(TIMES[kind][1])
    assert issue(times) is None
    assert issue([*times[:50], times[49], *times[50:]]) is None
    assert "not in order of time: the newest is first" in issue(times[::-1])
    swapped = issue(times[:60] + times[70:] + times[60:70])
    assert f"observation 111, the time goes back from {times[-1]} to {times[60]}" in swapped
    assert swapped.endswith("See row 112.")
    assert "start again" in issue(times + times)
    assert "The times repeat" in issue(np.repeat(times, 2))


def test_steps_in_the_order_of_text_are_noticed_but_ids_and_names_are_not_times(issues, rng):
    steps = sorted(map(str, range(1, 200)))
    assert "not in order" in issues(table("step", steps))
    for name, labels in (
        ("id", steps),
        ("gene", [f"g{step}" for step in steps]),
        ("y", rng.random(9)),
    ):
        assert issues(table(name, labels)) is None


def column(cells):
    return "i,x\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells))


def test_long_and_trailing_gaps_are_noticed_but_scattered_ones_are_not(issues, rng):
    some = list(rng.random(150).round(3))
    assert issues(column(some + ["NaN"] * 40)).startswith("The last 40 rows")
    cells = some + [""] * 25 + some[::-1]
    for given in (column(cells), "\n".join(map(str, ["x", *cells]))):
        assert "25 rows in a row are missing before observation 151" in issues(given)
        assert issues(given).endswith("See row 177.")
    for share in (0.02, 0.5, 0.9):
        cells = np.where(rng.random(3000) < share, "NA", "0.5")
        assert issues(column(cells)) is None


def test_a_gap_that_spans_pieces(read, monkeypatch):
    monkeypatch.setattr("jaxmono.cli.reading.sources.PIECE", 100)
    monkeypatch.setattr("jaxmono.cli.reading.tables.SAMPLE", 5)
    found = read(column([0.5] * 30 + ["NA"] * 70 + [0.5] * 30 + ["NA"] * 50), "x")
    assert found.missing.tolist() == [30] * 70 + [60] * 50


def test_a_code_is_named_and_can_be_skipped(run, read, issues, rng):
    values = rng.normal(12, 3, 200).round(1)
    values[50:70] = -9999
    flags = "monitor - --column x --kind scores --calibrator step --json"
    warnings = json.loads(run(flags, column(values))[1])["warnings"]
    assert "20 times, first as observation 51" in warnings[0]
    assert "pass --missing -9999. See row 52." in warnings[0]
    mended = json.loads(
        run(f"{flags} --missing -9999 --missing lost", column([*values, "lost"]))[1]
    )
    assert (mended["n"], mended["skipped"]) == (180, 21)
    assert not any("9999" in warning for warning in mended["warnings"])
    assert issues(column(rng.integers(0, 100, 999))) is None
    assert read("x\n-99,9\n1,5\n", missing=("-99.9",), decimal=",").values.tolist() == [1.5]
