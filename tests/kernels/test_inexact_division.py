"""XLA's float32 division on a GPU is not correctly rounded, which must not move a cell's edge."""

import contextlib
import dataclasses
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax._src.interpreters import mlir

import jaxmono as jm
from jaxmono.core.numerics import divided

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def dividing_badly(towards):
    """Every float32 quotient is one unit off in its last place, unless a power of 2 divides."""
    exact = mlir._lowerings[lax.div_p]

    def spoilt(quotient, divisor):
        is_kept = (abs(jnp.frexp(divisor)[0]) == 0.5) | (quotient == 0) | jnp.isinf(quotient)
        return jnp.where(is_kept, quotient, jnp.nextafter(quotient, towards * quotient))

    def rule(context, a, b, **settings):
        (quotient,) = exact.rule(context, a, b, **settings)
        if context.avals_out[0].dtype != np.float32:
            return [quotient]
        context = context.replace(avals_in=[context.avals_out[0], context.avals_in[1]])
        return mlir.lower_fun(spoilt, multiple_results=False)(context, quotient, b)

    entry = dataclasses.replace(exact, rule=rule)
    with mock.patch.dict(mlir._platform_specific_lowerings["cpu"], {lax.div_p: entry}):
        jax.clear_caches()
        yield
    jax.clear_caches()


@jax.jit
def answers(x, treated):
    tenths = jnp.floor(10 * x)
    steps = jm.Histogram(np.arange(5) / 4, np.log([[1.6, 1.2, 0.8, 0.4]]))
    ends = 0.0, 12 + 0 * x[0, 0]  # which the compiler cannot invert beforehand
    return {
        "two arms": jm.two_sample_test(x + treated / 10, treated),
        "two arms with ties": jm.two_sample_test(tenths, treated, share=0.4 + ends[1] / 120),
        "pairs": jm.paired_test(x - 0.45),
        "rescaled": jm.Rescaled(jm.ExpertAggregation(steps), *ends).log_likelihoods(tenths),
        "band": jm.confidence_band(tenths, [3.0, 6.0], support=ends, resolution=ends[1] / 12),
    }


@pytest.mark.parametrize("towards", [0, 2], ids=["too small", "too large"])
def test_no_answer_moves_by_more_than_rounding(towards, rng):
    x, treated = rng.random((64, 400), np.float32), rng.random((64, 400)) < 0.5
    whole = np.arange(1, 2000, dtype=np.float32)
    expected = jax.device_get(answers(x, treated))
    with dividing_badly(towards):
        assert jnp.divide(3 * whole, whole)[4] != 3
        np.testing.assert_array_equal(jax.jit(divided)(3 * whole, whole), 3)
        found = jax.device_get(answers(x, treated))
    for name in expected:
        close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-3, err_msg=name)
        jax.tree.map(close, found[name], expected[name])
