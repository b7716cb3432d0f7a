import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmono as jm


def test_it_takes_the_p_values_whose_local_rate_is_within_the_level(x64, rng):
    p = np.ceil(1e4 * rng.beta(0.4, 1, (20, 300))) / 1e4
    found = jm.support_line(p, 0.31, null_share=0.7)
    assert found.any(axis=1).all()
    np.testing.assert_array_equal(found, jm.local_fdr(p, 0.7).local_fdr <= 0.31)


@pytest.mark.optimised
def test_the_last_discovery_is_null_at_the_exact_rate(key):
    null = np.arange(40) < 30

    def replicate(key):
        p = jm.densities.GaussianShift(np.where(null, 0, 2.0)).sample(key)
        found = {share: jm.support_line(p, 0.2, share) for share in (1.0, None)}
        return {str(s): f.any() & jnp.array(null)[jnp.argmax(p * f)] for s, f in found.items()}

    rates = jm.monte_carlo(key, replicate, 100_000).estimates
    assert rates["1.0"].mean == pytest.approx(0.75 * 0.2, abs=3 * rates["1.0"].stderr)
    assert 0.17 < rates["None"].mean < 0.2 + 3 * rates["None"].stderr


def test_edges_and_bad_input():
    assert jm.support_line([]).shape == (0,)
    assert not jm.support_line([0.3, 0.9]).any()
    assert jm.support_line([0.6] * 9, 0.7, 1.0).all()
    assert not jm.support_line([0.6] * 9, 0.99).any()
    with pytest.warns(UserWarning, match="exactly 0"):
        assert jm.support_line([0.0, 0.9])[0]
    assert not jm.support_line([0.0, 0.9], resolution=0.1).any()
    for arguments in (([2.0],), ([0.1], 1.0), ([0.1], 0.1, 0.0)):
        with pytest.raises(ValueError, match=r"p\[0\]|level|null_share"):
            jm.support_line(*arguments)
    assert not jax.jit(jm.support_line)(np.array([1e-9, np.nan])).any()
