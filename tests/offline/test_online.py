"""The kernel and the plain JAX version against a fresh fit at every step."""

import functools

import numpy as np
import pytest

import jaxmono as jm
import oracles
import streams

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("either_path")]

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


def scores(og, x):
    return np.asarray(og.log_likelihoods(x))


def test_hostile_streams(dtype, tolerance):
    for bounds in BOUNDS:
        result = scores(jm.OnlineGrenander(*bounds), streams.hostile(100, dtype))
        np.testing.assert_allclose(result, expected(100, dtype, bounds), atol=tolerance, rtol=0)
    for bounds, x, exact in grid_cases(dtype):
        result = scores(jm.OnlineGrenander(*bounds), x)
        np.testing.assert_allclose(result, exact, atol=tolerance, rtol=0)


@functools.cache
def grid_cases(dtype):
    rng, cases = np.random.default_rng(20260208), []
    for bounds in [(0.0, np.inf), (0.0, 1.5), (0.75, 1.25), (0.5, np.inf)]:
        x = on_grids(rng, dtype)
        cases.append((bounds, x, [oracles.online_grenander(stream, *bounds) for stream in x]))
    return cases


def on_grids(rng, dtype):
    """Streams like the hostile ones in shape, on grids that make many points collinear."""
    sizes = rng.choice([4, 10, 12, 24, 100], (20, 1))
    x = (np.ceil(sizes * rng.random((20, 100)) ** rng.choice([1, 2], (20, 1))) / sizes).astype(
        dtype
    )
    x[:4] = np.sort(x[:4])
    return x


@pytest.mark.parametrize("n", [1, 128])
@pytest.mark.filterwarnings("ignore:.*each stream has length 1")
def test_short_streams_and_powers_of_two(n, x64):
    for bounds in BOUNDS[:2]:
        result = scores(jm.OnlineGrenander(*bounds), streams.hostile(n, np.float64))
        np.testing.assert_allclose(result, expected(n, np.float64, bounds), atol=1e-9, rtol=0)


def test_long_streams(rng):
    n = 16_383
    x = streams.hostile(n, np.float32)
    steps = np.r_[rng.integers(0, n, 25), n - 1]
    for bounds in BOUNDS[:2]:
        result = np.asarray(jm.OnlineGrenander(*bounds).log_likelihoods(x))
        for stream, row in zip(x, result, strict=True):
            exact = oracles.online_grenander(stream, *bounds, steps)
            np.testing.assert_allclose(row[steps], exact, atol=1e-4, rtol=0)
