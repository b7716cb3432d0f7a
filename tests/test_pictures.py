import math

import numpy as np
import pytest

import jaxmono as jm
from marks import Optional

figures = Optional("matplotlib.figure")

d = jm.densities


@pytest.fixture
def ax():
    return figures.Figure().subplots()


@pytest.mark.parametrize(
    ("make", "ends", "heights"),
    [
        (lambda: d.Linear(1.5), (0, 1), (1.25, 0.75)),
        (lambda: d.Rescaled(d.Linear(1.5), 2, 4, reflect=True), (2, 4), (0.375, 0.625)),
        (lambda: jm.grenander([0.3, 0.3, 1]), (0, 1), (20 / 9, 10 / 21)),
        (lambda: jm.grenander([3, 3, 10], support=(0, math.inf)), (0, 10), (2 / 9, 1 / 21)),
    ],
)
def test_a_density_is_drawn_over_its_support(make, ends, heights, ax):
    assert make().plot(ax, label="mine") is ax
    x, y = ax.lines[0].get_data()
    assert (x[0], x[-1], ax.lines[0].get_label()) == (*ends, "mine")
    np.testing.assert_allclose(np.interp(np.linspace(*ends, 5)[1::2], x, y), heights, rtol=1e-5)


def test_poles_and_infinite_limits_run_off_the_top(ax, key):
    truth = d.Beta(np.array([0.3, 0.5]))
    x = truth.sample(key, 500).T
    jm.confidence_band(x, np.linspace(1, 0, 50)).plot(truth.plot(ax))
    assert (len(ax.lines), len(ax.collections)) == (2, 2)
    assert 5 < ax.get_ylim()[1] < 100
    assert all(np.isfinite(area.get_paths()[0].vertices).all() for area in ax.collections)


def test_tests_mark_what_they_found(ax, key):
    test = jm.sequential_test(jm.calibrators.power(0.5), [[0.01, 0.5, 0.001], [0.5, 0.9, 0.4]])
    rejecting, _, dot = test.plot(ax).lines
    np.testing.assert_array_equal(rejecting.get_ydata(), np.r_[0, test.log_wealth[0]])
    assert dot.get_xydata().tolist() == [[3, test.log_wealth[0, 2]]]
    x = d.Linear(2.0).sample(key, 500)
    (span,) = jm.monotonicity_test(np.stack([x, 1 - x])).plot(ax).patches
    assert span.get_label() == "rises here"
