"""What a sweep draws by default and on request, and that users' text stays text."""

import csv
import functools
import io

import jax
import numpy as np
import pytest

import jaxmono as jm
from jaxmono.cli import main
from jaxmono.core import tables
from marks import Optional

matplotlib = Optional("matplotlib")
pyplot = Optional("matplotlib.pyplot")

c, d = jm.calibrators, jm.densities
NAMES = ["_under", r"$\nonsense{$", "red\x1b[31m"]
RIVALS = dict(zip(NAMES, map(c.power, (0.3, 0.5, 0.7)), strict=True))
TRUTHS = {"flat": d.Linear(1.0), "$1 or $2": d.Linear(1.1)}
KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def _no_screen():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@functools.cache
def risks():
    grid = {"truth": list(TRUTHS), "n": [30, 3000]}
    return jm.sweep(
        jm.simulate, KEY, lambda truth, n: (TRUTHS[truth], RIVALS, n), grid, replications=9
    )


@functools.cache
def powers():
    def design(shift, alpha):
        return {"source": d.GaussianShift(shift), "calibrators": RIVALS, "alpha": alpha}

    grid = {"shift": [0.6, 0.2, 1.0], "alpha": [0.01, 0.1]}
    return jm.sweep(jm.simulate_tests, KEY, design, grid, n=20, replications=30)


def shown(figure):
    """Every text that a saved figure shows."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file := io.StringIO(), format="svg")
    return file.getvalue()


@pytest.mark.slow
def test_risk_against_n_has_a_panel_for_each_truth():
    axes = risks().plot()
    assert list(axes) == axes.figure.axes
    for ax, truth in zip(axes, TRUTHS, strict=True):
        assert (ax.get_xscale(), ax.get_yscale(), ax.get_xlabel()) == ("log", "log", "n")
        expected = risks().sel(truth=truth).risk["_under"].final.mean
        np.testing.assert_array_equal(ax.lines[0].get_data(), [[30, 3000], expected])
        assert len(ax.collections) == len(NAMES)
        assert np.diff(np.log10(ax.lines[-1].get_ydata())) == pytest.approx(2 / 3)
    assert "$1 or $2" in shown(axes.figure)


def test_the_user_chooses_the_axes():
    along = risks().sel(n=3000).plot()
    np.testing.assert_array_equal(along[0].lines[0].get_xdata(), risks().sel(n=3000).times)
    given = pyplot.subplots(1, 3)[1]
    assert risks().plot(given, x="truth", panels="estimator") is given
    assert {line.get_linestyle() for line in given[0].lines} == {"None"}  # Names are not joined.
    assert len(risks().plot(pyplot.subplots()[1]).collections) == 6
    with pytest.raises(ValueError, match="2 panels, and ax has 3"):
        risks().plot(given)
    with pytest.raises(ValueError, match="no axis 'size'"):
        risks().plot(x="size")


def test_two_numeric_axes_make_a_heat_map_and_one_a_power_curve():
    means = powers().power[NAMES[1]].mean[[1, 0, 2]]
    np.testing.assert_array_equal(powers().plot()[1].collections[0].get_array(), means.T)
    curve = powers().plot(x="shift", panels="alpha")[1]
    np.testing.assert_array_equal(curve.lines[1].get_data(), [[0.2, 0.6, 1], means[:, 1]])


def statistics(names, keep):
    return jm.monte_carlo(
        KEY, lambda k: {n: i + jax.random.uniform(k) for i, n in enumerate(names)}, 9, keep
    )


@pytest.mark.parametrize(
    "make",
    [
        risks,
        powers,
        lambda: risks().sel(n=30, truth="flat"),
        lambda: powers().sel(shift=1.0, alpha=0.1),
        lambda: statistics(NAMES, True),
        lambda: statistics(NAMES, False),
    ],
)
def test_names_stay_text(make):
    study = make()
    drawn = shown(study.plot().figure)
    for text in (drawn, repr(study), study._repr_html_()):
        assert "\x1b" not in text
        assert all(name in text for name in ("_under", r"$\nonsense{$", r"red\x1b[31m"))


@pytest.mark.parametrize(
    "command", [["fit"], ["monitor", "--run-length", "20"], ["fit", "--column", "none"]]
)
@pytest.mark.slow
def test_a_command_prints_no_escape_from_a_file(command, tmp_path, capsys):
    rows = [f"d{i}\x1b[2J,{0.5 / (1 + i) ** (3 * (i > 20)):g}" for i in range(40)]
    (path := tmp_path / "odd.csv").write_text("\n".join(["day\x1b[1m,$\\p{$\x1b]0;x\x07", *rows]))
    main.main([command[0], str(path), *command[1:], "--plot", str(tmp_path / "odd.png")])
    text = "".join(capsys.readouterr())
    assert r"\x1b" in text
    assert not {"\x1b", "\x07"} & set(text)


def test_a_csv_holds_no_formula(tmp_path):
    tables.write_csv(tmp_path / "t", {"name": np.array(["=1+1", 'a,"b"']), "x": np.array([-1, 2])})
    with open(tmp_path / "t", newline="") as file:
        assert list(csv.reader(file)) == [["name", "x"], ["'=1+1", "-1"], ['a,"b"', "2"]]


@pytest.mark.slow
def test_a_dataset_overwrites_no_name():
    names = ["b", "b_stderr", "b_values", "replication", "grid_b"]
    study = statistics(names, True)
    dataset = study.to_xarray()
    assert len(dataset.data_vars) == 3 * len(names)
    assert [dataset[name] for name in names] == [study.estimates[name].mean for name in names]
    assert dataset["b_stderr_"] == study.estimates["b"].stderr
    swept = jm.sweep(
        jm.monte_carlo,
        KEY,
        lambda b: lambda _: dict.fromkeys(names, -b),
        {"b": [1.0, 2.0]},
        replications=2,
    )
    assert swept.to_xarray()["grid_b"].sel(grid_b_=2.0) == -2
