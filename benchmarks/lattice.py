"""Exact EA over 3 × 10^12 experts, beside the same dynamic programme in plain NumPy."""

from functools import partial

import jax
import numpy as np

import jaxmono as jm
from timing import header, in_turns, print_machine, row

CELLS, RESOLUTION, HEIGHTS = 32, 16, np.arange(32, 7, -1)


def log_evidence(counts):
    """A table over the last height and the mass so far, rescaled after each cell."""
    table, log_scale = np.zeros((len(HEIGHTS), CELLS * RESOLUTION + 1)), 0.0
    table[0, 0] = 1
    for count in counts:
        reachable, table = np.cumsum(table, axis=0), np.zeros_like(table)
        for index, height in enumerate(HEIGHTS):
            table[index, height:] = reachable[index, :-height] * (height / RESOLUTION) ** count
        log_scale += np.log(table.max())
        table /= table.max()
    return log_scale + np.log(table[:, -1].sum())


def in_numpy(x):
    counts, evidences = np.zeros(CELLS), [log_evidence(np.zeros(CELLS))]
    for value in x:
        counts[int(np.ceil(value * CELLS)) - 1] += 1
        evidences.append(log_evidence(counts))
    return np.diff(evidences)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    net = jm.LatticeAggregation(CELLS, RESOLUTION, 0.5, 2.0)
    x = np.asarray(jm.densities.Linear(1.25).sample(jax.random.key(0), (1000,), np.float32))
    candidates = {
        "NumPy": partial(in_numpy, x),
        "float64": partial(net.log_likelihoods, x.astype(float)),
        "float32": partial(net.log_likelihoods, x),
    }
    times, compiling = in_turns(candidates, rounds=3)
    expected = in_numpy(x)
    header("1,000 observations", "s", "times faster", "worst error", "compile s")
    row("NumPy", f"{times['NumPy']:.2f}", "", "", "")
    for name in ("float64", "float32"):
        error = np.abs(candidates[name]() - expected).max()
        speed = f"{times['NumPy'] / times[name]:.0f}"
        row(name, f"{times[name]:.2f}", speed, f"{error:.0e}", f"{compiling[name]:.1f}")
