"""Truths from a formula, from a subclass and from other libraries."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmono as jm
from marks import Optional

dist = Optional("numpyro.distributions")

d = jm.densities
FLAT = {"flat": jm.calibrators.fixed(d.Uniform())}
# Each with its integral from 0 to x, worked by hand.
FORMULAS = {
    "pole": (lambda x: 7e200 * x**-0.95, lambda x: 7e200 * x**0.05 / 0.05),
    "logarithm": (lambda x: -jnp.log(x), lambda x: x - x * np.log(x)),
    "vanishing": (lambda x: (1 - x) ** 2, lambda x: -np.expm1(3 * np.log1p(-x)) / 3),
    "narrow": (
        lambda x: np.exp(-((300 * x) ** 2)),
        lambda x: special.erf(300 * x) * np.pi**0.5 / 600,
    ),
    "one at a time": (lambda x: math.exp(-3 * x), lambda x: -np.expm1(-3 * x) / 3),
    "cut off": (lambda x: jnp.where(x < 0.3, 2, 0), lambda x: 2 * np.minimum(x, 0.3)),
    "one number": (
        lambda x: np.mean([k * np.exp(-k * x) for k in (1, 10)]),
        lambda x: -(np.expm1(-x) + np.expm1(-10 * x)) / 2,
    ),
    "one number, times an array": (
        lambda x: np.sum([1 - x]) * (1 - x) ** 2,
        lambda x: -np.expm1(4 * np.log1p(-x)) / 4,
    ),
    "constant": (lambda x: 4, lambda x: 4 * x),
}


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.slow
def test_a_formula_is_normalised_and_drawn_from(name, dtype, key):
    (f, integral), x = (
        FORMULAS[name],
        np.r_[1e-30, 1e-9, 1e-4, 0.003, 0.1234, 0.61, 0.9999].astype(dtype),
    )
    density, wide = d.from_function(f), x.astype(float)
    with np.errstate(divide="ignore"), jax.enable_x64(True):
        total, heights = integral(np.float64(1)), np.array([f(point) for point in wide])
    found = np.exp(np.asarray(density.log_prob(x), float))
    np.testing.assert_allclose(found, heights / total, 3e-4, 1e-100)
    np.testing.assert_allclose(density.cdf(x), integral(wide) / total, 2e-4)
    u = np.linspace(0.02, 1, 999, dtype=dtype)
    np.testing.assert_allclose(density.cdf(density.quantile(u)), u, 0, 30 * np.finfo(dtype).eps)
    draws = density.sample(key, 20_000)
    assert np.isfinite(density.log_prob(draws)).all()
    # In float32, 1.3% of the pole's mass lies below every number.
    if name != "pole":
        assert stats.kstest(np.asarray(draws, float), lambda x: integral(x) / total).pvalue > 1e-3


def test_the_table_s_own_log_prob_integrates_to_its_own_cdf(x64):
    density = d.from_function(lambda x: x**-0.5 + 4 * jnp.exp(-20 * x**2) + (x < 1 / 3))
    edges = np.asarray(density.edges)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    x = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    masses = np.exp(density.log_prob(x)) @ weights * np.diff(edges) / 2
    np.testing.assert_allclose(np.cumsum(masses), density.cdf(edges[1:]), 0, 1e-10)


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda x: 0.6 - x, r"negative from x = 0\.6,"),
        (lambda x: (x - 0.7) ** 2, r"rises from .* at x = 0\.7 to 0\.09 at x = 1\."),
        (lambda x: 2 - x + (x > 0.25), r"rises from 1\.75 at x = 0\.25 to 2\.75 at x = 0\.25"),
        (lambda x: 1 + x / 1000, "rises from 1 at"),
        (lambda x: np.sqrt(0.5 - x), r"is nan at x = 0\.5"),
        (lambda x: 1 / x, r"x\^-1 near x = 0, so its integral is infinite"),
        (lambda x: 0 * x, "0 everywhere"),
        (lambda x: x[:3], "one real number for each"),
        (2.0, "Pass a function"),
    ],
)
def test_a_bad_formula_is_told_where(f, words):
    with pytest.raises(ValueError, match=words):
        d.from_function(f)


def test_rounding_in_a_formula_is_no_rise():
    density = d.from_function(lambda x: (1 - np.exp(-x)) / x)
    total = integrate.quad(lambda x: -np.expm1(-x) / x, 0, 1)[0]
    assert np.exp(density.log_prob(0.5)) == pytest.approx(-np.expm1(-0.5) / 0.5 / total, 1e-5)


@pytest.mark.slow
def test_a_formula_is_traced_batched_and_differentiated():
    def log_height(rate):
        return d.from_function(lambda x: jnp.exp(-rate * x)).log_prob(0.3)

    values, derivatives = jax.jit(jax.vmap(jax.value_and_grad(log_height)))(jnp.array([2.0, -1.0]))
    assert values[0] == pytest.approx(np.log(2 / -np.expm1(-2)) - 0.6, abs=1e-5)
    assert derivatives[0] == pytest.approx(0.5 - 1 / np.expm1(2) - 0.3, abs=1e-4)
    assert np.isnan(values[1])


def test_a_formula_may_divide_by_its_own_sum():
    density = d.from_function(lambda x: (1 - x) / np.sum(1 - x))
    assert density.cdf(0.5) == pytest.approx(0.75, 1e-5)


@pytest.mark.slow
def test_a_traced_formula_for_one_number():
    def mass(k):
        return d.from_function(lambda x: jnp.mean(jnp.array([1 - x, k * (1 - x) ** 2]))).cdf(0.5)

    assert jax.jit(mass)(3.0) == pytest.approx((0.375 + 0.875) / 1.5, 1e-5)


@pytest.mark.parametrize("rate", [1e3, 1e5])
@pytest.mark.parametrize("support", [(0, 1), (0, math.inf)])
@pytest.mark.slow
def test_a_formula_that_underflows_has_a_derivative(rate, support, dtype):
    def log_height(rate, x):
        return d.from_function(lambda x: jnp.exp(-rate * x), support).log_prob(x)

    for x in (3 / rate, 300 / rate):
        assert jax.grad(log_height)(rate, x) == pytest.approx(1 / rate - x, 1e-3)


# Each is 1 beyond a cut, and 2 before it.
JUMPS = {
    "where": lambda cut: lambda x: jnp.where(x < cut, 2.0, 1.0),
    "curved": lambda cut: lambda x: 2 - jnp.heaviside(jnp.log(x / cut), 0),
    "floor": lambda cut: lambda x: 2 - jnp.minimum(jnp.floor(x / cut), 1),
    "division": lambda cut: lambda x: 2 - jnp.minimum(x // cut, 1),
    "search": lambda cut: (
        lambda x: jnp.array([2.0, 2, 1, 1])[jnp.digitize(x, cut * np.r_[0.5, 1, 2])]
    ),
    "one number": lambda cut: lambda x: jnp.sum(x < jnp.array([cut, 2])),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, np.float64 if name == "search" else np.float32) for name in JUMPS],
    indirect=["dtype"],
)
@pytest.mark.slow
def test_a_formula_s_derivative_follows_its_jump(name, dtype):
    def results(cut):
        density = d.from_function(JUMPS[name](cut))
        kl = d.kl_divergence(density, d.Uniform())
        return jnp.array([density.log_prob(0.9), density.cdf(0.9), density.quantile(0.9), kl])

    def by_hand(cut):
        kl = 2 * cut * jnp.log(2) / (1 + cut) - jnp.log1p(cut)
        return jnp.array([-jnp.log1p(cut), (cut + 0.9) / (1 + cut), 0.9 * (1 + cut) - cut, kl])

    cuts = jnp.array([0.25, 0.3, 0.31416, 0.001])
    found, expected = (jax.jit(jax.vmap(jax.jacrev(f)))(cuts) for f in (results, by_hand))
    np.testing.assert_allclose(found[:3], expected[:3], 2e-3)
    np.testing.assert_allclose(found[3], expected[3], 1e-2)  # Its cell is 2% wide.


@pytest.mark.slow
def test_a_jump_on_a_half_line_and_a_mere_corner_have_their_derivatives():
    def cut_off(end):
        f = lambda x: jnp.where(x < end, jnp.exp(-x), 0)  # noqa: E731
        return d.from_function(f, (0, math.inf)).log_prob(0.5)

    def corner(end):
        return d.from_function(lambda x: jnp.where(x < end, end - x, 0)).log_prob(end / 1000)

    assert jax.grad(cut_off)(1.3) == pytest.approx(-1 / np.expm1(1.3), 1e-2)
    assert jax.grad(corner)(0.3) == pytest.approx(-1 / 0.3, 2e-3)


@pytest.mark.parametrize(
    ("f", "support", "reference"),
    [
        (lambda x: np.exp(-x / 5), (0, math.inf), stats.expon(0, 5)),
        (lambda x: x**-1.2, (1, math.inf), stats.pareto(0.2)),
        (lambda x: np.exp(3 - x) / np.sqrt(x - 3), (3, math.inf), stats.gamma(0.5, 3)),
        (lambda x: math.exp(x) / (1 + math.exp(x)) ** 2, (0, math.inf), stats.halflogistic()),
        (lambda x: np.exp(-((x / 1e6) ** 2) / 2), (0, math.inf), stats.halfnorm(0, 1e6)),
        (lambda x: 4 - x, (-2, 4), stats.triang(0, -2, 6)),
    ],
)
@pytest.mark.slow
def test_a_formula_on_any_support(f, support, reference, dtype, key):
    density, u = d.from_function(f, support=support), np.array([0.1, 0.5, 0.95], dtype)
    x = reference.ppf(u).astype(dtype)
    np.testing.assert_allclose(density.log_prob(x), reference.logpdf(x), 0, 2e-4)
    np.testing.assert_allclose(density.cdf(x), u, 2e-4)
    np.testing.assert_allclose(density.quantile(u), x, 2e-4)
    assert density.log_prob(support[0] - 1.0) == -np.inf
    assert stats.kstest(density.sample(key, 5000), reference.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_formula_on_a_half_line_is_a_truth(key):
    truth = d.from_function(lambda x: jnp.exp(-x), support=(0, math.inf))
    assert d.kl_divergence(truth, dist.Exponential(2.0)) == pytest.approx(1 - np.log(2), 1e-3)
    study = jm.simulate(key, truth, {"flat": jm.Rescaled(FLAT["flat"], 0, 50)}, 10, 2000)
    mean, stderr = study.risk["flat"]
    assert mean[-1] == pytest.approx(10 * (np.log(50) - 1), abs=4 * stderr[-1])
    with pytest.raises(ValueError, match=r"x\^-0.5 for large x"):
        d.from_function(lambda x: (1 + x) ** -0.5, support=(0, math.inf))


def test_a_formula_is_a_calibrator_that_a_monitor_can_save(tmp_path):
    jm.Monitor(jm.calibrators.fixed(d.from_function(lambda p: p**-0.5))).save(tmp_path / "state")
    monitor = jm.Monitor.load(tmp_path / "state")
    monitor.update(0.01)
    assert monitor.log_wealth == pytest.approx(np.log(5), abs=1e-5)


class Slope(d.Density):
    scale: float

    def log_prob(self, x):
        return jnp.log(self.scale * (2 - 2 * x))

    def cdf(self, x):
        return x * (2 - x)


def test_a_subclass_writes_two_formulas(key):
    class Halved(Slope):
        def log_prob(self, x):
            return super().log_prob(x) - np.log(2)

    np.testing.assert_allclose(Slope(1.0).log_prob([-1, 0.5, 2]), [-np.inf, 0, -np.inf])
    np.testing.assert_allclose(Slope(1.0).sample(key, 9), d.Linear(2).sample(key, 9), 0, 1e-5)
    assert jax.jit(lambda density: density.log_prob(0.5))(Halved(2.0)) == pytest.approx(0, abs=1e-6)
    assert d.l1_distance(Slope(1.0), d.Uniform()) == pytest.approx(0.5, abs=1e-5)


class Plain:
    """Beta(a, 1), off by a factor. Its formula knows no bounds, and it has no cdf."""

    def __init__(self, a, factor=1.0):
        self.a, self.factor = a, factor

    def sample(self, key, shape):
        return jax.random.uniform(key, shape, minval=1e-9) ** (1 / self.a)

    def log_prob(self, x):
        return jnp.log(self.factor * self.a) + (self.a - 1) * jnp.log(x)


@pytest.mark.parametrize(
    ("truth", "total"),
    [
        (lambda: Plain(0.5, 0.8), r"0\.8"),
        (lambda: Slope(1.01), r"1\.01"),
        (lambda: jm.ChangePoint(d.Uniform(), Plain(1.0, 3.0), 1), "3"),
        (lambda: d.Mixture([d.Uniform(), jm.Histogram([0, 1], [np.log(2)])]), r"1\.5"),
    ],
)
@pytest.mark.slow
def test_a_truth_that_does_not_integrate_to_1_is_warned_of(truth, total, key):
    with pytest.warns(UserWarning, match=f"integrates to about {total} over"):
        jm.simulate(key, truth(), FLAT, 2, 2)


@pytest.mark.parametrize(
    "truth", [lambda: Plain(0.02), lambda: dist.Uniform(0, 0.5), lambda: dist.Beta(0.3, 4)]
)
@pytest.mark.slow
def test_a_true_density_is_not(truth, key):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert jm.simulate(key, truth(), FLAT, 2, 2).replications == 2


@pytest.mark.slow
def test_divergences_take_any_truth(x64):
    flat, a = d.Uniform(), 0.01
    assert d.l1_distance(Plain(a), flat) == pytest.approx(2 * (1 - a) * a ** (a / (1 - a)), 1e-6)
    assert d.kl_divergence(dist.Beta(1.0, 3.0), flat) == pytest.approx(np.log(3) - 2 / 3, 1e-8)
    assert d.kl_divergence(dist.Uniform(0, 0.3), Plain(1.0)) == pytest.approx(-np.log(0.3), 1e-8)
    assert d.hellinger_distance(flat, dist.Uniform(0, 0.25)) == pytest.approx(0.5**0.5, 1e-8)
    np.testing.assert_allclose(
        d.l1_distance(d.Linear(np.array([1, 2])), Plain(1.0)), [0, 0.5], 0, 1e-8
    )
    change = jm.ChangePoint(d.Linear(2), Plain(1.0), 5)
    np.testing.assert_allclose(d.l1_distance(change, flat), [0.5, 0], 0, 1e-8)
    np.testing.assert_allclose(
        d.l1_distance(change, jm.ChangePoint(flat, d.Linear(1.5), 9)), [0.5, 0, 0.25], 0, 1e-8
    )


@pytest.mark.slow
def test_divergences_count_mass_beyond_the_other_s_interval(x64):
    short, long, tail = (
        d.Rescaled(d.Uniform(), 0, 2),
        d.Rescaled(d.Uniform(), 0, 8),
        dist.Exponential(1.0),
    )
    assert d.l1_distance(short, long) == pytest.approx(1.5, 1e-9)
    assert d.l1_distance(long, short) == pytest.approx(1.5, 1e-9)
    assert d.kl_divergence(short, tail) == pytest.approx(1 - np.log(2), 1e-9)
    assert d.kl_divergence(long, short) == d.kl_divergence(tail, long) == np.inf
    assert d.l1_distance(tail, short) == pytest.approx(1 - np.log(2) + 2 / np.e**2, 1e-6)
    assert d.l1_distance(d.Rescaled(d.Linear(2), 0, 1, True), d.Linear(2)) == pytest.approx(1, 1e-9)
