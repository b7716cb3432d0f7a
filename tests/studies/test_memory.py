import subprocess
import sys
from types import SimpleNamespace

import pytest

import jaxmono as jm
from jaxmono.kernels.cpu import library
from jaxmono.runtime import memory
from jaxmono.runtime.devices import Devices

PEAK = """
import re, sys, jax, jaxmono as jm
from jaxmono.studies import chunks

def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])

def noted(devices, *arguments, count=chunks.peak_bytes):
    known.extend([count(devices, *arguments), peak()])
    return known[-2]

chunks.peak_bytes, known = noted, []
og = {"OG": jm.OnlineGrenander()}
jm.simulate(jax.random.key(0), jm.densities.Linear(), og, 4_000_000, 1)
print(known[0], peak() - known[1])
"""
needs_kernels = pytest.mark.skipif(not library.choice().library, reason="no kernels")


@needs_kernels
def test_the_budget_counts_the_kernels_scratch(key):
    og = {"OG": jm.OnlineGrenander()}
    with pytest.raises(ValueError, match=r"needs at least [89]\d\d\.\d MiB|at least 1,"):
        jm.simulate(key, jm.densities.Linear(), og, 16_000_000, 1, memory_budget=320 * 2**20)


@needs_kernels
@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_count_covers_what_a_process_really_takes():
    run = subprocess.run([sys.executable, "-c", PEAK], capture_output=True, text=True, check=True)
    counted, taken = map(int, run.stdout.split())
    assert counted / 2 < taken < counted


@pytest.mark.parametrize(
    ("memberships", "files", "limit"),
    [
        ("0::/job/step", {"job/memory.max": 2**28, "job/step/memory.max": "max"}, 2**28),
        ("0::/hidden/by/docker", {"memory.max": 2**27}, 2**27),
        ("5:cpu:/a\n4:memory:/slurm", {"memory/slurm/memory.limit_in_bytes": 2**26}, 2**26),
        ("0::/", {"memory.max": "max"}, None),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, None),
    ],
)
def test_the_default_keeps_within_a_cgroup_s_limit(
    memberships, files, limit, tmp_path, monkeypatch
):
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    physical = memory.host_memory()
    for name, content in {"cgroup": memberships, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert Devices(None).memory() == (limit or physical)


@pytest.mark.parametrize(("stats", "expected"), [(None, 2**32), ({"bytes_limit": 77}, 77)])
def test_a_gpu_is_never_given_the_host_s_memory(stats, expected, monkeypatch):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    monkeypatch.setattr(Devices, "local", [card])
    assert Devices(None).memory() == expected
