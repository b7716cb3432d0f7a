"""Offline fits to a million points, beside NumPy's sort and SciPy's isotonic regression."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxmono as jm
from timing import duration, header, in_turns, print_machine, row

N, RNG = 10**6, np.random.default_rng(0)
SAMPLES = {
    "Beta(0.7, 1)": RNG.beta(0.7, 1, N),
    "uniform": RNG.random(N),
    "every point a corner": RNG.permutation(np.arange(1, N + 1) / N) ** 2,
}
WEIGHTS = RNG.exponential(size=N)


def by_scipy(x, weights=None):
    if weights is None:
        return optimize.isotonic_regression(np.diff(np.sort(x), prepend=0)).x
    order = x.argsort()
    gaps, weights = np.diff(x[order], prepend=0), weights[order]
    return optimize.isotonic_regression(gaps / weights, weights=weights).x


def fit(name, is_weighted, dtype):
    x, weights = SAMPLES[name].astype(dtype), WEIGHTS.astype(dtype) if is_weighted else None
    jitted, placed = jax.jit(jm.grenander), jax.device_put((x, weights))
    ways = {
        "scipy": lambda: by_scipy(x, weights),
        "outside": lambda: jm.grenander(x, weights=weights),
        "under": lambda: jitted(placed[0], weights=placed[1]),
    }
    times, compiling = in_turns(ways, rounds=15)
    gains = (f"{times['scipy'] / times[way]:.1f}" for way in ("outside", "under"))
    label = name + ", with weights" * is_weighted
    row(label, dtype, *map(duration, times.values()), *gains, f"{compiling['outside']:.1f}")


def others():
    x, y = (values.astype("f4") for values in (SAMPLES["Beta(0.7, 1)"], WEIGHTS))

    def regression_by_scipy():
        groups = np.unique(x, return_inverse=True)[1]
        counts = np.bincount(groups)
        means = np.bincount(groups, y) / counts
        return optimize.isotonic_regression(means, weights=counts).x[groups]

    jobs = {
        "fit on the half-line": lambda: jm.grenander(x, support=(0, math.inf)),
        "band at 1,000 places": lambda: jm.confidence_band(x, jnp.linspace(0, 1, 1000)),
        "shape test": lambda: jm.monotonicity_test(x),
        "regression on x": lambda: jm.isotonic_regression(y, x=x),
        "regression on x by SciPy": regression_by_scipy,
    }
    times, compiling = in_turns(jobs, rounds=7)
    header("job", "time", "compile s")
    for name, time in times.items():
        row(name, duration(time), f"{compiling[name]:.1f}")


if __name__ == "__main__":
    print_machine()
    gains = "times faster outside", "times faster under"
    header("sample", "precision", "SciPy", "outside jit", "under jit", *gains, "compile s")
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            for name in SAMPLES:
                for is_weighted in (False, True):
                    fit(name, is_weighted, dtype)
    others()
