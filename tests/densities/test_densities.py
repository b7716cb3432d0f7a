import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmono as jm

d = jm.densities
STEPS = np.array([15, 13, 11, 9]) / 12


def shifted(x, shift):
    return stats.norm.pdf(stats.norm.isf(x) - shift) / stats.norm.pdf(stats.norm.isf(x))


CASES = {
    "uniform": (d.Uniform, lambda x: 1 + 0 * x),
    "linear": (lambda: d.Linear(1.25), lambda x: 5 / 4 - x / 2),
    "triangle": (lambda: d.Linear(2), lambda x: 2 - 2 * x),
    "quadratic": (d.Quadratic, lambda x: 3 * (1 - x) ** 2),
    "steps": (d.four_steps, lambda x: STEPS[np.ceil(4 * np.asarray(x)).astype(int) - 1]),
    "beta": (lambda: d.Beta(0.3), stats.beta(0.3, 1).pdf),
    "shift": (lambda: d.GaussianShift(1.0), lambda x: shifted(x, 1)),
    "mixture": (
        lambda: d.Mixture([d.Uniform(), d.GaussianShift(1.5)], [9, 1]),
        lambda x: 0.9 + 0.1 * shifted(x, 1.5),
    ),
}


def integral(function, end=1.0):
    """By u = x^(1/8), which tames a pole at 0."""
    points = [p ** (1 / 8) for p in (0.25, 0.5, 0.75) if p < end]
    options = {"points": points or None, "epsabs": 1e-12, "limit": 400}
    return integrate.quad(lambda u: function(u**8) * 8 * u**7, 0, end ** (1 / 8), **options)[0]


@pytest.mark.parametrize("name", CASES)
def test_methods_match_the_formula(name, dtype, tolerance, key):
    density, pdf = CASES[name][0](), CASES[name][1]
    x = np.array([1e-20, 1e-3, 0.25, 0.4, 0.9], dtype)
    assert density.log_prob(x).dtype == dtype
    np.testing.assert_allclose(density.log_prob(x), np.log(pdf(x.astype(float))), atol=tolerance)
    masses = [integral(pdf, float(end)) for end in x[1:]]
    np.testing.assert_allclose(density.cdf(x)[1:], masses, atol=tolerance)
    np.testing.assert_allclose(density.quantile(density.cdf(x)), x, rtol=tolerance)
    outside = np.array([-1, 0, 1, 2, np.nan], dtype)
    np.testing.assert_allclose(density.cdf(outside), [0, 0, 1, 1, np.nan], atol=1e-6)
    assert density.log_prob(outside)[0] == density.log_prob(outside)[3] == -np.inf
    draws = density.sample(key, (20_000,))
    assert draws.dtype == dtype
    assert stats.kstest(draws, lambda x: np.asarray(density.cdf(x))).pvalue > 1e-3


def test_samplers_never_return_zero(monkeypatch, key):
    for bits in (0, 2**32 - 1):
        monkeypatch.setattr(
            jax.random, "bits", lambda _, shape, kind, b=bits: np.full(shape, b, kind)
        )
        for density in (d.Uniform(), d.Beta(0.01), d.Quadratic(), d.four_steps()):
            with jax.disable_jit():  # or a cached program would carry these bits to other tests
                assert 0 < density.sample(key) < 1


def test_bins_are_closed_on_the_right_and_padding_is_ignored(key):
    logs = [np.nan, np.log(1.5), np.inf, np.log(0.5), 7.0]
    h = jm.Histogram([0, 0, 0.5, 0.5, 1, 1], logs)
    np.testing.assert_allclose(
        np.exp(h.log_prob([0, 0.5, 0.500001, 1])), [1.5, 1.5, 0.5, 0.5], 1e-6
    )
    np.testing.assert_allclose(h.cdf([0.5, 0.75, 1]), [0.75, 0.875, 1], 1e-6)
    np.testing.assert_allclose(h.quantile([0, 0.75, 0.875, 1]), [0, 0.5, 0.75, 1], 1e-6)
    assert np.isfinite(h.log_prob(h.sample(key, 1000))).all()


