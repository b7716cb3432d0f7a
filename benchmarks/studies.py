"""What `monte_carlo` and `sweep` cost, beside the loops that they replace."""

import json
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmono as jm
from jaxmono.runtime.devices import Devices
from timing import duration, header, in_turns, print_machine, row

KEY, TRUTH = jax.random.key(0), jm.densities.Quadratic()


def error_at_a_point(key):
    return {"error": jnp.exp(jm.grenander(TRUTH.sample(key, (1000,))).log_prob(0.3)) - 1.47}


def l1_error(key):
    return {"error": jm.densities.l1_distance(jm.grenander(TRUTH.sample(key, (1000,))), TRUTH)}


def likelihood(key):
    return {"total": jm.OnlineGrenander().log_likelihoods(TRUTH.sample(key, (1000,))).sum()}


def normal_moments(key):
    x = jax.random.normal(key, (100,))
    return {"mean": x.mean(), "greatest": x.max()}


def by_hand(replicate, replications):
    @jax.jit
    def run(key):
        values = jax.vmap(lambda i: replicate(jax.random.fold_in(key, i)))(jnp.arange(replications))
        return jax.tree.map(lambda v: (v.mean(0), v.std(0, ddof=1) / replications**0.5), values)

    return lambda: run(KEY)


def statistics():
    header("statistic", "replications", "monte_carlo", "jit(vmap)", "ratio", "compiling each")
    cases = {error_at_a_point: 20_000, l1_error: 4000, likelihood: 20_000, normal_moments: 10**6}
    for replicate, count in cases.items():
        times, compiling = in_turns(
            {
                "ours": lambda f=replicate, count=count: jm.monte_carlo(KEY, f, count),
                "plain": by_hand(replicate, count),
            },
            rounds=5,
        )
        ratio, both = times["ours"] / times["plain"], ", ".join(map(duration, compiling.values()))
        row(replicate.__name__, f"{count:,}", *map(duration, times.values()), f"{ratio:.2f}", both)


def grids():
    def design(shift, lower):
        return jm.densities.GaussianShift(shift), {"OG": jm.OnlineGrenander(lower)}

    def noted(devices, lowered, compile_=Devices.compile):
        programs.add(lowered._lowering)
        return compile_(devices, lowered)

    grid = {"shift": np.linspace(0.2, 2, 10), "lower": np.linspace(0, 0.45, 10)}
    Devices.compile, programs = noted, set()
    header(
        "streams a point", "10 × 10 grid", "one study", "ratio", "compilations", "compiling each"
    )
    for count in (100, 500):

        def sweep(count=count):
            return jm.sweep(jm.simulate, KEY, design, grid, replications=count)

        def single(count=count):
            return jm.simulate(KEY, *design(1.1, 0.2), replications=100 * count)

        times, compiling = in_turns({"sweep": sweep, "single": single}, rounds=5)
        programs.clear()
        sweep()
        ratio, both = times["sweep"] / times["single"], ", ".join(map(duration, compiling.values()))
        row(count, *map(duration, times.values()), f"{ratio:.2f}", len(programs), both)


def memory():
    header("replications", "peak MiB of the process")
    for count in (20_000, 200_000):
        output = subprocess.check_output([sys.executable, __file__, str(count)])
        row(f"{count:,}", json.loads(output))


if __name__ == "__main__":
    if sys.argv[1:]:
        jm.monte_carlo(KEY, likelihood, int(sys.argv[1]))
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
    else:
        print_machine()
        memory()  # first, since a child's peak begins at its parent's
        statistics()
        grids()
