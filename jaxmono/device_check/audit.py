"""Every operation on the device at hand: its error on hard streams, and its time."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmono as jm
from jaxmono.device_check import plain
from jaxmono.kernels.runtime.host import on_host
from jaxmono.kernels.schedules.ranks import count_earlier

_TOLERANCES = {"float32": 1e-4, "float64": 1e-9}
Stream = Callable[[Array], Array]


class Finding(NamedTuple):
    operation: str
    error: float  # the worst against float64, relative to a value where that is above 1
    correct: bool
    nanoseconds: float  # for each observation
    plain_nanoseconds: float
    compile_seconds: float


def hard_streams(n: int, dtype: str) -> np.ndarray:
    """[streams, n]: ties, sorted runs, collinear points, the ends, and thirty orders of size."""
    rng = np.random.default_rng(0)
    u, even = rng.random(n), np.arange(1, n + 1) / n
    streams = [u, u**3, np.sort(u), np.sort(u)[::-1], np.round(8 * u) / 8, rng.permutation(even)]
    streams += [10 ** (-30 * u), rng.choice([0, 1e-30, 0.5, 1], n), np.where(even < 0.5, u / 50, u)]
    streams += [0.25 + rng.integers(0, 20, n) * float(np.finfo(dtype).eps)]
    return np.maximum(np.array(streams, dtype), np.finfo(dtype).tiny)


def _rows(experts: jm.Histogram) -> Stream:
    """Every expert's log-height at each observation, from a table on all their breakpoints."""
    edges, logs = np.asarray(experts.breakpoints), np.asarray(experts.log_heights)
    grid = np.unique(edges)[1:]
    table = np.take_along_axis(logs, (edges[:, None, 1:] < grid[None, :, None]).sum(2), 1).T
    return lambda x: jnp.asarray(table, x.dtype)[jnp.searchsorted(grid.astype(x.dtype), x)]


def _operations() -> dict[str, tuple[Stream, Stream]]:
    """By name: the library's way, and the plain one."""
    many, uniforms = jm.experts.geometric(), jm.experts.uniforms()
    few, half = jm.experts.log_spaced(8, shares=(0.1, 0.5)), jm.calibrators.power(0.5)
    net, size = jm.LatticeAggregation(8, 4), few.batch_shape[0]
    spline = jm.OnlineSpline()
    of_many, of_few, of_net, of_uniforms = map(_rows, (many, few, net.members(), uniforms))

    def steps(x: Array) -> Array:
        return jnp.arange(1, x.size + 1, dtype=x.dtype)

    def fixed_share(x: Array) -> Array:
        prior = jnp.full(size, -math.log(size), x.dtype)
        return plain.fixed_share(of_few(x), prior, jnp.full_like(x, 2**-7), prior, slice(None))

    def sleeping(x: Array) -> Array:
        prior = jnp.array([-math.log(size)] * size + [-math.inf], x.dtype)
        first = (prior + math.log(1 / 16)).at[-1].set(math.log(15 / 16))
        rows = jnp.pad(of_few(x), ((0, 0), (0, 1)))
        return plain.fixed_share(rows, first, 1 / (steps(x) + 16), prior, slice(size, None))

    def bets(x: Array) -> Array:
        return math.log(0.5) - jnp.log(x) / 2

    return {
        "OG": (
            jm.OnlineGrenander().log_likelihoods,
            partial(plain.online_grenander, lower=0, upper=math.inf),
        ),
        "bounded OG": (
            jm.OnlineGrenander(0.5, 2.0).log_likelihoods,
            partial(plain.online_grenander, lower=0.5, upper=2),
        ),
        "Grenander fit": (
            lambda x: jm.grenander(x, 0.5, 2.0).log_prob(x),
            lambda x: plain.grenander(x, x.size, x, 0.5, 2),
        ),
        "isotonic": (partial(jm.isotonic_regression, increasing=False), plain.decreasing_fit),
        "EA": (jm.ExpertAggregation(many).log_likelihoods, lambda x: plain.aggregation(of_many(x))),
        "mixture": (jm.Mixture(few).log_likelihoods, lambda x: plain.aggregation(of_few(x))),
        "lattice": (net.log_likelihoods, lambda x: plain.aggregation(of_net(x))),
        "fixed share": (jm.FixedShare(few, 2**-7).log_likelihoods, fixed_share),
        "sleeping": (jm.SleepingStart(few, 1.0, 15.0).log_likelihoods, sleeping),
        "recursion": (
            jm.PredictiveRecursion(1.0, 3.0, 1.0, uniforms).log_likelihoods,
            lambda x: plain.recursion(of_uniforms(x), 1 / (steps(x) + 3)),
        ),
        "spline": (
            spline.log_likelihoods,
            lambda x: jax.lax.scan(spline.update, spline.init(dtype=x.dtype), x)[1],
        ),
        "wealth": (lambda x: jm.sequential_test(half, x).log_wealth, lambda x: jnp.cumsum(bets(x))),
        "cusum": (lambda x: jm.cusum(half, x)[0], lambda x: plain.detector(bets(x), False)),
        "Shiryaev–Roberts": (
            lambda x: jm.shiryaev_roberts(half, x)[0],
            lambda x: plain.detector(bets(x), True),
        ),
        "ranks": (lambda x: count_earlier(x)[0], plain.earlier_above),
    }


def _seconds(program: Any, x: Array) -> float:
    def once() -> float:
        began = time.perf_counter()
        jax.block_until_ready(program(x))
        return time.perf_counter() - began

    once()  # which may compile
    return min(once(), once())


def audit(n: int, copies: int, dtype: str) -> Iterator[Finding]:
    """Check and time each operation on so many copies of the hard streams."""
    hard = hard_streams(n, dtype)
    x = jnp.asarray(np.tile(hard, (copies, 1)))
    for name, (ours, plainly) in _operations().items():
        with on_host():
            expected = np.asarray(jax.jit(jax.vmap(plainly))(hard.astype(np.float64)))
        began = time.perf_counter()
        compiled = jax.jit(jax.vmap(ours)).lower(x).compile()
        compiling = time.perf_counter() - began
        errors = np.asarray(compiled(x)).reshape(copies, *hard.shape) - expected
        error = float(np.max(np.abs(errors) / np.maximum(np.abs(expected), 1)))
        both = compiled, jax.jit(jax.vmap(plainly))
        fast, slow = (1e9 * _seconds(program, x) / x.size for program in both)
        yield Finding(name, error, error <= _TOLERANCES[dtype], fast, slow, compiling)
