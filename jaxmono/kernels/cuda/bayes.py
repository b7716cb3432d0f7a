"""The Bayes mixture of many members, as in expert aggregation.

The kernel takes the segments of a stream side by side. Each starts from exact log-weights, which
are found here from the counts of the rows before it. So no rounding builds up along a stream.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.numerics import LongSum
from jaxmono.kernels.cuda import examples, stepping
from jaxmono.kernels.cuda.backend import Method
from jaxmono.kernels.cuda.calls import WARP, Launch, launched
from jaxmono.kernels.plain.bayes import Scores, impossible_rows

# A height's rounding error, at most 2^-24, recurs at each step of a segment that takes its row.
# 1,024 of them come to 6e-5, which is within the 1e-4 that is promised in float32.
_SEGMENT = 1024
_WEIGHT_BYTES = 160  # that a lane's registers can hold
_CACHED_BYTES = 200_000  # of heights, which stay in an H100's first-level cache
_NOTHING = -1e200  # stands for the log of 0, which a count of 0 must cancel


def _variant(streams: int, log_weights: LongSum, scores: Scores) -> dict[str, int]:
    """The members for each lane: as many as fit, in parts of about equal size."""
    (rows, members), width = scores.rows.shape, scores.rows.dtype.itemsize
    fours = min(_WEIGHT_BYTES, max(32, _CACHED_BYTES // (WARP * rows))) // (4 * width)
    parts = -(-members // (4 * fours * WARP))
    return {"each": 4 * -(-members // (4 * parts * WARP))}


def _gains(rows: Array, steps: Array, impossible: Array) -> Array:
    """[segments, m]: each member's sum over each segment, of rows [r, m] less their peaks."""
    count, length = len(rows), min(steps.size, _SEGMENT)
    steps, unsound = jnp.clip(steps, 0, count - 1), jnp.isnan(rows).any(axis=1)
    # A step that teaches nothing, or only pads, takes a row of zeros. An unsound one takes NaN.
    steps = jnp.where(unsound[steps], count + 1, jnp.where(impossible[steps], count, steps))
    steps = jnp.pad(steps, (0, -steps.size % length), constant_values=count).reshape(-1, length)
    rows = jnp.pad(jnp.where(rows > _NOTHING, rows, _NOTHING), ((0, 2), (0, 0)))
    if count > length:
        gains = rows[steps].sum(axis=1)
    else:
        counts = jax.vmap(lambda own: jnp.zeros(count + 2, jnp.int32).at[own].add(1))(steps)
        gains = counts.astype(float) @ rows
    gains -= gains.max(axis=1, keepdims=True)
    return jnp.where((steps > count).any(axis=1, keepdims=True), jnp.nan, gains)


def _run(
    log_weights: LongSum, scores: Scores, nested: bool, resumes: bool, mild: bool, each: int
) -> tuple[LongSum, Array]:
    (count, members), dtype, n = scores.rows.shape, scores.rows.dtype, scores.steps.size
    parts, segments = -(-members // (WARP * each)), -(-n // _SEGMENT)
    # The peak of a row that every member rules out is finite too, so only an unsound row gives NaN.
    peaks = scores.rows.max(axis=1, initial=jnp.finfo(dtype).min)
    impossible = impossible_rows(scores.rows, log_weights, nested)
    rows = scores.rows.astype(float) - peaks.astype(float)[:, None]
    heights = jnp.pad(jnp.exp(rows).astype(dtype), ((0, 1), (0, 0)), constant_values=1)
    heights = jnp.pad(heights, ((0, 0), (0, parts * WARP * each - members)))
    heights = jnp.moveaxis(heights.reshape(count + 1, -1, parts), 2, 0)

    first = stepping.widened(log_weights)[None]
    later = first + jnp.cumsum(_gains(rows, scores.steps, impossible), axis=0)
    later = jnp.where(later < _NOTHING / 2, -jnp.inf, later)
    operands = {"heights": stepping.dealt(heights, 0, WARP, each), "scores": scores.rows}
    operands |= {"peaks": peaks, "impossible": impossible, "steps": scores.steps}
    # With one segment, streams that share their first weights need no copies of them.
    operands["starts"] = first if segments == 1 else jnp.vstack([first, later[:-1]])
    results = {
        "totals": jax.ShapeDtypeStruct((parts, n + segments), jnp.float64),
        "log_f": jax.ShapeDtypeStruct((n,), dtype),
    }
    launches = [Launch("weigh_parts", WARP * parts * segments, block=WARP), Launch("add_parts", n)]
    constants = {"lanes": WARP, "each": each, "segment": _SEGMENT}
    found = launched("bayes.cu", launches, operands, results, **constants)
    last = (later[-1] - later[-1].max())[: members * resumes]
    return stepping.narrowed(last, dtype), found["log_f"]


def _example(dtype: np.dtype, each: int) -> examples.Example:
    """Two parts and two segments. Some streams are steep enough to be taken in logs."""
    logs, scores, _ = examples.scored_streams(WARP * each + 3, dtype, 4, _SEGMENT + 11)
    scores.rows[:, 1, 1::2] = -9  # so that supports are nested
    scores.rows[::2] /= 100
    return (LongSum(logs, 0 * logs), scores), {"nested": True, "resumes": True, "mild": False}


METHOD = Method(_run, _example, _variant, stepping.weights_and_scores)
