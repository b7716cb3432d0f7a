"""Real devices, processes and kills, all on this host's loopback address."""

import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import jaxmono as jm
import kinds


def launch(out, *flags, devices=1):
    command = [sys.executable, "-m", "jaxmono", "study", "--out", str(out), *map(str, flags)]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finish(*processes, status=0):
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [status] * len(processes)
    return outputs


def assert_same(folder, expected):
    study = jm.load_study(folder / "study.npz")
    assert study.replications == expected.replications
    for name, curve in expected.risk.items():
        np.testing.assert_allclose(study.risk[name], curve, atol=1e-5)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def together(folder, *flags, devices=1):
    flags += ("--coordinator", free_address(), "--processes", 2)
    return [launch(folder, *flags, "--process-id", i, devices=devices) for i in (0, 1)]


def await_progress(path, beyond, process):
    deadline = time.monotonic() + 200
    while process.poll() is None and time.monotonic() < deadline:
        if path.exists() and jm.load_study(path).replications > beyond:
            return
        time.sleep(0.01)
    pytest.fail("The study saved nothing.")


@pytest.mark.slow
def test_a_study_survives_a_kill_a_sigterm_and_a_move_to_other_devices(tmp_path, key):
    path = tmp_path / "checkpoint"
    flags = "--estimators", "og", "--n", 2000, "--checkpoint", path, "--replications"
    alone = launch(tmp_path, *flags, "1e9", devices=3)
    try:
        await_progress(path, 0, alone)
    finally:
        alone.kill()
        alone.communicate()
    pair = together(tmp_path, *flags, "1e9")
    try:
        await_progress(path, jm.load_study(path).replications, pair[0])
        saved = jm.load_study(path).replications
        # The leader hears of it only from the other process.
        pair[1].terminate()
    finally:
        finish(*pair, status=143)
    assert jm.load_study(path).replications > saved
    count = jm.load_study(path).replications + 203
    leader, follower = finish(*together(tmp_path, *flags, count, devices=2))
    assert ("risk" in leader, "risk" in follower) == (True, False)
    expected = jm.simulate(key, jm.densities.Linear(), {"OG": jm.OnlineGrenander()}, 2000, count)
    assert_same(tmp_path, expected)


def script(kind, path, replications, *meeting, devices=1):
    """A process that runs one of `kinds.py`'s studies, and saves its answer beside the path."""
    command = [sys.executable, kinds.__file__, kind, *map(str, (path, replications, *meeting))]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", kinds.STUDIES)
def test_each_kind_survives_kills_on_one_device_on_several_and_on_two_processes(kind, tmp_path):
    path, saved = tmp_path / "checkpoint", 0
    for devices in (1, 3):
        alone = script(kind, path, 10**7, devices=devices)
        try:
            await_progress(path, saved, alone)
        finally:
            alone.kill()
            alone.communicate()
        saved = jm.load_study(path).replications
    address = free_address()
    pair = [script(kind, path, 10**7, address, i) for i in (0, 1)]
    try:
        await_progress(path, saved, pair[0])
        pair[1].terminate()
    finally:
        finish(*pair, status=143)
    count, address = (
        max(point.replications for point in jm.load_study(path)._points) + 21,
        free_address(),
    )
    finish(*(script(kind, path, count, address, i, devices=2) for i in (0, 1)))
    for process in (0, 1):
        kinds.assert_same(jm.load_study(f"{path}.{process}"), kinds.STUDIES[kind](count))
