"""The fitted null, against a likelihood that SciPy maximises."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxmono as jm
from marks import Optional

figures = Optional("matplotlib.figure")

pytestmark = pytest.mark.filterwarnings("error::jaxmono.DataWarning")


def scores(rng, shape, share=0.05):
    is_null = np.arange(shape[-1]) >= share * shape[-1]
    return rng.normal(0.3 + 4 * ~is_null * rng.choice([-1, 1], shape), 1.2), is_null


def by_scipy(z):
    reach = 4.3 * np.exp(-0.26 * np.log10(len(z)))
    fit = np.median(z), stats.iqr(z, scale="normal")
    for _ in range(2):
        ends = fit[0] + reach * fit[1] * np.array([-1, 1])
        inside = z[(z >= ends[0]) & (z <= ends[1])]

        def loss(fit, ends=ends, inside=inside):
            return -stats.truncnorm.logpdf(inside, *(ends - fit[0]) / fit[1], *fit).sum()

        fit = optimize.minimize(loss, fit, method="Nelder-Mead", options={"xatol": 1e-9}).x
    return *fit, len(inside) / len(z) / np.diff(stats.norm.cdf(ends, *fit))[0]


def test_it_is_the_likeliest_normal_in_the_middle(rng, dtype):
    z = scores(rng, (2, 900), 0.1)[0].astype(dtype)
    z[0, :2] = np.inf, -np.inf
    for null in (jm.empirical_null(z), jax.jit(jm.empirical_null)(z)):
        for row, table in enumerate(z.astype(float)):
            centre, scale, share = by_scipy(table)
            np.testing.assert_allclose(
                [part[row] for part in null[:3]], [centre, scale, share], 1e-5
            )
            p = 2 * stats.norm.sf(abs(table - centre) / scale)
            np.testing.assert_allclose(null.p_values[row], p, 1e-3, 1e-37)
    assert null.p_values.min() > 0


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("change", [lambda z: z, lambda z: z.round(1), lambda z: 1000 + z / 10])
def test_q_values_keep_their_rate(change, rng):
    z, is_null = scores(rng, (200, 10_000))
    null = jm.empirical_null(change(z))
    found = np.asarray(jm.local_fdr(null.p_values).q_values) < 0.1
    assert 0.08 < np.mean((found & is_null).sum(axis=1) / found.sum(axis=1)) <= 0.12
    assert null.share.mean() == pytest.approx(0.95, abs=0.01)
    assert null.share.std() < 0.012


def test_its_picture_has_the_null_s_mass(rng):
    null = jm.empirical_null(scores(rng, (900,))[0])
    x, y = null.plot(figures.Figure().subplots()).lines[0].get_data()
    assert np.trapezoid(y, x) == pytest.approx(float(null.share), abs=1e-3)


def test_what_it_cannot_fit_is_named(rng):
    z = scores(rng, (900,))[0]
    for message, bad in [
        (r"z\[1\] is nan", np.r_[0, np.nan, z]),
        ("too few", z[:5]),
        ("bell", np.zeros(900)),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.empirical_null(bad)
    for message, doubtful in [
        ("not shaped like the fitted", z + 6 * np.sign(z)),
        ("signed z-scores", abs(z)),
        ("only 60 scores", z[-60:]),
        ("rounded so coarsely", z.round()),
        ("share comes out as 0.7", np.where(np.arange(900) % 4, z, 30 * np.sign(z))),
    ]:
        with pytest.warns(jm.DataWarning, match=message):
            jm.empirical_null(doubtful)
    batch = np.float32([z, np.r_[np.nan, z[1:]]])
    assert np.isnan(jax.jit(jm.empirical_null)(batch).p_values).mean(axis=1).tolist() == [0, 1]


@pytest.mark.slow
def test_spare_zeros_are_left_out(rng):
    z = rng.normal(size=100_000) * (rng.random(100_000) > 0.05)
    with pytest.warns(jm.DataWarning, match="more scores of exactly 0") as caught:
        null = jm.empirical_null(z)
    assert len(caught) == 1
    assert (null.scale, null.share) == pytest.approx((1, 1), abs=0.015)
    assert not (jm.local_fdr(null.p_values).q_values < 0.1).any()
    np.testing.assert_allclose(jax.jit(jm.empirical_null)(z).scale, null.scale, 1e-5)
    np.testing.assert_allclose(jm.empirical_null(z[z != 0]).scale, null.scale, 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_heap_is_warned_of_and_clean_scores_are_not(rng):
    z = rng.normal(size=(32, 5000))
    for clean in (z, z.round(1), z.round(2)):
        jm.empirical_null(clean)
    z[7, :250] /= 50
    with pytest.warns(jm.DataWarning, match=r"In table 7: z has a heap of scores between -0\.0"):
        jm.empirical_null(z)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_rounding_does_not_narrow_the_null(rng):
    z = rng.normal(0.07, 1, 10**6)
    exact, rounded = jm.empirical_null(z), jm.empirical_null((5 * z).round() / 5)
    np.testing.assert_allclose(rounded[:2], exact[:2], atol=0.008)
