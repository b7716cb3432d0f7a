"""Discoveries among streams, and local false discovery rates."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmono as jm
import oracles

POWER = jm.calibrators.power(0.5)


def test_discoveries_are_benjamini_hochberg_on_the_last_wealth(rng):
    p = rng.beta(rng.choice([0.25, 1], (50, 12, 1)), 1, (50, 12, 6))
    wealth = (0.5 / np.sqrt(p)).prod(axis=-1)
    expected = stats.false_discovery_control(np.minimum(1 / wealth, 1), axis=1) <= 0.1
    test = jm.sequential_test(POWER, p)
    np.testing.assert_array_equal(jax.jit(jm.discoveries)(test, 0.1), expected)
    assert 0.1 < expected.mean() < 0.5


def test_a_peak_or_a_nan_is_no_discovery():
    p = np.array([[1e-4, *[1] * 9], [1e-9, *[np.nan] * 9], [1e-9, *[0.5] * 9]])
    test = jax.jit(lambda p: jm.sequential_test(POWER, p))(p)
    assert test.rejected.all()
    assert jm.discoveries(test).tolist() == [False, False, True]
    assert jm.discoveries(jm.sequential_test(POWER, p[2])).tolist() is True
    assert jm.discoveries(jm.sequential_test(POWER, p[:, :0])).tolist() == [False] * 3
    with pytest.raises(ValueError, match="fdr is 1"):
        jm.discoveries(test, 1)
    with pytest.raises(ValueError, match="Pass what sequential_test"):
        jm.discoveries(p)


def test_the_false_discovery_rate_among_dependent_streams(rng):
    z = 0.9**0.5 * rng.normal(size=(20_000, 1, 8)) + 0.1**0.5 * rng.normal(size=(20_000, 10, 8))
    null = jm.discoveries(jm.sequential_test(POWER, stats.norm.sf(z)), 0.1)
    assert 0 < null.any(axis=1).mean() < 0.1
    z[:, :3] += 2
    found = np.asarray(jm.discoveries(jm.sequential_test(POWER, stats.norm.sf(z)), 0.1))
    assert (found[:, 3:].sum(axis=1) / found.sum(axis=1).clip(1)).mean() < 0.1
    assert found[:, :3].mean() > 0.9


def test_local_rates_against_the_oracle_s_fit(dtype, tolerance, rng):
    p = np.round(rng.beta(0.4, 1, (3, 300)), 3).astype(dtype)
    fit = jax.jit(jax.vmap(jm.local_fdr))(p, np.array([0.3, 0.7, 1], dtype))
    for x, local, q, share in zip(oracles.widen(p), *fit, strict=True):
        edges, heights = oracles.grenander(x)
        below = np.interp(
            x, np.r_[0, edges], np.r_[0, np.cumsum(heights * np.diff(edges, prepend=0))]
        )
        expected = np.minimum(share / oracles.height_at((edges, heights), x), 1)
        np.testing.assert_allclose(local, expected, tolerance, 1e-30)
        np.testing.assert_allclose(q, share * x / below, tolerance, 1e-30)
        assert (q <= share * stats.false_discovery_control(x) * (1 + tolerance)).all()


@pytest.mark.slow
def test_the_null_share_of_long_short_and_cut_off_tables(rng):
    null = rng.random(20_000) < 0.7
    p = np.where(null, rng.random(20_000), stats.norm.sf(3 + rng.normal(size=20_000)))
    whole, kept = jm.local_fdr(p), p < 0.8
    assert whole.null_share == pytest.approx(0.7, abs=0.02)
    assert null[whole.q_values <= 0.1].mean() == pytest.approx(0.1, abs=0.015)
    assert abs(jm.local_fdr(p[kept]).local_fdr - whole.local_fdr[kept]).mean() < 0.02
    with pytest.warns(UserWarning, match="p ends at 0.05"):
        assert jm.local_fdr(p[p < 0.05]).null_share == 1
    short = jm.local_fdr(np.sort(rng.random((2000, 20))))
    assert short.null_share.min() > 0.2
    assert short.null_share.mean() > 0.9
    assert (short.q_values <= 0.05).any(axis=1).mean() < 0.07


def test_edges_and_bad_input_to_local_fdr():
    assert [part.tolist() for part in jm.local_fdr([])] == [[], [], 1]
    np.testing.assert_allclose(jm.local_fdr([1, 0, 1])[:2], [[1, 0, 1]] * 2, atol=1e-30)
    spoilt = jax.jit(jm.local_fdr)(np.array([[0.5, np.nan], [0.5, 1]]))
    assert [np.isnan(part).reshape(2, -1).all(axis=1).tolist() for part in spoilt] == [[1, 0]] * 3
    with pytest.raises(ValueError, match="null_share is 0"):
        jm.local_fdr([0.5], 0)
    with pytest.raises(ValueError, match=r"p\[1\] is nan"):
        jm.local_fdr([0.5, np.nan])
