import pytest

from jaxmono.kernels.cuda import nvrtc


class Optional:
    """A module that jaxmono does not need. If it is missing, a test that uses it is skipped."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_"):  # pytest looks at every name in a test's module
            raise AttributeError(attribute)
        return getattr(pytest.importorskip(self._name), attribute)


def require_nvrtc(major=None):
    """Skip a test unless NVRTC is installed, in some release or else the one that JAX would use."""
    try:
        nvrtc.library(major := major or nvrtc.major_of_jax())
    except OSError:
        pytest.skip(f"it needs NVRTC {major}")


def on_either_path(test):
    """Run a test on both kinds of kernel and on plain JAX, compiled as users compile it."""
    return pytest.mark.optimised(pytest.mark.usefixtures("either_path")(test))


def slow(*values):
    """One case of a parametrised test, which `make test` leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_but_for(quick, values):
    """Cases of which `make test` runs only the `quick` ones."""
    assert set(quick) <= set(values)
    return [
        value if value in quick else slow(*value if type(value) is tuple else [value])
        for value in values
    ]
