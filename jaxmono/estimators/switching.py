"""A mixture that expects to switch only a few times, however long the stream."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core.numerics import LongSum, Values
from jaxmono.estimators import weights
from jaxmono.estimators.builtin import LAST_COUNT, counted
from jaxmono.estimators.combinators import Combinator, Members
from jaxmono.kernels.plain.bayes import Scores
from jaxmono.kernels.plain.fixed_share import share


class Switching(Combinator):
    """After step t, hand out the share `1 - exp(-h)` of the weight anew, by `log_later`.

    Here h is `switches * decay / (t + offset) * (offset / (t + offset)) ** decay`, whose sum over
    all t is below `switches`. So on every stream its loss is within
    `switches + log(1 / prior weight)` of each member's.

    Reference: van Erven, Grünwald and de Rooij, "Catching up faster by switching sooner".
    """

    log_later: Array  # [members], up to a constant
    switches: ArrayLike
    offset: ArrayLike
    decay: ArrayLike

    def __init__(
        self,
        members: Members,
        log_prior: Values,
        log_later: Values,
        switches: ArrayLike,
        offset: ArrayLike,
        decay: ArrayLike,
    ) -> None:
        self._adopt(members, log_prior)
        log_later = weights.checked_log_prior(log_later, self.log_prior.size)
        self._set(log_later=log_later, switches=switches, offset=offset, decay=decay)

    def _reweigh(self, log_weights: LongSum, seen: Array, scores: Scores) -> tuple[LongSum, Array]:
        dtype, settings = scores.rows.dtype, (self.switches, self.offset, self.decay)
        switches, offset, decay = (jnp.asarray(value).astype(dtype) for value in settings)
        steps = counted(seen, 1 + jnp.arange(scores.steps.size, dtype=jnp.int32))
        age = steps.astype(dtype) + offset
        hazards = switches * decay / age * jnp.exp(decay * jnp.log(offset / age))
        # Where counting stops, so must switching, or the sum would not be finite.
        shares = jnp.where(steps < LAST_COUNT, -jnp.expm1(-hazards), 0)
        log_later = weights.normalised(self.log_later.astype(dtype))
        return share(log_weights, scores, shares, log_later, jnp.int32(0))
