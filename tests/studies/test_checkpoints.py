import errno
import os
import shutil
import signal
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmono as jm
import kinds
from jaxmono.storage import archive
from jaxmono.studies.totals import Totals
from marks import slow_but_for

SAVED = Path(__file__).parents[1] / "data" / "study_format_1.npz"


def run(path, replications=20, **change):
    arguments = {
        "key": jax.random.key(0),
        "truth": jm.densities.Linear(1.25),
        "estimators": {"power": jm.calibrators.power(0.8)},
        "n": 30,
        "chunk_size": 8,
    }
    return jm.simulate(**arguments | change, replications=replications, checkpoint=path)


def test_a_finished_study_extends_and_loads(tmp_path):
    path = tmp_path / "study"
    run(path)
    extended, unbroken, loaded = run(path, 45), run(None, 45), jm.load_study(path)
    for study in (extended, loaded, run(path, 45)):
        np.testing.assert_allclose(study.risk["power"], unbroken.risk["power"], rtol=1e-9)
        np.testing.assert_allclose(study.rate("power"), unbroken.rate("power"), rtol=1e-9)
    assert loaded.key == jax.random.key(0)
    assert loaded.versions["jax"] == jax.__version__
    assert loaded.settings["truth"] == {"type": "Linear", "arguments": {"height": 1.25}}


def test_format_1_still_opens_and_extends(tmp_path):
    assert jm.load_study(SAVED).replications == 20
    (tmp_path / "study").write_bytes(SAVED.read_bytes())
    np.testing.assert_allclose(
        run(tmp_path / "study", 45).risk["power"], run(None, 45).risk["power"], atol=1e-5
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"n": 31}, "n was 30"),
        ({"key": jax.random.key(1)}, "key was"),
        ({"truth": jm.densities.Linear(1.3)}, "truth was"),
        ({"estimators": {"power": jm.calibrators.power(0.7)}}, "estimators"),
        ({"regret": True}, "regret was false"),
        ({"replications": 10}, "holds 20 replications"),
    ],
)
def test_other_settings_destroy_nothing(change, words, tmp_path):
    path = tmp_path / "study"
    run(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"different settings.*{words}"):
        run(path, **change)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_a_change_in_a_user_s_code_is_noticed(tmp_path):
    def truth(density):
        methods = {name: staticmethod(getattr(density, name)) for name in ("sample", "log_prob")}
        return type("Truth", (), methods)()

    run(tmp_path / "study", truth=truth(jm.densities.Linear()))
    with pytest.raises(ValueError, match="your own code has changed"):
        run(tmp_path / "study", 30, truth=truth(jm.densities.Quadratic()))


def test_a_damaged_checkpoint_is_left_alone(tmp_path):
    path = tmp_path / "study"
    path.write_bytes(damaged := SAVED.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        run(path)
    assert path.read_bytes() == damaged


def test_a_full_disk_destroys_nothing(tmp_path, monkeypatch):
    path = tmp_path / "study"
    run(path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*unchanged"):
        run(path, 40)
    assert list(tmp_path.iterdir()) == [path]
    assert jm.load_study(path).replications == 20


def test_a_file_that_numpy_before_2_2_wrote(tmp_path):
    """Its `savez` took `allow_pickle` for an array."""
    path = shutil.copy(SAVED, tmp_path)
    with zipfile.ZipFile(path, "a") as archive, archive.open("allow_pickle.npy", "w") as entry:
        np.save(entry, False)
    assert run(path, 25).replications == 25


def test_sigterm_saves_and_then_runs_the_program_s_own_handler(tmp_path, monkeypatch):
    path, merged, heard = tmp_path / "study", Totals.merged, []

    def interrupted(totals, *arguments):
        if totals.replications == 24:
            signal.raise_signal(signal.SIGTERM)
        return merged(totals, *arguments)

    monkeypatch.setattr(Totals, "merged", interrupted)
    before = signal.signal(
        signal.SIGTERM, lambda *_: heard.append(jm.load_study(path).replications)
    )
    try:
        with pytest.raises(SystemExit, match="143"):
            run(path, 45)
        signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard == [24, 24]


def test_arrays_that_another_processor_rounded_otherwise(tmp_path):
    def estimators(tilt):
        logs = jax.nn.log_softmax(-np.float32(tilt) * np.arange(20, dtype="f")) + np.log(20)
        return {"EA": jm.ExpertAggregation(jm.Histogram(np.linspace(0, 1, 21), logs))}

    run(tmp_path / "study", estimators=estimators(0.1))
    with pytest.raises(ValueError, match="other numbers"):
        run(tmp_path / "study", 30, estimators=estimators(0.101))
    with pytest.warns(RuntimeWarning, match="estimators is not bit for bit"):
        assert run(tmp_path / "study", 30, estimators=estimators(0.10000002)).replications == 30


@pytest.mark.parametrize("kind", slow_but_for(["statistics"], kinds.STUDIES))
def test_each_kind_resumes_after_a_sigterm_and_extends(kind, tmp_path, monkeypatch):
    study, path, merged, calls = kinds.STUDIES[kind], tmp_path / "study", Totals.merged, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 4:
            signal.raise_signal(signal.SIGTERM)
        return merged(*arguments)

    monkeypatch.setattr(Totals, "merged", interrupted)
    with pytest.raises(SystemExit, match="143"):
        study(60, checkpoint=path, **kinds.SMALL_CHUNKS)
    unfinished = jm.load_study(path)
    assert sum(point.replications for point in unfinished._points) == 36
    assert "replications=" in repr(unfinished)
    study(60, checkpoint=path, **kinds.SMALL_CHUNKS)
    extended = study(67, checkpoint=path, **kinds.SMALL_CHUNKS)
    for found in (extended, jm.load_study(path)):
        kinds.assert_same(found, study(67))


def test_a_study_from_an_earlier_release_says_that_it_has_no_paired_errors(tmp_path):
    for study in (jm.load_study(SAVED), run(shutil.copy(SAVED, tmp_path), 25)):
        with pytest.raises(ValueError, match="earlier release"):
            study.difference("power", "power")


THRESHOLD = 9.0


def test_a_change_in_a_statistic_or_in_the_grid_is_noticed(tmp_path, key, monkeypatch):
    def replicate(key):
        return {"far": jax.random.normal(key) > THRESHOLD}

    jm.monte_carlo(key, replicate, 8, checkpoint=(path := tmp_path / "study"))
    with pytest.raises(ValueError, match="keep was false"):
        jm.monte_carlo(key, replicate, 8, True, checkpoint=path)
    with pytest.raises(ValueError, match="the grid was"):
        jm.sweep(jm.monte_carlo, key, lambda a: replicate, {"a": [1]}, checkpoint=path)
    monkeypatch.setitem(globals(), "THRESHOLD", 8.0)
    with pytest.raises(ValueError, match="your own code has changed"):
        jm.monte_carlo(key, replicate, 8, checkpoint=path)
    # With other packages or another processor, the same code may trace to another program.
    monkeypatch.setattr(archive, "environment", lambda: "elsewhere")
    with pytest.warns(RuntimeWarning, match="program is not bit for bit"):
        jm.monte_carlo(key, replicate, 8, checkpoint=path)
    monkeypatch.setitem(globals(), "THRESHOLD", -9.0)
    with pytest.raises(ValueError, match="other numbers"):
        jm.monte_carlo(key, replicate, 8, checkpoint=path)
