"""Online Grenander (OG): score each point with the Grenander fit to those before it."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.densities.histogram import Histogram
from jaxmono.estimators.builtin import BuiltinEstimator, State
from jaxmono.estimators.parts import HeldConstant
from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.plain.grenander import fit_sorted
from jaxmono.kernels.plain.online_grenander import online_log_heights, score_and_insert
from jaxmono.kernels.plain.sorting import sort_positive
from jaxmono.offline.fitting import as_histogram
from jaxmono.runtime.sharding import scan

# `extend` replays the whole state, which costs about as much as this many single steps.
_STEPS_PER_REPLAY = 32


class OnlineGrenander(BuiltinEstimator, HeldConstant):
    """The maximum-likelihood decreasing density of the past, within [lower, upper].

    It starts uniform. Where the fit would be 0 beyond the largest point, its last height
    continues to 1 and it is renormalised. The state stores every observation, so `init`
    needs a capacity. `update` takes linear time; `extend` and `log_likelihoods` are far
    faster for many steps. It holds its data and its bounds constant, and warns if a derivative
    reaches them.

    Reference: Hore, Wang and Ramdas, "Online monotone density estimation and log-optimal
    calibration", section 2.

    Args:
        lower: the least height allowed, from 0 to 1. The default is 0.
        upper: the greatest height allowed, at least 1. The default is infinity.

    Examples:
        >>> og = jm.OnlineGrenander()
        >>> print(np.round(np.exp(og.log_likelihoods([0.1, 0.6, 0.2, 0.15, 0.9])), 3))
        [1.    1.    0.714 2.5   0.5  ]
    """

    lower: ArrayLike = 0.0
    upper: ArrayLike = math.inf

    # The memory is [capacity + 1]: the observations in order of size, then ones.

    def __post_init__(self) -> None:
        checks.require_bounds(self.lower, self.upper)

    def _start(self, capacity: int | None, dtype: jnp.dtype) -> tuple[Array, Array]:
        if capacity is None:
            raise ValueError(
                "OnlineGrenander stores its observations, so it needs a capacity:"
                " call init(capacity=n) with the most that it will see."
            )
        checks.require_exact_counts(capacity, dtype)
        return jnp.ones(capacity + 1, dtype), Bounds.of(self.lower, self.upper, dtype).sound

    def _capacity(self, state: State) -> int:
        return state.memory.shape[-1] - 1

    def _density(self, state: State) -> Histogram:
        ordered, bounds = _constants(self, state.memory)
        counted = jnp.arange(ordered.size, dtype=jnp.int32) < _held(state)
        return as_histogram(fit_sorted(ordered, counted, bounds, True))

    def _advance(self, state: State, xs: Array) -> tuple[Array, Array]:
        ordered, xs, bounds = _constants(self, state.memory, xs)
        if xs.size >= _STEPS_PER_REPLAY:
            return _replayed(ordered, _held(state), xs, bounds)

        def step(ordered: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            return score_and_insert(ordered, *item, bounds)

        if xs.size == 1:
            ordered, log_f = step(ordered, (state.seen, xs[0]))
            return ordered, log_f[None]
        return scan(step, ordered, (state.seen + jnp.arange(xs.size, dtype=jnp.int32), xs))

    def _score_stream(self, x: Array) -> Array:
        checks.require_exact_counts(x.size, x.dtype)
        x, bounds = _constants(self, x)
        return online_log_heights(x, jnp.int32(0), jnp.int32(x.size), bounds)


def _constants(og: OnlineGrenander, *arrays: Array) -> tuple[Any, ...]:
    """Return some arrays followed by OG's bounds, all of them cut off from any derivative."""
    bounds = Bounds.of(og.lower, og.upper, arrays[0].dtype)
    return og._constant((*arrays, bounds))


def _held(state: State) -> Array:
    return jnp.minimum(state.seen, state.memory.size - 1)


def _replayed(ordered: Array, held: Array, xs: Array, bounds: Bounds) -> tuple[Array, Array]:
    """The fit does not depend on the order of the past, so the sorted past serves as a stream."""
    later = jnp.arange(ordered.size, dtype=jnp.int32) - held
    new = jnp.where(later < xs.size, xs.at[later].get(mode="clip"), 1)
    stream = jnp.where(later < 0, ordered, new)
    log_f = online_log_heights(stream, held, jnp.minimum(held + xs.size, ordered.size), bounds)
    steps = held + jnp.arange(xs.size, dtype=jnp.int32)
    return sort_positive(stream), log_f.at[steps].get(mode="clip")
