import gc
import os

import jax
import numpy as np
import pytest

from jaxmono.kernels.cpu import library
from marks import slow

# Every core already runs tests, so compiling in parts would only add work. The code is the same.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
# JAX's caches hold millions of objects, which the collector would otherwise walk again and again.
gc.set_threshold(20_000)


@pytest.fixture(scope="module", params=["kernels", slow("arrays"), slow("cuda")])
def either_path(request):
    """The C++ kernels, then the plain JAX versions, then the GPU's kernels on the CPU."""
    if request.param == "kernels" and not library.is_ready():
        pytest.skip(library.description())
    return request.param


_PATHS_TAKEN = ["kernels"]


@pytest.fixture(autouse=True)
def _take_path(request, monkeypatch):
    """Only a test that asks for another path gets it, whichever test came before it."""
    asks = "either_path" in request.fixturenames
    path = request.getfixturevalue("either_path") if asks else "kernels"
    if path == "arrays":
        monkeypatch.setattr(library, "is_ready", lambda: False)
    if path == "cuda":
        monkeypatch.setenv("JAXMONO_KERNELS", "cuda")
    # The path is chosen as a program is lowered, so no lowered program may cross over.
    if path != _PATHS_TAKEN[-1]:
        _PATHS_TAKEN.append(path)
        jax.clear_caches()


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
