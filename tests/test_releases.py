"""Programs, files and numbers from each release still hold. `pinned.py` wrote the fixtures."""

import functools
import gzip
import json
import pickle
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmono as jm
import pinned
from marks import slow_but_for

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())


@functools.cache
def answers(release):
    return json.loads((release / "answers.json").read_text())


def stored(pattern):
    """Run a test on every release's files of one kind."""
    paths = [path for release in RELEASES for path in sorted(release.glob(pattern))]
    # Each kind of state costs a compilation, so `make test` takes only a few.
    quick = [path for path in paths if re.search("interface|study|_scores\\.|rounded", path.name)]
    return pytest.mark.parametrize(
        "path", slow_but_for(quick, paths), ids=lambda path: "/".join(path.parts[-2:])
    )


def name_of(path):
    return path.name.partition(".")[0].partition("_")[2]


def unpickled(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


@stored("interface.json")
def test_every_name_parameter_and_flag_is_still_there(path):
    now = pinned.interface()
    for name, before in json.loads(path.read_text()).items():
        assert name in now
        if before is not None:
            if name == "jaxmono.Monitor":  # With no seed its draws are now taken from the data.
                before = [[*p[:2], "None"] if p[0] == "seed" else p for p in before]
            if name == "Sweep.rate":  # It now names the arguments that it used to pass on.
                before = now["RiskStudy.rate"][:3]
            added = [parameter for parameter in now[name] if parameter not in before]
            assert [parameter for parameter in now[name] if parameter in before] == before, name
            assert all(default != "required" for _, _, default in added), name
            positional = [parameter for parameter in before if parameter[1] != "KEYWORD_ONLY"]
            assert now[name][: len(positional)] == positional, name


@pytest.mark.slow
def test_named_calibrators_and_draws_keep_their_numbers(dtype, tolerance):
    now = pinned.answers()
    for release in RELEASES:
        for title, expected in answers(release).items():
            precision, _, name = title.partition(" ")
            if precision == dtype.__name__:
                np.testing.assert_allclose(now[name], expected, 0, tolerance / 10, err_msg=name)


@stored("monitor_*")
def test_a_saved_or_pickled_monitor_resumes(path):
    name = name_of(path)
    with jax.enable_x64(True):
        given = pinned.STATES[name]() if name in ("gradient", "fit") else None
    monitor = jm.Monitor.load(path, given) if path.suffix == ".npz" else unpickled(path)
    assert monitor.n == pinned.SAVED_AFTER
    monitor.update(pinned.stream(name)[pinned.SAVED_AFTER :])
    found = [monitor.log_wealth, monitor.p_value, monitor.stopping_time]
    assert found == pytest.approx(answers(path.parent)[f"monitor {name}"], abs=1e-9)


@stored("command_*")
def test_the_command_resumes_its_state(path, tmp_path):
    found = pinned.resumed_command(name_of(path), shutil.copy(path, tmp_path))
    expected = dict(answers(path.parent)[f"command {name_of(path)}"])
    for change, before in zip(found.get("changes", ()), expected.pop("changes", ()), strict=True):
        assert before.items() <= change.items()
    for key, value in expected.items():
        assert found[key] == pytest.approx(value, abs=1e-9), key


@stored("*_study.*")
def test_a_saved_or_pickled_study_opens_and_extends(path, tmp_path):
    name, copy = path.name.partition(".")[0], tmp_path / "study"
    shutil.copy(path, copy) if path.suffix == ".npz" else unpickled(path).save(copy)
    assert jm.load_study(copy).replications == 12
    extended = getattr(pinned, name)(20, copy)
    np.testing.assert_allclose(extended.table()["mean"], answers(path.parent)[name], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "ask"),
    [
        ("power_study", lambda study: study.difference("default", "default", "delay")),
        ("risk_study", lambda study: study.difference(*study.settings["names"][:2], "rate")),
        (
            "swept_study",
            lambda s: s.rate(s.settings["points"][0]["names"][0], over=next(iter(s.grid))),
        ),
    ],
)
@pytest.mark.slow
def test_an_old_study_says_which_errors_it_lacks(name, ask, tmp_path):
    study = getattr(pinned, name)(20, shutil.copy(RELEASES[2] / f"{name}.npz", tmp_path))
    with pytest.raises(ValueError, match="earlier release, which did not record"):
        ask(study)
