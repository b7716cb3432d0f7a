"""A smooth fit to cell counts, refitted as the stream grows and pooled so that it decreases."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core.derivatives import held_constant
from jaxmono.densities import histogram
from jaxmono.densities.histogram import Histogram
from jaxmono.densities.steps import bin_of
from jaxmono.estimators import spline_model
from jaxmono.estimators.builtin import LAST_COUNT, BuiltinEstimator, State
from jaxmono.estimators.spline_model import BINS_IN_CELL, CELLS
from jaxmono.kernels.plain.pooling import pool
from jaxmono.kernels.plain.spline import Fit, Model, refit
from jaxmono.runtime.sharding import while_loop

# So many points, spread evenly over the cells, are added to every fit, so that no height is 0.
_SPARE_POINTS = 0.05


@functools.cache
def _refit_times() -> np.ndarray:
    """The counts at which to refit: each about a sixth beyond the last. No gap shrinks."""
    times = [1]
    while (later := times[-1] + 2 + times[-1] // 6) < LAST_COUNT:
        times.append(later)
    return np.array(times, np.int32)


def _refits_by(seen: Array) -> Array:
    """How many refits are due once so many points are seen. Counts are compared as integers."""
    return jnp.searchsorted(_refit_times(), seen, side="right", method="compare_all")


def _edges(like: Array) -> Array:
    return jnp.asarray(spline_model.grid().edges, like.dtype)


class _Memory(NamedTuple):
    fit: Fit
    fresh: Array  # [cells]: the counts since the last refit
    heights: Array  # [cells]: the prediction's mean on each


class OnlineSpline(BuiltinEstimator):
    """An estimator for smooth densities, with a state of fixed size and nothing to tune.

    Its log-density is a cubic spline in a coordinate that reaches down to 1e-30, fitted to cell
    counts under eight penalties. Each time the stream grows by a sixth it refits them, mixes
    them by how well they predicted, and pools the mixture into a decreasing density. It has no
    bound on its regret: `calibrators.universal()` adds one. Its scores are step functions
    of the data, so their derivative is 0.

    Examples:
        >>> x = jm.densities.Quadratic().sample(jax.random.key(0), (3000,))
        >>> spline = jm.OnlineSpline()
        >>> state, log_f = spline.extend(spline.init(), x)
        >>> print(f"{jnp.exp(spline.density(state).log_prob(0.4)):.1f}")  # 3 (1 - x)² is 1.08
        1.1
    """

    def _start(self, capacity: int | None, dtype: jnp.dtype) -> tuple[_Memory, bool]:
        members, counts = len(spline_model.PRIORS), jnp.zeros(CELLS, jnp.int32)
        terms = jnp.zeros((spline_model.RANK, members), dtype)
        fit = Fit(terms, jnp.full(members, -np.log(members), dtype), counts)
        return _Memory(fit, counts, jnp.ones(CELLS, dtype)), True

    def _density(self, state: State) -> Histogram:
        heights, bins = state.memory.heights, jnp.arange(CELLS * BINS_IN_CELL, dtype=jnp.int32)
        logs = _log_heights(heights[None], jnp.zeros_like(bins), bins)
        return histogram.unchecked(_edges(heights), logs)

    def _advance(self, state: State, xs: Array) -> tuple[_Memory, Array]:
        memory, times = held_constant("OnlineSpline's state", state.memory), _refit_times()
        bins = bin_of(_edges(xs)[1:-1], lax.stop_gradient(xs)).astype(jnp.int32)
        if xs.size == 1:
            return _step(memory, state.seen, bins)
        # No run of steps holds more refits than the first so many do.
        most, done = int((times <= xs.size).sum()), _refits_by(state.seen)
        coming = jnp.asarray(times).at[done + jnp.arange(most, dtype=jnp.int32)]
        waits = coming.get(mode="fill", fill_value=np.iinfo(np.int32).max) - state.seen
        passed = jnp.cumsum(jnp.zeros(xs.size + 1, jnp.int32).at[waits].set(1, mode="drop"))
        rounds, due = passed[:-1], passed[-1]
        batches = jnp.pad(memory.fresh[None], ((0, most), (0, 0)))
        batches = batches.at[rounds, bins // BINS_IN_CELL].add(1)
        fit, pooled = _refitted(memory.fit, batches[:-1], due, coming.get(mode="clip"))
        heights = jnp.concatenate([memory.heights[None], pooled])
        return _Memory(fit, batches[due], heights[due]), _log_heights(heights, rounds, bins)


def _step(memory: _Memory, seen: Array, bins: Array) -> tuple[_Memory, Array]:
    """Score and count one observation [1], and refit if that is due, as it seldom is."""
    log_f = _log_heights(memory.heights[None], jnp.zeros_like(bins), bins)
    hit = jnp.arange(CELLS, dtype=jnp.int32) == bins // BINS_IN_CELL

    def refit_once(carry: tuple[_Memory, Array]) -> tuple[_Memory, Array]:
        (fit, fresh, _), due = carry
        fit, heights = _refitted(fit, fresh[None], due, seen[None] + 1)
        return _Memory(fit, jnp.zeros_like(fresh), heights[0]), jnp.zeros_like(due)

    # Under `vmap` a `cond` would take both branches, but this loop is skipped if no stream is due.
    due = jnp.any(seen + 1 == _refit_times()).astype(jnp.int32)
    counted = memory._replace(fresh=memory.fresh + hit.astype(jnp.int32))
    return while_loop(lambda carry: carry[1] > 0, refit_once, (counted, due))[0], log_f


def _refitted(fit: Fit, batches: Array, due: Array, times: Array) -> tuple[Fit, Array]:
    """The fit after the first `due` of some batches of counts, and the heights after each."""
    dtype = fit.terms.dtype
    model = Model(*(jnp.asarray(array, dtype) for array in spline_model.model()))
    fit, masses = refit(fit, batches, due, model)
    return fit, jax.vmap(_pooled)(masses, times.astype(dtype))


def _pooled(masses: Array, seen: Array) -> Array:
    """The decreasing heights nearest to a fit. Pooling never takes it further from such a truth."""
    widths = jnp.asarray(spline_model.grid().widths, masses.dtype)
    spare = _SPARE_POINTS / (seen + _SPARE_POINTS)
    return -pool(-((1 - spare) * masses + spare / CELLS) / widths, widths).fit


def _log_heights(heights: Array, rows: Array, bins: Array) -> Array:
    """In some bins of some rows of `heights`, with a slope across each cell that keeps its mass.

    A cell falls by no more than its smaller step to a neighbour, so the bins still decrease.
    """
    cells = bins // BINS_IN_CELL
    left, here, right = (heights[rows, jnp.clip(cells + i, 0, CELLS - 1)] for i in (-1, 0, 1))
    offsets = jnp.asarray(spline_model.grid().offsets, heights.dtype)[bins]
    return jnp.log(here - jnp.clip(jnp.minimum(left - here, here - right), 0) * offsets)
