"""Every public function runs where JAX refuses to promote a dtype or a rank."""

import jax
import numpy as np
import pytest

import jaxmono as jm
from cases import CASES, Shrinking
from kinds import STUDIES

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxmono.DataWarning")]
d = jm.densities
X = np.random.default_rng(0).beta(0.7, 1, 90).astype(np.float32)
SHIFTED = np.r_[X, X + 3]


def watched(values, **settings):
    monitor = jm.Monitor(jm.calibrators.power(), **settings)
    monitor.update(values)
    monitor.update(0.5)
    return monitor.log_wealth, monitor.changes


def formula(support):
    density = d.from_function(lambda x: np.exp(-x), support)
    return density.cdf(0.5), d.l1_distance(density, jm.grenander(2 * X, support=(0, np.inf)))


CALLS = {
    **{f"{name} study": lambda run=run: run(5).table()["mean"] for name, run in STUDIES.items()},
    "regret": lambda: (
        jm.simulate(jax.random.key(0), d.Linear(), {"og": jm.OnlineGrenander()}, 9, 3, True).regret
    ),
    "changes": lambda: jm.changes(jax.random.key(0), SHIFTED, 100, "any"),
    "monitor": lambda: watched(X, kind="pit", lag=2),
    "monitor of changes": lambda: watched(SHIFTED, kind="scores", run_length=100),
    "formula": lambda: [formula(support) for support in [(0, 1), (0, 3), (0, np.inf)]],
    "check": lambda: jm.check_estimator(Shrinking(0.5)) is None,
}


@pytest.mark.parametrize("name", CALLS)
def test_strict_promotion_changes_nothing(name):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = jax.tree.leaves(CALLS[name]())
    assert found
    for a, b in zip(found, jax.tree.leaves(CALLS[name]()), strict=True):
        np.testing.assert_allclose(a, b, 1e-6, equal_nan=False)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CASES)
def test_every_function_of_arrays_traces(name):
    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(CASES[name].function, np.float32(0.4), X[:9]).size
