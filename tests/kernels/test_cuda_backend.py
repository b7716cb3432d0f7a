"""Choosing the CUDA kernels, and doing without them."""

import functools
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxmono as jm
from jaxmono.cli.main import main
from jaxmono.kernels import dispatch
from jaxmono.kernels.cpu import build
from jaxmono.kernels.cuda import backend, calls, compilers, nvrtc, pooling
from marks import require_nvrtc

Y, FIT = np.float32([2, 0, 3]), [1, 1, 3]
PROGRAM = """
import hashlib, jax, numpy as np, jaxmono as jm
lowered = jax.jit(jm.isotonic_regression).lower(np.float32([2, 0, 3]))
assert lowered.compile()(np.float32([2, 0, 3])).tolist() == [1, 1, 3]
print("jaxmono_cuda" in lowered.as_text(), hashlib.sha256(lowered.as_text().encode()).hexdigest())
"""


@pytest.fixture
def fresh(monkeypatch):
    """The CUDA kernels are asked for, and nothing has yet been checked or warned of."""
    monkeypatch.setenv("JAXMONO_KERNELS", "cuda")
    monkeypatch.setattr(backend, "_faults", {})
    backend._warn_once.cache_clear()
    jax.clear_caches()
    yield
    backend._warn_once.cache_clear()
    jax.clear_caches()


@pytest.fixture
def _nvrtc():
    require_nvrtc()


def with_nvrtc(test):
    return pytest.mark.slow(pytest.mark.usefixtures("_nvrtc")(test))


def lowered(function=jm.isotonic_regression, platform="cpu"):
    return jax.jit(lambda y: function(y)).trace(Y).lower(lowering_platforms=(platform,))


def takes_kernels(*arguments, **options):
    return "jaxmono_cuda" in lowered(*arguments, **options).as_text()


def in_a_new_process(kernels):
    variables = os.environ | {"JAXMONO_KERNELS": kernels}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=variables, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout.decode()


@pytest.mark.slow
def test_warp_means_cuda_and_every_process_makes_the_same_program():
    """So JAX's compilation cache can keep it."""
    first = in_a_new_process("cuda")
    assert first.startswith("True")
    assert in_a_new_process("warp") == first


@pytest.mark.usefixtures("fresh")
class TestChoice:
    @with_nvrtc
    def test_a_cuda_lowering_takes_the_kernels_with_no_card_only_if_asked(self, monkeypatch):
        assert takes_kernels(platform="cuda")
        for setting in ("", "0"):
            monkeypatch.setenv("JAXMONO_KERNELS", setting)
            jax.clear_caches()
            assert not takes_kernels(platform="cuda")

    def test_a_second_trace_gives_the_same_program(self):
        first = lowered().as_text()
        jax.clear_caches()
        assert lowered().as_text() == first

    def test_it_runs_under_a_default_device_named_by_its_platform(self):
        with jax.default_device("cpu"):
            assert takes_kernels()
            assert lowered().compile()(Y).tolist() == FIT

    def test_an_export_takes_the_plain(self):
        exported = jax.export.export(jax.jit(jm.isotonic_regression), platforms=["cpu", "cuda"])(Y)
        assert "jaxmono_cuda" not in exported.mlir_module()
        assert exported.call(Y).tolist() == FIT

    def test_a_derivative_is_right(self):
        found = jax.jacobian(jm.isotonic_regression)(Y)
        np.testing.assert_allclose(found, [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])

    @with_nvrtc
    def test_a_program_for_a_card_holds_machine_code_and_calls_no_python(self):
        text = lowered(platform="cuda").as_text()
        assert 'cubins = "\\7FELF' in text
        assert "callback" not in text

    @with_nvrtc
    def test_each_kind_of_local_card_gets_its_own_machine_code(self, monkeypatch):
        cards = [SimpleNamespace(platform="gpu", compute_capability=c) for c in ("9.0", "7.5") * 2]
        monkeypatch.setattr(compilers, "devices", lambda _: cards)
        text = 'extern "C" __global__ void idle() {}'
        cubins = [nvrtc.cubin(text, c, nvrtc.major_of_jax()) for c in ("7.5", "9.0")]
        code = compilers.code_for("cuda", text, frozenset())
        assert (code["cubins"], [*code["lengths"]]) == (b"".join(cubins), [*map(len, cubins)])

    @with_nvrtc
    @pytest.mark.parametrize(
        ("shape", "kernel"),
        [((700, 50), "by_warp"), ((699, 50), "by_tree"), ((700, 4097), "by_tree")],
    )
    def test_og_s_method_follows_the_batch(self, shape, kernel, monkeypatch):
        monkeypatch.setattr(backend, "_fault", lambda *_: None)
        x = jax.ShapeDtypeStruct(shape, np.float32)
        traced = jax.jit(jm.OnlineGrenander().log_likelihoods).trace(x)
        assert f"score_{kernel}" in traced.lower(lowering_platforms=("cuda",)).as_text()

    def falls_back(self, words, platform="cpu"):
        with pytest.warns(RuntimeWarning, match=words) as caught:
            programs = [lowered(platform=platform), jax.clear_caches(), lowered(platform=platform)]
        assert len(caught) == 1
        assert not any("jaxmono_cuda" in program.as_text() for program in programs[::2])
        if platform == "cpu":
            assert programs[0].compile()(Y).tolist() == FIT

    def test_a_kernel_that_disagrees_is_not_used(self, monkeypatch):
        def off_a_little(*operands, **variant):
            pooled = pooling._run(*operands, **variant)
            return pooled._replace(fit=pooled.fit.at[-1].add(0.01))

        monkeypatch.setattr(pooling, "METHOD", pooling.METHOD._replace(run=off_a_little))
        self.falls_back("the CUDA kernel pooling disagreed with its plain version")

    @with_nvrtc
    def test_nor_is_one_for_a_card_that_nvrtc_does_not_know(self, monkeypatch):
        major = nvrtc.major_of_jax()
        monkeypatch.setattr(compilers, "emulated", lambda text, _: nvrtc.cubin(text, "99.0", major))
        self.falls_back("pooling did not compile or run.*cannot compile for compute capability 99")

    def test_nor_any_without_nvrtc(self, monkeypatch, capsys):
        monkeypatch.setattr(nvrtc, "major_of_jax", lambda: 99)
        self.falls_back(r"NVRTC was not found, which jax\[cuda99\] installs", "cuda")
        with pytest.raises(SystemExit):
            main(["--version"])
        assert "CUDA: plain JAX: NVRTC was not found" in capsys.readouterr().out

    def test_nor_any_without_the_launcher(self, monkeypatch, tmp_path):
        monkeypatch.setattr(build, "BUILT", tmp_path)
        monkeypatch.setattr(compilers, "handler", functools.cache(compilers.handler.__wrapped__))
        self.falls_back("launcher of the CUDA kernels did not load.*were not built")

    @with_nvrtc
    def test_the_version_says_what_runs(self, monkeypatch):
        version = nvrtc.version(nvrtc.major_of_jax())
        assert dispatch.descriptions() == {
            "cpu": "the CUDA kernels, emulated",
            "cuda": f"kernels compiled by NVRTC {version}",
        }
        monkeypatch.setenv("JAXMONO_KERNELS", "0")
        assert dispatch.descriptions()["cuda"] == "plain JAX: JAXMONO_KERNELS=0"


def test_a_stream_whose_items_an_int_cannot_count_is_left_to_the_plain():
    huge = {"y": jax.ShapeDtypeStruct((2**31,), np.float32)}
    with pytest.raises(backend.UnsuitedError):
        calls.launched("", [], {}, huge)
