"""Outside `jit`, short streams are padded so that few lengths compile. No answer may show it."""

import jax
import numpy as np
import pytest

import jaxmono as jm
from cases import Shrinking, experts
from jaxmono.core import lengths
from jaxmono.data_checks import diagnostics
from marks import slow_but_for

c = jm.calibrators
# It bets on large values, so padding that counted would make it reject.
RISING = jm.Mixture([jm.Rescaled(c.power(0.1), 0.0, 1.0, reflect=True), c.power()])
CALLS = {
    "scores": lambda x: jm.OnlineGrenander().log_likelihoods(x),
    "test": lambda x: jm.sequential_test(RISING, x, 1e-6, resolution=1e-3),
    "lagged test": lambda x: jm.sequential_test(jm.ExpertAggregation(experts()), x, lag=3),
    "forecasts": lambda x: jm.pit_test(c.power(), x, lag=2),
    "diagnosis": lambda x: jm.pit_diagnosis(c.power(), x),
    "cusum": lambda x: jm.cusum(RISING, x, 1e6),
    "shiryaev-roberts": lambda x: jm.shiryaev_roberts(c.power(1.0), x, x.shape[-1] + 1.5),
    "conformal": lambda x: jm.conformal_test(jax.random.key(0), c.power(), x, direction="any"),
    "ranks": lambda x: jm.conformal_p_values(jax.random.key(0), x),
    "fit": lambda x: jm.grenander(x, 0.2, 3.0),
    "fit with a tail": lambda x: jm.grenander(x, extend_tail=True),
    "waits": lambda x: jm.grenander(9 * x - 1, support=(-1, np.inf), resolution=0.5),
    "weighted fit": lambda x: jm.grenander(x, weights=1 - x),
    "censored fit": lambda x: jm.grenander(x, observed=np.sin(99 * x) < 0.5),
    "two arms": lambda x: jm.two_sample_test(x.round(1), np.sin(99 * x) > 0),
    "pairs": lambda x: jm.paired_test(x.round(1) - 0.5),
    "empirical null": lambda x: jm.empirical_null(np.log(x / (1 - x))),
    "isotonic": lambda x: jm.isotonic_regression(x, 1 + x, increasing=False),
    "isotonic in x": lambda x: jm.isotonic_regression(x, x=(9 * x * (1 - x)).round()),
    "local fdr": lambda x: jm.local_fdr(x, resolution=1e-3),
    "support line": lambda x: jm.support_line(x**3, 0.3),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", slow_but_for(["test", "fit", "local fdr"], CALLS))
def test_padding_changes_no_answer(name, rng, monkeypatch):
    x = rng.beta([[0.5], [1]], [[2], [1]], (2, 41)).astype(np.float32)
    found = CALLS[name](x), CALLS[name](x[0])
    monkeypatch.setattr(lengths, "MOST_COPIED", 0)
    expected = CALLS[name](x), CALLS[name](x[0])
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (type(a), a.dtype, a.shape, a.committed) == (type(b), b.dtype, b.shape, b.committed)
        assert not np.isnan(a).any()
        np.testing.assert_allclose(a, b, 1e-5, 1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(set(CALLS) - {"shiryaev-roberts"}))
@pytest.mark.slow
def test_forty_lengths_compile_four_times(name, rng, caplog):
    CALLS[name](rng.random(30))
    with jax.log_compiles():
        for n in np.linspace(600, 1000, 40).astype(int):
            CALLS[name](rng.random(n))
    assert 1 <= caplog.text.count("Finished XLA compilation") <= 4


def test_a_user_s_estimator_is_shown_no_padding():
    class Tuned(Shrinking):
        def init(self, capacity=None):
            assert capacity == 3
            return super().init()

    assert jm.sequential_test(jm.Mixture([Tuned(0.5)]), [0.1, 0.2, 0.3]).log_wealth.shape == (3,)


def test_the_quick_look_for_order_misses_nothing_that_the_full_one_finds(rng):
    passed = found = 0
    for _ in range(1500):
        x = rng.random(n := int(rng.integers(30, 1500)))
        cut, kind = int(n * rng.random() ** 3), rng.integers(4)
        if kind == 0:
            x[:cut].sort()
        elif kind == 1:
            x[np.argsort(x)[:cut]], x[:cut] = x[:cut].copy(), np.sort(x)[:cut]
        elif kind == 2:
            x += np.linspace(0, 6 * rng.random() ** 2, n)
        else:
            x = np.concatenate([np.sort(run) for run in np.array_split(x, cut + 1)])
        x = x.round(rng.choice([2, 9])) * rng.choice([-1, 1])
        quick, full = diagnostics.looks_shuffled(x), diagnostics.sorted_order(x)
        assert not (quick and full)
        passed, found = passed + quick, found + bool(full)
    assert min(passed, found) > 100
