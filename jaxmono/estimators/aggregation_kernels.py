"""Two schedules for expert aggregation over many steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.numerics import LongSum, log_sum_exp
from jaxmono.core.native import one_kernel, pick, put, row_max, row_sum, sealed, vector_size
from jaxmono.core.schedule import differentiable_by_platform
from jaxmono.estimators.weights import recentred

_WIDE_STEPS = 32  # steps that the wide schedule takes at once
_WIDE_ENTRIES = 2**18  # unless that would hold more log-weights than this
_BLOCK_STEPS = 256  # the most steps between two rebuilds of the weights
_FEW_CELLS = 48  # up to here a rebuild goes by counts per cell, not step by step


def without_impossible(rows: Array, log_weights: LongSum) -> tuple[Array, Array]:
    """Rows in which a point that no living expert allows teaches nothing, and where they are.

    Experts decrease, so the one with the widest support never dies. Which points are
    impossible is therefore the same at every step.
    """
    impossible = jnp.all(rows + log_weights.head[None] == -jnp.inf, axis=1)
    return jnp.where(impossible[:, None], 0, rows), impossible


def wide_scan(
    log_weights: LongSum, rows_of: Callable[[Array], Array], inputs: Array
) -> tuple[LongSum, Array]:
    """Scan over blocks of steps, each in a few wide log-domain operations."""
    n = inputs.size
    steps = max(1, min(_WIDE_STEPS, n, _WIDE_ENTRIES // log_weights.head.size))

    @jax.checkpoint
    def block(weights: LongSum, part: tuple[Array, Array]) -> tuple[LongSum, Array]:
        values, real = part
        rows, impossible = without_impossible(jnp.where(real[:, None], rows_of(values), 0), weights)
        # Measuring from the best expert of each step keeps the running sums small.
        peak = lax.stop_gradient(jnp.where(weights.head[None] > -jnp.inf, rows, -jnp.inf).max(1))
        rows -= peak[:, None]
        totals = jnp.cumsum(rows, axis=0)
        before = weights.value[None] + jnp.concatenate([jnp.zeros_like(rows[:1]), totals[:-1]])
        before -= lax.stop_gradient(before.max(axis=1, keepdims=True))
        log_f = peak + (log_sum_exp(before + rows) - log_sum_exp(before))
        return recentred(weights.plus(totals[-1])), jnp.where(impossible, -jnp.inf, log_f)

    padded = jnp.pad(inputs, (0, -n % steps), mode="edge").reshape(-1, steps)
    real = jnp.arange(padded.size).reshape(padded.shape) < n
    log_weights, log_f = lax.scan(block, log_weights, (padded, real))
    return log_weights, log_f.ravel()[:n]


class _Table(NamedTuple):
    logs: Array  # [cells, m]: log-heights less the cell's largest
    heights: Array  # [cells, m]: their exponentials, at most 1


class _Block(NamedTuple):
    time: Array
    weights: Array  # [m], after the step at `time`
    total: Array  # their sum
    previous: Array  # their sum before that step
    ratios: Array  # [n]


@sealed
def _times_row(weights: Array, heights: Array, cell: Array) -> Array:
    return weights * pick(heights, cell)


def _block_total(table: _Table, cells: Array, start: Array, stop: Array) -> Array:
    """[m]: each expert's log-likelihood over some steps."""
    zero = jnp.zeros_like(table.logs[0])
    if len(table.logs) > _FEW_CELLS:
        return lax.fori_loop(
            start, stop, lambda t, acc: acc + pick(table.logs, pick(cells, t)), zero
        )

    def count(t: Array, counts: Array) -> Array:
        return put(counts, pick(cells, t), pick(counts, pick(cells, t)) + 1)

    def add(cell: Array, total: Array) -> Array:
        seen = pick(counts, cell)
        return total + jnp.where(seen > 0, seen * pick(table.logs, cell), 0)

    counts = lax.fori_loop(start, stop, count, jnp.zeros(len(table.logs), zero.dtype))
    return lax.fori_loop(0, len(table.logs), add, zero)


@one_kernel
def _linear_blocks(
    log_weights: LongSum, table: _Table, cells: Array
) -> tuple[LongSum, Array, Array]:
    """Step in the linear domain, rebuilding the weights from logs before any can matter.

    Weights only shrink within a block, so each one lost to underflow is below the smallest
    normal number. A block ends before the sum nears that. Its first step is taken in logs,
    and so is always safe. A step's score is the log of its ratio plus its offset.
    """
    n, info = cells.size, jnp.finfo(table.logs.dtype)
    safe_total = 16 * table.logs.shape[1] * float(info.tiny / info.eps)

    def block(state: tuple[Array, LongSum, Array, Array]) -> tuple[Array, LongSum, Array, Array]:
        start, logs, ratios, offsets = state
        stop = jnp.minimum(start + _BLOCK_STEPS, n)

        def step(at: _Block) -> _Block:
            weights = _times_row(at.weights, table.heights, pick(cells, at.time + 1))
            ratios = put(at.ratios, at.time, at.total / at.previous)
            return _Block(at.time + 1, weights, row_sum(weights), at.total, ratios)

        first = logs.value + pick(table.logs, pick(cells, start))
        offset = row_max(first)
        weights = jnp.exp(first - offset)
        begun = _Block(start, weights, row_sum(weights), row_sum(jnp.exp(logs.value)), ratios)
        end = lax.while_loop(
            lambda at: (at.time == start) | ((at.time < stop) & (at.total >= safe_total)),
            step,
            begun,
        )
        logs = recentred(logs.plus(_block_total(table, cells, start, end.time)))
        return end.time, logs, end.ratios, put(offsets, start, offset)

    zeros = jnp.zeros(n, table.logs.dtype)
    state = (jnp.int32(0), log_weights, zeros, zeros)
    return lax.while_loop(lambda state: state[0] < n, block, state)[1:]


def _on_cpu(log_weights: LongSum, table: _Table, cells: Array) -> tuple[LongSum, Array]:
    log_weights, ratios, offsets = _linear_blocks(log_weights, table, cells)
    return log_weights, jnp.log(ratios) + offsets


def _on_accelerator(log_weights: LongSum, table: _Table, cells: Array) -> tuple[LongSum, Array]:
    return wide_scan(log_weights, lambda part: table.logs[part], cells)


_scan = differentiable_by_platform(cpu=_on_cpu, accelerator=_on_accelerator)


def table_scan(log_weights: LongSum, rows: Array, cells: Array) -> tuple[LongSum, Array]:
    """Aggregate experts tabulated as `rows` [cells, m] over the cells of a stream."""
    size = rows.shape[1]
    spare = vector_size(size) - size
    rows, impossible = without_impossible(rows, log_weights)
    peak = lax.stop_gradient(rows.max(axis=1))
    logs = jnp.pad(rows - peak[:, None], ((0, 0), (0, spare)))
    head = jnp.pad(log_weights.head, (0, spare), constant_values=-jnp.inf)
    padded = LongSum(head, jnp.pad(log_weights.rest, (0, spare)))
    padded, log_f = _scan(padded, _Table(logs, jnp.exp(logs)), cells)
    log_f += jnp.where(impossible, -jnp.inf, peak)[cells]
    return LongSum(padded.head[:size], padded.rest[:size]), log_f
