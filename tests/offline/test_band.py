import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxmono as jm
from jaxmono.densities.support import Support
from jaxmono.offline.binomial import chance_bounds
from jaxmono.offline.cells import Ruler, Sample, _grids
from marks import on_either_path, slow

d = jm.densities
MIDDLE = np.linspace(0.1, 0.9, 33)


@pytest.mark.parametrize("n", [slow(1), 20, slow(1000), slow(10_000_000)])
def test_bounds_on_a_chance_hold_the_exact_beta_binomial_ones_closely(n, dtype):
    counts = np.unique(np.round(n * np.array([0, 1 / n, 0.01, 0.3, 0.5, 0.8, 1 - 1 / n, 1])))
    k, extra = np.meshgrid(counts, [0, 0.25, 6, 250])
    found = jax.jit(chance_bounds, static_argnums=1)(k.astype(dtype), n, extra.astype(dtype), -12.0)
    slack = 50 * np.finfo(dtype).eps + 1e-9
    for count, more, lower, upper in zip(*map(np.ravel, (k, extra, *found)), strict=True):
        cut = special.betaln(count + 1, n - count + 1 + more) + math.log(1 + more) - 12

        def margin(p, count=count, cut=cut):
            return special.xlogy(count, p) + special.xlog1py(n - count, -p) - cut

        for end, bound in ((1e-200, lower), (1 - 1e-16, upper)):
            start = np.clip(count / n, 1e-200, 1 - 1e-16)
            exact = end if margin(end) > 0 else optimize.brentq(margin, start, end, xtol=1e-30)
            outward = (float(bound) - exact) * np.sign(end - 0.5)
            assert -slack * exact - 1e-29 <= outward <= 0.03 * abs(exact - count / n) + slack


@pytest.mark.parametrize(("high", "step"), [(1, 0), (math.inf, 0), (128, 0.125)])
@pytest.mark.slow
def test_the_shares_of_alpha_add_up_to_nearly_one_and_no_more(high, step, x64):
    ruler = Ruler.of(Support((0, high), step), jnp.dtype(float))
    grids = _grids(
        Sample(jnp.ones(1), None, 1), ruler, jnp.arange(-1000, 1000, dtype=jnp.int32), 2048
    )
    inside = grids.strides * grids.marks[None] <= ruler.end
    assert 0.95 < jnp.exp(grids.log_share(5, 32)).sum(where=inside) <= 1


TRUTHS = {
    "flat": d.Uniform(),
    "smooth": d.Linear(1.5),
    "stepped": d.four_steps(),
    "pole": d.Beta(0.3),
}


@pytest.mark.slow
@pytest.mark.optimised
def test_it_covers_everywhere_at_every_doubling(key):
    at = np.r_[np.geomspace(1e-30, 0.01, 30), np.linspace(0.02, 1, 50)].astype(np.float32)

    def replicate(key):
        x = jnp.stack([truth.sample(key, (400,)) for truth in TRUTHS.values()])
        f = jnp.exp(jnp.stack([truth.log_prob(at) for truth in TRUTHS.values()]))
        bands = [jm.confidence_band(x[:, :n], at, alpha=0.5) for n in (200, 400)]
        return {"held": jnp.stack([(lo <= f) & (f <= up) for lo, up in bands]).all(axis=(0, 2))}

    assert (jm.monte_carlo(key, replicate, 200).estimates["held"].mean > 0.5).all()


@pytest.mark.parametrize(("n", "most"), [(1000, 0.8), slow(10_000, 0.4), slow(100_000, 0.2)])
@pytest.mark.slow
def test_its_width_on_a_line(n, most, key):
    lower, upper = jm.confidence_band(d.Linear(1.5).sample(key, (32, n)), MIDDLE)
    assert (upper - lower).mean() < most
    assert ((lower < 1.5 - MIDDLE) & (upper > 1.5 - MIDDLE)).all()
    assert (np.diff(lower) <= 0).all()
    assert (np.diff(upper) <= 0).all()


