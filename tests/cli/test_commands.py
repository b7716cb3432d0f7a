import json
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import jaxmono as jm
from jaxmono.cli import main
from jaxmono.cli.benchmark import audit
from jaxmono.core import plots
from jaxmono.studies import paper
from marks import Optional

image = Optional("matplotlib.image")


@pytest.mark.slow
def test_study(run, tmp_path):
    flags = "--truth beta:0.5 --estimators ea,power --n 50 --replications 20 --seed 3"
    status, out, _ = run(f"study {flags} --precision float64 --regret --lower 0.5")
    study = jm.load_study(tmp_path / "results/study.npz")
    assert (status, study.settings["dtype"], study.settings["regret"]) == (
        0,
        "float64",
        [0.5, np.inf],
    )
    assert repr(study).splitlines()[2] in out
    curves = pd.read_csv(tmp_path / "results/curves.csv").query(
        "estimator == 'power' and quantity == 'risk'"
    )
    np.testing.assert_allclose(curves["mean"], 0, atol=1e-12)  # that calibrator is the truth
    assert image.imread(tmp_path / "results/risk.png").std() > 0


@pytest.mark.parametrize(("chosen", "set_to"), [(None, ["cpu"]), ("cuda", [])])
def test_a_command_for_files_takes_the_cpu_unless_told_otherwise(chosen, set_to, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["jaxmono", "fit"])
    monkeypatch.setenv("JAX_PLATFORMS", chosen) if chosen else monkeypatch.delenv("JAX_PLATFORMS")
    with mock.patch.multiple(main, gc=mock.DEFAULT, jax=mock.DEFAULT, main=mock.DEFAULT) as fakes:
        main.script()
    assert [call.args[1] for call in fakes["jax"].config.update.call_args_list] == set_to


def test_study_without_matplotlib(run, monkeypatch):
    monkeypatch.setattr(plots, "available", lambda: False)
    status, out, err = run("study --estimators step --n 1 --replications 1")
    assert (status, "curves.csv" in out, "No plot" in err) == (0, True, True)


@pytest.mark.slow
def test_monitor_finds_a_fall_in_scores(run, rng):
    scores = np.r_[rng.normal(size=150), rng.normal(-3, size=50)]
    result = json.loads(run("monitor - --kind scores --json", "\n".join(map(str, scores)))[1])
    assert 150 < result["stopping_time"] < 165


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("monitor -", "row 2: 1.5 is not a p-value"),
        ("monitor absent.csv", "absent.csv: No such file"),
        ("monitor .", "directory"),
        ("monitor - --alpha 2", "alpha is 2"),
        ("monitor - --calibrator best", "invalid choice"),
        ("study --truth cubic", "no truth called"),
        ("study --truth linear:9", "height is 9"),
        ("study --lower 2", "lower is 2"),
        ("study --n 0", "whole number"),
        ("study --n 1e9", "float32"),
        ("study --processes 2", "all three"),
        ("", "required"),
    ],
)
def test_bad_input_is_one_line_and_status_2(line, words, run):
    status, out, err = run(line, "0.5\n1.5\n")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err


@pytest.mark.slow
def test_paper(run, tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "_truths", lambda: {"linear": jm.densities.Linear()})
    status, out, _ = run("paper --out figures --n 100 --replications 4")
    assert (status, "mixture-power, shift 2" in out) == (0, True)
    assert [image.imread(path).std() > 0 for path in (tmp_path / "figures").iterdir()] == [True] * 3


@pytest.mark.slow
def test_benchmark(run, tmp_path, monkeypatch):
    monkeypatch.setattr(audit, "_nanoseconds", lambda *_: 1.0)
    assert run("benchmark --n 20 --replications 4 --experts 10")[0] == 0
    report = json.loads((tmp_path / "results/benchmark.json").read_text())
    assert len(report["operations"]) == len(report["errors"]) > 25
    assert max(report["errors"].values()) < 1e-4
    assert [(row["estimator"], row["experts"]) for row in report["timings"]] == [
        ("OG", None),
        ("EA", 10),
    ]


def test_benchmark_reports_a_wrong_answer_and_times_no_study(run, tmp_path, monkeypatch):
    monkeypatch.setattr(audit, "jobs", lambda: {"double": audit.Job(lambda x: x, lambda x: 2 * x)})
    status, out, err = run("benchmark")
    report = json.loads((tmp_path / "results/benchmark.json").read_text())
    assert (status, "WRONG" in out, "wrong answers for double" in err) == (2, True, True)
    assert (report["errors"], report["timings"]) == ({"double": 0.5}, [])
