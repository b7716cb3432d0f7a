import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmono as jm
from jaxmono.studies import chunks


def replicate(key):
    x = jax.random.normal(key, (2, 3))
    return {
        "x": x,
        "total": x.sum(),
        "big": 2**30 + (x > 0).sum(),
        "near": x + x**2 / 99,
        "up": x[0, 0] > 0,
    }


def by_hand(key, count):
    each = [replicate(jax.random.fold_in(key, i)) for i in range(count)]
    return {name: np.array([one[name] for one in each]) for name in each[0]}


def moments(values):
    values = values.astype(float)
    return values.mean(axis=0), values.std(axis=0, ddof=1) / len(values) ** 0.5


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_estimates_are_the_moments_of_the_replications(generator, dtype):
    key = jax.random.key(1, impl=generator)
    study, expected = jm.monte_carlo(key, replicate, 23, True, chunk_size=5), by_hand(key, 23)
    assert list(study.estimates) == list(study.values) == list(expected)
    for name, values in expected.items():
        assert study.values[name].dtype == values.dtype
        np.testing.assert_allclose(study.values[name], values, 0, 1e-6)
        np.testing.assert_allclose(study.estimates[name], moments(values), 0, 1e-6)
    for a, b in (("near", "x"), ("up", "total"), ("total", "total")):
        np.testing.assert_allclose(
            study.difference(a, b), moments(expected[a] - expected[b]), 0, 1e-6
        )
    with pytest.raises(ValueError, match="one shape"):
        study.difference("x", "total")


SCALE = 1.0


@pytest.mark.slow
def test_it_compiles_again_exactly_when_the_function_has_changed(key, monkeypatch):
    offsets = np.zeros(3, np.float32)

    def walk(key):
        steps = jax.random.uniform(key, (3,)) + offsets
        return {"end": jax.lax.scan(lambda x, step: (x + SCALE * step, None), 0.0, steps)[0]}

    def mean():
        return jm.monte_carlo(key, walk, 8).estimates["end"].mean

    first, lower = mean(), chunks.Devices.compile
    programs = []
    monkeypatch.setattr(chunks.Devices, "compile", lambda s, p: programs.append(p) or lower(s, p))
    assert mean() == mean() == first
    assert programs[0]._lowering is programs[1]._lowering
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    assert mean() == pytest.approx(2 * first)
    offsets = offsets + 1
    assert mean() == pytest.approx(2 * first + 6)


def test_values_that_cannot_fit_are_refused_before_the_run(key):
    def large(key):
        return {"x": jax.random.normal(key, (10**5,))}

    with pytest.raises(ValueError, match=r"keep=True the values would take 372,529\.0 GiB"):
        jm.monte_carlo(key, large, 10**9, keep=True)
    with pytest.raises(ValueError, match=r"One replication needs.*raise memory_budget"):
        jm.monte_carlo(key, large, 1, memory_budget=10**5)


def test_values_that_were_not_kept_and_nan(key):
    with pytest.warns(RuntimeWarning, match="NaN for root, so"):
        study = jm.monte_carlo(key, lambda k: {"root": jax.random.normal(k) ** 0.5, "one": 1}, 9)
    assert np.isnan(study.estimates["root"].mean)
    assert study.estimates["one"] == (1, 0)
    assert not study.values
    with pytest.raises(KeyError, match="keep=True"):
        study.values["one"]


@pytest.mark.parametrize(
    "function",
    [
        3,
        jax.random.normal,
        lambda key: {},
        lambda key: {"key": key},
        lambda key: {"nested": {"x": 1.0}},
        lambda key: {"word": "x"},
        lambda key: {"z": 1j},
        lambda key: {"empty": jnp.zeros(0)},
    ],
)
def test_bad_functions(function, key):
    with pytest.raises(ValueError, match=r"replicate (is|gave)"):
        jm.monte_carlo(key, function, 2)
