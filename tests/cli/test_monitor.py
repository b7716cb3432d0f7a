"""`jaxmono monitor`: its verdicts and its issues, live and resumed."""

import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmono as jm
import oracles
from jaxmono.cli.choices import in_flags
from jaxmono.storage import archive
from marks import Optional

image = Optional("matplotlib.image")


def lines(values, header="p"):
    return "".join(f"{value}\n" for value in [header, *values])


@pytest.fixture
def monitor(run):
    def monitor(flags, given):
        status, out, err = run(f"monitor - --json --calibrator power {flags}", given)
        assert status == 0, err
        return json.loads(out)

    return monitor


def log_wealth(p):
    return pytest.approx(np.log(0.5 / np.sqrt(p)).sum(), abs=1e-9)


def test_words_and_json(run, monitor, tmp_path):
    given = (
        "day,p\n2024-01-01,0.01\n2024-01-02,NA\n2024-01-03,0.0025\n2024-01-04,1.0000000000000002"
    )
    status, out, err = run("monitor - --calibrator power --plot evidence.png", given)
    assert (status, "at observation 2 (row 4), day 2024-01-03." in out) == (0, True)
    assert "skipped 1 empty or NA cell" in err
    assert image.imread(tmp_path / "evidence.png").std() > 0
    result = monitor("", given)
    found = [result[name] for name in ("n", "rejected", "stopping_time", "row", "warnings")]
    assert found == [3, True, 2, 4, ["skipped 1 empty or NA cell"]]
    assert (result["log_wealth"], result["p_value"]) == pytest.approx((np.log(25), 0.02), abs=1e-13)
    assert "never crossed" in run("monitor - --calibrator power --alpha 0.01", given)[1]


def test_a_sorted_table(run, monitor, rng):
    given = lines(p := np.sort(rng.random(200)))
    status, out, err = run("monitor - --calibrator power", given)
    assert (status, "--shuffle" in err) == (0, True)
    assert "Reject the hypothesis that the p-values are null, but do not trust" in out
    assert "sorted in ascending order" in monitor("", given)["warnings"][0]
    shuffled = monitor("--shuffle", given)
    assert (shuffled["rejected"], shuffled["warnings"]) == (False, [])
    assert shuffled["log_wealth"] == log_wealth(p)
    strong = monitor("--shuffle --alpha 0.5", lines(np.r_[1e-99, p[1:]]))
    assert strong["row"] == 2 != strong["stopping_time"] + 1


@pytest.mark.parametrize(("draws", "flag"), [(100, "0.01"), (199, "0.005025125628")])
def test_zeros_and_resolution(draws, flag, monitor, rng):
    p = rng.integers(1, draws + 1, 200) / draws
    p[[3, 9]] = 0
    (warning,) = monitor("", lines(p))["warnings"]
    assert ("See rows 5, 11." in warning, f"pass --resolution {flag}." in warning) == (True, True)
    mended = monitor(f"--resolution {flag}", lines(["<0.001", *p[1:]]))
    assert mended["log_wealth"] == log_wealth(np.minimum(np.r_[0.001, p[1:]] + float(flag), 1))
    assert mended["warnings"] == []


def test_minus_log_10(run, monitor, rng):
    logs = -np.log10(p := rng.random(200))
    for given in (lines([3.5, 7.25], "LOG10P"), lines(logs, "x")):
        assert "--kind neglog10" in run("monitor -", given)[2]
    assert "--kind scores" in run("monitor -", lines(rng.normal(size=200), "x"))[2]
    assert monitor("--kind neglog10", lines(logs))["log_wealth"] == log_wealth(p)
    assert "--kind neglog10" in monitor("", lines(p, "-log10(p)"))["warnings"][0]


@pytest.mark.slow
def test_forecasts_with_a_lag_at_once_and_resumed(run, monitor, rng):
    noise = rng.normal(size=603).cumsum()
    u = stats.norm.cdf(1.5 + (noise[3:] - noise[:-3]) / 3**0.5).round(2)
    whole = monitor(flags := "--kind pit --lag 3 --resolution 0.01", lines(u))
    assert (whole["fault"], whole["forecasts"], len(whole["warnings"])) == ("bias", "too low", 1)
    assert "True forecasts of counts" in whole["warnings"][0]
    sides = np.array([u, 1 - u, abs(2 * u - 1) + 0.01, 1.01 - abs(2 * u - 1)]) + 0.01
    expected = oracles.lagged_log_wealth(np.log(0.5 / np.sqrt(sides.clip(max=1))), 3)
    assert whole["log_wealth"] == pytest.approx(expected[-1], abs=1e-9)
    monitor(f"{flags} --state state", lines(u[:200]))
    out = run("monitor - --state state", lines(u[200:]))[1]
    assert "The main fault is bias: the forecasts are too low." in out
    assert f"log-wealth {expected[-1]:.2f}" in out
    exact, overlapping, _ = monitor("--kind pit", lines(u))["warnings"]
    assert ("--resolution 0.01" in exact, "--lag H" in overlapping) == (True, True)
    lagged = oracles.lagged_log_wealth([np.log(0.5 / np.sqrt(sides[0].clip(max=1)))], 3)
    assert monitor("--lag 3 --resolution 0.01", lines(u))["log_wealth"] == pytest.approx(lagged[-1])


