"""What `jaxmono benchmark` checks."""

import importlib
import pkgutil

import jax
import numpy as np
import pytest

import cuda_runs
from jaxmono.cli.benchmark import audit, operations
from jaxmono.kernels import plain
from jaxmono.kernels.dispatch import Operation


@pytest.mark.slow
def test_every_operation_is_checked():
    names = (f"{plain.__name__}.{each.name}" for each in pkgutil.iter_modules(plain.__path__))
    every = {
        value: f"{name}.{label}"
        for name in names
        for label, value in vars(importlib.import_module(name)).items()
        if isinstance(value, Operation)
    }
    for job in operations.jobs().values():
        for call in cuda_runs.calls_in(job.ours, jax.ShapeDtypeStruct((300,), np.float32)):
            every.pop(call.operation, None)
    assert not list(every.values())


@pytest.mark.parametrize(
    ("found", "error"),
    [([-np.inf, 8], 0), ([-np.inf, 6], 0.25), ([0, 8], np.nan), ([np.nan, 8], np.nan)],
)
def test_only_an_equal_infinity_agrees(found, error):
    np.testing.assert_equal(audit.error(np.array(found), np.array([-np.inf, 8])), error)


@pytest.mark.slow
def test_a_long_stream_is_checked_against_the_plain(monkeypatch):
    job = operations.jobs()["isotonic"]
    monkeypatch.setattr(audit, "jobs", lambda: {"isotonic": job})
    short, long = audit.audit(20, 3, 300, "float32")
    assert (short[:3], long[:3]) == (("isotonic", 20, 30), ("isotonic, long", 300, 10))
    assert max(short.error, long.error) < 1e-6
    assert (short.plain_nanoseconds is None, long.plain_nanoseconds is None) == (False, True)
    assert not jax.config.jax_enable_x64
