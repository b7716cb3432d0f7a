"""The Grenander fit to waits of which some were cut off before they ended.

It is the slope of the least concave majorant of the Kaplan–Meier curve. So it is the fit that has
the curve's jumps for weights, scaled by the mass that the curve reaches.

Reference: Huang and Wellner, "Estimation of a monotone density or monotone hazard under random
censoring".
"""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core import checks, lengths
from jaxmono.core.numerics import Values, is_concrete, within_reach
from jaxmono.densities.steps import CensoredSteps
from jaxmono.densities.support import Support
from jaxmono.isotonic.fitting import fit_samples, from_steps, relative
from jaxmono.kernels.plain.running import running_sum
from jaxmono.kernels.plain.sorting import in_order_with
from jaxmono.kernels.runtime.sharding import compiled, over_streams, streams


def checked_flags(observed: Values | None, x: Any) -> Any:
    """Whether each wait of x [..., n] ended, or None if it is known that all did."""
    if observed is None:
        return None
    ended = checks.flags("observed", observed, "a wait that ended")
    ended = checks.one_for_each("observed", ended, x.shape, "x")
    if is_concrete(ended) and within_reach(ended).all():
        return None
    if is_concrete(ended) and not within_reach(ended).any(axis=-1).all():
        raise ValueError(
            "Every wait of a sample is censored, so it has no density to fit. observed must be True"
            " where a wait ended."
        )
    return ended if x.shape[-1] else None


def _kaplan_meier(ends: Array, cuts: Array) -> tuple[Array, Array]:
    """The curve's jumps [n] and the mass beyond it, from the weights that end or are cut off [n].

    The first of a tie has all of its weight, so a wait that was cut off outlasts those that end.
    """
    at_risk = running_sum((ends + cuts)[::-1])[::-1]
    outlasting = jnp.append(at_risk[1:], 0) + cuts
    goes_on = outlasting > 0
    falls = jnp.log1p(jnp.where(goes_on, ends, 0) / jnp.where(goes_on, outlasting, 1))
    before = jnp.exp(-jnp.pad(running_sum(falls), (1, 0)))
    jumps = before[:-1] * (ends / jnp.where(at_risk > 0, at_risk, 1))
    return jumps, jnp.where(((ends > 0) & ~goes_on).any(), 0, before[-1])


def fit_one(x: Array, ended: Array, weights: Array, support: Support) -> CensoredSteps:
    """The fit to a sample [n] within `Support.in_steps`, padded to n + 1 bins."""
    x, bad = support.made_safe(x)
    bad |= ~(((ended == 0) | (ended == 1)) & (weights >= 0) & (weights < jnp.inf)).all()
    weights = relative(jnp.where(bad, 1, weights))
    (ordered, ends), (_, cuts) = (
        in_order_with(x, jnp.where(ended == flag, weights, 0), support.is_positive)
        for flag in (1, 0)
    )
    jumps, unseen = _kaplan_meier(ends, cuts)
    _, high, step = support.numbers(x.dtype)
    # The values are in steps already, and stay so.
    plain = support._with(resolution=0.0, is_rounded=False)
    tops = jnp.minimum(ordered + step, high)
    fit = fit_samples(tops, jumps, 0.0, math.inf, plain, False, None)
    # From the last wait that ended to the last that was seen at all, the height is 0.
    reach = jnp.maximum(tops.max(where=ends + cuts > 0, initial=-jnp.inf), fit.breakpoints[1])
    is_tail = jnp.pad(fit.log_heights == -jnp.inf, (1, 0)) & (unseen > 0)
    logs = fit.log_heights + jnp.where(bad, jnp.nan, jnp.log(jumps.sum()))
    edges, unseen = jnp.where(is_tail, reach, fit.breakpoints), unseen[None]
    return CensoredSteps(edges, logs, is_rounded=0 * unseen, unseen=unseen)


@compiled(batch=lambda x, *_: streams(x))
def _fit_samples(x: Array, ended: Array, weights: Array, support: Support) -> CensoredSteps:
    rows = (jnp.broadcast_to(row.astype(x.dtype), x.shape) for row in (ended, weights))
    fit = over_streams(partial(fit_one, support=support.in_steps()), x, *rows)
    return fit._with(**vars(from_steps(fit, support))) if support.is_rounded else fit


def fitted(x: Any, ended: Any, weights: Any, support: Support) -> CensoredSteps:
    """The fits to checked samples [..., n], with any number of bins to spare."""
    rows = ended, np.ones((), x.dtype) if weights is None else weights
    wide, length = lengths.padded(x) if is_concrete(rows) else (x, None)
    if length is not None:
        ended, weights = (lengths.padded(np.broadcast_to(row, x.shape), 0)[0] for row in rows)
        return _fit_samples(wide, ended, weights, support)
    return _fit_samples(x, *rows, support)
