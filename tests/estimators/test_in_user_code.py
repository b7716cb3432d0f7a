"""Estimators inside other people's programs: their loops and JAX's own tools."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmono as jm
import oracles
import streams
from cases import OTHERS, TUNABLE, experts
from marks import Optional

serialization = Optional("flax.serialization")

c = jm.calibrators
MAKERS = {name: lambda make=make: make(0.5) for name, make in TUNABLE.items()} | OTHERS
MAKERS |= {
    "unbounded og": jm.OnlineGrenander,
    "geometric": lambda: jm.ExpertAggregation(jm.experts.geometric()),
}


# The two slower paths take the precisions in turns, so each estimator has one of each among them.
PRECISIONS = np.float32, np.float64
WAYS = [
    pytest.param("kernels", name, dtype, marks=pytest.mark.optimised)
    for name in MAKERS
    for dtype in PRECISIONS
] + [
    (path, name, PRECISIONS[(place + turn) % 2])
    for turn, path in enumerate(["arrays", "cuda"])
    for place, name in enumerate(MAKERS)
]


@pytest.mark.slow
@pytest.mark.parametrize(("either_path", "name", "dtype"), WAYS, indirect=["either_path", "dtype"])
def test_steps_pieces_and_whole_streams_agree(either_path, name, dtype, tolerance, rng):
    """Some streams have had a head start, so that the steps of a batch are at different times."""
    estimator, x = MAKERS[name](), rng.beta([[0.3], [1], [2]], 1, (3, 50)).astype(dtype)

    @jax.jit
    def run(estimator, x):
        start = jax.vmap(lambda _: estimator.init(50))(x)
        ahead, piece = jax.vmap(estimator.extend)(start, x[:, :35])
        states = jax.tree.map(lambda *pair: jnp.concatenate(pair), start, ahead)
        steps = lax.scan(jax.vmap(estimator.update), states, jnp.vstack([x[:, :15], x[:, 35:]]).T)[
            1
        ].T
        return estimator.log_likelihoods(x), steps[:3], jnp.hstack([piece, steps[3:]])

    whole, first, resumed = run(estimator, x)
    np.testing.assert_allclose(first, whole[:, :15], 0, tolerance)
    np.testing.assert_allclose(resumed, whole, 0, tolerance)


@pytest.mark.optimised
@pytest.mark.parametrize("bounds", [(0.0, np.inf), (0.5, 2.0), (0.0, 4.0)])
def test_og_s_steps_on_long_hostile_streams(bounds, dtype, tolerance):
    og, x = jm.OnlineGrenander(*bounds), streams.hostile(1500, dtype)
    steps = jax.jit(jax.vmap(lambda x: lax.scan(og.update, og.init(x.size), x)[1]))(x)
    np.testing.assert_allclose(steps, og.log_likelihoods(x), 0, tolerance)


@pytest.mark.optimised
def test_ea_s_steps_bring_an_expert_back_from_far_behind(dtype, tolerance):
    class_, x = experts(3.0), np.repeat([0.01, 0.9, 0.01], [20_000, 9000, 3000]).astype(dtype)
    ea = jm.ExpertAggregation(class_)
    # Plain sums in float64 would be off by more than the tolerance.
    counts = np.cumsum(np.eye(2)[np.r_[0, 1 * (x > 0.5)]], axis=0) - [1, 0]
    totals = counts @ oracles.expert_log_heights(class_, np.array([0.01, 0.9]))
    expected = np.diff(np.logaddexp.reduce(totals, axis=1))
    np.testing.assert_allclose(lax.scan(ea.update, ea.init(), x)[1], expected, 0, tolerance)


def test_a_step_leaves_the_state_that_it_was_given():
    for estimator in (jm.OnlineGrenander(), MAKERS["ea"](), MAKERS["fixed share"]()):
        state = estimator.update(estimator.init(4), 0.3)[0]
        before = jax.tree.map(np.array, state)
        assert estimator.update(state, 0.1)[1] == estimator.update(state, 0.1)[1]
        jax.tree.map(np.testing.assert_array_equal, state, before)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"kind": "scores"}, {"kind": "pit", "lag": 2}])
def test_a_monitor_under_disable_jit(settings):
    def watch():
        monitor = jm.Monitor(jm.Mixture([jm.OnlineGrenander(), c.power()]), **settings)
        monitor.update(0.01)
        monitor.update(np.linspace(0.9, 0.1, 70))
        return monitor.log_wealth

    with jax.disable_jit():
        slowly = watch()
    assert slowly == pytest.approx(watch(), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_conformal_stream_is_donated_and_serialised(make):
    key, step = make(1), jax.jit(jm.ConformalStream.update, donate_argnums=0)
    stream = step(jm.ConformalStream.init(key, 3, direction="smaller"), 2.0)[0]
    like = jm.ConformalStream.init(make(9), 3, direction="smaller")
    restored = serialization.from_bytes(like, serialization.to_bytes(stream))
    assert step(restored, 1.0)[1] == jm.conformal_p_values(key, [2.0, 1.0], "smaller")[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gradient", "og", "ea", "universal"])
def test_a_state_is_donated_and_serialised(name):
    estimator = MAKERS[name]()
    step = jax.jit(type(estimator).update, donate_argnums=1)
    state = step(estimator, estimator.init(2), 0.2)[0]
    restored = serialization.from_bytes(estimator.init(2), serialization.to_bytes(state))
    expected = estimator.log_likelihoods([0.2, 0.1])[1]
    assert step(estimator, restored, 0.1)[1] == pytest.approx(float(expected), abs=1e-5)


def test_an_interval_s_end_is_1_even_where_division_is_inexact(monkeypatch):
    """As on a GPU, this divides by multiplying with a reciprocal."""
    highs = np.float32([41, 47, 55, 61])
    assert (highs * (1 / highs) < 1).all()
    monkeypatch.setattr(type(jnp.ones(())), "__truediv__", lambda a, b: a * lax.reciprocal(b))
    for high in highs:
        assert jm.Rescaled(c.power(), 0.0, high).to_unit(high) == 1


@pytest.mark.slow
def test_an_eager_loop_of_fits_compiles_only_a_few_times(rng, caplog):
    truth, sizes = jm.densities.Quadratic(), set()
    with jax.log_compiles():
        for _ in range(25):
            fit = jm.grenander(rng.beta(1, 3, 777))
            assert 0 < float(jm.densities.l1_distance(fit, truth)) < 0.2
            sizes.add(fit.log_heights.size)
    assert len(sizes) > 6
    assert 2 <= caplog.text.count("Finished XLA compilation") <= 3
