"""Starting Warp, choosing its kernels, and doing without them."""

import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import warp as wp

import jaxmono as jm
from jaxmono.cli.main import main
from jaxmono.kernels.runtime import dispatch
from jaxmono.kernels.warp import backend, calls, pooling, startup

Y, FIT = np.float32([2, 0, 3]), [1, 1, 3]
PROGRAM = """
import sys, jax, numpy as np, jaxmono as jm
assert "warp" not in sys.modules
jax.jit(lambda x: x + 1)(1)
lowered = jax.jit(jm.isotonic_regression).lower(np.float32([2, 0, 3]))
assert lowered.compile()(np.float32([2, 0, 3])).tolist() == [1, 1, 3]
print("warp" in sys.modules, *[w for w in lowered.as_text().split() if "jaxmono_warp" in w][:1])
"""


@pytest.fixture
def fresh(monkeypatch):
    """Warp is asked for, and nothing has yet been checked or warned of."""
    monkeypatch.setenv("JAXMONO_KERNELS", "warp")
    monkeypatch.setattr(backend, "_faults", {})
    backend._warn_once.cache_clear()
    jax.clear_caches()
    yield
    backend._warn_once.cache_clear()
    jax.clear_caches()


def lowered(function=jm.isotonic_regression, platform="cpu"):
    return jax.jit(lambda y: function(y)).trace(Y).lower(lowering_platforms=(platform,))


def takes_warp(*arguments, **options):
    return "jaxmono_warp" in lowered(*arguments, **options).as_text()


def in_a_new_process(program=PROGRAM, **variables):
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | variables, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.slow
def test_warp_is_imported_only_when_needed_and_prints_nothing():
    assert in_a_new_process(JAXMONO_KERNELS="") == "False\n"
    first = in_a_new_process(JAXMONO_KERNELS="warp")
    assert first.startswith("True @jaxmono_warp_stack_")
    assert len(first.splitlines()) == 1
    # A cache that cannot be made changes nothing, and the call's name suits JAX's own cache.
    assert in_a_new_process(JAXMONO_KERNELS="warp", WARP_CACHE_PATH=f"{os.devnull}/cache") == first


@pytest.mark.usefixtures("fresh")
class TestChoice:
    def test_a_cuda_lowering_takes_the_kernels_with_no_card_only_if_asked(self, monkeypatch):
        assert takes_warp(platform="cuda")
        for setting in ("", "0"):
            monkeypatch.setenv("JAXMONO_KERNELS", setting)
            jax.clear_caches()
            assert not takes_warp(platform="cuda")

    def test_a_second_trace_gives_the_same_program(self):
        first = lowered().as_text()
        jax.clear_caches()
        assert lowered().as_text() == first

    def test_it_runs_under_a_default_device_named_by_its_platform(self):
        with jax.default_device("cpu"):
            assert takes_warp()
            assert lowered().compile()(Y).tolist() == FIT

    def test_an_export_takes_the_plain(self):
        exported = jax.export.export(jax.jit(jm.isotonic_regression), platforms=["cpu", "cuda"])(Y)
        assert "jaxmono_warp" not in exported.mlir_module()
        assert exported.call(Y).tolist() == FIT

    def test_a_derivative_is_right(self):
        found = jax.jacobian(jm.isotonic_regression)(Y)
        np.testing.assert_allclose(found, [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])

    def test_modules_are_loaded_before_the_program_runs(self, monkeypatch):
        program = lowered().compile()
        monkeypatch.setattr(type(wp.get_module(calls.__name__)), "_compile", None)
        assert program(Y).tolist() == FIT

    def falls_back(self, words):
        with pytest.warns(RuntimeWarning, match=words) as caught:
            programs = [lowered(), jax.clear_caches(), lowered()][::2]
        assert len(caught) == 1
        assert not any("jaxmono_warp" in program.as_text() for program in programs)
        assert programs[0].compile()(Y).tolist() == FIT

    def test_a_kernel_that_disagrees_is_not_used(self, monkeypatch):
        def off_a_little(y, weights):
            pooled = pooling._run(y, weights)
            return pooled._replace(fit=pooled.fit.at[-1].add(0.01))

        monkeypatch.setattr(pooling, "METHOD", pooling.METHOD._replace(run=off_a_little))
        self.falls_back("the Warp kernel pooling disagreed with its plain version")

    def test_nor_is_one_that_does_not_compile(self, monkeypatch):
        def broken(*_):
            raise RuntimeError("no such instruction")

        monkeypatch.setattr(calls, "_load", broken)
        self.falls_back("pooling did not compile or run.*no such instruction")

    def test_nor_a_warp_that_does_not_start(self, monkeypatch):
        monkeypatch.setattr(startup, "_started", functools.cache(startup._started.__wrapped__))
        monkeypatch.setattr(wp, "init", lambda: 1 / 0)
        self.falls_back("Warp did not start.*ZeroDivisionError")

    def test_nor_one_that_is_not_installed(self, monkeypatch):
        monkeypatch.setattr(startup, "is_installed", lambda: False)
        self.falls_back("Warp is not installed")


def test_an_old_driver_is_named(monkeypatch, capsys):
    monkeypatch.setattr(wp, "is_cuda_available", lambda: False)
    monkeypatch.setattr(wp, "get_cuda_driver_version", lambda: (12, 4))
    with pytest.raises(SystemExit):
        main(["--version"])
    cause = "CUDA: plain JAX: Warp needs a driver for CUDA 13, and this one is for CUDA 12.4"
    assert cause in capsys.readouterr().out
    monkeypatch.setattr(wp, "is_cuda_available", lambda: True)
    assert dispatch.descriptions()["cuda"] == f"kernels in Warp {wp.__version__}"
    monkeypatch.setenv("JAXMONO_KERNELS", "0")
    assert dispatch.descriptions()["cuda"] == "plain JAX: JAXMONO_KERNELS=0"
