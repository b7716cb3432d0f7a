"""The plain JAX code as an accelerator gets it: its answers, and the loops that it lowers to."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxmono as jm
import oracles
import streams
from jaxmono.estimators import spline_model
from jaxmono.kernels import dispatch
from jaxmono.kernels.plain import hull_tree
from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.plain.groups import group_sums
from jaxmono.kernels.plain.hindsight import best_log_likelihoods
from jaxmono.studies.risk import hindsight

pytestmark = pytest.mark.slow

c = jm.calibrators


@pytest.fixture(scope="class")
def _as_on_an_accelerator():
    with pytest.MonkeyPatch.context() as patch:
        lower = dispatch._lower_plain
        patch.setattr(dispatch.library, "is_ready", lambda: False)
        patch.setattr(dispatch, "_lower_plain", lambda *a, call, **_: lower(*a, call=call))
        jax.clear_caches()
        yield
    jax.clear_caches()


def close(found, expected, tolerance=1e-4):
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0, equal_nan=False)


@pytest.mark.usefixtures("_as_on_an_accelerator")
class TestAnswers:
    def test_online_grenander(self):
        x = streams.hostile(63, np.float32)
        for bounds in ((0.0, np.inf), (0.5, 2.0), (0.0, 4.0)):
            expected = [oracles.online_grenander(stream, *bounds) for stream in x]
            close(jm.OnlineGrenander(*bounds).log_likelihoods(x), expected)

    @pytest.mark.parametrize(("cells", "n"), [(8, 4200), (40, 300)])
    def test_many_experts_with_steep_and_zero_heights(self, cells, n, rng):
        edges = np.r_[0, np.geomspace(1e-30, 1, cells)]
        steep = jm.experts.from_density(jm.densities.Beta(np.linspace(0.02, 1, 30)), edges)
        experts = jm.experts.concatenate([steep, jm.experts.uniforms(edges)])
        # Members fall thousands of nats behind, and take over when the leaders meet a zero.
        x = np.where(np.arange(n) < 50, 1e-31, rng.beta([[0.1], [1]], 1, (2, n))).astype("f")
        expected = np.array([oracles.aggregation(experts, stream) for stream in x])
        found = jm.ExpertAggregation(experts).log_likelihoods(x)
        np.testing.assert_allclose(found, expected, atol=1e-4, rtol=2e-7)

    @pytest.mark.parametrize("n", [130, 5000])
    def test_mild_experts_that_fall_behind_as_fast_as_they_can_and_come_back(self, n):
        heights = np.linspace(1, 1.937, 40)  # up to just under the widest spread that is mild
        experts = jm.Histogram([0, 0.5, 1], np.log([heights, 2 - heights]).T)
        ea, x = jm.ExpertAggregation(experts), np.where(np.arange(n) < n / 7, 0.9, 0.1).astype("f")
        assert ea.table.mild
        assert jm.ExpertAggregation(jm.experts.geometric()).table.mild
        for stream in (x, x[::-1]):
            close(ea.log_likelihoods(stream), oracles.aggregation(experts, stream))

    def test_experts_that_were_made_steep_after_the_fact_give_no_wrong_number(self):
        ea, x = jm.ExpertAggregation(jm.experts.geometric()), np.repeat([0.01, 0.99], 80)
        steep = jm.experts.geometric(ratios=[0.95, 0.5, 0.1, 1e-3, 1e-6])
        swapped = ea._with(table=ea.table._with(experts=steep))
        found = np.asarray(swapped.log_likelihoods(x.astype("f")))
        close(found, oracles.aggregation(steep, x))

    @pytest.mark.parametrize("dtype", [np.float64], indirect=True)
    def test_a_mixture_of_few(self, dtype, tolerance, rng):
        x, powers = rng.beta(0.5, 1, 200).astype(dtype), np.array([0.25, 0.5, 1.0])
        mixture = jm.Mixture([c.power(float(a)) for a in powers])
        scores = np.log(powers) + (powers - 1) * np.log(oracles.widen(x))[:, None]
        close(mixture.log_likelihoods(x), oracles.mixture(scores), tolerance)

    def test_sleeping_members_rise_thousands_of_nats_and_fall_back(self):
        logs = [np.log([1.9, 0.1]), [np.log(2), -np.inf], [0, 0]]
        experts, x = jm.Histogram([0, 0.5, 1], logs), np.repeat([0.1, 0.9, 0.1], [1500, 400, 30])
        sleeping = jm.SleepingStart(experts, 0.5, 100.0)
        rows = np.pad(oracles.expert_log_heights(experts, x), ((0, 0), (0, 1)))
        shares, prior = 0.5 / (np.arange(len(x) + 1) + 101), np.r_[[-np.log(3)] * 3, -np.inf]
        first = np.r_[prior[:3] + np.log(shares[0]), np.log1p(-shares[0])]
        weights, expected = oracles.fixed_share(prior, rows, shares[1:], 3, first)
        state, log_f = sleeping.extend(sleeping.init(), x.astype("f"))
        close(log_f, expected)
        close(sleeping.weights(state), np.exp(weights[:3]))

    def test_the_spline(self, rng):
        x = rng.beta(0.4, 2, 300).astype("f")
        expected = oracles.online_spline(spline_model.model(), spline_model.grid().edges, x)
        close(jm.OnlineSpline().log_likelihoods(x), expected)

    def test_detectors(self, rng):
        p = np.r_[rng.random(50), rng.beta(0.2, 1, 14)].astype("f")
        products = [np.cumprod(0.5 / np.sqrt(p[:t][::-1], dtype=float))[::-1] for t in range(1, 65)]
        for detector, combine in ((jm.cusum, np.max), (jm.shiryaev_roberts, np.sum)):
            alarm = detector(c.power(0.5), p, 500)
            close(alarm.log_statistic, np.log(list(map(combine, products))))
            assert alarm.change_time == products[alarm.stopping_time - 1].argmax() > 0

    def test_pooling_and_the_fits_in_hindsight(self, rng):
        y, weights = rng.normal(size=300) + np.linspace(0, 3, 300), rng.lognormal(size=300)
        close(
            jm.isotonic_regression(y, weights), optimize.isotonic_regression(y, weights=weights).x
        )
        x, times = rng.beta(0.5, 1, 35).astype("f"), tuple(range(1, 36))
        found = jax.jit(best_log_likelihoods, static_argnums=1)(
            x, times, Bounds.of(0.5, 2.0, x.dtype)
        )
        fits = [(oracles.grenander(x[:t].astype(float), 0.5, 2.0), x[:t]) for t in times]
        close(found, [np.log(oracles.height_at(*fit)).sum() for fit in fits])

    def test_sums_over_groups_add_in_a_fixed_order(self, rng):
        values, groups = rng.lognormal(size=5000).astype("f"), rng.integers(2, 40, 5000, np.int32)
        sums = jax.jit(functools.partial(group_sums, size=50))
        np.testing.assert_allclose(sums(values, groups), np.bincount(groups, values, 50), 1e-6)
        text = sums.trace(values, groups).lower(lowering_platforms=("cuda",)).as_text()
        scatters = re.findall(r'"stablehlo.scatter".*?stablehlo.return', text, re.DOTALL)
        assert scatters
        assert not any("stablehlo.add" in scatter for scatter in scatters)


def iterations(function, shape, dtype=np.float32):
    """The iterations of all loops in the program for a GPU, and its loops of unknown length."""
    lowered = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, dtype))
    module = lowered.lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {op.attributes["sym_name"].value: op for op in module.body.operations
                 if op.operation.name == "func.func"}  # fmt: skip

    def within(op):
        inner = [o for region in op.regions for block in region for o in block.operations]
        counts = sum(map(within, inner), np.zeros(2, int))
        if op.operation.name == "func.call":
            return called(op.attributes["callee"].value)
        if op.operation.name != "stablehlo.while":
            return counts
        # A loop of known length only compares its counter with a constant.
        test = list(op.regions[0].blocks[0].operations)
        if [o.operation.name for o in test[:2]] != ["stablehlo.constant", "stablehlo.compare"]:
            return counts + 1
        length = int(re.search(r"<(\d+)>", str(test[0].attributes["value"]))[1])
        return length * (counts + np.array([1, 0]))

    called = functools.cache(lambda name: within(functions[name]))
    return called("main").tolist()


def scores(make):
    return lambda x: make().log_likelihoods(x)


LOOPS = {
    "EA": (scores(lambda: jm.ExpertAggregation(jm.experts.geometric())), 100, 0),
    "OG": (scores(jm.OnlineGrenander), 250, 1),
    "spline": (scores(jm.OnlineSpline), 200, 0),
    "lagged forecasts": (lambda x: jm.pit_test(c.power(), x, lag=7), 0, 0),
    "changepoint": (scores(c.changepoint), 20, 0),
    "mixture": (scores(lambda: jm.Mixture([c.power(), c.power_martingale()])), 20, 0),
    "isotonic": (jm.isotonic_regression, 300, 0),
    "regret": (lambda x: hindsight(jm.OnlineGrenander(), x, (*range(1, 49), 20_000), None), 600, 3),
    "cusum": (lambda x: jm.cusum(c.power(), x), 0, 0),
    "conformal": (lambda x: jm.conformal_p_values(jax.random.key(0), x), 100, 0),
}


@pytest.mark.parametrize("name", LOOPS)
def test_no_loop_takes_an_iteration_for_each_observation(name):
    function, most, waits = LOOPS[name]
    found = iterations(function, (20_000,))
    assert found[0] <= most
    assert found[1] == waits


def test_a_sequential_learner_has_no_loop_inside_its_step():
    assert iterations(scores(jm.OnlineGradient), (500,)) == [500, 0]


def test_the_hull_tree_s_indices_do_not_overflow(x64):
    """The tree has as many rows as one of 45 million points, and XLA never stores it."""
    levels, n = 26, 45_000_000

    @jax.jit
    def right_child(row):
        children = sum(jax.lax.broadcasted_iota(np.int32, (levels * n, 2), axis) for axis in (0, 1))
        zeros = jnp.zeros(levels * n)
        tree = hull_tree._Tree(
            hull_tree._Bridges(*[zeros] * 5), hull_tree._Links(children, zeros, zeros)
        )
        return tree.moved(hull_tree._Cursor(row, 0.0), row < 0, row > 0).row

    assert right_child(np.int32(levels * n - 9)) == levels * n - 8
    assert iterations(scores(jm.OnlineGrenander), (71_000_000,), np.float64)[1] == 1
    with pytest.raises(ValueError, match="72,000,000 is too long"):
        iterations(scores(jm.OnlineGrenander), (72_000_000,), np.float64)
