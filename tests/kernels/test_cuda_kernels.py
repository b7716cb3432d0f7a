"""What a card would show and a CPU hides: races, stray indices, and what NVRTC refuses."""

import os
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import cuda_runs
import jaxmono as jm
import oracles
import streams
from jaxmono.core.numerics import LongSum
from jaxmono.kernels import switch
from jaxmono.kernels.cpu import build
from jaxmono.kernels.cuda import compilers, hulls, nvrtc
from jaxmono.kernels.plain.bayes import Scores, bayes
from jaxmono.kernels.plain.fixed_share import share
from marks import require_nvrtc

pytestmark = pytest.mark.slow
emulated = pytest.mark.parametrize("either_path", ["cuda"], indirect=True)
TESTS = Path(__file__).parents[1]


@pytest.mark.parametrize("major", [12, 13])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_nvrtc_compiles_every_kernel_for_four_generations_of_card(precision, major):
    require_nvrtc(major)
    texts, kernels = zip(*(cuda_runs.source(n, precision) for n in cuda_runs.CASES), strict=True)
    sources = "".join(path.read_text() for path in compilers.SOURCES.glob("*.[ch]*"))
    assert set().union(*kernels) == set(re.findall(r"__global__ void.*?(\w+)\(const", sources))
    jobs = [(text, card, major) for text in texts for card in ("7.5", "8.0", "9.0", "12.0")]
    with ThreadPoolExecutor(2) as pool:
        assert {cubin[:4] for cubin in pool.map(lambda job: nvrtc.cubin(*job), jobs)} == {
            b"\x7fELF"
        }


@pytest.mark.parametrize("name", cuda_runs.CASES)
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_the_cuda_kernel_agrees_with_the_plain_and_is_safe_on_any_numbers(
    name, precision, x64, rng
):
    operands, kernels, operation = cuda_runs.example(name, precision)
    kernels, tolerance = jax.jit(kernels), 1e-4 if precision is np.float32 else 1e-9
    expected = switch.lowered_without_kernels(operation, *operands).compile()(*operands)
    for pair in zip(*map(jax.tree.leaves, (kernels(*operands), expected)), strict=True):
        np.testing.assert_allclose(*pair, tolerance, tolerance, equal_nan=False)

    def spoilt(array, share):
        is_float = array.dtype.kind == "f"
        limits = (np.finfo if is_float else np.iinfo)(array.dtype)
        odd = [limits.min, limits.max, -1, 0] + is_float * [np.nan, np.inf, -np.inf, 1e-42]
        odd = rng.choice(np.array(odd, array.dtype), array.shape)
        is_spoilt = rng.random(array.shape) < share
        is_spoilt[0] = False
        return np.where(is_spoilt, odd, array)

    # The emulator stops the process at a stray index. The first stream shows any harm by another.
    first = jax.tree.map(lambda array: array[0], kernels(*operands))
    for share_spoilt in (0.002, 0.05, 1):
        found = kernels(*jax.tree.map(lambda a, s=share_spoilt: spoilt(a, s), operands))
        np.testing.assert_equal(*jax.device_get((jax.tree.map(lambda a: a[0], found), first)))


@emulated
@pytest.mark.parametrize("n", [1024, 1025, 3072, 4096])
def test_og_on_streams_that_fill_a_block(either_path, n, dtype, tolerance, rng):
    x, steps = streams.hostile(n, dtype), np.r_[rng.integers(0, n, 12), n - 1]
    for bounds in [(0.0, np.inf), (0.5, 2.0)]:
        found = np.asarray(jax.jit(jm.OnlineGrenander(*bounds).log_likelihoods)(x))[:, steps]
        expected = [oracles.online_grenander(stream, *bounds, steps) for stream in x]
        np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0)


@emulated
def test_og_s_two_methods_agree_at_every_step(either_path, dtype, tolerance, rng, monkeypatch):
    x = rng.beta(rng.choice([0.3, 0.7, 1, 2], (24, 1)), rng.choice([1, 3], (24, 1)), (24, 1000))
    x = np.r_[x, np.round(x[:8], 2), streams.hostile(1000, dtype)].astype(dtype)
    bounds = np.array([[0, np.inf], [0.8, 1.2], [0, 1.5], [0.3, np.inf], [0.1, 8]], dtype)

    def scores():
        return jax.jit(jax.vmap(lambda b: jm.OnlineGrenander(*b).log_likelihoods(x)))(bounds)

    by_warp = scores()
    monkeypatch.setattr(hulls, "_FEWEST_STREAMS", np.inf)
    jax.clear_caches()
    np.testing.assert_allclose(by_warp, scores(), atol=tolerance / 2, rtol=0)
    jax.clear_caches()


