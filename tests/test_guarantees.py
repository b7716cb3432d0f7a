"""Each row of docs/guarantees.md, simulated over one family of hard cases.

No constant of the library was chosen on these cases.
"""

import itertools
import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmono as jm
import oracles
import streams
from jaxmono.cli import choices
from marks import slow_but_for

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::UserWarning")]
slow, c, HALF_LINE, ALPHA = pytest.mark.slow, jm.calibrators, (0, math.inf), 0.1


class Blend:
    """A mixture of SciPy's distributions."""

    def __init__(self, *parts):
        self.weights, self.parts = np.array(parts[::2]), parts[1::2]

    def draw(self, rng, shape):
        x, chosen = np.empty(shape), self.weights.cumsum().searchsorted(rng.random(shape))
        for i, part in enumerate(self.parts):
            x[chosen == i] = part.rvs(np.count_nonzero(chosen == i), random_state=rng)
        return x

    def pdf(self, x):
        return self.weights @ [part.pdf(x) for part in self.parts]

    def cdf(self, x):
        return self.weights @ [part.cdf(x) for part in self.parts]

    def quantile(self, u):
        return np.interp(u, self.cdf(GRID), GRID)

    def steepness(self):
        return np.max((1 - self.pdf(GRID) / self.pdf(0.0)) / self.cdf(GRID))


GRID = np.geomspace(1e-9, 1e5, 20_000)
FAMILY = {
    "two scales": Blend(0.8, stats.expon(), 0.2, stats.expon(0, 0.1)),
    "three scales": Blend(0.5, stats.expon(0, 300), 0.3, stats.expon(0, 9), 0.2, stats.expon()),
    "a line": Blend(0.5, stats.uniform(), 0.5, stats.beta(1, 2)),
    "a pole": Blend(1, stats.weibull_min(0.4)),
    "a heavy tail": Blend(1, stats.lomax(0.7)),
    "a heap at the start": Blend(0.9, stats.halfnorm(), 0.1, stats.uniform(0, 0.04)),
    "flat": Blend(1, stats.uniform(0, 7)),
}
SMOOTH = [name for name in FAMILY if name != "flat"]
SIZES = [(300, 200), (40, 10_000), (2, 10**6)]  # samples of each truth, and their length


def samples(rng, shape, names=FAMILY):
    """Each truth with some samples, as drawn and then rounded down to a fifth of its median."""
    for truth in map(FAMILY.get, names):
        x, step = truth.draw(rng, shape), float(truth.quantile(0.5)) / 5
        yield truth, x, 0.0
        yield truth, np.floor(x / step) * step, step


def outcomes(rng, shape):
    """[cases, ..., n]: the family's samples, and some that are mostly 0."""
    drawn = [x for _, x, _ in samples(rng, shape)]
    return np.stack([*drawn, drawn[0] * (rng.random(shape) < 0.03)])


def assert_rare(events, chance):
    """Neither one case of [cases, ...] nor all together have too many events for that chance."""
    cases = [np.ravel(case) for case in events]
    for case in (*cases, np.concatenate(cases)):
        assert case.sum() <= stats.binom.isf(1e-4, case.size, chance), [e.mean() for e in cases]


def test_each_row_of_the_manual_has_a_test():
    page = (Path(__file__).parents[1] / "docs/guarantees.md").read_text()
    rows = [line for line in page.splitlines() if line.startswith("| ")][2:]
    named = {re.search(r"`(test_\w+)` \|$", row)[1] for row in rows}
    assert named == {name for name in globals() if name.startswith("test_")} - {
        "test_each_row_of_the_manual_has_a_test"
    }


