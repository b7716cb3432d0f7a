"""Bets on a coin of known bias, in the light of an outcome's rank among the earlier ones.

The coin is the arm of an experiment, or the sign of a paired difference. An expert has a rising
score of the rank and a size, and adds their product to the coin's log-odds. It wins the ratio of
the chance that it then gives to the side that fell, to that side's true chance. Ranks fall into a
few cells, so every bet is a row of one table, and the experts are aggregated as EA's are.
"""

import functools
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.numerics import LongSum
from jaxmono.kernels.plain.bayes import Scores
from jaxmono.kernels.plain.bayes_derivatives import reweigh
from jaxmono.runtime.sharding import scan

Span = tuple[Any, Any]  # [n] each: the first and the last cell that a tie covers

# Between the cells, as normal quantiles. They are symmetric, so a rank's mirror image is a cell's.
_CUTS = np.linspace(-3, 3, 17)
_EDGES = np.r_[0, [*map(NormalDist().cdf, _CUTS)], 1]
_CELLS = len(_EDGES) - 1
_STEPS = (-2.25, -1.5, -0.75, 0, 0.75, 1.5, 2.25)  # the cuts at which a score is a step
_SHARES = (0.4, 0.2, *[0.4 / len(_STEPS)] * len(_STEPS))  # of normal scores, ranks and each step
# The smallest sizes suit millions of outcomes and the largest a dozen, so those get less wealth.
_SIZES = 2.0 * 0.5 ** np.arange(11)
_SIZE_SHARES = np.minimum(_SIZES, 0.05 / _SIZES).clip(max=0.1)
_BLOCK = 256


@functools.cache
def _experts(is_paired: bool) -> tuple[np.ndarray, np.ndarray]:
    """What each expert adds to the log-odds [spans, experts], and their log prior [experts].

    A tie spans the cells from i to j >= i, which is row j (j + 1) / 2 + i. It gets their mean.
    """
    widths, heights = np.diff(_EDGES), np.r_[0, [*map(NormalDist().pdf, _CUTS)], 0]
    steps = [np.append(_CUTS, np.inf) > cut for cut in _STEPS]
    scores = np.array([-np.diff(heights) / widths, _EDGES[1:] - widths / 2, *steps])
    # A pair's signed rank lies above 1/2, and its bet is valid only if the score is odd about 1/2.
    scores -= scores[:, ::-1] if is_paired else (scores @ widths)[:, None]
    scores /= np.sqrt(scores**2 @ widths)[:, None]
    last, first = np.tril_indices(_CELLS)
    below = np.pad((scores * widths).cumsum(axis=1), [(0, 0), (1, 0)])
    means = (below[:, last + 1] - below[:, first]) / (_EDGES[last + 1] - _EDGES[first])
    prior = np.outer(_SHARES, _SIZE_SHARES).ravel()
    return np.kron(means.T, _SIZES), np.log(prior / prior.sum())


def span_of(lowest: Array, highest: Array, out_of: Array, dtype: jnp.dtype) -> Span:
    """The cells of a tie's lowest rank and its highest. A cell holds its lower edge.

    A rank is a whole number out of another. A GPU's quotient of the two would be inexact.
    """
    edges = [jnp.ceil(e * out_of.astype(dtype)).astype(jnp.int32) for e in _EDGES[1:-1].tolist()]
    first, last = (sum((r >= edge).astype(jnp.int32) for edge in edges) for r in (lowest, highest))
    return first, last


def mirrored(span: Span) -> Span:
    """The cells that a tie spans if the outcomes are ranked the other way."""
    return _CELLS - 1 - span[1], _CELLS - 1 - span[0]


def _in_blocks(first: LongSum, gains: Array, steps: Array, others: Array) -> Array:
    """With a share of its own, each step has a row of its own. A few hundred are kept at a time."""
    size = min(steps.size, _BLOCK)

    def weigh(log_weights: LongSum, block: list[Array]) -> tuple[LongSum, Array]:
        rows = -jnp.log1p(block[1][:, None] * gains[block[0]])
        return reweigh(log_weights, Scores(rows, jnp.arange(size, dtype=jnp.int32)), True)

    blocks = [jnp.pad(each, (0, -each.size % size)).reshape(-1, size) for each in (steps, others)]
    return scan(weigh, first, blocks)[1].ravel()[: steps.size]


def log_bets(span: Span, heads: Array, counts: Array, share: Array, is_paired: bool) -> Array:
    """The logs of the aggregated experts' bets [n] that high ranks go with heads.

    Args:
        span: the cells of each outcome's tie.
        heads: [n] booleans: how each coin fell.
        counts: [n] booleans. Where one is false, no bet is made and nothing is learned.
        share: the chance of heads, [] or [n], in the working precision.
        is_paired: whether the ranks are signed ranks.
    """
    tilts, log_prior = (jnp.asarray(part.astype(share.dtype)) for part in _experts(is_paired))
    first, row = LongSum.of(log_prior), span[1] * (span[1] + 1) // 2 + span[0]
    # A bet is 1 over 1 plus the other side's chance times this, which keeps a small bet's digits.
    gains = jnp.expm1(jnp.concatenate([tilts, -tilts, 0 * tilts[:1]]))
    steps = jnp.where(counts, jnp.where(heads, len(tilts) + row, row), len(gains) - 1)
    if share.ndim:
        bets = _in_blocks(first, gains, steps, jnp.where(heads, 1 - share, share))
    else:
        others = jnp.where(jnp.arange(len(gains))[:, None] < len(tilts), share, 1 - share)
        bets = reweigh(first, Scores(-jnp.log1p(others * gains), steps), True, False)[1]
    return jnp.where(counts, bets, 0)
