"""Calls on one short stream, as a notebook makes them, beside the same calls under `jit`."""

import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np

import jaxmono as jm
from timing import duration, header, in_turns, print_machine, row

RNG, POWER = np.random.default_rng(0), jm.calibrators.power()
CALLS = {
    "grenander": jm.grenander,
    "sequential_test": lambda p: jm.sequential_test(POWER, p),
    "isotonic_regression": jm.isotonic_regression,
    "local_fdr": jm.local_fdr,
}


def a_hundred(function, argument):
    return lambda: timeit.timeit(lambda: jax.block_until_ready(function(argument)), number=100)


def main():
    print_machine()
    header("on 1,000 points", "outside jit", "under jit")
    p = RNG.random(1000)
    for name, call in CALLS.items():
        sides = {"outside": a_hundred(call, p), "under": a_hundred(jax.jit(call), jnp.asarray(p))}
        row(name, *(duration(each / 100) for each in in_turns(sides, 31)[0].values()))
    universal, began = jm.calibrators.universal(), time.perf_counter()
    for n in np.linspace(600, 1000, 40).astype(int):
        jm.sequential_test(universal, RNG.random(n))
    print(f"\n40 lengths with universal(), compiling too: {duration(time.perf_counter() - began)}")


if __name__ == "__main__":
    main()
