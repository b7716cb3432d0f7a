"""A rehearsal of `benchmarks/on_card.py` on a CPU."""

import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPT = Path("benchmarks", "on_card.py")
# It runs the command that follows its flags, and its racecheck finds a fault.
SANITIZER = """#!/bin/sh
[ "$2" = racecheck ] && echo "========= Race reported" && exit 1
while [ "${1#--}" != "$1" ]; do shift 2; done
exec "$@"
"""


@pytest.mark.slow
def test_a_bare_clone_builds_checks_times_and_reports(tmp_path):
    clone, unbuilt = tmp_path / "clone", shutil.ignore_patterns("built", "__pycache__", "releases")
    for folder in ("benchmarks", "jaxmono", "tests"):
        shutil.copytree(ROOT / folder, clone / folder, ignore=unbuilt)
    (sanitizer := tmp_path / "compute-sanitizer").write_text(SANITIZER)
    sanitizer.chmod(0o755)
    chosen = "^(kernel|operation|sanitizer): (.*, )?recursion|job: OG$|^study"
    done = subprocess.run(
        [sys.executable, clone / SCRIPT, "--rehearse", "--minutes", "30", "--only", chosen],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    report = json.loads((tmp_path / "results/on_card.json").read_text("utf-8"))
    raced = report["sanitizer"].pop("racecheck, recursion")
    assert (done.returncode, raced["outcome"], "Race" in raced["output"]) == (1, "failed", True)
    assert [part["outcome"] for stage in report.values() for part in stage.values()] == ["ok"] * 7
    assert (clone / "jaxmono/kernels/cpu/built/liblaunch.so").exists()
    assert report["machine"]["versions"]["kernels"] == "the CUDA kernels, emulated"
    assert 0 < report["kernel"]["recursion"]["errors"]["float32"] < 1e-4
    assert report["operation"]["recursion"]["has_kernel"]
    assert report["study"]["OG and EA"]["risks"]["OG"] > 1


@pytest.mark.parametrize(
    ("ending", "outcome", "status"),
    [("kill -SEGV $$", "failed", -signal.SIGSEGV), ("sleep 600", "out of time", -signal.SIGKILL)],
)
def test_a_part_that_crashes_or_hangs_keeps_its_figures(ending, outcome, status):
    run = runpy.run_path(ROOT / SCRIPT)["run"]
    command = ["sh", "-c", f"""ulimit -c 0; echo 'figures: {{"error": 0.5}}'; {ending}"""]
    entry = run(command, os.environ, time.monotonic() + 2)
    assert (entry["outcome"], entry["status"], entry["error"]) == (outcome, status, 0.5)
    assert run(command, os.environ, time.monotonic()) == {"outcome": "not reached"}
