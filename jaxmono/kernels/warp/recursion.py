"""Predictive recursion: weights that move part of the way to their posterior at every step."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array

from jaxmono.kernels.plain.bayes import Scores
from jaxmono.kernels.warp import examples, stepping
from jaxmono.kernels.warp.arithmetic import Ints, fused, precision, sum_of
from jaxmono.kernels.warp.backend import Method
from jaxmono.kernels.warp.calls import Launch, launched, unrolling
from jaxmono.kernels.warp.intrinsics import own


@functools.cache
def _recur(dtype: np.dtype, fours: int) -> Any:
    real, four, Reals, Fours, tiny, _ = precision(dtype)
    Weights = wp.types.matrix((fours, 4), real)

    @unrolling(max(4, fours))
    def recur(
        before: Fours,
        table: Fours,
        steps: Ints,
        parts: Reals,
        least: Reals,
        after: Fours,
        log_f: Reals,
    ) -> None:
        stream, _ = wp.tid()
        weights, rows = Weights(), table.shape[1] // fours
        heights, floor = own(table, stream), four(least[stream, 0])
        for i in range(fours):
            weights[i] = before[stream, i]
        for step in range(steps.shape[1]):
            row = steps[stream, step]
            part = parts[stream, step]
            joint, total = four(), four()
            for i in range(fours):
                joint = fused(weights[i], heights[i * rows + row], joint)
                total += weights[i]
            evidence = sum_of(joint)
            # A point that no component allows has no posterior. A card keeps subnormal numbers.
            if evidence < tiny:
                evidence = real(0)
            else:
                kept, gain = four(real(1) - part), four(part / evidence)
                for i in range(fours):
                    moved = wp.cw_mul(weights[i], fused(gain, heights[i * rows + row], kept))
                    for k in range(4):
                        moved[k] = wp.where(moved[k] < floor[k], floor[k], moved[k])
                    weights[i] = moved
            log_f[stream, step] = wp.log(evidence / sum_of(total))
        for i in range(fours):
            after[stream, i] = weights[i]

    return recur


def _run(weights: Array, scores: Scores, parts: Array, least: Array) -> tuple[Array, Array]:
    recur, before = _recur(parts.dtype, stepping.fours_in(scores)), stepping.padded(weights, 0)
    # The padding rises to the floor, which is far too little to change the total.
    operands = stepping.table_of(jnp.exp(scores.rows), scores.steps)
    operands |= {"before": before, "parts": parts, "least": least}
    found = launched([Launch(recur, 1)], operands, {"after": before, "log_f": parts})
    return found["after"][: weights.size], found["log_f"]


def _example(like: Any, *_: Any) -> examples.Example:
    log_weights, scores, parts = examples.scored_streams(like.size, like.dtype)
    return (np.exp(log_weights), scores, parts, np.full(len(parts), 1e-35, like.dtype)), {}


METHOD = Method(_run, _example)
