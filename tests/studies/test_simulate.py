import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmono as jm
import oracles
from jaxmono.core.pytree import Carrier
from jaxmono.runtime.devices import Devices
from jaxmono.studies import chunks
from jaxmono.studies.risk import RiskJob

d = jm.densities
POWER = {"power": jm.calibrators.power(0.8)}


def paper_estimators():
    return {"OG": jm.OnlineGrenander(), "EA": jm.ExpertAggregation(jm.experts.geometric())}


def test_curves_are_the_moments_of_the_replications(key, x64):
    truth, experts = d.Quadratic(), jm.experts.geometric()
    estimators = {"OG": jm.OnlineGrenander(0.5, 2.0), "EA": jm.ExpertAggregation(experts)}
    study = jm.simulate(key, truth, estimators, 40, 11, regret=True, chunk_size=4)
    assert (study.times[0], study.times[-1], study.replications) == (1, 40, 11)
    draws = [np.asarray(truth.sample(jax.random.fold_in(key, i), (40,))) for i in range(11)]
    at = study.times - 1
    for name, bounds in {"OG": (0.5, 2.0), "EA": ()}.items():
        steps = [
            oracles.online_grenander(x, *bounds) if bounds else oracles.aggregation(experts, x)
            for x in draws
        ]
        own = np.cumsum(steps, axis=1)[:, at]
        true = np.cumsum(np.log(3 * (1 - np.array(draws)) ** 2), axis=1)[:, at]
        best = [
            [
                np.log(oracles.height_at(oracles.grenander(x[:t], *bounds), x[:t])).sum()
                for t in study.times
            ]
            for x in draws
        ]
        for curves, values in (
            (study.log_likelihood, own),
            (study.risk, true - own),
            (study.regret, best - own),
        ):
            np.testing.assert_allclose(curves[name].mean, values.mean(axis=0), atol=1e-9)
            np.testing.assert_allclose(
                curves[name].stderr, values.std(axis=0, ddof=1) / 11**0.5, atol=1e-9
            )


@pytest.mark.parametrize(
    ("truth", "og", "ea"),
    [
        (lambda: d.Linear(1.0), (10.3, 0.4), (2.8, 0.1)),
        (lambda: d.Linear(1.25), (11.6, 0.5), (1.8, 0.1)),
        (lambda: jm.ChangePoint(d.Linear(1.5), d.Linear(1.25), 200), (16.3, 0.7), (3.7, 0.2)),
        (lambda: d.Beta(0.3), (51, 1.5), (614, 4)),
    ],
)
@pytest.mark.slow
def test_risks_agree_with_independent_runs(truth, og, ea, key):
    study = jm.simulate(key, truth(), paper_estimators(), 1000, 256)
    for name, (value, error) in {"OG": og, "EA": ea}.items():
        mean, stderr = study.risk[name]
        assert mean[-1] == pytest.approx(value, abs=3 * np.hypot(error, stderr[-1]))


def test_chunking_changes_only_rounding(key):
    first, second = (
        jm.simulate(key, d.Linear(), POWER, 100, 50, chunk_size=size) for size in (7, None)
    )
    np.testing.assert_allclose(first.risk["power"], second.risk["power"], atol=1e-5)
    np.testing.assert_allclose(first.rate("power"), second.rate("power"), atol=1e-5)


@pytest.mark.slow
def test_the_rate_s_error_matches_its_spread_over_studies():
    rates = np.array(
        [
            jm.simulate(jax.random.key(seed), d.Uniform(), POWER, 200, 128).rate("power")
            for seed in range(150)
        ]
    )
    assert rates[:, 0].mean() == pytest.approx(1, abs=0.01)
    assert rates[:, 0].std() == pytest.approx(rates[:, 1].mean(), rel=0.2)


@pytest.mark.slow
def test_a_nan_is_not_averaged_away(key):
    class Leaky:
        def sample(self, key, shape):
            return jax.random.uniform(key, shape).at[5].multiply(1.05)

        def log_prob(self, x):
            return jnp.zeros_like(x)

    with pytest.warns(RuntimeWarning, match="NaN for power"):
        study = jm.simulate(key, Leaky(), POWER, 10, 200)
    np.testing.assert_array_equal(np.isnan(study.risk["power"].mean), study.times > 5)
    with pytest.warns(RuntimeWarning, match="NaN"):
        assert np.isnan(jm.simulate_tests(key, Leaky(), POWER, 10, 200).power["power"].mean)


def test_a_plain_truth_that_is_changed_between_studies(key):
    class Constant:
        def __init__(self):
            self.value, self.owner, self.library = 0.25, self, np

        def sample(self, key, shape):
            return jnp.full(shape, self.value)

        def log_prob(self, x):
            return jnp.zeros_like(x)

    truth = Constant()
    for value in (0.25, 0.5):
        truth.value = value
        mean = jm.simulate(key, truth, POWER, 1, 1).log_likelihood["power"].mean
        assert mean[0] == pytest.approx(np.log(0.8 * truth.value**-0.2), abs=1e-6)


