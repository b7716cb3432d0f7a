"""Both whole-stream schedules against a fresh fit at every step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmono as jm
import oracles
import streams
from jaxmono.isotonic import online

BOUNDS = [
    (0.0, np.inf),
    (0.5, 2.0),
    (0.0, 4.0),
    (0.125, np.inf),
    (0.875, 1.25),
    (1.0, 2.0),
    (0.0, 1.0),
]


@functools.cache
def expected(n, dtype, bounds):
    return np.array([oracles.online_grenander(x, *bounds) for x in streams.hostile(n, dtype)])


@pytest.fixture(params=["sweep", "tree"])
def scores(request, monkeypatch):
    if request.param == "tree":
        monkeypatch.setattr(online, "_slopes", online._by_tree)
    return jax.jit(
        jax.vmap(lambda og, x: og._stream(jnp.maximum(x, jnp.finfo(x.dtype).tiny)), (None, 0))
    )


@pytest.mark.optimised
def test_hostile_streams(scores, dtype, tolerance, rng):
    for bounds in BOUNDS:
        result = scores(jm.OnlineGrenander(*bounds), streams.hostile(150, dtype))
        np.testing.assert_allclose(result, expected(150, dtype, bounds), atol=tolerance, rtol=0)
    for bounds in [(0.0, np.inf), (0.0, 1.5), (0.75, 1.25), (0.5, np.inf)]:
        x = on_grids(rng, dtype)
        exact = [oracles.online_grenander(stream, *bounds) for stream in x]
        np.testing.assert_allclose(
            scores(jm.OnlineGrenander(*bounds), x), exact, atol=tolerance, rtol=0
        )


def on_grids(rng, dtype):
    """Streams like the hostile ones in shape, on grids that make many points collinear."""
    sizes = rng.choice([4, 10, 12, 24, 150], (20, 1))
    x = (np.ceil(sizes * rng.random((20, 150)) ** rng.choice([1, 2], (20, 1))) / sizes).astype(
        dtype
    )
    x[:4] = np.sort(x[:4])
    return x


@pytest.mark.parametrize("n", [1, 2, 127, 128])
def test_short_streams_and_powers_of_two(n, scores, x64):
    for bounds in BOUNDS[:2]:
        result = scores(jm.OnlineGrenander(*bounds), streams.hostile(n, np.float64))
        np.testing.assert_allclose(result, expected(n, np.float64, bounds), atol=1e-9, rtol=0)


@pytest.mark.optimised
def test_long_streams_whether_or_not_the_sweep_finishes(rng):
    n = online.SHORT_STREAM + 3000
    x = streams.hostile(n, np.float32)
    steps = np.r_[rng.integers(0, n, 25), n - 1]
    for bounds in BOUNDS[:2]:
        result = np.asarray(jm.OnlineGrenander(*bounds).log_likelihoods(x))
        for stream, row in zip(x, result, strict=True):
            exact = oracles.online_grenander(stream, *bounds, steps)
            np.testing.assert_allclose(row[steps], exact, atol=1e-4, rtol=0)


def test_the_tree_takes_over_when_the_sweep_runs_out(monkeypatch):
    monkeypatch.setattr(online, "SHORT_STREAM", 0)
    monkeypatch.setattr(online, "ALLOWANCE", 0.01)
    x = streams.hostile(150, np.float32)[0]
    result = jax.jit(lambda x: jm.OnlineGrenander()._stream(x))(x)
    np.testing.assert_allclose(result, oracles.online_grenander(x), atol=1e-4)
