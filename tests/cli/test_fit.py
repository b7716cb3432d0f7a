import decimal
import json
import math

import numpy as np
import pandas as pd
import pytest

import jaxmono as jm


def test_it_prints_what_python_gives(run, tmp_path, rng, x64):
    days = np.floor(rng.exponential(40, 300))
    rows = "".join(f"site {i},{day:g}\n" for i, day in enumerate([*days, -9999]))
    line = "fit - --resolution 1 --missing -9999 --json --plot fit.png"
    status, out, err = run(line, "name,days\n" + rows)
    report, given = json.loads(out), {"support": (0, math.inf), "resolution": 1}
    assert (status, report["n"], report["support"], report["where"]) == (0, 300, [0, None], None)
    assert (report["warnings"], err) == (
        [note := "skipped 1 empty or NA cell"],
        f"jaxmono: {note}\n",
    )
    np.testing.assert_allclose(report["heights"], jm.grenander(days, **given).heights)
    band = jm.confidence_band(days, report["at"], **given)
    np.testing.assert_allclose([report["lower"], report["upper"]], band)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_it_says_where_the_density_rises_and_warns_of_a_zero(run, rng):
    status, out, err = run("fit -", "\n".join(map(str, [0, *rng.beta(2, 1, 299)])))
    assert status == 0
    assert "support from 0 to 1" in out
    assert "it rises between 0 and" in out
    assert "1 value at 0" in err
    assert "--resolution" in err


@pytest.mark.parametrize(
    ("flags", "given", "message"),
    [
        ("", "x\n1\n-2\n", "row 3: -2 is not"),
        ("", "x\n1\ninf\n", "row 3"),
        ("--support 0 5", "1\n7\n", "--support"),
        ("--support 5 0", "1\n", "support[1]"),
        ("--alpha 2", "1\n", "alpha"),
        ("", "x\nNA\n", "no "),
        ("--observed e", "x,e\n3,1\n4,2\n", 'row 3: column "e" is 2'),
        ("--observed e", "x,e\n3,1\n4,\n", 'row 3: column "e" is missing'),
        ("--observed e --smooth", "x,e\n3,1\n4,0\n", "censored"),
    ],
)
def test_bad_input(flags, given, message, run):
    status, out, err = run(f"fit - {flags}", given)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.slow
def test_censored_waits(run, rng, x64):
    x, ended = rng.exponential(9, 50).round(3), rng.random(50) < 0.7
    table = "time,ended\n" + "".join(f"{a},{b}\n" for a, b in zip(x, ended, strict=True))
    report = json.loads(run("fit - --observed ended --json --plot fit.png", table)[1])
    fit = jm.grenander(x, support=(0, math.inf), observed=ended)
    np.testing.assert_allclose(report["heights"], fit.heights)
    assert (report["reach"], report["mass"]) == (x.max(), fit.cdf(x.max()))
    assert (report["censored"], report["rejected"], report["warnings"]) == (
        (~ended).sum(),
        None,
        [],
    )
    _, out, err = run("fit - --observed censored", table.replace("ended", "censored"))
    assert f"The data reach to {x.max():.4g}" in out
    assert "pass --observed censored=0" in err


