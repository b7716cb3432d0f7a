"""The Grenander fit to waits of which some were cut off before they ended.

It is the decreasing density under which they are most likely. A wait that ended counts by the
density there, and one that was cut off by the chance of lasting longer.

Reference: Huang and Wellner, "Estimation of a monotone density or monotone hazard under random
censoring".
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks, lengths
from jaxmono.core.numerics import Values, is_concrete, within_reach
from jaxmono.densities.steps import CensoredSteps
from jaxmono.densities.support import Support
from jaxmono.kernels.plain.censored_pieces import censored_pieces
from jaxmono.kernels.plain.running import running_sum
from jaxmono.offline.fitting import from_steps, just_above, relative
from jaxmono.runtime.sharding import compiled, over_streams, streams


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


def require_watched(watched: ArrayLike) -> None:
    remedy = "Pass the share of its last step for which a censored wait was watched, in [0, 1]."
    checks.require_scalar("watched", watched, checks.in_unit_interval, remedy)


def fit_one(
    x: Array, ended: Array, weights: Array, watched: ArrayLike, support: Support
) -> tuple[CensoredSteps, Array]:
    """The fit to a sample [n] within `Support.in_steps`, and the weight that ended in each bin.

    It is padded to n + 1 bins.
    """
    (x, bad), (low, high, step) = support.made_safe(x), support.numbers(x.dtype)
    watched = jnp.asarray(watched).astype(x.dtype)
    bad |= ~(((ended == 0) | (ended == 1)) & (weights >= 0) & (weights < jnp.inf)).all()
    bad |= ~(checks.in_unit_interval(watched) & (ended * weights > 0).any())
    ended, weights = bad | (ended == 1), jnp.where(bad, 1, weights)
    # The density is flat within a step, so a wait that ended there counts as if at the step's end.
    least, shares = just_above(low, x.max() - low), relative(weights)
    times = jnp.minimum(x + step * jnp.where(ended, 1, watched), high)
    times, rows = (
        jnp.where(times >= least, times, least),
        jnp.where(jnp.stack([ended, ~ended]), shares[None], 0),
    )
    ends, odds, events = censored_pieces(times, *rows, low, is_positive=support.is_positive)

    is_real, goes_on = events > 0, odds > 0
    falls = jnp.where(is_real & goes_on, jnp.log1p(1 / jnp.where(goes_on, odds, 1)), 0)
    log_lasting = -jnp.pad(running_sum(falls), (1, 0))
    widths = jnp.where(is_real, jnp.diff(ends, prepend=low), 1)
    logs = jnp.where(is_real, log_lasting[:-1] - jnp.log1p(odds) - jnp.log(widths), -jnp.inf)
    unseen = jnp.where(goes_on.all(), jnp.exp(log_lasting[-1:]), 0)
    # From the last wait that ended to the last that was seen at all, the height is 0.
    seen = jnp.minimum(x + jnp.where(ended | (watched > 0), step, 0), high)
    reach = jnp.maximum(seen.max(where=weights > 0, initial=-jnp.inf), ends[-1])
    end = jnp.where((unseen[0] > 0) | (high == jnp.inf), reach, high)
    fit = CensoredSteps(
        jnp.concatenate([low[None], jnp.where(is_real, ends, end), end[None]]),
        jnp.where(bad, jnp.nan, jnp.append(logs, -jnp.inf)),
        is_rounded=0 * unseen,
        unseen=jnp.where(bad, 1, unseen),
    )
    return fit, jnp.append(events, 0) * (weights.sum() / shares.sum())


@compiled(batch=lambda x, *_: streams(x))
def _fit_samples(
    x: Array, ended: Array, weights: Array, watched: ArrayLike, support: Support
) -> CensoredSteps:
    rows = (jnp.broadcast_to(row.astype(x.dtype), x.shape) for row in (ended, weights))
    fit = over_streams(partial(fit_one, watched=watched, support=support.in_steps()), x, *rows)[0]
    return fit._with(**vars(from_steps(fit, support))) if support.is_rounded else fit


def fitted(x: Any, ended: Any, weights: Any, watched: ArrayLike, support: Support) -> CensoredSteps:
    """The fits to checked samples [..., n], with any number of bins to spare."""
    rows = [ended, np.ones((), x.dtype) if weights is None else weights]
    wide, length = lengths.padded(x) if is_concrete(rows) else (x, None)
    if length is not None:
        rows = [lengths.padded(np.broadcast_to(row, x.shape), 0)[0] for row in rows]
    return _fit_samples(wide, *rows, watched, support)
