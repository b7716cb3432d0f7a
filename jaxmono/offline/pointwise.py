"""Asymptotic intervals around the Grenander fit, each for one place.

They are the fit f, plus and minus c sqrt(f / (n w)), where w is the width of its flat piece there.
Reference: Deng, Han and Zhang, "Confidence intervals for multiple isotonic regression and other
monotone models".

Here n f w is the number of points in that piece. Of censored waits, only those that ended count.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxmono.densities.steps import bin_of
from jaxmono.densities.support import Support
from jaxmono.offline import censored
from jaxmono.offline.cells import Sample
from jaxmono.offline.fitting import fit_samples

# c at the levels whose two-sided normal quantiles these are, from `benchmarks/pivot.py`.
NORMAL_QUANTILES = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4)
_CRITICAL = (0, 0.207, 0.427, 0.663, 0.919, 1.196, 1.499, 1.824, 2.168, 2.919, 3.727, 4.582, 5.438)


def critical_value(log_alpha: Array) -> Array:
    """c for any level. Below the table's last, 6e-5, it goes on in a straight line."""
    z = -ndtri(jnp.maximum(jnp.exp(log_alpha) / 2, jnp.finfo(log_alpha.dtype).tiny))
    table = jnp.array([NORMAL_QUANTILES, _CRITICAL], log_alpha.dtype)
    return jnp.interp(z, table[0], table[1], right="extrapolate")


def intervals(
    sample: Sample,
    at: Array,
    log_alpha: Array,
    support: Support,
    ended: Array | None,
    watched: Array,
) -> tuple[Array, Array]:
    """The lower and upper limits at places [places] in the support."""
    x, weights = sample.x, sample.counts
    low, _, step = support.numbers(x.dtype)
    if support.is_rounded:  # The step that begins at the support's end is fitted like any other.
        support = support._with(high=math.inf, span=math.inf)
        x = jnp.where(step > 0, jnp.floor(x), x)
    # Whatever the sample's size, the fit's height at the very start says nothing.
    is_unknown = (step == 0) & (at == low)
    if ended is None:
        fit = fit_samples(x, weights, 0.0, math.inf, support, False, None)
        counts = float(sample.n) * fit.masses
    else:
        weights = jnp.ones_like(x) if weights is None else weights
        fit, counts = censored.fit_one(x, ended, weights, watched, support)
        is_unknown |= (at > fit.support[1]) & (fit.unseen[0] > 0)
    last = (counts > 0).sum(dtype=jnp.int32) - 1

    def limit(at: Array, sign: int) -> Array:
        # Beyond the largest point the density is at most what it is at that point.
        piece = jnp.minimum(bin_of(fit.breakpoints[1:-1], at), last)
        margin = critical_value(log_alpha) / jnp.sqrt(counts[piece])
        return jnp.exp(fit.log_heights[piece]) * jnp.maximum(1 + sign * margin, 0)

    # Rounded values tell only each step's mean height. The density at a place is at most that of
    # the last whole step before it, and at least that of the first after it.
    before, after = (jnp.where(step > 0, k, at) for k in (jnp.floor(at), jnp.ceil(at) + 1))
    return (
        jnp.where(is_unknown | (after > fit.breakpoints[last + 1]), 0, limit(after, -1)),
        jnp.where(is_unknown | ((step > 0) & (before == 0)), jnp.inf, limit(before, 1)),
    )
