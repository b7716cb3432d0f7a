import numpy as np
import pytest
from scipy import stats

import jaxmono as jm
from jaxmono.experts.shapes import Shapes


def test_geometric_class(x64):
    experts = jm.experts.geometric()
    table = np.exp(experts.log_prob(np.arange(0.05, 1, 0.1)[:, None])).T
    assert len(np.unique(table.round(10), axis=0)) == 1230
    by_hand = np.array([4, 2, 1, 1, 1, 1, 1, 1, 1, 1]) / 1.4
    assert np.abs(table - by_hand).max(axis=1).min() < 1e-12


@pytest.mark.slow
def test_every_class_decreases_and_integrates_to_one(dtype):
    shifts = jm.experts.from_density(jm.densities.GaussianShift(np.array([0.0, 1.0, 9.0])))
    parts = [jm.experts.geometric(), jm.experts.log_spaced(), jm.experts.uniforms(), shifts]
    experts = jm.experts.concatenate(parts)
    assert experts.batch_shape == (1230 + 48 * 9 + 128 + 3,)
    heights = np.exp(np.asarray(experts.log_heights, float))
    widths = np.diff(np.asarray(experts.breakpoints, float))
    np.testing.assert_allclose((heights * widths).sum(axis=1), 1, atol=1e-5)
    assert np.all((heights[:, 1:] <= heights[:, :-1]) | (widths[:, 1:] == 0))


def test_log_spaced_experts_bet_on_tiny_p_values():
    assert jm.ExpertAggregation(jm.experts.log_spaced()).log_likelihoods([1e-25])[0] > 45


def test_from_density_keeps_each_cell_s_mass(x64):
    expert = jm.experts.from_density(jm.densities.Beta(0.3))
    edges = np.asarray(expert.breakpoints)
    np.testing.assert_allclose(expert.cdf(edges), stats.beta(0.3, 1).cdf(edges), rtol=1e-9)


def test_from_density_refuses_one_that_rises():
    with pytest.raises(ValueError, match="rises"):
        jm.experts.from_density(jm.Histogram([0, 0.5, 1], np.log([0.5, 1.5])))


def test_shift_shapes_match_scipy():
    edges = np.linspace(0, 1, 21)
    for noise, law in {
        "gaussian": stats.norm,
        "laplace": stats.laplace,
        "student": stats.t(2),
    }.items():
        exact = law.cdf(law.ppf(edges) + 1)
        cdf = np.r_[0, np.cumsum(Shapes(edges).shifts([1.0], noise)[0] / 20)]
        assert (cdf >= exact - 1e-9).all()
        np.testing.assert_allclose(cdf[8:13], exact[8:13], atol=1e-9)
