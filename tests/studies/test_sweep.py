import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmono as jm
from jaxmono.runtime.devices import Devices

c, d = jm.calibrators, jm.densities
POWER = {"power": c.power(0.8)}


@pytest.fixture
def programs(monkeypatch):
    """The distinct steps that have been compiled."""
    seen, compile_ = set(), Devices.compile

    def noted(devices, lowered):
        seen.add(lowered._lowering)
        return compile_(devices, lowered)

    monkeypatch.setattr(Devices, "compile", noted)
    return seen


def test_each_point_is_that_study_alone_and_floats_compile_once(key, programs):
    def design(shift, lower):
        estimators = {"OG": jm.OnlineGrenander(lower), **POWER}
        return {"truth": d.GaussianShift(shift), "estimators": estimators, "regret": (lower, 9.0)}

    grid, options = (
        {"shift": jnp.array([0.1, 1, 2]), "lower": [0, 0.3]},
        {"n": 30, "replications": 9},
    )
    study = jm.sweep(jm.simulate, key, design, grid, **options)
    assert len(programs) == 1
    assert study.grid["shift"].tolist() == [0.1, 1, 2]
    for i, j in np.ndindex(3, 2):
        alone = jm.simulate(key, **design(study.grid["shift"][i].item(), [0.0, 0.3][j]), **options)
        np.testing.assert_array_equal(study.times, alone.times)
        for read in (
            lambda s: s.risk["OG"],
            lambda s: s.regret["OG"],
            lambda s: s.rate("OG"),
            lambda s: s.difference("OG", "power", "log_likelihood"),
        ):
            np.testing.assert_allclose(np.array(read(study))[:, i, j], read(alone), 1e-4, 1e-4)


@pytest.mark.slow
def test_tests_over_levels_sources_and_change_times(key, programs):
    def design(alpha, shift, time):
        source = jm.ChangePoint(
            jax.random.normal, lambda k, s: shift + jax.random.normal(k, s), time
        )
        return {"source": source, "calibrators": POWER, "alpha": alpha}

    grid = {"alpha": [0.1, 0.5], "shift": [1.0, 3.0], "time": [5, 15]}
    options = {"n": 40, "replications": 30, "scores": "larger"}
    study = jm.sweep(jm.simulate_tests, key, design, grid, **options)
    assert len(programs) == 2
    alone = jm.simulate_tests(key, **design(0.5, 3.0, 15), **options)
    assert 0 < study.power["power"].mean[1, 1, 1] == alone.power["power"].mean
    assert study.median_delay["power"][1, 1, 1] == alone.median_delay["power"]
    np.testing.assert_array_equal(study.change_time[0, 0], [5, 15])
    assert list(study.table())[:4] == ["alpha", "shift", "grid_time", "estimator"]
    assert study.to_xarray()["power"].dims == ("alpha", "shift", "grid_time", "estimator")


@pytest.mark.slow
def test_integers_and_strings_may_set_shapes_and_times(key):
    def design(n, law):
        return lambda key: {"x": getattr(jax.random, law)(key, (n,))}

    grid = {"n": [2, 3], "law": ["normal", "uniform"]}
    study = jm.sweep(jm.monte_carlo, key, design, grid, replications=4, keep=True)
    expected = [jax.random.uniform(jax.random.fold_in(key, i), (2,)) for i in range(4)]
    np.testing.assert_array_equal(study.values["x"][0, 1, :, :2], expected)
    np.testing.assert_array_equal(np.isnan(study.estimates["x"].mean[:, 0]), [[0, 0, 1], [0, 0, 0]])
    risks = jm.sweep(
        jm.simulate, key, lambda n: (d.Linear(), POWER, n), {"n": [2, 3]}, replications=4
    )
    np.testing.assert_array_equal(risks.times, [1, 2, 3])
    np.testing.assert_array_equal(np.isnan(risks.risk["power"].mean), [[0, 0, 1], [0, 0, 0]])


