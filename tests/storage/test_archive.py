import os

import jax
import numpy as np
import pytest

import jaxmono as jm
from jaxmono.cli import choices
from jaxmono.storage import archive, recipes


def test_no_flipped_byte_changes_what_is_read(tmp_path):
    path = tmp_path / "file"
    archive.write(path, "study", {"answer": 42}, {"values": np.arange(5.0)})
    whole = path.read_bytes()
    for index in range(len(whole)):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 0x10]) + whole[index + 1 :])
        try:
            header, arrays = archive.read(path, "study")
            with archive.reading(path):
                read = header["answer"], arrays["values"].tolist()
        except ValueError as error:
            read = "damaged" in str(error)
        assert read in (True, (42, [0, 1, 2, 3, 4]))


def test_newer_files_and_other_kinds(tmp_path):
    archive.write(tmp_path / "newer", "study", {"format": 4}, {})
    with pytest.raises(ValueError, match=r"version 4.*Upgrade"):
        jm.load_study(tmp_path / "newer")
    archive.write(tmp_path / "study", "study", {}, {})
    with pytest.raises(ValueError, match="holds a study, not a monitor"):
        jm.Monitor.load(tmp_path / "study")


def test_every_built_in_estimator_is_rebuilt_from_its_recipe():
    d = jm.densities
    mixed = d.Mixture([d.Linear(), d.Quadratic(), d.Rescaled(d.GaussianShift(), 0, 1)])
    others = [
        jm.Rescaled(jm.FixedShare(jm.experts.uniforms()), 1, 2, True),
        jm.calibrators.fixed(mixed),
    ]
    for estimator in [
        choices.estimator(name, 8) for name in choices.ESTIMATORS if name != "gradient"
    ] + others:
        arrays = {}
        rebuilt = recipes.rebuild(recipes.recipe(estimator, arrays), arrays)
        assert jax.tree.structure(rebuilt) == jax.tree.structure(estimator)
        for new, old in zip(*map(jax.tree.leaves, (rebuilt, estimator)), strict=True):
            np.testing.assert_allclose(new, old, rtol=1e-6)


def test_saving_over_a_file_keeps_its_permissions_and_syncs_its_folder(tmp_path, monkeypatch):
    path, synced = tmp_path / "file", []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    for mode in (0o600, 0o664):
        path.touch()
        path.chmod(mode)
        archive.write(path, "monitor", {}, {})
        assert path.stat().st_mode & 0o777 == mode
        assert synced[-2:] == [path.stat().st_ino, tmp_path.stat().st_ino]