@pytest.mark.slow
@on_either_path
def test_any_units_on_a_half_line(dtype, rng):
    scales, widths = np.array([[1.0], [1e-25], [3e4], [1e25]]), []
    for scale, x in zip(scales, scales * rng.exponential(size=5000), strict=True):
        at = np.array([0, 0.3, 1, 2, 50])
        band = jm.confidence_band(x.astype(dtype), at * scale, support=(0, math.inf))
        lower, upper = scale * np.asarray(band, float)
        assert band.lower.dtype == dtype
        assert ((lower <= np.exp(-at)) & (np.exp(-at) <= upper)).all()
        widths.append((upper - lower)[1:].sum())
    assert max(widths) < 1.3 * widths[0] < 1.3


@pytest.mark.slow
def test_it_reaches_the_smallest_p_values(x64, key):
    truth, at = d.Beta(0.02), np.array([1e-100, 1e-30, 1e-5, 0.5])
    lower, upper = jm.confidence_band(truth.sample(key, (100_000,)), at) / np.exp(
        truth.log_prob(at)
    )
    assert (
        (lower > 0.01) & (lower < 1) & (upper > 1) & (upper * np.exp(truth.log_prob(at)) < 1 / at)
    ).all()


@pytest.mark.slow
def test_rounded_values_need_their_resolution(rng):
    days, at = np.floor(rng.exponential(5, 50_000)) + 7, np.linspace(7, 30, 185)
    f = stats.expon.pdf(at, 7, 5)
    with pytest.warns(UserWarning, match="repeats other values.*resolution"):
        assert (jm.confidence_band(days, at, support=(7, math.inf)).lower > f).any()
    lower, upper = jm.confidence_band(days, at, support=(7, math.inf), resolution=1)
    assert ((lower <= f) & (f <= upper)).all()
    assert (upper / f)[8:100].max() < 1.7


@pytest.mark.slow
@pytest.mark.optimised
def test_pointwise_intervals_keep_their_levels(key):
    at, truth = np.array([0.25, 0.5, 0.75]), d.Quadratic()
    f, alphas = jnp.exp(truth.log_prob(at)), jnp.array([0.05, 0.3])

    def replicate(key):
        x = truth.sample(key, (2000,))
        lower, upper = jax.vmap(lambda alpha: jm.confidence_band(x, at, alpha, True))(alphas)
        return {"held": (lower <= f[None]) & (f[None] <= upper)}

    held = jm.monte_carlo(key, replicate, 3000).estimates["held"].mean
    np.testing.assert_allclose(held, [[0.95] * 3, [0.7] * 3], atol=0.03)


@pytest.mark.filterwarnings("ignore:At least")
def test_pointwise_intervals_by_hand():
    lower, upper = jm.confidence_band([1] * 3 + [2] * 6 + [7], [1, 5, 99], 0.05, True, (0, 100))
    margin = 2.113 / np.sqrt([9, 1, 1])
    np.testing.assert_allclose(upper, [0.45, 0.02, 0.02] * (1 + margin), rtol=2e-3)
    np.testing.assert_allclose(lower, [0.45 * (1 - margin[0]), 0, 0], rtol=5e-3)


def test_few_points_and_the_ends(key):
    at = np.array([-1, 0, 0.5, 1, 2])
    np.testing.assert_array_equal(jm.confidence_band([], at), [[0] * 5, [0, np.inf, 2, 1, 0]])
    lower, upper = jm.confidence_band(d.Uniform().sample(key, (20,)), at)
    assert lower[1] > 0.3
    assert lower[2] < 1 < upper[2] <= 2
    assert (lower[3], upper[1]) == (0, np.inf)


def test_bad_input():
    for arguments, message in [
        (([0.5, 2.0], [0.5]), r"x\[1\] is 2.0.*support"),
        (([0.5], [np.nan]), r"at\[0\] is nan"),
        (([0.5], [[0.5]]), "at has shape"),
        (([0.5], [0.5], 1.5), "alpha is 1.5"),
        (([0.5], [0.5], 0.05, False, (1, 0)), r"support\[1\] is 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.confidence_band(*arguments)
    band = jax.jit(jm.confidence_band)(np.array([[0.5, 2.0], [0.5, 0.1]]), np.array([0.5, np.nan]))
    np.testing.assert_array_equal(np.isnan(band.upper), [[True, True], [False, True]])
