"""What each process asks of JAX, in made-up environments. Nothing here opens a socket."""

import argparse
import os
from types import SimpleNamespace

import jax
import pytest

from jaxmono.cli import cluster, gpus

EIGHT = "0,1,2,3,4,5,6,7"
PAIR = "--coordinator localhost:1 --processes 2 --process-id 1"
REMOTE = "--coordinator node:1 --processes 2 --process-id 1"


def slurm(tasks, place, visible, node=0, **others):
    variables = {"STEP_NODELIST": "n[1-4]", "NTASKS": 99, "STEP_TASKS_PER_NODE": tasks}
    variables |= {"LOCALID": place, "NODEID": node, **others}
    listed = {} if visible is None else {"CUDA_VISIBLE_DEVICES": visible}
    return {f"SLURM_{name}": str(value) for name, value in variables.items()} | listed


@pytest.fixture
def join(monkeypatch):
    def join(flags, environment, installed=0):
        asked, parser = {}, argparse.ArgumentParser()
        with monkeypatch.context() as patch:
            patch.setattr(jax.distributed, "initialize", lambda *_, **given: asked.update(given))
            # The tests themselves are kept to the CPU, which a made-up process must not inherit.
            settings = SimpleNamespace(values={"jax_platforms": None}, update=lambda *_: None)
            patch.setattr(jax, "config", settings)
            patch.setattr(gpus.glob, "glob", lambda _: ["/dev/nvidia"] * installed)
            patch.setattr(os, "environ", environment)
            cluster.add_arguments(parser)
            cluster.join(parser.parse_args(flags.split()))
        return asked

    return join


@pytest.mark.parametrize(
    ("flags", "environment", "installed", "taken"),
    [
        (PAIR, {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}, 8, [2, 3]),
        (PAIR, {}, 3, [1, 2]),
        (PAIR, {}, 0, None),
        (PAIR, {"CUDA_VISIBLE_DEVICES": "5"}, 8, [0]),
        (PAIR, {"CUDA_VISIBLE_DEVICES": ""}, 1, None),
        (PAIR, {"JAX_PLATFORMS": "cpu"}, 1, None),
        (PAIR, {"JAX_LOCAL_DEVICE_IDS": "0"}, 1, None),
        (f"{PAIR} --local-devices 0", {}, 1, [0]),
        (REMOTE, {}, 8, None),
        (REMOTE, slurm("1(x2)", 0, EIGHT), 8, [*range(8)]),
        ("--distributed", {}, 8, None),
        ("--distributed", slurm("1(x4)", 0, EIGHT, 3, GPUS_ON_NODE=8), 8, [*range(8)]),
        ("--distributed", slurm("8(x4)", 3, EIGHT, GPUS_ON_NODE=8), 8, [3]),
        ("--distributed", slurm("4(x2),2", 1, None, 2), 8, [4, 5, 6, 7]),
        ("--distributed", slurm("8", 3, "0", GPUS_PER_TASK=1, GPUS_ON_NODE=1), 8, [0]),
        ("--distributed", slurm("2", 1, "2,3", TRES_PER_TASK="gres/gpu=2"), 8, [0, 1]),
        ("--distributed", slurm("8", 3, "3", GPUS_ON_NODE=8), 8, [0]),
        ("--distributed", slurm("8", 3, EIGHT, GPUS_PER_TASK=1, GPU_BIND="none"), 8, [3]),
        (
            "--distributed",
            {"OMPI_COMM_WORLD_LOCAL_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_RANK": "0"},
            4,
            [0, 1],
        ),
    ],
)
def test_processes_on_one_host_share_out_its_gpus(flags, environment, installed, taken, join):
    assert join(flags, environment, installed)["local_device_ids"] == taken


@pytest.mark.parametrize(
    ("flags", "environment", "installed"),
    [
        (PAIR, {}, 1),
        (PAIR, {"CUDA_VISIBLE_DEVICES": "0"}, 1),
        ("--distributed", slurm("8", 0, "0,1,2,3", GPUS_ON_NODE=4), 8),
        ("--distributed", slurm("4", 3, "0,1"), 0),
    ],
)
def test_more_processes_than_gpus_are_refused(flags, environment, installed, join):
    with pytest.raises(ValueError, match=r"\d processes on this host, and only \d GPU.*not share"):
        join(flags, environment, installed)


@pytest.mark.parametrize(
    ("flags", "environment", "bound"),
    [
        (PAIR, {}, "localhost:1"),
        (PAIR.replace("localhost", "[::1]"), {}, "[::1]:1"),
        (PAIR, {"JAX_COORDINATOR_BIND_ADDRESS": "127.0.0.2:1"}, None),
        (REMOTE, {}, None),
        ("--distributed", {}, None),
    ],
)
def test_the_coordinator_binds_narrowly_only_on_loopback(flags, environment, bound, join):
    assert join(flags, environment)["coordinator_bind_address"] == bound
