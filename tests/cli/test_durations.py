"""Lengths of time are read as seconds however they were saved, and no column is guessed at."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

import jaxmono as jm
from jaxmono.cli import main
from jaxmono.cli.reading import Dialect, read_column

SECONDS = np.array([322.5, 93, 1613.25, 7, 90_061, 45, 600, 12, 3599, 30])
SPANS = pd.to_timedelta(SECONDS, "s")
FORMS = {
    "pandas": str,
    "python": lambda span: str(span.to_pytimedelta()),
    "clock": lambda s: (
        f"{s // pd.Timedelta('1h'):02}:{s.components.minutes:02}:{s.total_seconds() % 60:05.2f}"
    ),
    "iso": lambda span: span.isoformat(),
}


def read(path, wanted=None):
    return read_column(str(path), wanted, Dialect())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", "."), ("\t", ",")])
@pytest.mark.parametrize("title", ["", "Waits in the spring\n\n"])
@pytest.mark.parametrize("beside", ["nothing", "an index", "a count"])
def test_text(form, separator, mark, title, beside, tmp_path):
    frame = pd.DataFrame({"wait": [FORMS[form](span).replace(".", mark) for span in SPANS]})
    if beside == "a count":
        frame["party"] = SECONDS.astype(int) % 7
    (path := tmp_path / "waits").write_text(
        title + frame.to_csv(sep=separator, index=beside == "an index")
    )
    if beside == "a count":
        with pytest.raises(ValueError, match=r'Several columns.*"wait", "party"'):
            read(path)
    column = read(path, "wait" if beside == "a count" else None)
    np.testing.assert_array_equal(column.values, SECONDS)
    assert 'column "wait" holds durations, which are read as seconds' in column.notes()


@pytest.mark.parametrize("kind", ["parquet", "feather", "npy", "jsonl"])
def test_typed_files(kind, tmp_path):
    frame, path = pd.DataFrame({"wait": [*SPANS, pd.NaT]}), tmp_path / f"waits.{kind}"
    if kind == "npy":
        np.save(path, frame["wait"].to_numpy())
    elif kind == "jsonl":
        frame.to_json(path, orient="records", lines=True, date_format="iso")
    else:
        getattr(frame, f"to_{kind}")(path)
    column = read(path)
    assert (column.values.tolist(), column.skipped.get("empty or NA cell", 0)) == (
        SECONDS.tolist(),
        1,
    )
    assert column.heading.in_seconds


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("wait\n05:22\n01:33\n26:53\n", "could be MM:SS or HH:MM"),
        ("wait\nP1M\nP3D\n", "has months"),
        ("wait\n00:05:22\n93\n00:26:53\n", "row 3: '93' is not a duration"),
        (",colour\n0,red\n1,blue\n2,red\n", "just counts the rows"),
        ("time,load\n00:09:00,1\n00:02:00,5\n00:08:00,2\n00:01:00,7\n00:06:00,3\n", "Several"),
    ],
)
def test_what_is_unclear_is_named(text, words, tmp_path):
    (path := tmp_path / "waits").write_text(text)
    with pytest.raises(ValueError, match=words):
        read(path)


def test_a_clock_names_the_rows(tmp_path):
    (path := tmp_path / "log").write_text("time,load\n23:59:00,4\n23:59:30,2\n00:00:00,9\n")
    column = read(path)
    assert (column.values.tolist(), column.labels.at(2)) == ([4, 2, 9], "00:00:00")
    assert 'column "time" names the rows' in column.notes()[0]


def fitted(text, flags, tmp_path, capsys):
    (path := tmp_path / "table").write_text(text)
    main.main(["fit", str(path), "--json", *flags.split()])
    out, err = capsys.readouterr()
    return json.loads(out or "null"), err


@pytest.mark.slow
def test_a_table_of_counts_and_a_band_that_crosses(tmp_path, capsys):
    counts = [0] * 8 + [60] + [0] * 15 + [40] * 12
    table = "days,count\n" + "".join(f"{day},{count}\n" for day, count in enumerate(counts))
    flags = "--column days --resolution 1"
    report = fitted(table, f"{flags} --weights count", tmp_path, capsys)[0]
    each = "\n".join(["days", *np.repeat(np.arange(36).astype(str), counts)])
    assert report == fitted(each, flags, tmp_path, capsys)[0]
    assert report["rejected"]
    pairs = [
        pair for pair in zip(report["lower"], report["upper"], strict=True) if None not in pair
    ]
    assert all(lower <= upper for lower, upper in pairs)
    assert "No decreasing density fits" in report["warnings"][-1]
    assert (
        "row 38: its weight is 0.5"
        in fitted(table + "36,0.5\n", f"{flags} --weights count", tmp_path, capsys)[1]
    )


@pytest.mark.slow
def test_pooled_series_and_a_late_issue(tmp_path, capsys, rng):
    rows = "".join(f"{1_700_000_000 + i // 3},{x}\n" for i, x in enumerate(rng.random(60)))
    assert "several series" in fitted("timestamp,x\n" + rows, "--column x", tmp_path, capsys)[1]
    for values, distrusts in (([1e-9, 0.5, 0.7, 0], False), ([0.5, 0, 0.7], True)):
        (path := tmp_path / "p").write_text("\n".join(map(str, values)))
        main.main(["monitor", str(path), "--calibrator", "power"])
        out = capsys.readouterr()[0]
        assert ("exactly 0" in out, "do not trust" in out) == (True, distrusts)


def test_python_refuses_durations_and_takes_objects():
    for spans in (SPANS, SPANS.to_numpy(), list(SPANS.to_pytimedelta())):
        with pytest.raises(ValueError, match=r'/ np.timedelta64\(1, "s"\)'):
            jm.grenander(spans, support=(0, np.inf))
    p = pd.Series([0.1, 0.5, 1], dtype=object)
    np.testing.assert_array_equal(jm.local_fdr(p).q_values, jm.local_fdr([0.1, 0.5, 1]).q_values)
    days = [datetime.date(2024, 1, day) for day in (9, 1, 2)]
    pooled = (0.1**2 + 1) / 1.1
    np.testing.assert_allclose(jm.isotonic_regression(p, p, x=days), [pooled, 0.5, pooled], 1e-6)


@pytest.mark.parametrize(
    "cell",
    ["-1 days -02:00:00", "-2 days +22:00:00", "-26:00:00", "P-2DT22H0M0S", "-P1DT2H", "PT-26H"],
)
def test_negative_durations(cell, tmp_path):
    (path := tmp_path / "waits.csv").write_text(f"wait\n{cell}\n00:00:05\n")
    assert read(path).values.tolist() == [-93_600, 5]