@pytest.mark.slow
def test_a_formula_is_swept_in_one_program(key, programs):
    def design(power):
        return d.from_function(lambda x: x ** (power - 1)), {"flat": c.fixed(d.Uniform())}

    a = np.array([0.3, 0.6, 0.9])
    study = jm.sweep(jm.simulate, key, design, {"power": a}, n=100, replications=200)
    mean, stderr = np.array(study.risk["flat"])[..., -1]
    assert (abs(mean - 100 * (np.log(a) + 1 / a - 1)) < 4 * stderr).all()
    assert len(programs) == 1


def test_a_design_that_needs_concrete_floats_still_works(key, programs):
    def design(height):
        return d.Linear(float(height)), POWER

    study = jm.sweep(jm.simulate, key, design, {"height": [1.1, 1.9]}, n=5, replications=3)
    assert len(programs) == 1
    alone = jm.simulate(key, *design(1.9), 5, 3)
    np.testing.assert_array_equal(study.risk["power"].mean[1], alone.risk["power"].mean)
    with pytest.warns(UserWarning, match="each point of the grid compiles for itself"):
        study = jm.sweep(
            jm.monte_carlo, key, lambda a: lambda _: {"a": np.log(a)}, {"a": [1.0, 2.0]}
        )
    np.testing.assert_allclose(study.estimates["a"].mean, np.log([1, 2]), 1e-6)


@pytest.mark.slow
def test_a_tight_budget_changes_nothing(key):
    def run(**options):
        grid, options = {"a": np.linspace(0.2, 1, 7)}, options | {"n": 500, "replications": 20}
        return jm.sweep(jm.simulate, key, lambda a: (d.Beta(a), POWER), grid, **options).risk[
            "power"
        ]

    np.testing.assert_allclose(run(memory_budget=250_000), run(), 1e-5, 1e-5)


def line(height):
    return d.Linear(height), POWER


@pytest.mark.parametrize(
    ("study", "design", "grid", "words"),
    [
        (jm.simulate, line, {"height": [1.5, 2.5]}, "At height=2.5: height is 2.5"),
        (
            jm.monte_carlo,
            lambda a, n: lambda key: {"x": d.Beta(a).sample(key, n)},
            {"a": [0.5, 7.0], "n": [2]},
            "At a=7.0, n=2: a is 7.0",
        ),
        (jm.simulate, lambda a: (d.Linear(), {f"{a}": c.step()}), {"a": [1, 2]}, "same ones"),
        (jm.simulate, lambda a: d.Linear(), {"a": [1]}, "missing a required argument"),
        (jm.simulate, lambda a: (*line(1.5), 5, 5), {"a": [1]}, "gives replications"),
        (jm.simulate, line, {"height": []}, "not empty"),
        (jm.simulate, line, {"height": 1.5}, "list of numbers"),
        (jm.simulate, line, {"height": [d.Linear()]}, "give each choice a name"),
        (jm.simulate, line, [1.5], "Pass a dict"),
        (jm.grenander, line, {"height": [1.5]}, "Pass jaxmono.simulate"),
    ],
)
def test_a_bad_setting_is_named_before_the_run(study, design, grid, words, key, programs):
    with pytest.raises(ValueError, match=words):
        jm.sweep(study, key, design, grid)
    assert not programs


def test_batches_and_vmap_are_pointed_to_sweep(key):
    heights = jnp.array([1.1, 1.2])
    for attempt in (
        lambda: jm.simulate(key, *line(heights)),
        lambda: jm.simulate_tests(key, jm.ChangePoint(d.Uniform(), d.Linear(heights), 5), POWER),
        lambda: jax.vmap(lambda height: jm.simulate(key, *line(height)))(heights),
        lambda: jax.vmap(lambda key: jm.simulate(key, *line(1.5)))(jax.random.split(key)),
        lambda: jax.vmap(lambda a: jm.simulate_tests(key, *line(1.5), alpha=a))(heights / 9),
        lambda: jax.vmap(lambda a: jm.monte_carlo(key, lambda _: {"a": a + 1}))(heights),
    ):
        with pytest.raises(ValueError, match=r"jaxmono\.sweep"):
            attempt()


