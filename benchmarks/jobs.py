"""The jobs that `release.py` times, in public names.

Run as a script, this reads a job's name from each line, and answers with its seconds a unit.
"""

import functools
import itertools
import os
import subprocess
import sys
import time

import jax
import numpy as np

import jaxmono as jm
import steps

RNG, JOBS, PLAIN = np.random.default_rng(0), {}, {}
# The plain JAX versions get smaller studies, which take about as long.
SMALLER = 8 if os.environ.get("JAXMONO_KERNELS") == "0" else 1


def job(name, unit, count=1):
    """Register a function that prepares a call, which does `count` of `unit`."""

    def register(prepare):
        JOBS[name] = (functools.cache(prepare), unit, count)

    return register


def study(name, make, n, observations=2**22):
    replications = max(2, observations // SMALLER // n // 2 * 2)

    @job(f"{name}, n = {n:,}", "an observation", n * replications)
    def _():
        arguments = jax.random.key(0), jm.densities.Linear(1.25), {name: make()}, n, replications
        return lambda: jm.simulate(*arguments).risk[name].mean


for n in (1000, 10_000, 100_000):
    study("OG", jm.OnlineGrenander, n)
    study("OG in [0.8, 1.2]", lambda: jm.OnlineGrenander(0.8, 1.2), n)
study("EA", lambda: jm.ExpertAggregation(jm.experts.geometric()), 1000, 2**23)
study("adaptive()", jm.calibrators.adaptive, 1000)
study("universal()", jm.calibrators.universal, 1000, 2**20)
study("changepoint()", jm.calibrators.changepoint, 1000)


@job("OG's first call at a new length", "a call")
def _():
    lengths = itertools.count(1001)
    return lambda: jm.OnlineGrenander().log_likelihoods(RNG.random(next(lengths), np.float32))


@job("a default Monitor", "a value", 2000)
def _():
    monitor, values = jm.Monitor(), RNG.random(2000).tolist()
    return lambda: list(map(monitor.update, values))


@job("OG's update, 100,000 held", "a call", 50)
def _():
    og = jm.OnlineGrenander()
    full = og.extend(og.init(100_050), RNG.random(100_000, np.float32))[0]
    values = RNG.random(50).tolist()
    return lambda: functools.reduce(lambda state, x: og.update(state, x)[0], values, full)


def noisy_trend():
    return (np.random.default_rng(1).normal(size=10**6) + np.linspace(0, 3, 10**6)).astype("f")


@job("isotonic regression, n = 1,000,000", "a call")
def _():
    return functools.partial(jm.isotonic_regression, noisy_trend())


for name, (unit, count, ours, plain) in steps.JOBS.items():
    job(name, unit, count)(ours)
    if plain:
        PLAIN[name] = functools.cache(plain)


def command(name, *arguments):
    @job(name, "a process")
    def _():
        line = [sys.executable, *arguments]
        return lambda: subprocess.run(line, check=True, capture_output=True).stdout


_STUDY = """
import sys, jax, numpy as np, jaxmono as jm
truth = jm.grenander(np.load(sys.argv[1]))
both = {"OG": jm.OnlineGrenander(), "EA": jm.ExpertAggregation(jm.experts.geometric())}
jm.simulate(jax.random.key(0), truth, both, 1000, 10_000)
"""
command("jaxmono monitor", "-m", "jaxmono", "monitor", "p.csv")
command("a study of a fitted truth, 10,000 × 1,000", "-c", _STUDY, "p.npy")

if __name__ == "__main__":
    for line in sys.stdin:
        prepare, _, count = JOBS[line.strip()]
        call = prepare()
        began = time.perf_counter()
        jax.block_until_ready(call())
        print((time.perf_counter() - began) / count, flush=True)
