"""A Bayes mixture that moves a share of some members' weight to the prior after every step."""

import jax.numpy as jnp
from jax import Array

from jaxmono.core.numerics import LongSum, log_add_exp, log_or_minus_infinity, log_sum_exp
from jaxmono.kernels.dispatch import Operation, Target, unrolling
from jaxmono.kernels.plain.bayes import Scores, has_many_steps, table_scratch
from jaxmono.runtime.sharding import scan


def in_order(
    log_weights: LongSum,
    scores: Scores,
    shares: Array,
    log_prior: Array,
    first_donor: Array,
    target: Target,
) -> tuple[LongSum, Array]:
    gives = jnp.arange(log_prior.size, dtype=jnp.int32) >= first_donor

    def step(before: LongSum, observed: tuple[Array, Array]) -> tuple[LongSum, Array]:
        row, share = observed
        joint = before.plus(scores.rows[row])
        log_f = log_sum_exp(joint.value) - log_sum_exp(before.value)
        # If every member with weight scores 0 there is no posterior, and the weights stay.
        joint = LongSum.where(log_f == -jnp.inf, before, joint).recentred()
        gift = log_or_minus_infinity(share) + log_sum_exp(jnp.where(gives, joint.value, -jnp.inf))
        keeps = jnp.where(share < 1, jnp.log1p(-jnp.where(share < 1, share, 0)), -jnp.inf)
        kept, given = joint.plus(jnp.where(gives, keeps, 0)), gift + log_prior
        # A member that is given nothing keeps both parts of its log-weight.
        after = LongSum.where(given == -jnp.inf, kept, LongSum.of(log_add_exp(kept.value, given)))
        return after, log_f

    return scan(step, log_weights, (scores.steps, shares), unroll=unrolling(target))


# The members from `first_donor` on give up `shares` [n] of their weight, which the normalised
# `log_prior` [m] hands out. The results are the last log-weights, up to a constant, and the
# log-scores [n].
share = Operation(
    "fixed_share",
    in_order,
    lambda log_weights, scores, shares, *_: (log_weights, shares),
    tuned=True,
    in_place=((0, 0), (1, 1)),
    scratch=table_scratch,
    cuda="fixed_share",
    cuda_pays=has_many_steps,
)
