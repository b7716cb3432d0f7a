"""Only some points of a long sample are sorted, which must not change its fit."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmono as jm
from jaxmono.kernels.plain.sorting import sorted_together
from marks import slow
from oracles import weighted_grenander

N = 2**17 + 5  # which is too many to be padded
jitted_fit = jax.jit(jm.grenander)

SAMPLES = {
    "smooth": lambda rng: rng.beta(0.7, 2, N),
    "heaped": lambda rng: np.ceil(50 * rng.beta(1, 3, N)) / 64,
    "constant": lambda rng: np.full(N, 0.25),
    "every point a corner": lambda rng: rng.permutation(np.arange(1, N + 1) / N) ** 2,
    "one far point": lambda rng: np.r_[1e-9 * rng.random(N - 1), 1],
    "heaps among the rest": lambda rng: np.where(rng.random(N) < 0.01, 0.3, rng.beta(1, 2, N)),
    "tiny": lambda rng: 10 ** rng.uniform(-37, 0, N),
}


@pytest.mark.parametrize("name", ["smooth", *map(slow, list(SAMPLES)[1:])])
@pytest.mark.slow
def test_fits_match_scipy(name, dtype, tolerance, rng):
    x = SAMPLES[name](rng).astype(dtype)
    uneven = rng.lognormal(0, 3, N) * (rng.random(N) < 0.7) * (x <= np.quantile(x, 0.9))
    for weights in (None, np.ones(N), uneven):
        points, heights = weighted_grenander(x, np.ones(N) if weights is None else weights)
        weights = None if weights is None else jnp.asarray(1e20 * weights)
        for fit in (call(x, weights=weights) for call in (jm.grenander, jitted_fit)):
            np.testing.assert_allclose(fit.log_prob(points), np.log(heights), atol=tolerance)
            assert fit.log_prob(np.nextafter(dtype(points[-1]), dtype(2))) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"lower": 0.05, "upper": 0.4},
        {"extend_tail": True},
        {"resolution": 3.0},
        {"support": (-4, math.inf), "upper": 0.3, "resolution": 0.5},
    ],
)
def test_counts_give_the_fit_to_repeated_points(options, dtype, tolerance, rng):
    x, counts = (8 * rng.beta(0.8, 2, N) - 3).astype(dtype), rng.poisson(1.5, N)
    options, places = {"support": (-3.125, 5)} | options, np.linspace(-3, 5, 101)
    found = jm.grenander(x, weights=counts, **options).cdf(places)
    exact = jm.grenander(np.repeat(x, counts), **options).cdf(places)
    np.testing.assert_allclose(found, exact, atol=tolerance / 10)


@pytest.mark.slow
def test_a_constant_sample_under_jit_keeps_all_its_bins(rng):
    x, weights = jnp.asarray(rng.random(N)), jnp.ones(N)
    assert jax.eval_shape(lambda: jm.grenander(x, weights=weights)).log_heights.shape == (N + 1,)


@pytest.mark.parametrize("kind", ["f4", "f8", ">f4"])
def test_numbers_are_sorted_with_their_labels(kind, rng):
    special = [0.0, -0.0, np.inf, -np.inf, 1e-45, -1e-45, 3e38, -3e38]
    x = np.r_[special, np.round(rng.normal(size=292), 1)].astype(kind).reshape(100, 3).T
    ordered, order = sorted_together(x, np.arange(100, dtype=np.int32))
    np.testing.assert_array_equal(ordered, np.sort(x))
    np.testing.assert_array_equal(ordered, np.take_along_axis(x, order, -1))
    np.testing.assert_array_equal(np.sort(order), np.tile(np.arange(100), (3, 1)))
    np.testing.assert_array_equal(sorted_together(x, -x)[1], -ordered)
