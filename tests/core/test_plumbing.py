import dataclasses
import pickle
import subprocess
import sys
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmono as jm
from jaxmono.core.numerics import LongSum, minus_product


@pytest.mark.slow
def test_importing_changes_no_setting_and_starts_no_backend():
    code = (
        "import jax; before = dict(jax.config.values); import jaxmono, jaxmono.cli.main;"
        "assert dict(jax.config.values) == before;"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count() == 3"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_modules_are_frozen_and_rebuilt_without_validation():
    og = jm.OnlineGrenander(0.5, 2.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        og.lower = 0.1
    assert jax.tree.map(lambda bound: -bound, og).upper == -2


@pytest.mark.optimised
def test_long_sum_keeps_what_float32_drops():
    def add(total, _):
        return total.plus(jnp.float32(0.1)).tidy(), None

    total, _ = jax.lax.scan(add, LongSum.of(jnp.float32(0)), length=100_000)
    assert float(total.head) + float(total.rest) == pytest.approx(
        1e5 * float(np.float32(0.1)), abs=1e-6
    )


@pytest.mark.optimised
def test_minus_product_survives_cancellation():
    a, b = np.float32(3), np.float32(1 / 3)
    exact = 1 - Fraction(float(a)) * Fraction(float(b))
    assert jax.jit(minus_product)(np.float32(1), a, b) == pytest.approx(float(exact), rel=1e-3)


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (lambda x: jm.changes(jax.random.key(0), x, 100), ["kinds", "directions"]),
        (lambda x: jm.confidence_band(x / 9, [0.2, 0.5]), ["at"]),
        (
            lambda x: jm.conformal_test(jax.random.key(0), jm.calibrators.power(), x, 0.05, "any"),
            ["kind", "direction"],
        ),
    ],
)
@pytest.mark.slow
def test_a_result_keeps_its_extra_fields(make, names, rng):
    result = make(rng.random(160) + np.repeat([0, 5], 80))
    replaced = result._replace(**{result._fields[0]: result[0] + 1})
    copies = (
        jax.device_get(result),
        jax.jit(lambda r: r)(result),
        pickle.loads(pickle.dumps(result)),
    )
    np.testing.assert_array_equal(replaced[0], result[0] + 1)
    for name in names:
        assert np.size(getattr(result, name))
        for copy in (replaced, *copies):
            np.testing.assert_array_equal(getattr(copy, name), getattr(result, name))
