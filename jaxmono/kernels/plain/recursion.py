"""Predictive recursion: weights that move part of the way to their posterior at every step."""

import jax.numpy as jnp
from jax import Array

from jaxmono.core.numerics import log_or_minus_infinity
from jaxmono.kernels.dispatch import Operation, Target, unrolling
from jaxmono.kernels.plain.bayes import Scores, has_many_steps, table_scratch
from jaxmono.runtime.sharding import scan


def _plain(
    weights: Array, scores: Scores, parts: Array, least: Array, target: Target
) -> tuple[Array, Array]:
    heights = jnp.exp(scores.rows)

    def step(current: Array, observed: tuple[Array, Array]) -> tuple[Array, Array]:
        row, part = observed
        joint = current * heights[row]
        evidence = joint.sum()
        # A point that no component allows has no posterior, and moves nothing.
        part = jnp.where(evidence > 0, part, 0)
        moved = (1 - part) * current + joint * (part / jnp.where(evidence > 0, evidence, 1))
        return jnp.where(moved < least, least, moved), evidence / current.sum()

    weights, ratios = scan(step, weights, (scores.steps, parts), unroll=unrolling(target))
    return weights, log_or_minus_infinity(ratios)


# From weights [m], each step's part [n] and a floor: the last weights, and the log-scores [n].
recur = Operation(
    "recursion",
    _plain,
    lambda weights, scores, parts, least: (weights, parts),
    tuned=True,
    in_place=((0, 0),),
    scratch=table_scratch,
    cuda="recursion",
    cuda_pays=has_many_steps,
)
