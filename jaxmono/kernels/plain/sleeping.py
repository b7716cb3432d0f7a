"""Fixed share in which only the last member gives, and that member always scores 1.

Its weight is then known in advance, and so is every gift. Each other weight follows a linear
recurrence, whose steps can be joined in any order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.numerics import LongSum, row_max
from jaxmono.kernels.dispatch import Operation, Target
from jaxmono.kernels.plain import fixed_share
from jaxmono.kernels.plain.bayes import Scores, table_scratch
from jaxmono.runtime.sharding import scan

_SPANS = 16  # in a stream, unless one would then hold too many log-weights
_LEAST_STEPS, _MOST_WEIGHTS = 64, 2**22


def _merged(a: LongSum, b: LongSum) -> LongSum:
    """The log of the sum of two weights, given their logs, in twice the working precision."""
    head = jnp.maximum(a.head, b.head)
    rest = jnp.logaddexp((a.head - head) + a.rest, (b.head - head) + b.rest)
    return LongSum(head, jnp.where(jnp.isfinite(head), rest, 0))


class _Steps(NamedTuple):
    """What some steps do to a weight: they multiply it by a gain, and add a gift. All in logs."""

    gain: LongSum
    gift: LongSum

    def applied(self, weights: LongSum) -> LongSum:
        return _merged(weights.added(self.gain), self.gift)

    def then(self, later: "_Steps") -> "_Steps":
        return _Steps(self.gain.added(later.gain), later.applied(self.gift))


def _plain(
    log_weights: LongSum,
    scores: Scores,
    shares: Array,
    log_prior: Array,
    first_donor: Array,
    target: Target,
) -> tuple[LongSum, Array]:
    if target != "accelerator":
        return fixed_share.in_order(log_weights, scores, shares, log_prior, first_donor, target)
    n, members = shares.size, log_prior.size
    steps = max(1, min(n, max(-(-n // _SPANS), _LEAST_STEPS), _MOST_WEIGHTS // members))
    # The steps that pad the last span have a share of 0, and the added row.
    table, shares = jnp.pad(scores.rows, ((0, 1), (0, 0))), jnp.pad(shares, (0, -n % steps))
    index = jnp.pad(scores.steps, (0, -n % steps), constant_values=len(table) - 1)
    keeps = jnp.log1p(-shares)
    kept = lax.associative_scan(LongSum.added, LongSum.of(jnp.pad(keeps[:-1], (1, 0))))
    gifts = kept.added(log_weights.part(-1)).plus(jnp.log(shares))
    is_idle = (jnp.arange(members) == members - 1)[None]

    def span(before: LongSum, taken: tuple[Array, Array, LongSum]) -> tuple[LongSum, Array]:
        rows, keep, gift = taken
        gain = LongSum.of(jnp.where(is_idle, keep[:, None], table[rows]))
        each = _Steps(gain, gift.part((..., None)).plus(log_prior[None]))
        first = _Steps(LongSum.of(jnp.zeros_like(before.head)), before)
        each = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, each)
        path = lax.associative_scan(_Steps.then, each).gift
        # A gift leaves the total as it was, so a score is the change in that.
        tops = row_max(path.head)
        totals = jnp.exp((path.head - tops[:, None]) + path.rest).sum(axis=1)
        return path.part(-1).tidy(), jnp.diff(tops) + jnp.log(totals[1:] / totals[:-1])

    spans = jax.tree.map(lambda leaf: leaf.reshape(-1, steps), (index, keeps, gifts))
    log_weights, log_f = scan(span, log_weights, spans)
    return log_weights.recentred(), log_f.ravel()[:n]


# As `fixed_share.share`, where `first_donor` is the last member and each share is below 1.
# The CUDA kernel takes steps in order, so it needs many streams to beat the associative scan.
wake = Operation(
    "fixed_share",
    _plain,
    fixed_share.share.results,
    tuned=True,
    scratch=table_scratch,
    cuda="fixed_share",
    cuda_pays=lambda streams, *_: streams >= 512,
)
