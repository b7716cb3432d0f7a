import itertools
import math

import jax
import numpy as np
import pytest

import jaxmono as jm
import oracles
from jaxmono.theory import ExpertClass, compress, in_good_set, round_down, rounding_condition

pytestmark = pytest.mark.usefixtures("x64")


def rows(batch):
    pairs = zip(np.asarray(batch.breakpoints), np.asarray(batch.log_heights), strict=True)
    return [jm.Histogram(*pair) for pair in pairs]


def log_heights(histogram, x):
    return np.asarray(histogram.log_heights)[
        np.searchsorted(np.asarray(histogram.breakpoints)[1:], x)
    ]


def test_members_match_the_definition_word_for_word():
    experts, grid = ExpertClass(3, 3, 1.0, 0.5, 2.0), np.arange(10) / 9
    middles, found = (grid[1:] + grid[:-1]) / 2, set()
    for bins in (1, 2, 3):
        for cuts in itertools.combinations(grid[1:-1], bins - 1):
            widths = np.diff([0, *cuts, 1])
            for firsts in itertools.product(0.5 * 4**grid, repeat=bins - 1):
                heights = np.array([*firsts, (1 - widths[:-1] @ np.array(firsts)) / widths[-1]])
                if (np.diff(heights) <= 1e-12).all() and heights[-1] >= 0.5 - 1e-12:
                    found.add(tuple(heights[np.searchsorted(cuts, middles)].round(9)))
    members = experts.members()
    listed = np.exp(oracles.expert_log_heights(members, middles)).T.round(9)
    assert sorted(map(tuple, listed)) == sorted(found)
    assert math.log(len(found)) <= experts.log_size_bound == 4 * math.log(10)
    assert all(map(experts.contains, rows(members)))


def test_what_is_not_a_member():
    experts = ExpertClass(2, 2, 1.0, 0.5, 2.0)
    root = math.sqrt(2)
    assert experts.contains(jm.Histogram([0, 0.5, 1], np.log([root, 2 - root])))
    for edges, heights in [
        ([0, 0.5, 1], [1.4, 0.6]),
        ([0, 0.4, 1], [root, (1 - 0.4 * root) / 0.6]),
        ([0, 0.5, 1], [root, 0.6]),
        ([0, 0.5, 1], [1 / root, 2 - 1 / root]),
        ([0, 0.75, 1], [1.3, 0.1]),
    ]:
        assert not experts.contains(jm.Histogram(edges, np.log(heights)))


@pytest.mark.slow
def test_a_large_class_is_sampled_not_listed(key):
    experts = ExpertClass(12, 1000, 2.5, 0.5, 2.0)
    with pytest.raises(ValueError, match=r"up to 10\^231.0 members.*sample.*LatticeAggregation"):
        experts.members()
    drawn = experts.sample(key, 30)
    assert all(map(experts.contains, rows(drawn)))
    assert len(np.unique(drawn.log_heights[:, 0])) > 15
    np.testing.assert_array_equal(drawn.breakpoints, experts.sample(key, 30).breakpoints)


def test_too_little_precision_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64"):
        jm.theory.regret_certificate([0.1, 0.2], 0.5, 2.0)
    with pytest.raises(ValueError, match="too fine even for float64"):
        jm.theory.regret_certificate(np.linspace(0.1, 0.9, 1000), 0.5, 2.0, beta=5)


def test_good_set_and_bin_budget():
    assert in_good_set([0.1, 0.4], beta=2, gamma=1)
    assert not in_good_set([0.1, 0.3], beta=2, gamma=1)
    assert not in_good_set([0.1, 0.6], beta=2, gamma=1)
    assert [jm.theory.bin_budget(n) for n in (1, 2, 100, 10_000)] == [1, 1, 4, 32]