@pytest.mark.slow
def test_f_at_0_is_smoothed_or_else_disowned(run, rng, x64):
    x = abs(rng.normal(0, 9, 500))
    table, smooth = "\n".join(map(str, x)), jm.grenander(x, support=(0, math.inf)).smoothed()
    report = json.loads(run("fit - --smooth --json --plot fit.png", table)[1])
    assert report["start"] == pytest.approx(np.exp(smooth.log_prob(0.0)))
    np.testing.assert_allclose(report["start_interval"], smooth.start_interval(500))
    out = run("fit - --smooth", table)[1]
    assert f"f(0) is {report['start']:.4g}" in out
    assert "falls by at most 5% for each 1% of the mass" in out
    assert "is no estimate of f(0)" in run("fit -", table)[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning:jax")
def test_a_pole_gets_no_upper_limit(run, rng):
    _, out, err = run("fit - --smooth", "\n".join(map(str, rng.random(5000) ** 3)))
    assert "It has no upper limit, since the data refute the condition" in out
    assert "more steeply than steepness=5" in err


@pytest.mark.slow
def test_counts_are_never_expanded(run):
    table = "days,count\n0,4e10\n1,3e10\n2,2e10\n3,1e10\n"
    report = json.loads(run("fit - --column days --weights count --resolution 1 --json", table)[1])
    assert (report["n"], report["rejected"], report["warnings"]) == (10**11, False, [])
    np.testing.assert_allclose(report["heights"], [0.4, 0.3, 0.2, 0.1])
    # In the middle of the second day, the density is at most the first day's.
    assert report["upper"][1] == pytest.approx(0.4, 1e-3)


@pytest.mark.slow
def test_counts_of_censored_waits_give_what_their_rows_give(run, rng):
    rows = np.c_[rng.geometric(0.2, 600) - 1, rng.random(600) < 0.6]
    counted = np.c_[*np.unique(rows, axis=0, return_counts=True)]
    line = "fit - --column days --observed ended --resolution 1 --watched 0"

    def written(header, table):
        return header + "".join("\n" + ",".join(map(str, row)) for row in table)

    out = run(f"{line} --weights count", written("days,ended,count", counted))[1]
    assert out == run(line, written("days,ended", rows))[1]
    assert "taken as rounded down" in out
    assert "watched for 0 of its last step" in out


@pytest.fixture
def waits(rng):
    return rng.exponential(9, 60).round(2), rng.random(60) < 0.6


def table_of(heading, *columns):
    return "\n".join([heading, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


@pytest.mark.parametrize(
    ("heading", "words", "flag", "advice"),
    [
        ("CNSR", (1, 0), "CNSR=0", "--observed CNSR=0"),
        ("status", ("alive", "Dead"), "status=dead", "as in --observed status=Dead."),
        ("status", (1, 2), "status=2.0", "--observed status=2"),
        ("is_censored", ("t", "f"), "is_censored=false", "--observed is_censored=0"),
        ("left", ("N", "Y"), "left", ""),
        ("a=b", ("f", "t"), "a=b", ""),
        ("a=b", (5, 7), "a=b=7", "--observed a=b=7"),
    ],
)
def test_any_value_may_say_that_a_wait_ended(heading, words, flag, advice, waits, run, x64):
    x, ended = waits
    table = table_of(f"time,{heading}", x, np.take(words, 1 * ended))
    report = json.loads(run(f"fit - --observed {flag} --json", table)[1])
    fit = jm.grenander(x, support=(0, math.inf), observed=ended)
    np.testing.assert_allclose(report["heights"], fit.heights)
    assert (report["censored"], report["warnings"]) == ((~ended).sum(), [])
    assert advice in run(f"fit - --observed {heading}", table)[2]


def test_no_advice_drops_a_wait_that_was_cut_off(waits, run):
    x, ended = waits
    for flags, table, words in [
        ("--observed e", table_of("x,e", np.where(ended, x, ""), 1 * ended), "their time so far"),
        ("--observed e=3", table_of("x,e", x, 1 * ended), 'No row of column "e" is "3"'),
        ("", "x\n9\n35+\n4\n", "row 3: '35+' looks like a wait that was cut off"),
        ("", "x\n9\n>35\n4\n", "looks like a wait that was cut off"),
        ("", "x\n9\nongoing\n4\n", "If a wait has not ended, give the time so far"),
    ]:
        status, _, err = run(f"fit - {flags}", table)
        assert (status, words in err, "write NA" in err) == (2, True, False), err


@pytest.mark.slow
def test_months_that_count_from_one(run, rng):
    months, cut_off = rng.geometric(0.3, 3000), rng.integers(0, 12, 3000)
    table = table_of("months,left", np.minimum(months, cut_off), months <= cut_off)
    line = "fit - --observed left --resolution 1 --watched 1 --json"
    assert "No wait ends at 0" in run(line, table)[2]
    assert "--support 1 inf" in run(line, table)[2]
    report = json.loads(run(f"{line} --support 1 inf", table)[1])
    assert report["skipped_rows"] == {"early cut-off": (cut_off == 0).sum()}
    assert report["heights"][0] == pytest.approx((months[cut_off > 0] == 1).mean(), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 0.1])
def test_the_middles_of_steps(step, run, rng):
    steps, line = rng.geometric(0.3, 200) - 1, f"fit - --resolution {step} --smooth --json"
    whole, middles = (
        json.loads(run(line, table_of("x", (step * (steps + part)).round(6)))[1])
        for part in (0, 0.5)
    )
    np.testing.assert_allclose(middles["heights"], whole["heights"])
    assert middles["start"] == pytest.approx(whole["start"])
    assert "the middles of their steps" in middles["warnings"][0]


def test_a_spreadsheet_s_days_and_parquet_s_decimals(run, tmp_path, rng):
    seconds = rng.integers(1, 900, 40)
    pd.DataFrame({"wait": pd.to_timedelta(seconds, "s")}).to_excel(tmp_path / "a.xlsx", index=False)
    assert "looks like days" in run("fit a.xlsx")[2]
    pd.DataFrame({"wait": seconds / 1000}).to_excel(tmp_path / "b.xlsx", index=False)
    assert run("fit b.xlsx")[2] == ""
    exact = [decimal.Decimal(int(count)) / 1000 for count in seconds]
    pd.DataFrame({"retries": seconds % 3, "wait": exact}).to_parquet(tmp_path / "c.parquet")
    assert 'Several columns hold numbers ("retries", "wait")' in run("fit c.parquet")[2]
    assert run("fit c.parquet --column wait")[1] == run("fit b.xlsx")[1]
