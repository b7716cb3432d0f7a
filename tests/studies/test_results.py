import functools
import pickle
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmono as jm
import kinds
from marks import Optional

figures = Optional("matplotlib.figure")

c, d = jm.calibrators, jm.densities


@functools.cache
def made(kind):
    return kinds.STUDIES[kind](67)


@pytest.mark.slow
def test_paired_errors_are_those_of_the_differences(key):
    truth = d.Beta(0.6)
    rivals = {"a": c.power(0.5), "b": c.power(0.52), "c": c.step()}
    options = {"n": 30, "replications": 101, "chunk_size": 16, "times": [3, 10]}
    risks, tests = (run(key, truth, rivals, **options) for run in (jm.simulate, jm.simulate_tests))
    keys = jax.vmap(lambda i: jax.random.fold_in(key, i))(np.arange(101))

    def wealths(keys, name):
        p = jax.vmap(lambda key: truth.sample(key, (30,)))(keys)
        return np.array(jm.sequential_test(rivals[name], p).log_wealth, float)

    def rejections(name):
        paths = wealths(jax.vmap(jax.random.split)(keys)[:, 0], name)
        return 1.0 * (np.maximum.accumulate(paths, axis=1) >= np.log(20))

    for found, gaps in (
        (risks.difference("a", "b"), wealths(keys, "b") - wealths(keys, "a")),
        (risks.difference("c", "b", "log_likelihood"), wealths(keys, "c") - wealths(keys, "b")),
        (tests.difference("c", "a", "rejection_rate"), rejections("c") - rejections("a")),
    ):
        gaps = gaps[:, [2, 9, 29]]
        np.testing.assert_allclose(found, [gaps.mean(0), gaps.std(0, ddof=1) / 101**0.5], 0, 1e-5)
    assert tests.difference("a", "b").stderr[-1] < tests.log_wealth["a"].stderr[-1] / 10
    with pytest.raises(ValueError, match="no 'z' in this study"):
        risks.difference("a", "z")


@pytest.mark.parametrize("kind", kinds.STUDIES)
@pytest.mark.slow
def test_tables_and_datasets_hold_the_same_numbers(kind):
    study = made(kind)
    frame, dataset = pd.DataFrame(study.table()), study.to_xarray()
    for row in frame.sample(12, random_state=0).to_dict("records"):
        labels = {name: value for name, value in row.items() if name in dataset.coords}
        for column, suffix in (("mean", ""), ("stderr", "_stderr")):
            entries = dataset[row["quantity"] + suffix].sel(labels).to_numpy().ravel()
            assert entries[row.get("index", 0)] == row[column]


@pytest.mark.parametrize("kind", kinds.STUDIES)
def test_a_study_shows_itself_briefly_and_can_be_pickled(kind):
    study = made(kind)
    lines = repr(study).splitlines()
    assert 4 <= len(lines) <= 19
    assert "±" in lines[2]
    assert study._repr_html_().count("<tr>") == len(lines) - 1
    assert repr(pickle.loads(pickle.dumps(study))) == repr(study)


@pytest.mark.parametrize(
    ("kind", "quantity", "drawn"),
    [
        ("risk", "log_likelihood", lambda study: study.log_likelihood["bold"].mean),
        ("tests", None, lambda study: study.log_wealth["bold"].mean),
        ("statistics", "x", lambda study: study.estimates["x"].mean),
        ("sweep", None, lambda study: study.risk["bold"].final.mean[:, 0]),
        ("sweep of statistics", None, lambda study: study.estimates["mean"].mean),
        ("sweep of statistics", "x", lambda study: study.estimates["x"].mean[0]),
    ],
)
def test_a_plot_goes_on_the_given_axes(kind, quantity, drawn):
    ax = figures.Figure().subplots()
    assert made(kind).plot(ax, quantity) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), drawn(made(kind)))


def test_a_plot_makes_its_own_axes(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    assert made("risk").plot().get_yscale() == "log"
    assert len(made("statistics").plot().patches) == 2  # a histogram for each single number


def test_xarray_is_an_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ValueError, match="'xarray' extra"):
        made("risk").to_xarray()
