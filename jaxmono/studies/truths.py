"""A check that a truth's `log_prob` integrates to 1, without which every risk is shifted."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.containers import warn
from jaxmono.core.numerics import as_float
from jaxmono.core.pytree import Carrier, has_user_code
from jaxmono.densities import Histogram, sources
from jaxmono.runtime.sharding import compiled

# With so many draws, the integral of a true density is within the tolerance of 1.
_DRAWS, _TOLERANCE = 2**16, 2e-3


@compiled()
def _draws(truth: Carrier) -> Array:
    x = as_float(sources.draw(truth.value, jax.random.key(0), (_DRAWS,)))
    return jnp.where(x == 0, jnp.finfo(x.dtype).tiny, x)


@compiled()
def _log_probs(truth: Carrier, x: Array) -> tuple[Array, Array]:
    """Evaluate a truth at some points in order and in reverse, to show if it depends on time."""
    return truth.value.log_prob(x), jnp.flip(truth.value.log_prob(jnp.flip(x)))


def _integral(truth: Any) -> float:
    """The midpoint rule on the gaps between draws, which needs no knowledge of the support.

    It is NaN for a truth that is no fixed density, such as one that depends on the past.
    """
    try:
        x = np.sort(np.asarray(_draws(Carrier(truth)), float))
        forward, backward = np.asarray(_log_probs(Carrier(truth), (x + np.roll(x, 1)) / 2), float)
    except (TypeError, ValueError):
        return math.nan  # it draws streams of one length only
    gaps = np.diff(x)
    # Whole numbers have no density, and nor do draws that are mostly ties.
    if not np.allclose(forward, backward, 1e-4, 1e-4) or np.mean(gaps > 0) < 0.1:
        return math.nan
    # Draws that underflow, or round to an end, stand for mass that lies beyond all the gaps.
    at_ends = np.mean((x == x[0]) | (x == x[-1]))
    return float(np.exp(forward[1:][gaps > 0]) @ gaps[gaps > 0] + at_ends)


def warn_if_unnormalised(truth: Any) -> None:
    for seen in (-1, *sources.change_times(truth)):
        part = sources.in_force(truth, seen)
        # Ours integrate to 1, but for a histogram, which `sources.checked` adds up if it is alone.
        nodes = jax.tree.leaves(part, lambda node: isinstance(node, Histogram))
        if not (
            has_user_code(part) or any(isinstance(n, Histogram) for n in nodes if n is not part)
        ):
            continue
        if abs((total := _integral(part)) - 1) > _TOLERANCE:
            warn(
                f"The truth's log_prob integrates to about {total:.3g} over the range of its draws,"
                " and not to 1, so every risk is wrong. Subtract the log of its integral, or pass"
                " its formula to jaxmono.densities.from_function."
            )
