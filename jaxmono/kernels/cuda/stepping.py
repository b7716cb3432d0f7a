"""What the learners that step share: how `members.h` deals their members out among lanes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core.numerics import LongSum
from jaxmono.kernels.cuda.backend import UnsuitedError
from jaxmono.kernels.cuda.calls import WARP
from jaxmono.kernels.plain.bayes import Scores

_MOST_EACH = 16  # members, whose state a lane's registers can hold


def variant(streams: int, state: Any, scores: Scores, *_: Any) -> dict[str, int]:
    """The lanes for each stream, and the members for each lane.

    A quarter of a warp wastes less on each step's sums than a whole one, and still fills a card
    from 2,000 streams.
    """
    members = scores.rows.shape[1]
    lanes = 2 if members <= 8 else 8 if members <= 8 * _MOST_EACH else WARP
    if members > lanes * _MOST_EACH:
        raise UnsuitedError
    each = -(-members // lanes)
    # Each variant is compiled and checked anew, so there are few.
    return {"lanes": lanes, "each": each + -each % 4}


def dealt(values: Array, fill: float, lanes: int, each: int, dtype: Any = None) -> Array:
    """Members' values [..., m] as [..., packs, lanes, pack], for a dtype if not for their own."""
    pack = 16 // (dtype or values.dtype).itemsize
    widths = [(0, 0)] * (values.ndim - 1) + [(0, lanes * each - values.shape[-1])]
    padded = jnp.pad(values, widths, constant_values=fill)
    return padded.reshape(*values.shape[:-1], -1, pack, lanes).swapaxes(-1, -2)


def gathered(values: Array, members: int) -> Array:
    """The members' values [..., m] that were dealt."""
    return values.swapaxes(-1, -2).reshape(*values.shape[:-3], -1)[..., :members]


def widened(logs: LongSum) -> Array:
    return logs.head.astype(float) + logs.rest.astype(float)


def narrowed(values: Array, dtype: np.dtype) -> LongSum:
    """Numbers in float64 as sums of two in some precision."""
    # On a GPU, XLA may skip a conversion that is undone at once, but it never skips this.
    head = lax.reduce_precision(values, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
    rest = jnp.where(jnp.isfinite(head), values - head, 0)
    return LongSum(head.astype(dtype), rest.astype(dtype))


def weights_and_scores(results: tuple[LongSum, Array]) -> tuple[Array, Array]:
    """What a check compares, since log-weights are only defined up to a constant."""
    return jax.nn.softmax(widened(results[0])), results[1]