@slow
@pytest.mark.parametrize("shape", SIZES)
def test_band(shape, rng, x64):
    missed, rejected = [], []
    for truth, x, step in samples(rng, shape):
        at = truth.quantile(np.r_[np.geomspace(1e-3, 0.1, 20), np.linspace(0.11, 0.98, 40)])
        lower, upper = jm.confidence_band(x, at, ALPHA, support=HALF_LINE, resolution=step)
        missed.append(((lower > truth.pdf(at)) | (upper < truth.pdf(at))).any(axis=-1))
        rejected.append(jm.monotonicity_test(x, ALPHA, HALF_LINE, resolution=step).rejected)
    assert_rare(missed, ALPHA)
    assert_rare(rejected, ALPHA)


@slow
@pytest.mark.parametrize("shape", SIZES)
def test_start(shape, rng, x64):
    """Each truth is given its own steepness, at which the condition is tight."""
    missed = []
    for truth, x, step in samples(rng, shape, [n for n in FAMILY if n != "a pole"]):
        smooth = jm.grenander(x, support=HALF_LINE, resolution=step).smoothed()
        lower, upper = smooth.start_interval(shape[1], ALPHA, truth.steepness()).T
        missed.append((lower > truth.pdf(0.0)) | (upper < truth.pdf(0.0)))
    assert_rare(missed, ALPHA)


def pointwise_misses(truth, x, at, **options):
    lower, upper = jm.confidence_band(x, at, 0.05, True, HALF_LINE, **options)
    return [*np.asarray((lower > truth.pdf(at)) | (upper < truth.pdf(at))).T]


@slow
@pytest.mark.parametrize("shape", SIZES)
def test_pointwise(shape, rng, x64):
    missed = []
    for truth, x, step in samples(rng, shape, SMOOTH):
        missed += pointwise_misses(truth, x, truth.quantile([0.3, 0.5, 0.75]), resolution=step)
    assert_rare(missed, 0.08)


@slow
@pytest.mark.parametrize("shape", [(150, 2000), (2, 10**6)])
@pytest.mark.parametrize("reached", [0.04, 0.7])
def test_censored(reached, shape, rng, x64):
    """The cut-offs are exponential, and their mean is the time by which so many waits end."""
    missed = []
    for truth in map(FAMILY.get, SMOOTH):
        mean = float(truth.quantile(reached))
        waits, cuts = truth.draw(rng, shape), rng.exponential(mean, shape)
        x, at, step = np.minimum(waits, cuts), mean * np.array([0.5, 1, 2]), mean / 4
        missed += pointwise_misses(truth, x, at, observed=waits <= cuts)
        rounded = np.floor(x / step) * step
        missed += pointwise_misses(truth, rounded, at, observed=waits <= cuts, resolution=step)
    assert_rare(missed, 0.08)


@pytest.fixture(scope="module")
def nulls():
    """[3, streams, n]: uniform, on a coarse grid, and conformal from heavily tied scores."""
    keys, shape = jax.random.split(jax.random.key(5), 3), (20_000, 40)
    uniform = jm.densities.Uniform().sample(keys[0], shape)
    tied = jm.conformal_p_values(keys[1], jax.random.bernoulli(keys[2], 0.2, shape))
    return jnp.stack([uniform, jnp.ceil(10 * uniform) / 10, tied])


@pytest.mark.parametrize(
    "name", slow_but_for(["og", "power"], [n for n in choices.ESTIMATORS if n != "adaptive-fixed"])
)
def test_calibrators(name, nulls):
    # A spline costs most at the start of a stream. The benchmarks give it all the streams.
    nulls = nulls[:, :2000] if name in ("spline", "universal", "tracking") else nulls
    rates = jm.sequential_test(choices.estimator(name, 8), nulls, ALPHA).rejected.mean(axis=1)
    assert (rates <= ALPHA + 3 * np.sqrt(ALPHA * (1 - ALPHA) / nulls.shape[1])).all()


