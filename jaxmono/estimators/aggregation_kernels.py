"""Two schedules for expert aggregation over many steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.native import one_kernel, pick, put, row_max, row_sum, sealed, vector_size
from jaxmono.core.numerics import LongSum, log_sum_exp
from jaxmono.core.schedule import differentiable_by_platform
from jaxmono.estimators.weights import recentred

_WIDE_STEPS = 32  # steps that the wide schedule takes at once
_WIDE_ENTRIES = 2**18  # unless that would hold more log-weights than this
_BLOCK_STEPS = 256  # the most steps between two rebuilds of the weights
_ROOT_SCALE = 2.0**50  # the square root of the largest weight at the start of a block


def without_impossible(rows: Array, log_weights: LongSum) -> tuple[Array, Array]:
    """Rows in which a point that no living expert allows teaches nothing, and where they are.

    Experts decrease, so the one with the widest support never dies. Which points are
    impossible is therefore the same at every step.
    """
    impossible = jnp.all(rows + log_weights.head[None] == -jnp.inf, axis=1)
    return jnp.where(impossible[:, None], 0, rows), impossible


def _split(logs: Array) -> tuple[Array, Array]:
    """Multiples of 1/64, whose sums over a block are exact, and the small remainders."""
    coarse = lax.stop_gradient(jnp.round(64 * logs) / 64)
    return coarse, jnp.where(jnp.isfinite(coarse), logs - coarse, 0)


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
        coarse, fine = (
            jnp.cumsum(jnp.pad(term, ((1, 0), (0, 0))), axis=0) for term in _split(rows)
        )
        totals = LongSum(weights.head[None], weights.rest[None] + fine).plus(coarse)
        before = ((totals.head - row_max(totals.head)[:, None]) + totals.rest)[:-1]
        log_f = log_sum_exp(before + rows) - log_sum_exp(before)
        weights = recentred(LongSum(totals.head[-1], totals.rest[-1]))
        return weights, jnp.where(impossible, -jnp.inf, log_f)

    padded = jnp.pad(inputs, (0, -n % steps), mode="edge").reshape(-1, steps)
    real = jnp.arange(padded.size).reshape(padded.shape) < n
    log_weights, log_f = lax.scan(block, log_weights, (padded, real))
    return log_weights, log_f.ravel()[:n]


class _Table(NamedTuple):
    coarse: Array  # [cells, m]: the log-heights, as `_split` gives them
    fine: Array
    peaks: Array  # [cells]: each cell's largest log-height
    heights: Array  # [cells, m]: the heights over the cell's largest


class _Block(NamedTuple):
    time: Array
    weights: Array  # [m], after the step at `time`
    total: Array  # their sum
    previous: Array  # their sum before that step
    ratios: Array  # [n]


@sealed
def _times_row(weights: Array, heights: Array, cell: Array) -> Array:
    return weights * pick(heights, cell)


@sealed
def _plus_rows(total: Array, table: Array, cell: Array, count: Array) -> Array:
    return total + count * pick(table, cell)


def _plus_block(logs: LongSum, table: _Table, cells: Array, start: Array, stop: Array) -> LongSum:
    """Add each expert's log-likelihood over some steps, from the counts of the cells."""

    def count(t: Array, tally: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        counts, visited, distinct = tally
        cell = pick(cells, t)
        counts = put(counts, cell, pick(counts, cell) + 1)
        return (
            counts,
            put(visited, distinct, cell),
            jnp.where(pick(counts, cell) == 1, distinct + 1, distinct),
        )

    def add(place: Array, totals: LongSum) -> LongSum:
        cell = pick(visited, place)
        return LongSum(
            *(
                _plus_rows(*pair, cell, pick(counts, cell))
                for pair in zip(totals, table[:2], strict=True)
            )
        )

    empty = jnp.zeros_like(table.peaks), jnp.zeros(_BLOCK_STEPS, jnp.int32), jnp.int32(0)
    counts, visited, distinct = lax.fori_loop(start, stop, count, empty)
    coarse, fine = lax.fori_loop(jnp.int32(0), distinct, add, LongSum.of(jnp.zeros_like(logs.head)))
    return recentred(LongSum(logs.head, logs.rest + fine).plus(coarse))


@one_kernel
def _linear_blocks(
    log_weights: LongSum, table: _Table, cells: Array
) -> tuple[LongSum, Array, Array]:
    """Step in the linear domain, rebuilding the weights from logs before underflow can matter.

    Weights only shrink within a block, so each one lost to underflow is below the smallest
    normal number. A block ends before their sum nears that, or falls by nearly as much in one
    step. Its first step is taken in logs, and so is always safe. A step's score is the log of
    its ratio, plus its offset and its cell's peak.
    """
    n, info = cells.size, jnp.finfo(table.peaks.dtype)
    safe = 16 * log_weights.head.size * float(info.tiny / info.eps)

    def scaled(logs: Array) -> Array:
        return jnp.square(_ROOT_SCALE * jnp.exp(logs / 2))

    def block(state: tuple[Array, LongSum, Array, Array]) -> tuple[Array, LongSum, Array, Array]:
        start, logs, ratios, offsets = state
        stop, cell = jnp.minimum(start + _BLOCK_STEPS, n), pick(cells, start)

        def may_step(at: _Block) -> Array:
            accurate = (at.total >= safe) & (at.total >= safe * at.previous)
            return (at.time == start) | ((at.time < stop) & accurate)

        def step(at: _Block) -> _Block:
            weights = _times_row(at.weights, table.heights, pick(cells, at.time + 1))
            ratios = put(at.ratios, at.time, at.total / at.previous)
            return _Block(at.time + 1, weights, row_sum(weights), at.total, ratios)

        row = (pick(table.coarse, cell) - pick(table.peaks, cell)) + pick(table.fine, cell)
        offset = row_max(logs.value + row)
        weights, previous = scaled(logs.value + row - offset), row_sum(scaled(logs.value))
        end = lax.while_loop(
            may_step, step, _Block(start, weights, row_sum(weights), previous, ratios)
        )
        logs = _plus_block(logs, table, cells, start, end.time)
        return end.time, logs, end.ratios, put(offsets, start, offset)

    zeros = jnp.zeros(n, table.peaks.dtype)
    state = (jnp.int32(0), log_weights, zeros, zeros)
    return lax.while_loop(lambda state: state[0] < n, block, state)[1:]


def _on_cpu(log_weights: LongSum, table: _Table, cells: Array) -> tuple[LongSum, Array]:
    log_weights, ratios, offsets = _linear_blocks(log_weights, table, cells)
    return log_weights, jnp.log(ratios) + (offsets + table.peaks[cells])


def _on_accelerator(log_weights: LongSum, table: _Table, cells: Array) -> tuple[LongSum, Array]:
    rows = table.coarse + table.fine
    return wide_scan(log_weights, lambda part: rows[part], cells)


_scan = differentiable_by_platform(cpu=_on_cpu, accelerator=_on_accelerator)


def table_scan(log_weights: LongSum, rows: Array, cells: Array) -> tuple[LongSum, Array]:
    """Aggregate experts tabulated as `rows` [cells, m] over the cells of a stream."""
    size = rows.shape[1]
    spare = vector_size(size) - size
    rows, impossible = without_impossible(rows, log_weights)
    rows = jnp.pad(rows, ((0, 0), (0, spare)), constant_values=-jnp.inf)
    peaks = row_max(rows)
    below = LongSum.of(lax.stop_gradient(rows)).plus(-peaks[:, None])
    table = _Table(*_split(rows), peaks, jnp.exp(below.head) * (1 + below.rest))
    head = jnp.pad(log_weights.head, (0, spare), constant_values=-jnp.inf)
    padded, log_f = _scan(LongSum(head, jnp.pad(log_weights.rest, (0, spare))), table, cells)
    log_f = jnp.where(impossible[cells], -jnp.inf, log_f)
    return LongSum(padded.head[:size], padded.rest[:size]), log_f