def test_a_bin_of_no_height_is_never_drawn():
    h = jm.Histogram([0, 0.25, 0.5, 0.75, 1], [-np.inf, np.log(2), np.log(2), -np.inf])
    assert np.isfinite(h.log_prob(h.quantile([1e-30, 0.5, 1.0]))).all()


@pytest.mark.slow
def test_batches_broadcast(key):
    experts = jm.experts.geometric()
    assert experts.log_prob(0.3).shape == (1230,)
    assert experts.sample(key, (2,)).shape == (2, 1230)
    x = jnp.array([0.05, 0.95])
    one_by_one = jax.vmap(lambda expert: expert.cdf(x), out_axes=1)(experts)
    np.testing.assert_allclose(experts.cdf(x[:, None]), one_by_one, 1e-6)
    np.testing.assert_allclose(
        d.kl_divergence(d.GaussianShift(x), d.Uniform()), x**2 / 2, atol=1e-5
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jm.Histogram([0, 1], [0, 0]), "k \\+ 1 breakpoints"),
        (lambda: jm.Histogram([0, 0.6, 0.5, 1], [0, 0, 0]), r"breakpoints\[2\] is 0.5"),
        (lambda: jm.Histogram([0, 0.9], [0]), "from 0 to 1"),
        (lambda: jm.Histogram([0, 1], [np.nan]), r"log_heights\[0\] is nan"),
        (lambda: d.Linear(2.5), "height is 2.5"),
        (lambda: d.Beta(0), "a is 0"),
        (lambda: d.GaussianShift(-1), "shift is -1"),
        (lambda: d.Mixture([d.Uniform()], [0]), "Every weight is 0"),
        (lambda: d.Rescaled(d.Uniform(), 2, 1), "low < high"),
    ],
)
def test_bad_settings(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_divergences_between_histograms_by_hand(x64):
    p = jm.Histogram([0, 0.5, 1], np.log([1.5, 0.5]))
    q = jm.Histogram([0, 0.25, 0.25, 1], np.log([2.5, 9, 0.5]))
    assert d.kl_divergence(p, q) == pytest.approx(0.375 * np.log(0.6 * 3), abs=1e-14)
    assert d.l1_distance(p, q) == pytest.approx(0.5, abs=1e-14)
    affinity = 0.25 * (3.75**0.5 + 0.75**0.5) + 0.25
    assert d.hellinger_distance(p, q) == pytest.approx((1 - affinity) ** 0.5, abs=1e-14)
    half = jm.Histogram([0, 0.5, 1], [np.log(2), -np.inf])
    assert d.kl_divergence(p, half) == np.inf
    assert d.kl_divergence(half, p) == pytest.approx(np.log(4 / 3))


@pytest.mark.parametrize("pair", [("beta", "steps"), ("quadratic", "linear"), ("shift", "mixture")])
@pytest.mark.slow
def test_divergences_by_quadrature(pair, x64):
    (p, f), (q, g) = ((CASES[name][0](), CASES[name][1]) for name in pair)
    assert d.kl_divergence(p, q) == pytest.approx(
        integral(lambda x: f(x) * np.log(f(x) / g(x))), abs=1e-8
    )
    squared = integral(lambda x: (f(x) ** 0.5 - g(x) ** 0.5) ** 2 / 2)
    assert d.hellinger_distance(p, q) == pytest.approx(squared**0.5, abs=1e-8)
    assert d.l1_distance(p, q) == pytest.approx(integral(lambda x: abs(f(x) - g(x))), abs=1e-6)


def test_rescaled_density(key):
    rising, reference = d.Rescaled(d.Linear(2), 2, 6, reflect=True), stats.triang(1, 2, 4)
    x = np.array([2.5, 4, 6])
    np.testing.assert_allclose(rising.log_prob(x), reference.logpdf(x), 1e-5)
    np.testing.assert_allclose(rising.cdf([1, 3, 7]), reference.cdf([1, 3, 7]), 1e-5)
    np.testing.assert_allclose(rising.quantile(0.3), reference.ppf(0.3), 1e-5)
    assert stats.kstest(rising.sample(key, 5000), reference.cdf).pvalue > 1e-3