@pytest.mark.parametrize("test", ["p-values", "lagged", "scores", "forecasts"])
@slow
def test_timid_bets(test, key):
    """Their wealth barely overshoots, so Ville's bound is tight and a level 15% too high shows."""
    timid, p = c.step(1.15), jm.densities.Uniform().sample(key, (8000, 2000))
    run = {
        "p-values": lambda: jm.sequential_test(timid, p, ALPHA),
        "lagged": lambda: jm.sequential_test(timid, p, ALPHA, lag=2),
        "scores": lambda: jm.conformal_test(key, timid, jnp.round(5 * p), ALPHA),
        "forecasts": lambda: jm.pit_test(timid, p, ALPHA),
    }
    assert 0.8 * ALPHA < run[test]().rejected.mean() < ALPHA + 0.005


@slow
@pytest.mark.parametrize("shape", [(200, 300), (1, 10**6)])
def test_scores(shape, key, rng):
    test = jm.conformal_test(key, c.step(1.3), outcomes(rng, shape), ALPHA, "any")
    assert_rare(test.rejected, ALPHA)


@pytest.mark.parametrize("detector", ["cusum", "shiryaev-roberts"])
def test_detectors(detector, key):
    calibrators = {"power": c.power(0.7), "step": c.step(1.3)}
    study = jm.simulate_tests(
        key, jm.densities.Uniform(), calibrators, 1000, 2000, detector=detector, run_length=50
    )
    for mean, stderr in study.stopping_time.values():
        assert mean >= 50 - 3 * stderr
        assert detector == "cusum" or mean < 100


@slow
def test_changes(key, rng):
    for scores in outcomes(rng, (8000,)):
        alarms = len(jm.changes(key, scores, 400, direction="any").alarm_times)
        assert alarms <= stats.poisson.isf(1e-4, 8000 / 400)


def shares_of(design, rng, shape):
    steps = np.linspace(0, 1, shape[-1])
    ramp, random = np.where(steps < 0.3, 0.1, 0.5), rng.uniform(0.05, 0.95, shape)
    return {"fixed": 0.2, "a ramp": ramp, "at random": random}[design]


@slow
@pytest.mark.parametrize("design", ["fixed", "a ramp", "at random"])
def test_arms(design, rng):
    """The outcomes drift, and where each row has a share they also depend on it."""
    for shape in [(100, 300), (1, 10**6 if design == "fixed" else 30_000)]:
        y, shares = outcomes(rng, shape), shares_of(design, rng, shape)
        y = y * np.linspace(1, 9, shape[1]).round() + shares
        test = jm.two_sample_test(y, rng.random(y.shape) < shares, ALPHA, shares)
        assert_rare(test.rejected, ALPHA)


@slow
@pytest.mark.parametrize("shape", [(200, 300), (1, 10**6)])
def test_pairs(shape, rng):
    sizes = outcomes(rng, shape) * np.linspace(1, 9, shape[1])
    test = jm.paired_test(sizes * rng.choice([-1, 1], sizes.shape), ALPHA)
    assert_rare(test.rejected, ALPHA)
    assert_rare((test.win_interval[..., 0] > 0.5) | (test.win_interval[..., 1] < 0.5), ALPHA)


@slow
@pytest.mark.parametrize("design", ["fixed", "a ramp", "at random"])
def test_wins(design, rng):
    """The treatment doubles an outcome. The truth is from 200,000 pairs."""
    one, other = 2 * outcomes(rng, (200_000,)), outcomes(rng, (200_000,))
    truth = (1 + np.sign(one - other).mean(axis=1, keepdims=True)) / 2
    y, shares = outcomes(rng, shape := (100, 300)), shares_of(design, rng, shape)
    treated = rng.random(y.shape) < shares
    test = jm.two_sample_test(y * (1 + treated), treated, ALPHA, shares)
    assert_rare((test.win_interval[..., 0] > truth) | (test.win_interval[..., 1] < truth), ALPHA)
    np.testing.assert_allclose(test.win_share.mean(axis=1), truth[:, 0], atol=0.02)


@slow
def test_streams(rng):
    """Every stream is null, so any discovery is false. A table's 20 share most of their noise."""
    z = 0.95 * rng.normal(size=(4000, 1, 50)) + math.sqrt(1 - 0.95**2) * rng.normal(
        size=(4000, 20, 50)
    )
    test = jm.sequential_test(c.step(1.3), stats.norm.cdf(z))
    assert_rare([jm.discoveries(test, ALPHA).any(axis=-1)], ALPHA)