def dated(values, first=0):
    days = np.datetime64("2020-01-01") + (first + np.arange(len(values))).astype("m8[D]")
    return lines([f"{day},{value}" for day, value in zip(days, values, strict=True)], "date,x")


@pytest.fixture
def shifting(rng):
    return np.round(rng.normal(size=200) + np.repeat([0, -6, 0], [70, 60, 70]), 1)


@pytest.mark.slow
def test_every_change_at_once_live_and_resumed(run, shifting, tmp_path):
    flags = "monitor - --run-length 1000 --calibrator step --seed 0"
    whole = json.loads(run(f"{flags} --json --plot changes.png", dated(shifting))[1])
    assert image.imread(tmp_path / "changes.png").std() > 0
    found = [(c["change_time"], c["change_row"], c["change_label"]) for c in whole["changes"]]
    assert found == [(70, 72, "2020-03-11"), (130, 132, "2020-05-10")]
    library = jm.changes(jax.random.key(0), shifting, 1000)
    assert [change["alarm_time"] for change in whole["changes"]] == library.alarm_times.tolist()
    *alarms, end = map(json.loads, run(f"{flags} --json --follow", dated(shifting))[1].splitlines())
    assert [{name: a[name] for name in whole["changes"][0]} for a in alarms] == whole["changes"]
    assert end["log_wealth"] == pytest.approx(whole["log_wealth"], abs=1e-9)
    run(f"{flags} --state state", dated(shifting[:132]))
    out = run("monitor - --state state --plot changes.png", dated(shifting[132:], 132))[1]
    assert f"log-wealth {whole['log_wealth']:.2f}" in out
    alarm = (
        f"alarm at observation {library.alarm_times[1]} (row {library.alarm_times[1] - 131}), date"
    )
    assert f"Up from observation 131 (an earlier run); {alarm}" in out


def test_rows_that_are_fed_twice_count_once(monitor, run, rng):
    p = rng.random(100)
    days = {"a day": (0, 30), "again": (0, 30), "next": (30, 50), "overlap": (45, 60)}
    days |= {"older": (30, 50), "grown": (0, 100)}
    seen = 0
    for first, end in days.values():
        result = monitor("--state state", lines(p[first:end]))
        assert bool(result["warnings"]) == (first < seen)
        assert (result["n"], result["log_wealth"]) == (seen := max(seen, end), log_wealth(p[:seen]))
    assert "may have been fed" in monitor("--state state", lines(p[::-1]))["warnings"][-1]
    assert jm.Monitor.load("state").n == 180
    assert "saved with --alpha 0.05" in run("monitor - --state state --alpha 0.1", "0.5")[2]


def test_plain_values_may_recur_by_chance(monitor):
    assert [monitor("--state state", lines(day))["n"] for day in ([0.5, 1], [1], [1])] == [2, 3, 4]
    assert monitor("--state dates", dated([0.5, 1]))["n"] == 2
    assert monitor("--state dates", dated([0.5, 1], 2))["warnings"] == []
    assert monitor("--state dates", dated([1], 3))["n"] == 4


