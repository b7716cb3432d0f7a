"""Whatever takes a density works on any support, or says which it needs."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmono as jm
from marks import Optional, slow_but_for

dist = Optional("numpyro.distributions")

d = jm.densities
HALF_LINE = (0, math.inf)


class Late(d.Density):
    """An exponential wait that starts at 2."""

    support = (2, math.inf)
    rate: float

    def log_prob(self, x):
        return jnp.log(self.rate) - self.rate * (x - 2)

    def cdf(self, x):
        return -jnp.expm1(-self.rate * (x - 2))


class Formula:
    """An exponential that states no support."""

    def __init__(self, rate):
        self.rate = rate

    def log_prob(self, x):
        return jnp.log(self.rate) - self.rate * x


def steps(edges, masses):
    return stats.rv_histogram((masses, edges), density=False)


# Each with SciPy's form of it.
DENSITIES = {
    "unit": (lambda: d.Linear(2.0), stats.triang(0)),
    "moved": (lambda: d.Rescaled(d.Linear(2.0), -3, 5), stats.triang(0, -3, 8)),
    "mirrored": (lambda: d.Rescaled(d.Linear(2.0), 1, 3, reflect=True), stats.triang(1, 1, 2)),
    "moved steps": (
        lambda: d.Rescaled(d.four_steps(), 0, 4, reflect=True),
        steps([0, 1, 2, 3, 4], [9, 11, 13, 15]),
    ),
    "moved foreign": (lambda: d.Rescaled(dist.Uniform(0, 0.5), 2, 6), stats.uniform(2, 2)),
    "fit": (lambda: jm.grenander([1.0, 7.0], support=HALF_LINE), steps([0, 1, 7], [1, 1])),
    "negative fit": (
        lambda: jm.grenander([-4.0, 1.0], support=(-5, 3)),
        steps([-5, -4, 1, 3], [1, 1, 0]),
    ),
    "subclass": (lambda: Late(0.5), stats.expon(2, 2)),
    "mixture of fits": (
        lambda: d.Mixture([jm.grenander([x], support=HALF_LINE) for x in (2.0, 6.0)]),
        steps([0, 2, 6], [2, 1]),
    ),
    "mixture of a batch": (
        lambda: d.Mixture(jm.grenander([[2.0, 2.0], [6.0, 6.0]], support=HALF_LINE)),
        steps([0, 2, 6], [2, 1]),
    ),
    "mixture of a moved batch": (
        lambda: d.Mixture(d.Rescaled(d.Linear(np.array([2.0, 2.0])), 1, 3)),
        stats.triang(0, 1, 2),
    ),
    "mixture with a gap": (
        lambda: d.Mixture([d.Uniform(), dist.Uniform(3, 5)]),
        steps([0, 1, 3, 5], [1, 0, 1]),
    ),
    "mixture with a tail": (lambda: d.Mixture([dist.Exponential(0.5)]), stats.expon(0, 2)),
}


@pytest.mark.parametrize("name", slow_but_for(["moved", "fit"], DENSITIES))
def test_every_method_keeps_to_the_support(name, key):
    make, reference = DENSITIES[name]
    density, x = make(), np.array([-np.inf, -6, -4.5, -0.5, 0.3, 1.5, 2.5, 3.5, 6.5, 9, np.inf])
    assert isinstance(density, d.Density)
    np.testing.assert_allclose(np.exp(density.log_prob(x)), reference.pdf(x), 1e-5)
    np.testing.assert_allclose(density.cdf(x), reference.cdf(x), 1e-5)
    np.testing.assert_allclose(density.quantile([0.1, 0.8]), reference.ppf([0.1, 0.8]), 1e-5)
    draws = density.sample(key, np.int64(2000), jnp.float32)
    assert stats.kstest(draws, reference.cdf).pvalue > 1e-3
    assert np.isnan([density.log_prob(np.nan), density.cdf(np.nan), density.quantile(2.0)]).all()
    drawn_x, drawn_y = density.plot().lines[-1].get_data()
    assert np.trapezoid(drawn_y, drawn_x) == pytest.approx(1, abs=0.02)


def by_scipy(term):
    cuts = [-5, -4, -3, 0, 1, 2, 3, 4, 5, 6, 7, 200]
    return integrate.quad(term, -5, 200, points=cuts, limit=500)[0]


@pytest.mark.parametrize("place", range(len(DENSITIES)))
@pytest.mark.slow
def test_divergences_between_any_two_supports(place):
    cases = list(DENSITIES.values())
    (make_p, f), (make_q, g) = cases[place], cases[(5 * place + 7) % len(cases)]
    p, q, x = make_p(), make_q(), np.arange(-5, 20, 0.25) + 0.1
    l1 = by_scipy(lambda x: abs(f.pdf(x) - g.pdf(x)))
    assert d.l1_distance(p, q) == pytest.approx(l1, abs=2e-5)
    kl = np.inf
    if g.pdf(x[f.pdf(x) > 0]).all():
        kl = by_scipy(lambda x: f.pdf(x) * (f.logpdf(x) - g.logpdf(x)) if f.pdf(x) else 0)
    assert d.kl_divergence(p, q) == pytest.approx(kl, abs=2e-5)


@pytest.mark.parametrize("make", [dist.Exponential, Formula])
@pytest.mark.slow
def test_a_small_mass_beyond_a_fit_counts(make, dtype):
    for end in (7.0, 30.0):
        fit = jm.grenander(np.array([end], dtype), support=HALF_LINE)
        assert d.kl_divergence(make(1.0), fit) == np.inf
        assert d.kl_divergence(fit, make(1.0)) == pytest.approx(end / 2 - np.log(end), 1e-5)
        l1 = 2 * (1 - (1 + np.log(end)) / end) + 2 * np.exp(-end)
        assert d.l1_distance(make(1.0), fit) == pytest.approx(l1, abs=5e-5)
        affinity = 2 * -np.expm1(-end / 2) / end**0.5
        assert d.hellinger_distance(make(1.0), fit) ** 2 == pytest.approx(1 - affinity, abs=1e-5)


@pytest.mark.slow
def test_divergences_between_two_tails():
    assert d.kl_divergence(Formula(1.0), Formula(20.0)) == pytest.approx(19 - np.log(20), 1e-5)
    assert d.l1_distance(dist.Exponential(1.0), dist.Exponential(2.0)) == pytest.approx(0.5, 1e-4)
    kl = np.log(np.pi / 2) / 2
    assert d.kl_divergence(dist.Exponential(1.0), dist.HalfNormal()) == pytest.approx(kl, 1e-4)
    assert d.kl_divergence(dist.Normal(-1, 1), dist.Normal(1, 1)) == pytest.approx(2, 1e-5)
    narrow = dist.Normal(1e4, 1e-2)
    assert np.isnan(d.kl_divergence(narrow, dist.Normal()))
    assert d.l1_distance(narrow, d.Uniform()) == pytest.approx(2, 1e-5)


@pytest.mark.slow
def test_a_pole_away_from_0_keeps_its_digits():
    pole, flat = d.Rescaled(d.Beta(0.2), 0.3, 0.7), d.Rescaled(d.Uniform(), 0.3, 1.1)
    assert d.kl_divergence(pole, flat) == pytest.approx(np.log(0.4) + 4, 1e-5)
    shared = d.Rescaled(d.Uniform(), 0.1, 0.7)
    assert d.kl_divergence(d.Rescaled(d.Uniform(), 0.3, 0.7), shared) == pytest.approx(
        np.log(1.5), 1e-5
    )


@pytest.mark.slow
def test_a_batch_of_fits_broadcasts_against_any_density():
    fits = jm.grenander([[2.0, 2.0], [6.0, 6.0]], support=HALF_LINE)
    expected = np.array([1, 3]) - np.log([2, 6])
    np.testing.assert_allclose(d.kl_divergence(fits, dist.Exponential(1.0)), expected, 1e-5)
    np.testing.assert_allclose(d.kl_divergence(fits, fits[1]), [np.log(3), 0], 0, 1e-6)


@pytest.mark.parametrize("cut", [0.5, 0.31])
@pytest.mark.slow
def test_a_jump_s_derivative_is_right_on_a_round_number(cut):
    def kl(cut):
        flat = jm.Histogram(jnp.array([0, cut, 1]), jnp.array([-jnp.log(cut), -jnp.inf]))
        return d.kl_divergence(flat, d.Beta(0.5))

    assert jax.grad(kl)(cut) == pytest.approx(-0.5 / cut, 1e-4)


@pytest.mark.parametrize(
    "use",
    [
        lambda wide: d.Rescaled(wide, 0, 5),
        lambda wide: jm.experts.from_density(wide),
    ],
)
def test_what_needs_the_unit_interval_says_so(use):
    for wide in (dist.Exponential(1.0), jm.grenander([7.0], support=HALF_LINE)):
        with pytest.raises(ValueError, match=r"density has the support \[0, (inf|7)\]"):
            use(wide)


def test_a_mixture_refuses_a_component_whose_ends_it_cannot_know():
    class Wait(Formula):
        def cdf(self, x):
            return -jnp.expm1(-self.rate * x)

    with pytest.raises(ValueError, match=r"mass of components\[1\] on \[0, 1\] is 0.63"):
        d.Mixture([d.Uniform(), Wait(1.0)])
    with pytest.raises(ValueError, match=r"low end of components\[0\] is -inf"):
        d.Mixture([dist.Normal()])