@slow
@pytest.mark.parametrize("null_share", [1.0, None])
def test_last_discovery(null_share, rng):
    missed = []
    for truth, x, _ in samples(rng, (2000, 20)):
        p = np.c_[rng.random((2000, 80)), np.minimum(x / truth.quantile(0.9) / 20, 1)]
        found = np.asarray(jm.support_line(p, ALPHA, null_share))
        missed.append(found.any(axis=1) & (np.where(found, p, -1).argmax(axis=1) < 80))
    assert_rare(missed, ALPHA)


@slow
@pytest.mark.parametrize("shape", [(100, 10_000), (2, 10**6)])
def test_fitted_null(shape, rng):
    """A twentieth are effects. The nulls are clean, rounded, or have a heap at exactly 0."""
    is_null = rng.random(shape) > 0.05
    z = rng.normal(0.1 + ~is_null * rng.choice([-4, 4], shape), 1.2)
    for scores in (z, (5 * z).round() / 5, z * ~(is_null & (rng.random(shape) < 0.05))):
        found = np.asarray(jm.local_fdr(jm.empirical_null(scores).p_values).q_values < ALPHA)
        assert np.mean((found & is_null).sum(axis=1) / found.sum(axis=1)) < 1.15 * ALPHA


@slow
def test_regret(rng):
    """On every stream, so the family's are joined by sorted, tied and tiny ones."""
    n, experts, few = 400, jm.experts.geometric(), jm.experts.log_spaced(8, shares=(0.1, 0.5))
    x = np.r_[np.minimum(outcomes(rng, (n,)) / 9, 1), streams.hostile(n, np.float32)].astype("f")

    def wealth(estimator):
        return np.cumsum(estimator.log_likelihoods(x), axis=1, dtype=float)

    def best(members):
        logs = [oracles.expert_log_heights(members, oracles.widen(stream)) for stream in x]
        return np.cumsum(logs, axis=1).max(axis=2) - math.log(members.batch_shape[0])

    og, lattice, steps = wealth(jm.OnlineGrenander()), jm.LatticeAggregation(8, 4), np.arange(n) + 1
    # The best sequence of members, less what FixedShare may lose to it, by dynamic programming.
    logs = np.stack([oracles.expert_log_heights(few, oracles.widen(stream)) for stream in x], 1)
    stay, switch = math.log(0.99), math.log(0.01 / (size := few.batch_shape[0]))
    paths = itertools.accumulate(
        logs[1:],
        lambda before, row: row + np.maximum(before + stay, before.max(1, keepdims=True) + switch),
        initial=logs[0] - math.log(size),
    )
    floors = [
        (jm.ExpertAggregation(experts), best(experts)),
        (jm.Mixture(few), best(few)),
        (lattice, best(lattice.members())),
        (jm.FixedShare(few, 0.01), np.max([*paths], axis=2).T),
        (c.universal(), np.maximum(og - 4, -2.5)),
        (c.adaptive(), np.maximum(og - 2, -1.5)),
        (c.adaptive(fixed_size=True), -1.5),
        (c.changepoint(), np.log(200 / (steps + 200))),
        (c.tracking(), np.maximum(wealth(c.adaptive(fixed_size=True)), -1.5) - math.log(3)),
    ]
    for estimator, floor in floors:
        assert (wealth(estimator) >= floor - 1e-6 * np.abs(floor) - 1e-3).all(), estimator


