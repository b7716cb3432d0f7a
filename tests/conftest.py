import jax
import numpy as np
import pytest


@pytest.fixture(autouse=True)
def _compile_quickly(request, monkeypatch):
    """Compiling is most of the suite's time, so LLVM optimises only tests marked `optimised`."""
    quick = request.node.get_closest_marker("optimised") is None
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(quick))
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Each precision in turn, with JAX set to match."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def tolerance(dtype):
    return 1e-4 if dtype is np.float32 else 1e-9


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(20260208)


@pytest.fixture
def key():
    return jax.random.key(0)
