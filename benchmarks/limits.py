"""Each kernel on one core, beside the least that its job could take on this processor."""

import ctypes
import os
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxmono as jm
from jaxmono.estimators import online_spline, spline_model
from jaxmono.kernels.cpu import build, library
from jaxmono.kernels.plain.ranks import count_earlier
from timing import header, in_turns, print_machine, row

STREAMS, N = 512, 1000
RNG = np.random.default_rng(0)


def multiply_adds(folder):
    """Nothing but one multiply-add from the first-level cache for each member at each step."""
    variant = next(v for v in build.VARIANTS if v.name == library.choice().reason)
    source, target = Path(__file__).with_name("multiply_add.cc"), Path(folder, "floor.so")
    build.compile_source(source, target, variant, ["-O3", "-shared", "-fPIC"])
    function = ctypes.CDLL(str(target)).multiply_add
    return lambda members: partial(function, ctypes.c_long(STREAMS * N * members))


def newton_multiply_adds():
    """For each observation: making and factorising every member's matrix, in doubles."""
    coefficients, rank, members = spline_model.model().axes.shape
    refits = int(online_spline._refits_by(N))
    return 2 * refits * members * (rank * (rank + 1) // 2 * coefficients + rank**3 // 6) // N


def main(folder):
    x = jm.densities.Linear(1.25).sample(jax.random.key(0), (STREAMS, N))
    host, floor = np.asarray(x), multiply_adds(folder)
    y = (RNG.normal(size=x.size) + np.linspace(0, 3, x.size)).astype(np.float32)
    few = jm.experts.log_spaced(16, 1e-4, (0.03, 0.1, 0.3, 0.6))
    sort = "NumPy's argsort", partial(np.argsort, host)

    def scores(estimator):
        return partial(jax.jit(type(estimator).log_likelihoods), estimator, x)

    def weights(estimator, each):
        return scores(estimator), f"{each} multiply-adds", floor(each)

    kernels = {
        "online Grenander": (scores(jm.OnlineGrenander()), *sort),
        "ranks": (partial(jax.jit(jax.vmap(count_earlier)), x), *sort),
        "pooling": (partial(jm.isotonic_regression, jax.device_put(y)), "NumPy's cumsum", y.cumsum),
        "Bayes, 1,230 experts": weights(jm.ExpertAggregation(jm.experts.geometric()), 1230),
        "recursion, 128 components": weights(jm.PredictiveRecursion(), 3 * 128),
        # Three for each of 30 weights, in doubles.
        "fixed share, `changepoint()`": weights(jm.calibrators.changepoint(), 2 * 3 * 30),
        "fixed share, 64 experts at a rate of 0.01": weights(jm.FixedShare(few, 0.01), 2 * 3 * 64),
        "spline": weights(jm.OnlineSpline(), newton_multiply_adds()),
    }
    header("kernel", "ns an observation", "limit", "its ns", "times the limit")
    for name, (run, what, limit) in kernels.items():
        times, _ = in_turns({"run": run, "limit": limit}, rounds=15)
        ours, least = (1e9 * time / x.size for time in times.values())
        row(name, f"{ours:.0f}", what, f"{least:.1f}", f"{ours / least:.1f}")


if __name__ == "__main__":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    print_machine()
    with tempfile.TemporaryDirectory() as temporary:
        main(temporary)