def test_both_lemmas_on_random_samples(rng):
    n, rounded = 100, 0
    for _ in range(60):
        lower, upper, k = rng.uniform(0.1, 0.8), rng.uniform(1.5, 5), int(rng.integers(1, 9))
        x, spread = rng.beta(rng.uniform(0.6, 1), rng.uniform(1, 3), n), math.log(upper / lower)
        edges, heights = oracles.grenander(x, lower, upper)
        fit = jm.Histogram(np.r_[0, edges], np.log(heights))
        small = compress(fit, k, lower, upper)
        logs, cuts = np.asarray(small.log_heights), np.asarray(small.breakpoints)
        assert len(logs) <= k
        assert (-np.diff(logs) >= spread / k).all()
        assert cuts[-2] <= x.max()
        assert np.abs(log_heights(fit, x) - log_heights(small, x)).max() <= spread / k + 1e-9
        assert logs.min() >= math.log(lower) - spread / k - 1e-9
        # The rounding lemma needs a class whose bounds hold the compressed histogram.
        experts = ExpertClass(k, n, 3.0, min(lower, math.exp(logs.min())), upper)
        dropped = len(logs) > 1 and logs[-2] - logs[-1] >= experts.log_range / k
        if dropped and rounding_condition(experts, 1.5) and in_good_set(x, 3.0, 1.5):
            member, rounded = round_down(small, experts), rounded + 1
            assert experts.contains(member)
            loss = (log_heights(small, x) - log_heights(member, x)).sum()
            assert loss <= (n * experts.step + k - 1) * experts.log_range
    assert rounded >= 15


def test_compression_can_fall_below_the_lower_bound():
    small = compress(jm.grenander([0.1, 0.2, 0.6], 0.5, 2.0), 2, 0.5, 2.0)
    np.testing.assert_allclose(small.heights, [10 / 7, 5 / 14])


def test_rounding_can_gain_more_than_the_lemma_allows():
    n, step, lower, upper = 60_000, 1.25e-10, 0.5, 0.5 * math.exp(17.9)
    experts = ExpertClass(18, n, -math.log(step) / math.log(n) - 1, lower, upper)
    gamma, cut = math.log(2) / math.log(n), 0.99 * experts.step + 100 * experts.step
    f = jm.Histogram([0, cut, 1], np.log([upper, (1 - upper * cut) / (1 - cut)]))
    x = np.linspace(0.01, 0.49, n)
    assert rounding_condition(experts, gamma)
    assert in_good_set(x, experts.beta, gamma)
    gain = (log_heights(round_down(f, experts), x) - log_heights(f, x)).sum()
    assert (n * experts.step + 17) * experts.log_range == pytest.approx(304.3, abs=0.1)
    assert gain == pytest.approx(351.9, abs=0.1)


@pytest.mark.parametrize(("n", "beta", "k"), [(6, 0.6, 3), (12, 1.0, 2)])
@pytest.mark.slow
def test_real_regret_never_exceeds_the_certificate(n, beta, k, rng):
    members = ExpertClass(k, n, beta, 0.5, 2.0).members()
    ea = jm.ExpertAggregation(members)
    for shape in rng.uniform(0.2, 2, 20):
        x = np.round(rng.beta(shape, 1, n), 2)
        proof = jm.theory.regret_certificate(x, 0.5, 2.0, beta, 0.05, k)
        assert proof.experts.contains(proof.witness)
        assert proof.fit.log_prob(x).sum() - ea.log_likelihoods(x).sum() <= proof.bound


def test_the_certificate_names_what_fails(rng):
    x = rng.random(400)
    assert not any(
        "good set" in line for line in jm.theory.regret_certificate(x, 0.5, 2.0).failures
    )
    proof = jm.theory.regret_certificate([0.1, 0.1, 0.2, 1.0], 0.5, 2.0, beta=1.0)
    assert {line.split(":")[0] for line in proof.failures} >= {
        "good set",
        "exponents",
        "rounding condition",
    }
    assert (
        jm.theory.regret_certificate([0.1, 0.2, 0.6], 0.5, 2.0, k=2)
        .failures[-1]
        .startswith("compression")
    )
