"""A Bayes mixture that moves a share of some members' weight to the prior after every step."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array

from jaxmono.core.numerics import LongSum, log_sum_exp
from jaxmono.kernels.plain.bayes import Scores
from jaxmono.kernels.warp import examples, stepping
from jaxmono.kernels.warp.arithmetic import INFINITY, Ints, precision
from jaxmono.kernels.warp.backend import Method
from jaxmono.kernels.warp.calls import Launch, kernel, launched
from jaxmono.kernels.warp.intrinsics import own, quick_exp


@functools.cache
def _share(dtype: np.dtype, fours: int) -> Any:
    real, four, Reals, Fours, *_ = precision(dtype)
    Sum = wp.types.vector(2, real)  # a `LongSum`: its head, then its rest
    Sums, Logs = wp.array2d(dtype=Sum), wp.types.matrix((4 * fours, 2), real)

    @wp.func
    def plus(total: Sum, term: real) -> Sum:
        head = total[0] + term
        part = head - total[0]
        error = (total[0] - (head - part)) + (term - part)
        return Sum(head, wp.where(wp.abs(head) < real(INFINITY), total[1] + error, real(0)))

    @wp.func
    def merged(a: Sum, b: Sum) -> Sum:
        """The log of the sum of two weights. The greater keeps both parts of its log."""
        gap = wp.where(b[0] == -real(INFINITY), real(INFINITY), (a[0] - b[0]) + (a[1] - b[1]))
        greater, ratio = wp.where(gap < real(0), b, a), quick_exp(-wp.abs(gap))
        factor = real(1) + ratio
        rest = greater[1] + (wp.log(factor) + (ratio - (factor - real(1))))
        return plus(Sum(greater[0], real(0)), rest)

    @kernel
    def share(
        before: Sums,
        table: Fours,
        steps: Ints,
        shares: Sums,
        prior: Fours,
        donors: Ints,
        after: Sums,
        log_f: Reals,
    ) -> None:
        """The weights add up to 1. `shares` has the logs of what is kept and what is given."""
        stream, _ = wp.tid()
        logs = Logs()
        members, rows = own(table, stream), table.shape[1] // fours
        for i in range(4 * fours):
            logs[i] = before[stream, i]
        donor = donors[stream, 0]
        nothing = -real(INFINITY)
        for step in range(steps.shape[1]):
            row = steps[stream, step]
            top = real(nothing)
            possible = wp.bool(False)
            for i in range(fours):
                scores = members[i * rows + row]
                for k in range(4):
                    # The top drops NaN, but the total does not.
                    joint = logs[4 * i + k][0] + scores[k]
                    top, possible = wp.max(top, joint), possible or joint != nothing
            # If every member with weight scores 0 there is no posterior, and the weights stay.
            top, total, donors_top = wp.where(possible, top, real(0)), real(0), real(nothing)
            for i in range(fours):
                scores = wp.where(possible, members[i * rows + row], four())
                for k in range(4):
                    scored = plus(logs[4 * i + k], scores[k])
                    logs[4 * i + k] = scored
                    total += quick_exp((scored[0] - top) + scored[1])
            log_total = wp.log(total)
            log_f[stream, step] = wp.where(possible, top + log_total, nothing)
            gift = Sum(shares[stream, step][1], real(0))
            if donor > 0:
                # The donors may be too far behind to show in the total.
                pool = real(0)
                for i in range(donor, 4 * fours):
                    donors_top = wp.max(donors_top, logs[i][0])
                for i in range(donor, 4 * fours):
                    if donors_top > nothing:
                        pool += quick_exp((logs[i][0] - donors_top) + logs[i][1])
                gift = plus(plus(plus(gift, donors_top), -top), wp.log(pool) - log_total)
            keeps = shares[stream, step][0] - log_total
            for i in range(fours):
                priors = own(prior, stream)[i]
                for k in range(4):
                    kept = plus(logs[4 * i + k], -top)
                    kept = plus(kept, wp.where(4 * i + k >= donor, keeps, -log_total))
                    logs[4 * i + k] = merged(kept, plus(gift, priors[k]))
        for i in range(4 * fours):
            after[stream, i] = logs[i]

    return share


def _normalised(log_weights: LongSum) -> LongSum:
    centred = log_weights.recentred()
    return centred.plus(-log_sum_exp(centred.value))


def _run(
    log_weights: LongSum, scores: Scores, shares: Array, log_prior: Array, first_donor: Array
) -> tuple[LongSum, Array]:
    share, members = _share(shares.dtype, stepping.fours_in(scores)), log_prior.size
    before = jnp.stack([*map(stepping.padded, _normalised(log_weights), (-jnp.inf, 0))], axis=1)
    operands = stepping.table_of(*scores) | {
        "before": before,
        "shares": jnp.stack([jnp.log1p(-shares), jnp.log(shares)], axis=1),
        "prior": stepping.padded(log_prior, -jnp.inf),
        "donors": jnp.clip(first_donor, 0, members - 1),
    }
    found = launched([Launch(share, 1)], operands, {"after": before, "log_f": shares})
    return LongSum(*found["after"][:members].T), found["log_f"]


def _example(like: LongSum, *_: Any) -> examples.Example:
    """Both of this kernel's operations take a last member that scores 1 and alone gives."""
    logs, scores, shares = examples.scored_streams(like.head.size, like.head.dtype)
    scores.rows[..., -1], donors = 0, np.full(len(logs), like.head.size - 1, np.int32)
    return (LongSum(logs, 0 * logs), scores, shares, logs[::-1], donors), {}


METHOD = Method(_run, _example, lambda found: (jnp.exp(_normalised(found[0]).value), found[1]))
