"""The Bayes mixture with a rule of its own for the derivative in its first log-weights.

A score's gradient is the weights after its step less those before. So a product with those
gradients, from either side, takes one more pass along the stream, and stores no step's weights.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmono.core.checks import from_first
from jaxmono.core.derivatives import is_moving
from jaxmono.core.numerics import LongSum
from jaxmono.kernels.dispatch import Operation
from jaxmono.kernels.plain.bayes import FEW, Scores, bayes, prepared, table_scratch
from jaxmono.kernels.plain.blocks import MOST_STEPS, Block, with_whole_heads
from jaxmono.runtime.sharding import scan, varying_together


def _by_blocks(steps: Array, filler: int) -> Array:
    length = max(1, min(MOST_STEPS, steps.size))
    return jnp.pad(steps, (0, -steps.size % length), constant_values=filler).reshape(-1, length)


def _along(
    log_weights: LongSum,
    scores: Scores,
    nested: bool,
    take: Callable[[Any, Array, Any], tuple[Any, Any]],
    total: Any,
    inputs: Any,
) -> tuple[Any, Any, Array]:
    """Scan `take(total, weights [steps + 1, m], inputs)` over the blocks of a stream.

    The last result says which steps [n] follow an unsound score.
    """
    table, _, unsound = prepared(log_weights, scores, nested)

    def one(carry: tuple[LongSum, Any], item: tuple[Array, Any]) -> tuple[Any, Any]:
        before, block = with_whole_heads(carry[0]), Block(table, item[0], False)
        linear = block.linear_weights(before)[0]
        total, output = take(carry[1], linear / linear.sum(axis=1, keepdims=True), item[1])
        return (before.added(block.total()).recentred(), total), output

    index = _by_blocks(scores.steps, len(scores.rows))
    (_, total), outputs = scan(one, (log_weights, total), (index, inputs))
    return total, outputs, from_first(unsound[scores.steps])


def _pushed(log_weights: LongSum, scores: Scores, direction: Array, nested: bool) -> Array:
    def take(_: None, weights: Array, __: None) -> tuple[None, Array]:
        return None, jnp.diff(jnp.matmul(weights, direction, precision="highest"))

    _, derivatives, spoilt = _along(log_weights, scores, nested, take, None, None)
    return derivatives.ravel()[: spoilt.size] * jnp.where(spoilt, jnp.nan, 1).astype(
        derivatives.dtype
    )


def _pulled(log_weights: LongSum, scores: Scores, coefficients: Array, nested: bool) -> Array:
    def take(total: Array, weights: Array, part: Array) -> tuple[Array, None]:
        return total - jnp.matmul(jnp.diff(jnp.pad(part, 1)), weights, precision="highest"), None

    zeros, parts = jnp.zeros_like(log_weights.head), _by_blocks(coefficients, 0)
    gradient, _, spoilt = _along(log_weights, scores, nested, take, zeros, parts)
    return gradient * jnp.where(spoilt.any(), jnp.nan, 1).astype(gradient.dtype)


# How fast each score [n] changes as the first log-weights move in a direction [m].
_push: Operation = Operation(
    "bayes_push",
    _pushed,
    lambda weights, scores, _, nested: jax.ShapeDtypeStruct(scores.steps.shape, scores.rows.dtype),
    in_turns=True,
    transpose=lambda: _pull,
    scratch=table_scratch,
)
# The gradient [m] of a sum of the scores with some coefficients [n].
_pull: Operation = Operation(
    "bayes_pull",
    _pulled,
    lambda weights, scores, _, nested: weights.head,
    in_turns=True,
    transpose=lambda: _push,
    scratch=table_scratch,
)


@partial(jax.custom_jvp, nondiff_argnums=(2, 3, 4))
def reweigh(
    log_weights: LongSum, scores: Scores, nested: bool, resumes: bool = True, mild: bool = False
) -> tuple[LongSum, Array]:
    """From log-weights [m]: the last ones, the largest about 0, and the mixture's log-scores [n].

    A point that every member with weight rules out scores minus infinity, and the weights stay.

    Args:
        log_weights: up to a constant.
        scores: the members' own.
        nested: whether the members' supports are nested. If not, the rows must come in order.
        resumes: if not, the last log-weights are empty, which saves working them out.
        mild: whether `blocks.is_mild` holds of the scores, which an accelerator gains by.
    """
    return bayes(log_weights, scores, nested=nested, resumes=resumes, mild=mild)


@partial(reweigh.defjvp, symbolic_zeros=True)
def _derivatives(nested: bool, resumes: bool, mild: bool, primals: Any, tangents: Any) -> Any:
    (log_weights, scores), rows_move = primals, is_moving(tangents[1].rows)
    head, rest, rows = (
        jnp.zeros_like(value) if isinstance(derivative, SymbolicZero) else derivative
        for value, derivative in zip(
            (*log_weights, scores.rows), (*tangents[0], tangents[1].rows), strict=True
        )
    )
    if rows_move or log_weights.head.size <= FEW:

        def run(log_weights: LongSum, rows: Array = scores.rows) -> tuple[LongSum, Array]:
            moved = Scores(rows, scores.steps)
            return bayes(log_weights, moved, nested=nested, resumes=resumes, mild=mild)

        moving = slice(1 + rows_move)
        return jax.jvp(run, (log_weights, scores.rows)[moving], (LongSum(head, rest), rows)[moving])
    after, log_f = reweigh(log_weights, scores, nested, resumes, mild)
    # Each log-weight gains its own scores, less a constant that nothing depends on.
    moved = varying_together(LongSum.of((head + rest)[: after.head.size]), log_f)
    return (after, log_f), (moved, _push(log_weights, scores, head + rest, nested=nested))
