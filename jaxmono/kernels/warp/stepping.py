"""What the learners that step share: a thread owns a stream, and keeps its weights to itself."""

import jax.numpy as jnp
from jax import Array

from jaxmono.kernels.plain.bayes import Scores
from jaxmono.kernels.warp.backend import UnsuitedError

_MOST_MEMBERS = 512  # beyond which a thread takes longer over a step than the plain version does


def fours_in(scores: Scores) -> int:
    """The members in fours, for each number of which a kernel is compiled."""
    members = scores.rows.shape[1]
    if members > _MOST_MEMBERS:
        raise UnsuitedError
    return -(-members // 4)


def padded(values: Array, fill: float) -> Array:
    """Members' values on the last axis, filled up to whole fours."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % 4)]
    return jnp.pad(values, widths, constant_values=fill)


def table_of(rows: Array, steps: Array) -> dict[str, Array]:
    """The table as [fours, rows, 4], so that threads on different rows read addresses close by."""
    table = padded(rows, 0).reshape(len(rows), -1, 4).swapaxes(0, 1)
    return {"table": table, "steps": jnp.clip(steps, 0, len(rows) - 1)}
