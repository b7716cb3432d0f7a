"""Building the kernels, choosing among them, and doing without."""

import json
import shutil
import sys

import jax
import numpy as np
import pytest
from packaging import tags

import jaxmono as jm
from jaxmono.cli.main import main
from jaxmono.kernels.cpu import build, library
from jaxmono.kernels.dispatch import Operation
from jaxmono.kernels.plain.draws import random_bits

needs_kernels = pytest.mark.skipif(not (build.BUILT / build.STAMP).exists(), reason="not built")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty place for the libraries, as a new process would find it."""
    monkeypatch.setattr(build, "BUILT", tmp_path)
    monkeypatch.delenv("JAXMONO_KERNELS", raising=False)
    for name in ("choice", "is_ready"):
        fresh = library.functools.cache(getattr(library, name).__wrapped__)
        monkeypatch.setattr(library, name, fresh)
    return tmp_path


@pytest.fixture
def stocked(folder):
    return shutil.copytree(build.SOURCES / "built", folder, dirs_exist_ok=True)


def fit():
    return jax.jit(lambda y: jm.isotonic_regression(y))(np.float32([2, 0])).tolist()


def version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    return " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("compiler", ["absent-compiler", f"{sys.executable} -c 'exit(1)'"])
def test_with_no_working_compiler_there_is_one_warning(compiler, folder, monkeypatch, capsys):
    monkeypatch.setenv("CXX", compiler)
    assert build.build(folder)
    with pytest.warns(RuntimeWarning, match=r"not built.*install a C\+\+17 compiler") as caught:
        assert fit() == fit() == [1, 1]
    assert len(caught) == 1
    assert "plain JAX: the kernels were not built" in version(capsys)


@needs_kernels
@pytest.mark.filterwarnings("error")
def test_the_kernels_can_be_switched_off(stocked, monkeypatch, capsys):
    monkeypatch.setenv("JAXMONO_KERNELS", "0")
    assert (fit(), library.is_ready()) == ([1, 1], False)
    assert "plain JAX: JAXMONO_KERNELS=0" in version(capsys)


@needs_kernels
def test_a_narrower_build_can_be_chosen(stocked, monkeypatch, capsys):
    monkeypatch.setenv("JAXMONO_KERNELS", "portable")
    assert "compiled kernels, portable" in version(capsys)


@needs_kernels
@pytest.mark.parametrize(
    ("change", "words"),
    [({"sources": "0"}, "other sources"), ({"jaxlib": "99.0.0"}, "99.0.0"), ({}, "did not load")],
)
def test_a_library_that_may_not_fit_is_left_alone(change, words, stocked):
    stamp = stocked / build.STAMP
    stamp.write_text(json.dumps(json.loads(stamp.read_text()) | change))
    (stocked / build.PORTABLE.file).write_text("damaged")
    with pytest.warns(RuntimeWarning, match=words):
        assert fit() == [1, 1]


def test_a_compiler_means_kernels():
    assert library.is_ready() or build.compiler() is None or not library.choice().wanted


@pytest.mark.parametrize("partitionable", [True, False])
def test_random_bits_are_jax_s_own(partitionable):
    keys = [jax.random.key(5), jax.random.PRNGKey(6), jax.random.key(7, impl="rbg")]
    with jax.threefry_partitionable(partitionable):
        for key in keys:
            np.testing.assert_array_equal(random_bits(key, (3, 50)), jax.random.bits(key, (3, 50)))


@needs_kernels
def test_a_jax_that_cannot_lower_the_kernels_gets_plain_jax(monkeypatch):
    monkeypatch.delattr(jax.ffi, "ffi_lowering")
    jax.clear_caches()
    with pytest.warns(RuntimeWarning, match="cannot call the kernels.*ffi_lowering"):
        assert fit() == [1, 1]
    jax.clear_caches()


@needs_kernels
@pytest.mark.parametrize(
    ("kernel", "words"), [("absent", "'absent' does not exist"), ("search", "takes 2 operands")]
)
def test_a_call_that_does_not_suit_its_kernel_is_an_error(kernel, words):
    with pytest.raises(Exception, match=words):
        Operation(kernel, lambda x: x, lambda x: x)(np.ones(3, np.float32)).block_until_ready()


@pytest.mark.parametrize("machine", ["arm64", "x86_64"])
def test_a_macos_wheel_is_tagged_as_pip_wants(machine, monkeypatch):
    monkeypatch.setattr(build.platform, "system", lambda: "Darwin")
    monkeypatch.setattr(build.platform, "machine", lambda: machine)
    monkeypatch.setattr(build.sysconfig, "get_platform", lambda: "macosx-14.4-universal2")
    tag, flags = build.platform_of_wheel()
    accepting = {m for m in ("arm64", "x86_64") if tag in tags.mac_platforms((14, 4), m)}
    assert accepting == {machine} == {flags[flags.index("-arch") + 1]}