@slow
def test_covariates(key):
    """One covariate is the last p-value, one is the wealth's own past, and one is a clock."""
    p = jm.densities.Uniform().sample(key, (3, 1500, 300))
    past = jnp.pad(p, [(0, 0), (0, 0), (1, 0)], constant_values=1)[..., :-1]
    clock = jnp.broadcast_to(jnp.arange(300) % 7, p[2].shape)
    covariate = jnp.stack([past[0], jnp.log(2 * past[1]).cumsum(axis=1), clock])
    learner = jm.Mixture([c.step(1.3), c.step(1.0), jm.OnlineGrenander()])
    assert_rare(
        np.asarray(jm.sequential_test(learner, p, ALPHA, covariate=covariate).rejected), ALPHA
    )
    # The condition is needed: a covariate that gives the p-value away voids the level.
    assert jm.sequential_test(learner, p, ALPHA, covariate=p).rejected.mean() > 0.99


@slow
def test_partitions_and_switches(rng):
    n, og, tracking = 400, jm.OnlineGrenander(), c.tracking()
    x = np.r_[np.minimum(outcomes(rng, (n,)) / 9, 1), streams.hostile(n, np.float32)].astype("f")
    covariate = np.where(rng.random(x.shape) < 0.5, x, rng.random(x.shape)).astype("f")

    def best_partition(estimator, covariate, depth, low=0.0, width=1.0):
        """Its log-wealth less 2 log 2 for each cell, and that of the whole cell."""
        inside = (covariate >= low) & ((covariate < low + width) | (low + width == 1))
        order = np.argsort(~inside, axis=1, stable=True)
        scores = estimator.log_likelihoods(np.take_along_axis(x, order, 1))
        own = np.sum(np.asarray(scores, float), axis=1, where=np.take_along_axis(inside, order, 1))
        if not depth:
            return own - math.log(4), own
        halves = (
            best_partition(estimator, covariate, depth - 1, at, width / 2)
            for at in (low, low + width / 2)
        )
        return np.maximum(own - math.log(4), sum(half[0] for half in halves)), own

    def assert_above(log_f, floor):
        assert (np.sum(np.asarray(log_f, float), axis=1) >= floor - 1e-6 * abs(floor) - 1e-3).all()

    best, alone = best_partition(og, covariate, 4)
    assert_above(
        jm.Conditional(og).log_likelihoods(x, covariate), np.maximum(best, alone - math.log(2))
    )
    (_, *followers, given_last), log_f = tracking.members, tracking.log_likelihoods(x)
    ea, last = given_last.conditional.estimator, np.c_[np.ones(len(x)), x[:, :-1]]
    assert_above(log_f, best_partition(ea, last, 3)[0] - math.log(3))
    logs = np.stack([oracles.expert_log_heights(ea.experts, oracles.widen(s)) for s in x], 1)
    for follower in followers:
        prior, rate = np.asarray(follower.log_prior, float)[None], follower.rate
        paths = logs[0] + prior
        for row in logs[1:]:
            switched = paths.max(axis=1, keepdims=True) + math.log(rate) + prior
            paths = row + np.maximum(paths + math.log1p(-rate), switched)
        assert_above(log_f, paths.max(axis=1) - math.log(24))


@slow
def test_risk(key):
    """OG's risk over n^(1/3) stays level, and its average prediction is within the risk over n."""
    og, d = jm.OnlineGrenander(0.2, 5.0), jm.densities
    for truth in (d.Linear(1.5), d.four_steps()):
        study = jm.simulate(key, truth, {"OG": og}, 100_000, 24, times=[100, 1000, 100_000])
        scaled = study.risk["OG"].mean / study.times ** (1 / 3)
        assert scaled[2] < 1.5 * scaled[1]
        averages = [jm.average_density(og, x) for x in truth.sample(key, (8, 100))]
        assert (
            np.mean([d.kl_divergence(truth, f) for f in averages]) < study.risk["OG"].mean[0] / 100
        )


@slow
def test_certificate(rng, x64):
    for x in np.minimum(outcomes(rng, (200,)) / 9, 1).clip(1e-9):
        proof = jm.theory.regret_certificate(x, 0.5, 2.0)
        lost = proof.fit.log_prob(x).sum() - proof.witness.log_prob(x).sum()
        assert lost == pytest.approx(proof.loss_gap, abs=1e-6)
        assert lost < proof.bound