def test_a_tidy_table_and_a_progress_bar(key, capsys):
    study = jm.simulate(key, d.Linear(), POWER, 100, 50, progress=True, times=[10])
    assert "50/50" in capsys.readouterr().err
    frame = pd.DataFrame(study.table()).set_index(["estimator", "quantity", "time"])
    assert len(frame) == 4
    assert frame.loc[("power", "risk", 100), "mean"] == study.risk["power"].mean[-1]


@pytest.mark.slow
def test_memory_follows_the_budget(key):
    job = RiskJob((1000,), Carrier(d.Linear()), tuple(POWER.values()), None, False)
    plans = [
        chunks.compile_chunks(job, key, count, Devices.of(None), None, None)
        for count in (10**4, 10**9)
    ]
    assert plans[0].peak_bytes == plans[1].peak_bytes
    budget = plans[0].peak_bytes // 4
    tight = chunks.compile_chunks(job, key, 10**4, Devices.of(None), None, budget)
    assert tight.peak_bytes * tight.workers <= budget
    with pytest.raises(ValueError, match=r"One stream.*raise memory_budget"):
        jm.simulate(key, d.Linear(), POWER, 10**7, 1, memory_budget=10**6)
    with pytest.raises(ValueError, match="float32 counts exactly"):
        jm.simulate(key, d.Linear(), POWER, 10**9, 1)


@pytest.mark.parametrize(
    "change",
    [
        {"key": 0},
        {"n": 0},
        {"replications": 2.5},
        {"estimators": {}},
        {"truth": d.Linear},
        {"truth": d.Linear(np.array([1.1, 1.2]))},
        {"truth": jm.Histogram([0, 1], [1.0])},
        {"times": [0]},
        {"regret": (2, 3)},
    ],
)
def test_bad_arguments(change, key):
    arguments = {"key": key, "truth": d.Linear(), "estimators": POWER, "n": 10, "replications": 2}
    with pytest.raises(ValueError, match=r"Pass|must|Record|choose"):
        jm.simulate(**arguments | change)


@pytest.mark.slow
def test_the_study_step_lowers_for_a_tpu(key):
    job = RiskJob((2, 3), Carrier(d.Linear()), tuple(paper_estimators().values()), None, False)
    step = jax.jit(
        lambda first: (
            chunks.step(job, key, first + np.uint32([0, 4]), 4, Devices(None)),
            jm.conformal_p_values(key, first + jnp.arange(9.0)),
        )
    )
    text = jax.export.export(step, platforms=["tpu"])(np.uint32(0)).mlir_module()
    assert "stablehlo.sort" in text
    assert "callback" not in text


@pytest.mark.slow
def test_studies_of_tests_match_the_tests_themselves(key):
    source, calibrator = jm.ChangePoint(d.Uniform(), d.Beta(0.5), 20), POWER["power"]
    study = jm.simulate_tests(key, source, POWER, 50, 300, alpha=0.2, chunk_size=64)
    p = jax.vmap(lambda i: source.sample(jax.random.split(jax.random.fold_in(key, i))[0], 50))(
        jnp.arange(300)
    )
    test = jm.sequential_test(calibrator, p, 0.2)
    stops = np.where(test.rejected, test.stopping_time, np.inf)
    late = stops[stops > 20] - 20
    np.testing.assert_allclose(
        study.log_wealth["power"].mean[-1], test.log_wealth[:, -1].mean(), 1e-5
    )
    np.testing.assert_allclose(
        study.rejection_rate["power"].mean, (stops[:, None] <= study.times).mean(0)
    )
    assert study.median_delay["power"] == np.median(late)
    for estimate, values in (
        (study.power, np.isfinite(late)),
        (study.delay, late[np.isfinite(late)]),
        (study.stopping_time, np.minimum(stops, 50)),
    ):
        np.testing.assert_allclose(
            estimate["power"], [values.mean(), values.std(ddof=1) / len(values) ** 0.5]
        )


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
def test_every_kind_of_key_gives_each_replication_its_own_draws(generator):
    key, truth = jax.random.key(0, impl=generator), d.Linear()
    x = np.array([truth.sample(jax.random.fold_in(key, i), (10,)) for i in range(5)])
    study = jm.simulate(key, truth, POWER, 10, 5, chunk_size=3)
    expected = np.log(0.8 * x**-0.2).sum(axis=1).mean()
    assert study.log_likelihood["power"].mean[-1] == pytest.approx(expected, abs=1e-5)


def test_what_reaches_the_host_does_not_grow_with_the_chunk(key):
    job = RiskJob((10, 100), Carrier(d.Linear()), tuple(POWER.values()), None, False)
    small, large = (
        chunks.step.eval_shape(job, key, np.uint32([0, 9]), size, Devices(None))
        for size in (8, 2**20)
    )
    assert jax.tree.map(np.shape, small) == jax.tree.map(np.shape, large)
    assert large.sums.dtype == large.products.dtype == np.float64
