"""Data frames, masked arrays and wide numbers, in every public function."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmono as jm

P = np.float32([0.5, 0.01, 0.25, 0.75])
HALF, KEY = jm.calibrators.power(0.5), jax.random.key(0)
MOVED = jm.Rescaled(HALF, 0, 2)
BATCHES = {
    "log_likelihoods": HALF.log_likelihoods,
    "rescaled": MOVED.log_likelihoods,
    "sequential_test": lambda x: jm.sequential_test(HALF, x).log_wealth,
    "conformal": lambda x: jm.conformal_p_values(KEY, x),
    "cusum": lambda x: jm.cusum(HALF, x).log_statistic,
    "isotonic": jm.isotonic_regression,
    "grenander": lambda x: jm.grenander(x).log_heights,
    "change point": jm.ChangePoint(jm.densities.Uniform(), jm.densities.Beta(0.5), 2).log_prob,
}
STREAMS = BATCHES | {
    "extend": lambda x: MOVED.extend(MOVED.init(), x)[1],
    "average": lambda x: jm.average_density(HALF, x).log_prob(0.3),
    "weights": lambda x: jm.isotonic_regression(P, x),
    "monitor": lambda x: (monitor := jm.Monitor(HALF), monitor.update(x), monitor.log_wealth)[2],
    "changes": lambda x: jm.changes(KEY, x, 1.5).alarm_times,
}
ELSEWHERE = {
    "density": jm.densities.Linear().cdf,
    "prior": lambda x: jm.Mixture([HALF] * 4, x),
    "update": lambda x: HALF.update(HALF.init(), x[1]),
    "listed": lambda x: HALF.log_likelihoods([x, x]),
    "fit": lambda x: jm.fit_experts(jm.experts.uniforms(), x),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.slow
def test_one_column_is_one_stream(name):
    expected = STREAMS[name](P)
    for x in (pd.DataFrame({"p": P}), pd.Series(P, index=[7, 3, 1, 0]), np.ma.array(P, mask=False)):
        np.testing.assert_array_equal(STREAMS[name](x), expected)


@pytest.mark.parametrize("name", BATCHES)
@pytest.mark.slow
def test_a_column_or_a_wider_table_warns_which_axis_is_time(name):
    for x in (P[:, None], P[:, None].tolist(), pd.DataFrame([P] * 2)):
        with pytest.warns(UserWarning, match="the last axis is time") as caught:
            assert len(BATCHES[name](x)) == len(x)
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("name", STREAMS | ELSEWHERE)
def test_masked_entries_raise(name):
    with pytest.raises(ValueError, match="masked"):
        (STREAMS | ELSEWHERE)[name](np.ma.array(P, mask=[0, 1, 0, 0]))


def test_input_is_checked_as_it_will_be_computed():
    with pytest.raises(ValueError, match=r"In float32, weights\[1\] is 0.0.*jax_enable_x64"):
        jm.isotonic_regression([2, 1], [1, 1e-60])
    with pytest.raises(ValueError, match=r"In float32, y\[0\] is inf"):
        jm.isotonic_regression([1e60, 1])
    times = 1_700_000_000 + np.array([3, 1, 2, 40])
    with pytest.warns(UserWarning, match="collapse into one"):
        jm.isotonic_regression(times)
    with pytest.warns(UserWarning, match="interval spans 50"):
        jm.Rescaled(HALF, 1.7e9, 1.7e9 + 50)
    with pytest.warns(UserWarning, match="which is 0.0 in float32"):
        jm.densities.Beta(1e-60)
    with jax.enable_x64(True):
        fit = jm.isotonic_regression(times, [1, 1, 1e-60, 1])
        np.testing.assert_array_equal(np.asarray(fit) - 1.7e9, [2, 2, 2, 40])


def test_levels_beyond_float32_are_exact():
    p = np.full(4, 1e-30)  # each bet is 5e14
    assert jm.sequential_test(HALF, p, alpha=1e-50).stopping_time == 4
    assert jm.cusum(HALF, p, run_length=1e40).stopping_time == 3


PAIRED = {
    "arms": lambda a, b: jm.two_sample_test(a, b > 0.3),
    "shares": lambda a, b: jm.two_sample_test(a, [0, 1, 1], share=b),
    "weights": lambda a, b: jm.grenander(a.to_frame(), weights=b),
    "observed": lambda a, b: jm.grenander(a, observed=b > 0.3),
    "intervals": lambda a, b: jm.confidence_band(a, 0.3, pointwise=True, observed=b > 0.3),
    "regression": lambda a, b: jm.isotonic_regression(a, x=b),
    "its weights": jm.isotonic_regression,
    "times": lambda a, b: jm.Monitor().admit(a, b),
}


@pytest.mark.parametrize("name", PAIRED)
@pytest.mark.slow
def test_columns_with_different_indexes_are_warned_of(name):
    column = pd.Series([0.2, 0.5, 0.7])
    with pytest.warns(jm.DataWarning, match="different indexes, but they are paired by position"):
        PAIRED[name](column, column.set_axis([2, 0, 1]))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*different indexes")
        PAIRED[name](column, column.copy())