@emulated
@pytest.mark.parametrize("members", [40, 1400])
def test_many_experts_come_back_from_thousands_of_nats_behind(
    either_path, members, dtype, tolerance, rng
):
    """Rows differ by up to 500 nats, so some heights underflow and the lead changes at a blow."""
    rows = rng.normal(0, [[0.1], [0.1], [1], [3], [30], [100]], (6, members)).astype(dtype)
    rows = np.r_[rows, -rows]
    steps = np.r_[rng.choice(6, 1300, p=[0.4, 0.4, 0.1, 0.06, 0.03, 0.01])].astype(np.int32)
    steps = np.r_[steps, rng.permutation(steps) + 6, steps[:50]]
    first = LongSum.of(np.zeros(members, dtype))
    after, log_f = bayes(first, Scores(rows, steps), nested=True, resumes=True, mild=False)
    scores = rows.astype(float)[steps]
    np.testing.assert_allclose(log_f, oracles.mixture(scores), atol=tolerance, rtol=tolerance / 100)
    logs = np.asarray(after.head, float) + np.asarray(after.rest, float)
    np.testing.assert_allclose(logs, scores.sum(0) - scores.sum(0).max(), atol=tolerance / 10)


@emulated
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_unsound_score_spoils_every_step_from_its_own_on(either_path, bad, rng):
    rows, steps = rng.normal(size=(3, 40)).astype(np.float32), rng.integers(0, 2, 1100, np.int32)
    rows[2, 7], steps[500] = bad, 2
    first, scores = LongSum.of(np.zeros(40, np.float32)), Scores(rows, steps)
    shares = np.full(1100, 0.01, np.float32)
    for after, log_f in (
        bayes(first, scores, nested=True, resumes=True, mild=False),
        share(first, scores, shares, first.head, np.int32(0)),
    ):
        np.testing.assert_array_equal(np.isnan(log_f), np.arange(1100) >= 500)
        assert np.isnan(after.head).all()


def strictly(*arguments):
    """Run Python with the emulator's lanes and blocks in the other order, under the sanitizers."""
    compiler = build.compiler()
    paths = [[*compiler, f"-print-file-name={name}"] for name in ("libasan.so", "libstdc++.so")]
    flags = "-DJAXMONO_REVERSED -fsanitize=address,undefined -fno-sanitize-recover=all"
    variables = {
        "CXX": f"env -u LD_PRELOAD {shlex.join(compiler)} {flags}",
        "LD_PRELOAD": " ".join(subprocess.check_output(path, text=True).strip() for path in paths),
        # Python and XLA keep memory to the end, and have no need of a costly record of it.
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=1",
    }
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


def test_the_same_tests_pass_with_the_lanes_reversed_and_under_the_sanitizers():
    files = ["offline/test_online", "offline/test_offline", "kernels/test_cuda_kernels"]
    files += [f"estimators/test_{name}" for name in ("aggregation", "combinators", "learners")]
    files += ["kernels/test_transformations"]
    # The sanitizers slow the emulator severalfold, so the longest streams are left out. In float64,
    # and for the spline, each kernel runs only on its hard example and on spoilt copies of that.
    longest = "two_methods or 1025 or 3072 or 4096 or long_streams or 1400"
    chosen = f"cuda and not (nvrtc or sanitizers or careless or {longest})"
    chosen += " and (safe_on_any_numbers or not (float64 or spline))"
    paths = [TESTS / f"{file}.py" for file in files]
    done = strictly("-m", "pytest", "-qx", "-s", "-p", "no:cacheprovider", "-k", chosen, *paths)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]


CARELESS = """
import jax, numpy as np
from jaxmono.kernels.cuda.calls import Launch, launched
x = np.full(32, 1e-38, np.float32)
found = launched("{path}", [Launch("careless", 32, block=32)], dict(x=x), dict(y=x))
print(np.asarray(found["y"]).view(np.int32)[:2].tolist())
"""


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("own[lane] = lane; y[lane] = __int_as_float(own[lane ^ 1]);", "[1, -1]"),
        ("if (lane) y[lane] = call.x[0][0] / 4;", "[-1, 1784060]"),
        ("y[lane + 1] = 0;", "i < size is false"),
        ("int* first = own; first[lane + 1] = 0;", "heap-buffer-overflow"),
        ("if (lane) __syncwarp();", "have parted"),
    ],
    ids=["a race", "unwritten and subnormal", "past an array", "past a block's", "parted lanes"],
)
def test_the_emulator_shows_what_a_careless_kernel_does(body, words, tmp_path):
    (path := tmp_path / "careless.cu").write_text(
        'extern "C" __global__ void careless(const Call call) { const int lane = threadIdx.x;'
        f" const auto y = call.y[0]; auto& own = block_memory<int[32]>(); {body} }}"
    )
    done = strictly("-c", CARELESS.format(path=path))
    assert words in done.stdout + done.stderr