def test_a_state_resumes_in_python_as_the_same_test(monitor, rng):
    p = rng.integers(0, 101, 60) / 100
    monitor("--state state --resolution 0.01 --run-length 50 --kind p-values", lines(p[:30]))
    resumed = jm.Monitor.load("state")
    resumed.update(p[30:50])
    assert (resumed.settings["run_length"], resumed.resolution) == (50, 0.01)
    resumed.save("state")
    result = monitor("--state state --resolution 0.02", lines(p[50:]))
    assert result["log_wealth"] == log_wealth(np.minimum(p + np.repeat([0.01, 0.02], [50, 10]), 1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmono.data_checks.issues.DataWarning")
@pytest.mark.parametrize("kind", ["p-values", "pit", "scores"])
def test_every_route_gives_one_verdict_and_the_same_warnings(kind, run, rng):
    values = np.sort(rng.beta(0.6, 1, 300)).round(2)
    options = {"kind": kind}
    if kind == "scores":
        values = (rng.normal(size=300) * np.repeat([1, 4], 150)).round(1)
        values[[20, 200]], options = -9999, {"kind": kind, "direction": "any", "run_length": 500}
    values[90:130] = values[-15:] = np.nan
    days = np.datetime64("2020-01-01") + np.r_[:60, 70:80, 60:70, 80:300].astype("m8[D]")
    rows = [f"{day},{value}" for day, value in zip(days, values, strict=True)]
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())

    def result(more, rows):
        out = run(f"monitor - --json --calibrator power {flags} {more}", lines(rows, "date,x"))[1]
        found = json.loads(out.splitlines()[-1])
        changes = [(c["alarm_time"], c["change_time"], c["kind"]) for c in found.get("changes", ())]
        issues = [w for w in found["warnings"] if not ("already fed" in w or "skipped" in w)]
        issues = [issue.partition(" See row")[0] for issue in issues]
        return found["n"], found["stopping_time"], round(found["log_wealth"], 8), changes, issues

    whole = result("", rows)
    assert len(whole[-1]) >= 3
    assert result("--follow", rows) == whole
    for first, end in ((0, 65), (50, 110), (80, 120), (120, 290)):
        result("--state state", rows[first:end])
    assert result("--state state --follow", rows[250:]) == whole
    python = jm.Monitor(jm.calibrators.power(), **options)
    python.update(values[python.admit(values, days)])
    changes = [*zip(*python.changes, python.changes.kinds, strict=True)] if python.changes else []
    found = python.n, python.stopping_time, round(python.log_wealth, 8), changes
    assert (*found, [*map(in_flags, python.warnings)]) == whole
    assert "--" not in "".join(python.warnings)


@pytest.mark.slow
def test_the_verdict_says_what_was_watched_and_what_changed(run, rng):
    given = lines(rng.normal(size=500) * np.repeat([1, 0.1], [300, 200]), "x")
    assert "Only the level was watched" in run("monitor - --run-length 10000", given)[1]
    out = run("monitor - --run-length 10000 --direction any", given)[1]
    assert "Only the level" not in out
    assert "strongest for a change of spread" in out
    assert "Narrower spread from observation 30" in out


def test_true_and_false_beside_a_step_are_the_column(read):
    assert read("step,error\n0,False\n1,True\n2,False\n").values.tolist() == [0, 1, 0]


@pytest.mark.slow
def test_following_a_file_as_it_grows_and_is_rotated(tmp_path):
    log, state = tmp_path / "log", tmp_path / "state"
    log.write_text('{"step": 1, "p": 0.25}\n{"step": 2, "p": 0.0')
    command = [sys.executable, "-m", "jaxmono", "monitor", log, "--follow", "--json"]
    command += ["--calibrator", "power", "--state", state]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            while not state.exists() and process.poll() is None:
                with pytest.raises(subprocess.TimeoutExpired):
                    process.wait(0.05)
            assert jm.Monitor.load(state).n == 1
            with open(log, "a") as file:
                file.write("1}\n")
            log.rename(tmp_path / "old")
            log.write_text('{"step": 3, "p": 0.0025}\n')
            alarm = json.loads(process.stdout.readline())
            process.send_signal(signal.SIGTERM)
            end = json.loads(process.communicate(timeout=60)[0])
        finally:
            process.kill()
    assert (alarm["event"], alarm["stopping_time"], alarm["label"]) == ("alarm", 3, "3")
    assert (end["event"], process.returncode) == ("end", 143)
    assert jm.Monitor.load(state).log_wealth == log_wealth([0.25, 0.01, 0.0025])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--resolution 1", "--resolution is 1"),
        ("--resolution 0.1 --kind scores", "applies to p-values"),
        ("--shuffle --follow", "destroys the order"),
        ("--shuffle --lag 2", "destroys the order"),
        ("--lag 2 --kind scores", "does not apply to scores"),
        ("--kind pit", "row 2: -1.5 is not a PIT value"),
        ("--kind neglog10", "row 2: -1.5 is negative"),
        ("--follow", "row 2: -1.5 is not a p-value"),
        ("--direction larger", "applies to scores"),
        ("--state missing/state --kind scores --calibrator step", "Could not write"),
    ],
)
def test_bad_flags(flags, words, run):
    status, out, err = run(f"monitor - {flags}", "0.5\n-1.5\n")
    assert (status, out, err.count("\n"), words in err) == (2, "", 1, True)


def test_a_run_waits_for_another_that_has_its_state(run, tmp_path):
    flags = "--calibrator power --state state --json"
    for name, values in (("first", "0.21\n0.32\n"), ("second", "0.43\n0.54\n0.65\n")):
        (tmp_path / name).write_text(values)
    run(f"monitor first {flags.replace('state state', 'state earlier')}")
    with ThreadPoolExecutor(1) as pool:
        with archive.locked(tmp_path / "state", pytest.fail):
            later = pool.submit(run, f"monitor second {flags}")
            with pytest.raises(TimeoutError):
                later.result(1)
            (tmp_path / "earlier").rename(tmp_path / "state")  # as the other run's save would
        _, out, err = later.result(60)
    assert (json.loads(out)["n"], "waiting for another run" in err) == (5, True)
    assert f"jaxmono: {json.loads(out)['warnings'][0]}\n" == err
