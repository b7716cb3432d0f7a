import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmono as jm
import oracles
from jaxmono.kernels.plain.ranks import count_earlier


@pytest.mark.optimised
@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("n", [1, 17, 700])
def test_earlier_scores_are_counted_exactly(n, rng):
    for scores in (rng.permutation(n), rng.integers(0, min(n, 5), n), np.full(n, n - 1)):
        np.testing.assert_array_equal(
            count_earlier(scores.astype(np.int32)), oracles.earlier_ranks(scores)
        )


@pytest.mark.parametrize(
    "values",
    [
        np.array([-np.inf, -1, -0.0, 0.0, 1e-45, 2e-45, np.inf], np.float32),
        1 + np.arange(7) * 1e-15,
        2**62 + np.arange(7),
        np.array([False, True]),
    ],
)
@pytest.mark.slow
def test_p_values_lie_where_the_definition_puts_them(values, key, rng):
    scores, t = rng.choice(values, 200), np.arange(1, 201)
    above, ties = oracles.earlier_ranks(scores)
    p = jm.conformal_p_values(key, scores)
    draws = (np.asarray(p, float) * t - above) / ties
    assert 0 < draws.min() < draws.max() < 1 + 1e-4
    assert stats.kstest(draws, "uniform").pvalue > 1e-3
    np.testing.assert_allclose(jm.conformal_p_values(key, scores, "smaller"), 1 - p, atol=1e-6)


def test_p_values_of_tied_scores_are_uniform_and_independent(key, rng):
    p = np.asarray(jm.conformal_p_values(key, rng.integers(0, 2, (4000, 6))))
    assert min(stats.kstest(column, "uniform").pvalue for column in p.T) > 1e-3
    assert np.abs(np.corrcoef(p.T) - np.eye(6)).max() < 0.06


@pytest.mark.slow
def test_streaming_equals_the_whole_stream(key, rng, dtype):
    scores = np.round(rng.normal(size=100), 1).astype(dtype)
    stream = jm.ConformalStream.init(key, 100)
    stream, p = jax.lax.scan(jm.ConformalStream.update, stream, scores)
    assert p.dtype == dtype
    np.testing.assert_allclose(p, jm.conformal_p_values(key, scores), rtol=1e-6)
    with pytest.raises(ValueError, match="full"):
        stream.update(1.0)


def test_bad_scores(key):
    with pytest.raises(ValueError, match=r"scores\[1\] is nan"):
        jm.conformal_p_values(key, [0, np.nan])
    with pytest.raises(ValueError, match="could make ties"):
        jm.ConformalStream.init(key, 5).update(2**40 + 1)
    p = jax.jit(jm.conformal_p_values)(key, jnp.array([[0, np.nan, 1], [0, 1, 2]]))
    np.testing.assert_array_equal(np.isnan(p), [[False, True, True], [False] * 3])
    assert jm.conformal_p_values(key, []).shape == (0,)
