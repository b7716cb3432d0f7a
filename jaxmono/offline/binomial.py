"""A confidence sequence for the chance of an event, from how often it has come."""

import jax
import jax.numpy as jnp
from jax import Array

_NEWTON_STEPS = 2
_FARTHEST = 80.0  # in log-odds. It moves any share to 1, and its exponential fits in float32.


def _regret(k: Array, n: float, extra: Array) -> Array:
    """At least the log of the best likelihood of k events in n, over its mean under a prior.

    The prior is Beta(1, 1 + extra). With N = n + extra, the mean is (1 + extra) / (N + 1) over the
    binomial coefficient of N and k. Stirling's bound on that leaves no large terms to cancel.
    """
    others, total = n - k, n + extra
    entropy = (
        n * jnp.log1p(extra / n)
        + extra * jnp.log(total / jnp.maximum(others + extra, 0.25))
        - others * jnp.log1p(extra / jnp.maximum(others, 1))
    )
    spread = jnp.maximum(2 * jnp.pi * k * ((others + extra) / total), 1)
    return entropy + jnp.log((total + 1) / (1 + extra) / jnp.sqrt(spread))


def _reach(share: Array, divergence: Array, upward: Array) -> Array:
    """How far the log-odds must move from a share in (0, 1/2] to be at some KL divergence from it.

    The divergence is convex in the move, so each of Newton's steps ends on the far, safe side.
    """
    normal, rare = jnp.sqrt(2 * divergence / (share * (1 - share))), divergence / share
    move = jnp.where(upward, jnp.log(1 + normal + rare) + divergence, -normal - rare / 2)
    for _ in range(_NEWTON_STEPS):
        move = jnp.minimum(move, _FARTHEST)
        gain = share * jnp.expm1(move)
        excess = jnp.log1p(gain) - share * move - divergence
        move -= excess * (1 + gain) / (gain * (1 - share))
    return move


def chance_bounds(k: Array, n: float, extra: Array, log_alpha: Array) -> tuple[Array, Array]:
    """Bounds on the chance of an event that has come k times in n, which hold at every n at once.

    They leave out the chances whose likelihood is less than alpha times its mean under the prior
    Beta(1, 1 + extra). By Ville's inequality, the chance of ever leaving out the true one is at
    most alpha. `extra` is 0 or at least 1/4.
    """
    if n == 0:
        return jnp.zeros_like(k), jnp.ones_like(k)
    divergence = (_regret(k, n, extra) - log_alpha) / n
    rare, fewer = 2 * k <= n, jnp.maximum(jnp.minimum(k, n - k), 0.5)
    log_odds, sign = jnp.log(fewer / (n - fewer)), jnp.where(rare, 1, -1).astype(k.dtype)
    lower, upper = (
        jax.nn.sigmoid(sign * (log_odds + _reach(fewer / n, divergence, upward)))
        for upward in (~rare, rare)
    )
    return (
        jnp.where(k == 0, 0, jnp.where(k == n, jnp.exp(-divergence), lower)),
        jnp.where(k == n, 1, jnp.where(k == 0, -jnp.expm1(-divergence), upper)),
    )
