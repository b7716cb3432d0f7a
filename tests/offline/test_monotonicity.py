import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmono as jm
from jaxmono.offline.monotonicity import _log_wealth

d = jm.densities


def test_a_pair_s_wealth_has_mean_one_on_a_fair_coin_and_less_on_a_falling_one(x64):
    right = np.arange(201.0)
    wealth = np.exp(_log_wealth(jnp.full(201, 200.0), 2 * right - 200))
    assert stats.binom.pmf(right, 200, 0.5) @ wealth == pytest.approx(1)
    assert stats.binom.pmf(right, 200, 0.49) @ wealth < 1


def hacked(key):
    draw, choose, place = jax.random.split(key, 3)
    p = d.GaussianShift(1.0).sample(draw, (1000,))
    moved = (p > 0.05) & (p < 0.15) & jax.random.bernoulli(choose, 0.4, p.shape)
    return jnp.where(moved, jax.random.uniform(place, p.shape, minval=0.04, maxval=0.05), p)


@pytest.mark.slow
@pytest.mark.optimised
def test_level_and_power(key):
    def replicate(key):
        flat, line = d.Uniform().sample(key, (2000,)), 1 - d.Linear(1.25).sample(key, (2000,))
        short = jm.monotonicity_test(jnp.stack([flat[:1000], hacked(key)]))
        long = jm.monotonicity_test(jnp.stack([flat, line]))
        start, end = short.where[1]
        return {
            "null": short.rejected[0] | long.rejected[0],
            "heap": short.rejected[1]
            & (start > 0.01)
            & (start < 0.04)
            & (end > 0.045)
            & (end < 0.06),
            "line": long.rejected[1],
        }

    rates = jm.monte_carlo(key, replicate, 500).estimates
    assert rates["null"].mean < 0.05
    assert min(rates["heap"].mean, rates["line"].mean) > 0.9


@pytest.mark.slow
def test_it_finds_a_u_shape_and_a_bump_in_any_units(dtype, rng):
    u_shape = jm.monotonicity_test(rng.beta(0.5, 0.7, 3000).astype(dtype))
    assert u_shape.rejected
    assert u_shape.where[1] == 1
    waits = 5 + 1e6 * np.r_[rng.exponential(size=2800), rng.normal(3, 0.1, 200)]
    test = jm.monotonicity_test(waits.astype(dtype), support=(5, math.inf))
    assert test.p_value.dtype == dtype
    assert test.p_value < 1e-6
    assert 1.5e6 < test.where[0] < 2.9e6 < test.where[1] < 3.6e6


def test_rounded_values_reject_only_without_their_resolution(rng):
    p = np.floor(100 * rng.random(20_000)) / 100
    with pytest.warns(UserWarning, match="resolution"):
        assert jm.monotonicity_test(p).rejected
    assert not jm.monotonicity_test(p, resolution=0.01).rejected
    test = jm.monotonicity_test(np.r_[p[200:], [0.29] * 200], resolution=0.01)
    assert test.rejected
    np.testing.assert_allclose(test.where, [0.28, 0.3], rtol=1e-6)


def test_no_data_and_bad_data():
    assert jm.monotonicity_test([])[:2] == (False, 1)
    with pytest.raises(ValueError, match=r"x\[0\] is -1"):
        jm.monotonicity_test([-1.0], support=(0, math.inf))
    test = jax.jit(jm.monotonicity_test)(np.r_[np.full(99, 0.9), np.nan])
    assert not test.rejected
    assert np.isnan(test.p_value)
