import json

import numpy as np
import pandas as pd
import pytest

import jaxmono as jm

RNG = np.random.default_rng(0)
TREATED = RNG.random(60) < 0.5
TABLE = pd.DataFrame(
    {
        "arm": np.where(TREATED, "new page", "Control"),
        "spend": RNG.normal(9 + 2 * TREATED).round(2),
        "before": RNG.normal(9, 1, 60).round(2),
    }
)
TWO_ARMS = "--column spend --group arm"


@pytest.fixture
def report(run, x64):
    def report(flags, table=TABLE, path="-"):
        status, out, err = run(f"compare {path} {flags} --json", table.to_csv(index=False))
        assert status == 0, err
        return json.loads(out) | {"notes": err}

    return report


def assert_is(found, test):
    expected = test.stopping_time, test.p_value[-1], test.win_share, *test.win_interval
    numbers = found["stopping_time"], found["p_value"], found["win_share"], *found["win_interval"]
    np.testing.assert_allclose(numbers, expected, 1e-9)
    assert found["rejected"] == test.rejected


def test_it_prints_what_python_gives(report, run, tmp_path):
    found = report(f"{TWO_ARMS} --share 0.45 --direction larger --alpha 0.01 --plot test.png")
    assert_is(found, jm.two_sample_test(TABLE.spend, TREATED, 0.01, 0.45, "larger"))
    assert (found["row"], found["control"]) == (found["stopping_time"] + 1, "Control")
    assert (found["warnings"], found["notes"]) == ([], "")
    assert (tmp_path / "test.png").read_bytes().startswith(b"\x89PNG")
    assert_is(report("--against before"), jm.paired_test(TABLE.spend - TABLE.before))
    out = run(f"compare - {TWO_ARMS}", TABLE.to_csv())[1]
    assert 'Reject the hypothesis that "new page" and "Control" are alike.' in out
    assert "nothing of means" in out


