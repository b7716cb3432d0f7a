"""The platform that tests run on, what they may skip, and the names that examples may use."""

import importlib.util
import os

# Tests run on the CPU unless JAX_PLATFORMS names a card. Then each worker takes only what it needs.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmono as jm
from compiling import compile_quickly

OPTIONAL = {"causaldata", "matplotlib", "numpyro", "openpyxl", "pyarrow"}
OPTIONAL |= {"python_calamine", "statsmodels", "xarray"}


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jm=jm)


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    compile_quickly(request.node.get_closest_marker("optimised") is None)


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")


def _missing_package(error):
    """The optional package whose absence led to an error, if one did.

    Python and pandas name it in an `ImportError`, and jaxmono's plots in a `ValueError`.
    """
    absent = [name for name in sorted(OPTIONAL) if importlib.util.find_spec(name) is None]
    while error is not None:
        for name in absent:
            if isinstance(error, ImportError | ValueError) and name in str(error):
                return name
        error = error.exc_info[1] if hasattr(error, "exc_info") else error.__context__
    return None


def _refusing_skips(report, config):
    if report.skipped and config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"--no-skips refuses this: {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    package = _missing_package(call.excinfo.value) if report.failed else None
    if package:
        reason = f"Skipped: it needs {package}"
        report.outcome, report.longrepr = "skipped", (str(item.path), item.location[1], reason)
    return _refusing_skips(report, item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _refusing_skips((yield), collector.config)