def in_a_scan(f):
    return jax.lax.scan(lambda total, i: (total + (i < f * 100), None), 0, jnp.arange(100))[0]


@pytest.mark.filterwarnings("ignore:In float32, design")
@pytest.mark.parametrize(
    ("statistic", "values", "expected"),
    [
        (lambda f: (jnp.arange(100) < f * 100).sum(), [0.15, 0.3, 0.5], [15, 30, 50]),
        (in_a_scan, [0.15, 0.5], [15, 50]),
        (lambda f: jnp.ceil(f * 100), [0.15, 0.5], [15, 50]),
        (lambda t: t - 1.7e9, 1.7e9 + np.array([10, 50, 100]), [10, 50, 100]),
        (lambda a: a * 1e30 * 1e20, [1e-50, 2e-50], [1, 2]),
        (lambda a: jnp.where(a > 1, 1, 0), [1, 1 + 1e-9], [0, 1]),
    ],
)
def test_a_float_means_what_it_does_in_the_study_alone(statistic, values, expected, key):
    def design(value):
        return lambda key: {"found": statistic(value)}

    swept = jm.sweep(jm.monte_carlo, key, design, {"value": values}, replications=2)
    np.testing.assert_allclose(swept.estimates["found"].mean, expected, 1e-6)


def test_a_tiny_level_is_swept(key):
    def design(alpha):
        return {"source": d.Beta(0.1), "calibrators": POWER, "alpha": alpha}

    swept = jm.sweep(jm.simulate_tests, key, design, {"alpha": [1e-50, 0.1]}, n=99, replications=9)
    alone = jm.simulate_tests(key, **design(1e-50), n=99, replications=9)
    assert swept.sel(alpha=1e-50).stopping_time == alone.stopping_time
    assert alone.power["power"].mean == 1


@pytest.mark.slow
def test_a_ten_by_ten_grid_compiles_once(key, programs):
    def design(rise, share):
        truth = d.Mixture([d.Linear(1 + rise), d.Beta(1 - rise / 3)], jnp.array([1 - share, share]))
        return truth, {"OG": jm.OnlineGrenander(share / 3, 2 + rise)}

    grid = {"rise": np.linspace(0.01, 0.9, 10), "share": np.linspace(0.1, 0.9, 10)}
    jm.sweep(jm.simulate, key, design, grid, n=5, replications=2)
    assert len(programs) == 1


def test_a_part_of_a_sweep_is_chosen_by_its_values(key, tmp_path):
    grid = {"height": np.linspace(1.1, 1.4, 4), "n": [3, 5]}
    swept = jm.sweep(jm.simulate, key, lambda height, n: (*line(height), n), grid, replications=4)
    final = swept.risk["power"].final.mean
    one, alone = swept.sel(n=3, height=1.2), jm.simulate(key, *line(1.2), 3, 4)
    assert (type(one), one.times.tolist()) == (type(alone), [1, 2, 3])
    assert (
        one.risk["power"].final.mean
        == final[1, 0]
        == pytest.approx(alone.risk["power"].mean[-1], 1e-5)
    )
    swept.sel(height=slice(1.2, 1.3), n=[5, 3]).save(tmp_path / "part")
    np.testing.assert_array_equal(
        jm.load_study(tmp_path / "part").risk["power"].final.mean, final[1:3, ::-1]
    )
    assert swept.sel(n=5).difference("power", "power").final.mean.tolist() == [0] * 4
    for choice in ({"n": 4}, {"n": [3, 4]}, {"n": slice(6, None)}, {"size": 3}, {"n": "three"}):
        with pytest.raises(ValueError, match="has no"):
            swept.sel(**choice)
