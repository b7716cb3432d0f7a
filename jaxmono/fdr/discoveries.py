"""Which of many tested streams to report."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.runtime.sharding import compiled, over_streams, streams
from jaxmono.sequential.wealth import SequentialTest


@compiled(batch=lambda log_wealth, _: streams(log_wealth))
def _by_e_values(log_wealth: Array, log_fdr: ArrayLike) -> Array:
    last = lax.stop_gradient(log_wealth[..., -1:].sum(axis=-1))
    goal = -jnp.asarray(log_fdr).astype(last.dtype)

    def one_family(evidence: Array) -> Array:
        needed = goal + jnp.log(evidence.size / jnp.arange(1, evidence.size + 1, dtype=last.dtype))
        met = -jnp.sort(-evidence) >= needed  # NaN is sorted last
        return met.any() & (evidence >= jnp.min(needed, where=met, initial=jnp.inf))

    return over_streams(one_family, jnp.atleast_1d(last)).reshape(last.shape) & (goal > 0)


def discoveries(test: SequentialTest, fdr: ArrayLike = 0.05) -> Array:
    """The streams whose null to reject, with the false discovery rate at most `fdr`.

    Of m streams it takes the k with the most wealth at the end, for the largest k at which each
    has at least m / (fdr k). That holds however the streams depend on each other, if their
    length was fixed in advance. The tests' own level plays no part.

    Reference: Wang and Ramdas, "False discovery rate control with e-values".

    Args:
        test: the outcome for a batch [..., streams, n] of any sequential test, such as
            `two_sample_test`. Each row of streams is a family of its own.
        fdr: in (0, 1).

    Returns:
        [..., streams] booleans.

    Examples:
        >>> p = [[1e-3, 1e-3], [0.5, 0.9], [1e-4, 0.1]]
        >>> print(jm.discoveries(jm.sequential_test(jm.calibrators.power(0.5), p)))
        [ True False  True]
    """
    if not isinstance(test, SequentialTest):
        raise ValueError(
            f"test is a {type(test).__name__}. Pass what sequential_test, conformal_test or"
            " pit_test gives for a batch of streams."
        )
    remedy = "Choose a rate in (0, 1)."
    checks.require_scalar("fdr", fdr, lambda rate: (rate > 0) & (rate < 1), remedy, rounded=False)
    return _by_e_values(test.log_wealth, checks.log_of(fdr))