WRITERS = {
    "parquet": lambda t, path: t.astype({"arm": "category"}).to_parquet(path),
    "xlsx": lambda t, path: t.to_excel(path, index=False),
    "json": lambda t, path: t.to_json(path),
    "jsonl": lambda t, path: t.to_json(path, orient="records", lines=True),
    "csv.gz": lambda t, path: t.to_csv(path, sep=";", decimal=",", index=False),
    "npy": lambda t, path: np.save(path, t.to_records(index=False, column_dtypes={"arm": "U9"})),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_it_reads_every_format(kind, report, tmp_path):
    WRITERS[kind](TABLE, path := tmp_path / f"table.{kind}")
    assert_is(report(TWO_ARMS, path=path), jm.two_sample_test(TABLE.spend, TREATED))
    assert_is(report("--against before", path=path), jm.paired_test(TABLE.spend - TABLE.before))


@pytest.mark.parametrize(
    ("arms", "flags", "note"),
    [
        ((0, 1), "", ""),
        ((False, True), "", ""),
        (("None", "drug"), "", ""),
        (("A", "B"), "", 'took "A" for the control'),
        (("été", "ami"), "--control E\u0301TÉ", ""),
        ((2.0, 1.0), "--control 2", ""),
    ],
)
def test_arms_by_any_name(arms, flags, note, report):
    found = report(f"--group arm {flags}", TABLE[["spend"]].assign(arm=np.take(arms, 1 * TREATED)))
    assert_is(found, jm.two_sample_test(TABLE.spend, TREATED))
    assert note in found["notes"]


def test_outcomes_may_be_words(report):
    bought = TABLE.spend > 10
    for cells in (bought, np.where(bought, "Yes", "no")):
        found = report("--column y --group arm", TABLE[["arm"]].assign(y=cells))
        assert_is(found, jm.two_sample_test(bought, TREATED))


def test_gaps_and_letter_case_give_the_right_result_and_are_named(report):
    table = TABLE.assign(arm=TABLE.arm.where(np.arange(60) % 2 == 0, TABLE.arm.str.upper() + " "))
    table.loc[[3, 10], "spend"] = table.loc[20, "arm"] = table.loc[30, "before"] = np.nan
    found, kept = report(TWO_ARMS, table), TABLE.drop([3, 10, 20])
    assert_is(found, jm.two_sample_test(kept.spend, kept.arm != "Control"))
    assert found["row"] == kept.index[found["stopping_time"] - 1] + 2
    assert "Left out 3 rows" in found["warnings"][0]
    assert '"CONTROL"' in found["notes"]
    found, kept = report("--against before", table), TABLE.drop([3, 10, 30])
    assert_is(found, jm.paired_test(kept.spend - kept.before))
    assert found["skipped"] == 3


def test_a_sorted_table_is_not_trusted_until_it_is_shuffled(run, report):
    table = TABLE.sort_values("arm", kind="stable")
    out = run(f"compare - {TWO_ARMS}", table.to_csv(index=False))[1]
    assert "do not trust this verdict: the rows are sorted or grouped by arm" in out
    found = report(f"{TWO_ARMS} --shuffle", table)
    assert (found["warnings"], found["rejected"]) == ([], True)


@pytest.mark.parametrize(
    ("flags", "rows", "message"),
    [
        ("--column y", "a,1\nb,2", "either --group"),
        ("--group g --against y", "a,1\nb,2", "either --group"),
        ("--group g", "a,1\nb,2\nc,3", '3 arms among the rows with an outcome ("a" from row 2'),
        ("--group g", "a,1\nA,2\nb,NA", "1 arm among"),
        ("--group g --control c", "a,1\nb,2", 'no arm "c". The arms are "a" and "b"'),
        ("--group g --direction larger", "a,1\nb,2", "--control"),
        ("--group g --share 0.2", "a,1\nb,2", "--control"),
        ("--group g --share 20", "0,1\n1,2", "share is 20"),
        ("--group g", f"a,1\n{'b' * 50},2", "48 bytes or more"),
        ("--group 1 --share y --column y", "0,1\n1,2", "given for two things"),
        ("--group h", "a,1\nb,2", 'no column "h"'),
        ("--column y --group y", "a,1\nb,2", "given for two things"),
        ("--column 2 --against y", "a,1\nb,2", "given for two things"),
        ("--against y --share 0.5", "1,1\n2,2", "go with --group"),
        ("--column g --against y", "1,NA\nNA,2", "No row has a number in both"),
    ],
)
def test_bad_input(flags, rows, message, run):
    status, out, err = run(f"compare - {flags}", f"g,y\n{rows}\n")
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.slow
@pytest.mark.parametrize("names", [("2.10", "2.1"), ("1234567890123456789", "1234567890123456788")])
def test_arms_that_are_equal_only_as_floats_stay_apart(names, report):
    found = report(f"{TWO_ARMS} --control {names[1]}", TABLE.assign(arm=np.where(TREATED, *names)))
    assert (found["treated"], found["control"]) == names
    assert_is(found, jm.two_sample_test(TABLE.spend, TREATED))


@pytest.mark.slow
@pytest.mark.parametrize("flags", [TWO_ARMS, "--column before --against spend"])
def test_a_code_for_a_missing_value_is_warned_of(flags, report):
    table = TABLE.assign(spend=TABLE.spend.mask(TABLE.index % 20 == 7, -9999))
    assert "-9999 comes 3 times, first as observation 8" in report(flags, table)["warnings"][0]
    assert "9999" not in report(f"{flags} --missing -9999", table)["notes"]


@pytest.mark.slow
def test_a_ramp_is_warned_of_in_any_order_until_each_row_has_its_share(report, rng):
    day = np.arange(2400) // 300
    chance = np.where(day < 4, 0.2, 0.8)
    table = pd.DataFrame({"date": [f"2025-05-0{d + 1}" for d in day], "chance": chance})
    table["arm"], table["paid"] = (
        rng.random(2400) < chance,
        rng.random(2400) < 0.1 + 0.2 * (day > 3),
    )
    orders = table, table.sort_values("arm"), table.iloc[rng.permutation(2400)]
    for rows in (*orders, table.drop(columns="date")):
        for shuffle in ("", "--shuffle"):
            warnings = report(f"--column paid --group arm {shuffle}", rows)["warnings"]
            assert "--share COLUMN" in warnings[0]
            assert not any("shuffle" in warning for warning in warnings)
    found = report("--column paid --group arm --share chance", table)
    assert_is(found, jm.two_sample_test(table.paid, table.arm, share=chance))
    assert (found["rejected"], found["share"], found["warnings"]) == (False, "chance", [])
    mixed = report("--column paid --group arm --share chance --shuffle", table)
    assert mixed["win_share"] == pytest.approx(found["win_share"])
    steady = table.assign(arm=rng.random(2400) < 0.5).sort_values(["date", "arm"])
    assert report("--column paid --group arm --shuffle", steady)["warnings"] == []


def test_ids_that_repeat_and_columns_that_differ_by_rounding(report, rng):
    twice = pd.concat([TABLE[:30]] * 2).assign(date="2025-01-01", userId=[*range(30)] * 2, run_id=7)
    for flags in (TWO_ARMS, "--column spend --against before"):
        assert 'column "userId", 30 of 30 ids repeat' in report(flags, twice)["warnings"][0]
        assert report(flags, TABLE.assign(id=range(60), run_id=7))["warnings"] == []
    scores = pd.DataFrame({"old": rng.random(60)})
    for new in (scores.old.astype(np.float32), scores.old.round(3)):
        found = report("--column new --against old", scores.assign(new=new))
        assert "differ mostly by rounding" in found["warnings"][0]
    stamps = pd.DataFrame({"old": 1_700_000_000 + rng.integers(9, size=60), "new": 1_700_000_004})
    assert report("--column new --against old", stamps)["warnings"] == []
