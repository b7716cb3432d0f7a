"""This checkout beside release 2, each in a process of its own, taking turns at the same jobs."""

import argparse
import compileall
import os
import runpy
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import isotonic_regression

import jobs
from jaxmono.cli.reading import Dialect, read_column
from timing import duration, header, in_turns, print_machine, row, seconds

ROOT, RELEASE = Path(__file__).parents[1], "44bcd3d"


class Worker:
    def __init__(self, package, folder, **settings):
        self._process = subprocess.Popen(
            [sys.executable, jobs.__file__],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(package), **settings},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def seconds(self, name):
        print(name, file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())


def prepare(folder, path):
    """Unpack and build the release, and write the p-values that the whole-process jobs read."""
    archive = subprocess.check_output(["git", "archive", "--prefix=release/", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
    kernels = folder / "release" / "jaxmono" / "kernels"
    (kernels / "built").mkdir()
    assert not runpy.run_path(str(kernels / "build.py"))["build"](kernels / "built")
    for package in (folder / "release", ROOT):
        compileall.compile_dir(package / "jaxmono", quiet=1)  # as installing does
    if path is None:
        p = np.round(np.random.default_rng(0).beta(0.55, 1, 3170), 5)
    else:
        p = read_column(path, None, Dialect(None, None, unit_interval=True)).values
    np.save(folder / "p.npy", p)
    np.savetxt(folder / "p.csv", p, header="p", comments="")


def compare(name, workers, rounds):
    _, unit, count = jobs.JOBS[name]
    first = [worker.seconds(name) for worker in workers]
    sides = [partial(worker.seconds, name) for worker in workers]
    if name in jobs.PLAIN:
        sides.append(lambda: seconds(jobs.PLAIN[name]()) / count)
        sides[-1]()  # which may compile
    times = np.array([[side() for side in sides] for _ in range(rounds)])
    medians = np.median(times, axis=0)
    ratio = statistics.median(times[:, 0] / times[:, 1])
    each = [duration(median) for median in medians]
    extra = np.maximum(first - medians[: len(first)], 0) * count
    compiling = "" if unit == "a process" else f"{extra[0]:.1f}, {extra[1]:.1f}"
    row(name, unit, *each[:2], f"{ratio:.1f}", compiling, *each[2:])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--p-values", help="a file for the whole-process jobs (default: simulated)")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the names of jobs")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--arrays", action="store_true", help="time JAXMONO_KERNELS=0 too")
    arguments = parser.parse_args()
    print_machine()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        prepare(folder, arguments.p_values)
        workers = [Worker(folder / "release", folder), Worker(ROOT, folder)]
        titles = ["job", "time for", "release 2", "now", "times faster", "compile s, then and now"]
        if arguments.arrays:
            workers.append(Worker(ROOT, folder, JAXMONO_KERNELS="0"))
            titles.append("without kernels")
        header(*titles, "baseline")
        for name in jobs.JOBS:
            if any(part in name for part in arguments.only):
                compare(name, workers, arguments.rounds)
    y = jobs.noisy_trend()
    ours = jobs.JOBS["isotonic regression, n = 1,000,000"][0]()
    times, _ = in_turns({"SciPy": lambda: isotonic_regression(y).x, "jaxmono": ours}, 9)
    print("\nIsotonic regression on one core:", *(f"{k} {duration(v)}" for k, v in times.items()))


if __name__ == "__main__":
    main()
