"""The Bayes mixture of members whose log-scores are the rows of a table.

A log-weight is a cumulative sum of log-scores. So a *block* of steps is a few wide operations,
and the blocks of a *span* run side by side. A scan takes the spans in turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.checks import from_first
from jaxmono.core.numerics import LongSum
from jaxmono.kernels.dispatch import Operation, Target
from jaxmono.kernels.plain.blocks import (
    MILD_STEPS,
    MOST_STEPS,
    WRITTEN_STEPS,
    Block,
    Table,
    advanced,
    with_true_zeros,
    with_whole_heads,
)
from jaxmono.runtime.sharding import scan

FEW = 32  # members, whose log-weights are cheap to store at every step
_SPANS = 32  # in a stream, unless one would then hold too many log-weights
_MOST_WEIGHTS = 2**22
_PADDING = 16  # members, by which a kernel fills a row's last vector
_ON_TOP = (1, 0), (0, 0)


class Scores(NamedTuple):
    """Every member's log-score at every step of a stream."""

    rows: Array  # [r, m]
    steps: Array  # [n]: each step's row

    @classmethod
    def in_order(cls, rows: Array) -> "Scores":
        return cls(rows, jnp.arange(len(rows), dtype=jnp.int32))


def has_many_steps(streams: int, state: object, scores: Scores, *_: object) -> bool:
    """Whether a learner has enough steps to repay the launch of a CUDA kernel."""
    return scores.steps.size >= 8


def impossible_rows(rows: Array, log_weights: LongSum, nested: bool) -> Array:
    """[r]: the rows that every member with weight rules out by the time that they come.

    The member that goes longest without a score of 0 always has weight, and so on among those
    that tie. So these are the rows that it rules out. If supports are `nested`, it is the widest.
    """
    allowed = (rows + log_weights.head[None] != -jnp.inf).T
    if nested:
        return ~allowed.any(axis=0)
    while len(allowed) > 1:
        half = -(-len(allowed) // 2)
        a, b = allowed[:half], allowed[-half:]
        allowed = jnp.where(jnp.take_along_axis(a, jnp.argmax(a != b, axis=1)[:, None], 1), a, b)
    return ~allowed[0]


def _shape(n: int, members: int, mild: bool, target: Target) -> tuple[int, int]:
    """The blocks in a span, and the steps in a block."""
    if members <= FEW:
        steps, blocks = MOST_STEPS, 4096 if target == "accelerator" else 32
    elif target == "accelerator":
        steps = MILD_STEPS if mild else WRITTEN_STEPS
        blocks = min(n // (steps * _SPANS), _MOST_WEIGHTS // members)
    else:
        steps, blocks = min(MOST_STEPS, _MOST_WEIGHTS // members), 1
    steps = max(1, min(steps, n))
    return max(1, min(blocks, -(-n // steps))), steps


def prepared(log_weights: LongSum, scores: Scores, nested: bool) -> tuple[Table, Array, Array]:
    """A table for blocks, and which of the rows [r] are impossible and which unsound.

    Those teach nothing, and nor does one more row, with which to pad the last block.
    """
    impossible = impossible_rows(scores.rows, log_weights, nested)
    unsound = ~jnp.all(scores.rows < jnp.inf, axis=1)
    rows = jnp.pad(jnp.where((impossible | unsound)[:, None], 0, scores.rows), ((0, 1), (0, 0)))
    return Table.of(rows), impossible, unsound


def _plain(
    log_weights: LongSum, scores: Scores, nested: bool, resumes: bool, mild: bool, target: Target
) -> tuple[LongSum, Array]:
    n, members = scores.steps.size, log_weights.head.size
    table, impossible, unsound = prepared(log_weights, scores, nested)
    blocks, steps = _shape(n, members, mild, target)
    written_out = members > FEW and target == "accelerator"
    heights = table.heights(written_out)

    def score(weights: LongSum, rows: Array) -> Array:
        block = Block(table, rows, written_out)
        if written_out and mild:
            # It can be inaccurate only if the scores have changed since they were found mild.
            log_f, accurate = block.by_linear_weights(weights, heights)
            return jnp.where(accurate, log_f, jnp.nan)
        if members > FEW and target == "cpu":
            log_f, accurate = block.by_linear_weights(weights, heights)
            return lax.cond(accurate, lambda: log_f, lambda: block.log_scores(weights))
        return block.log_scores(weights)

    def take(weights: LongSum, index: Array) -> tuple[LongSum, Array]:
        return Block(table, index[0], written_out).total(), score(weights, index[0])

    def take_together(weights: LongSum, index: Array) -> tuple[LongSum, Array]:
        gains = jax.vmap(lambda rows: Block(table, rows, written_out).total())(index)
        gains = lax.associative_scan(LongSum.added, gains)
        starts = weights.part(None).added(LongSum(*(jnp.pad(g[:-1], _ON_TOP) for g in gains)))
        return gains.part(-1), jax.vmap(score)(with_whole_heads(starts.recentred()), index)

    @jax.checkpoint
    def span(weights: LongSum, index: Array) -> tuple[LongSum, Array]:
        gain, log_f = (take if blocks == 1 else take_together)(weights, index)
        # The scores say how far the weights' sum fell, which spares a pass to centre them.
        return advanced(weights, gain, jnp.round(lax.stop_gradient(log_f).sum())), log_f

    index = jnp.pad(scores.steps, (0, -n % (blocks * steps)), constant_values=len(scores.rows))
    first = with_whole_heads(log_weights)
    log_weights, log_f = scan(span, first, index.reshape(-1, blocks, steps))
    log_f = log_f.ravel()[:n] + jnp.where(impossible, -jnp.inf, table.peaks[:-1])[scores.steps]
    spoilt = from_first(unsound[scores.steps])
    log_weights = with_true_zeros(log_weights).recentred().plus(jnp.where(spoilt.any(), jnp.nan, 0))
    return _kept(log_weights, resumes), jnp.where(spoilt, jnp.nan, log_f)


def _kept(log_weights: LongSum, resumes: bool) -> LongSum:
    return log_weights if resumes else LongSum.of(jnp.zeros(0, log_weights.head.dtype))


def _results(
    log_weights: LongSum, scores: Scores, resumes: bool, **_: bool
) -> tuple[LongSum, jax.ShapeDtypeStruct]:
    return _kept(log_weights, resumes), jax.ShapeDtypeStruct(scores.steps.shape, scores.rows.dtype)


def table_scratch(weights: object, scores: Scores, *_: object) -> int:
    """A kernel keeps its own copy of the table, with up to two doubles for each entry."""
    rows, members = scores.rows.shape
    return 16 * rows * (members + _PADDING)


# `bayes_derivatives.reweigh` describes this, and gives it a quicker derivative.
bayes = Operation(
    "bayes",
    _plain,
    _results,
    in_turns=True,
    tuned=True,
    in_place=((0, 0), (1, 1)),
    scratch=table_scratch,
    cuda="bayes",
    cuda_pays=lambda streams, weights, scores: (
        weights.head.size > FEW and has_many_steps(streams, weights, scores)
    ),
)
