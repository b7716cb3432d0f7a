"""A small study of each kind. As a script, this runs one with a checkpoint, alone or in a pair.

python tests/kinds.py KIND PATH REPLICATIONS [ADDRESS PROCESS]
"""

import sys

import jax
import numpy as np

import jaxmono as jm

c, d = jm.calibrators, jm.densities
SMALL_CHUNKS = {"chunk_size": 12}


def _rivals():
    return {"bold": c.power(0.5), "wary": c.power(0.8)}


def _statistics(shift):
    def replicate(key):
        x = shift + jax.random.normal(key, (5,))
        return {"mean": x.mean(), "x": x, "first": x[0], "signs": x > 0}

    return replicate


def _sweep(replications, **options):
    def design(shift, power):
        return d.GaussianShift(shift), {"bold": c.power(0.5), "wary": c.power(1 - 1 / power)}

    grid = {"shift": [0.5, 1.0, 1.5], "power": [3, 4]}
    options |= {"n": 20, "replications": replications}
    return jm.sweep(jm.simulate, jax.random.key(3), design, grid, **options)


STUDIES = {
    "risk": lambda count, **options: jm.simulate(
        jax.random.key(0), d.Quadratic(), _rivals(), 20, count, **options
    ),
    "tests": lambda count, **options: jm.simulate_tests(
        jax.random.key(1), d.Beta(0.6), _rivals(), 20, count, **options
    ),
    "statistics": lambda count, **options: jm.monte_carlo(
        jax.random.key(2), _statistics(1.0), count, keep=True, **options
    ),
    "sweep": _sweep,
    "sweep of statistics": lambda count, **options: jm.sweep(
        jm.monte_carlo,
        jax.random.key(4),
        _statistics,
        {"shift": [0.0, 2.0]},
        replications=count,
        keep=True,
        **options,
    ),
}


def assert_same(found, expected):
    assert found.replications == expected.replications
    for column in ("mean", "stderr"):
        np.testing.assert_allclose(found.table()[column], expected.table()[column], 1e-5, 1e-5)
    pair = ("mean", "first") if hasattr(expected, "values") else ("bold", "wary")
    np.testing.assert_allclose(found.difference(*pair), expected.difference(*pair), 1e-5, 1e-5)
    for name, values in getattr(expected, "values", {}).items():
        np.testing.assert_allclose(found.values[name], values, 0, 1e-6)


if __name__ == "__main__":
    kind, path, replications, *meeting = sys.argv[1:]
    if meeting:
        address, process = meeting
        jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
    study = STUDIES[kind](int(replications), checkpoint=path, **SMALL_CHUNKS)
    study.save(f"{path}.{jax.process_index()}")
