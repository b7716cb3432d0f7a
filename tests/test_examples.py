import re
import runpy
from pathlib import Path

import pytest

from marks import slow_but_for

ROOT = Path(__file__).parents[1]

# For each script: what it prints, and the range of the number in that.
EXPECTED = {
    "risk_study": (r"\nOG +(\S+) ±", 10.5, 12.7),
    "bursts_and_covariates": (r"universal: misses it\ntracking: rejects after (\d+)", 1201, 1235),
    "chernoff": (r"standard deviation (\S+)", 0.50, 0.52),
    "closed_loop": (r"(\S+) of the last 50 draws", 0.8, 1),
    "paper_section": (r"linear +OG: .* exponent (\S+)", 0.25, 0.4),
    "risk_map": (r"at most (\S+) of OG's", 0.1, 0.8),
    "sequential_test": (r"null: not rejected\neffect: rejected after (\d+)", 1, 500),
    "nile_drift": (r"detected in (\d+)", 1899, 1925),
    "cancer_counties": (r"(\d+) counties stand out", 5, 12),
    "calmer_economy": (r"(\d+) of 5 became calmer: realgdp", 1, 2),
    "strike_lengths": (r"band at 30 days: \S+ to (\S+)", 0.01, 0.04),
    "stop_an_experiment": (r"after (\d+) of 5,593", 30, 400),
    "compare_two_models": (r"after (\d+) of 744", 20, 400),
    "overview": (r"found after (\d+)", 10, 400),
    "co2_forecasts": (r"no fault found\n.*too wide after (\d+)", 20, 1000),
    "training_drift": (r"alarm at step (\d+)", 401, 420),
    "own_estimator": (r"mine: risk (\S+)", 2, 6),
    "numpyro_truth": (r"EA: risk (\S+)", 33.5, 37.5),
}


NAMES = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize("name", slow_but_for(["risk_study", "own_estimator"], NAMES))
def test_example(name, capsys, tmp_path, monkeypatch):
    pattern, low, high = EXPECTED[name]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert low <= float(re.search(pattern, capsys.readouterr().out)[1]) <= high
