"""The handler that launches kernels on a card, with a mock in place of the driver."""

import ctypes
import itertools
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxmono.kernels.cpu import build
from jaxmono.kernels.cuda import calls, compilers

pytestmark = pytest.mark.slow
LAUNCHES = [calls.Launch("first", 32, block=32), calls.Launch("second", 5, 9)]
_sources = itertools.count()


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    """The handler inside it opens the driver by this library's own path, and never a real one."""
    path = tmp_path_factory.mktemp("driver") / "driver.so"
    flags = ["-shared", "-fPIC", f"-I{compilers.SOURCES}", "-isystem", jax.ffi.include_dir()]
    flags.append(f'-DJAXMONO_DRIVER="{path}"')
    build.compile_source(Path(__file__).with_name("mock_driver.cc"), path, build.PORTABLE, flags)
    library = ctypes.CDLL(str(path))
    library.calls_so_far.restype = ctypes.c_char_p
    for name in ("mock_initialize", "mock_execute"):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]))
    return library


@pytest.fixture
def run(driver, monkeypatch):
    """Take one stage of a batched call with a shared operand, and return the driver's record."""
    code = {"cubins": b"1 old card2 new card", "lengths": np.array([10, 10])}
    monkeypatch.setattr(compilers, "code_for", lambda *_: code)
    file = f"{next(_sources)}.cu"

    def run(stage, context, launches=LAUNCHES, streams=13):
        def one(table, x):
            return calls.launched(file, launches, {"table": table, "x": x}, {"y": x})["y"]

        monkeypatch.setattr(compilers, "TARGET", f"mock_{stage}")
        driver.set_context(ctypes.c_long(context))
        operands = np.float32([1, 0]), np.full((streams, 3), 2, np.float32)
        y = np.asarray(jax.jit(jax.vmap(one, (None, 0)))(*operands))
        assert stage == "initialize" or y[0, 0] == 3
        lines = driver.calls_so_far().decode().splitlines()
        return [" ".join(word.partition("@")[0] for word in line.split()) for line in lines]

    return run


def test_kernels_are_loaded_before_any_launch_and_once_for_each_card(run):
    assert run("initialize", 1) == ["load 1 old card"]
    assert run("initialize", 2) == ["load 1 old card", "load 2 new card"]
    assert run("initialize", 1) == run("initialize", 2) == []
    # The stream, the blocks and their threads, the call's three numbers, and two arrays' strides.
    assert run("execute", 1) == ["first 7 13 32 13 32 0 0 3", "second 7 2 64 13 5 9 0 3"]


def test_the_number_of_streams_comes_from_the_buffers(run):
    assert run("execute", 1, streams=2)[1:] == [
        "first 7 2 32 2 32 0 0 3",
        "second 7 1 64 2 5 9 0 3",
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"context": 3}, "cuModuleLoadData gave error 209"),
        ({"context": 1, "launches": [calls.Launch("absent", 1)]}, "GetFunction gave error 500"),
        ({"context": 1, "launches": [calls.Launch("wide", 2**30, block=1)]}, "too many streams"),
    ],
)
def test_a_failure_names_its_cause(run, options, words):
    with pytest.raises(Exception, match=words):
        run("execute", **options)
