"""Online to offline: the average of an estimator's predictive densities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core import checks
from jaxmono.core.containers import along_time
from jaxmono.core.numerics import LongSum, Values
from jaxmono.core.pytree import is_ours
from jaxmono.densities import Density, Histogram, Uniform, histogram, mixture
from jaxmono.estimators.builtin import BuiltinEstimator, advanced
from jaxmono.estimators.interface import Estimator, as_estimator, one_stream, start
from jaxmono.estimators.parts import parts, warn_of_constants
from jaxmono.estimators.rescaled import Rescaled
from jaxmono.runtime.sharding import compiled, scan


def _knots(estimator: Estimator, x: Array) -> Array | None:
    """Points that include the breakpoints of every prediction, if those are known to be histograms.

    A built-in estimator's histograms keep their first breakpoints, and one that stores its data
    adds those.
    """
    if not all(
        isinstance(part, BuiltinEstimator) and is_ours(type(part)) for part in parts(estimator)
    ):
        return None
    empty = start(estimator, 0, x.dtype)
    if not isinstance(first := estimator.density(empty), Histogram | Uniform):
        return None
    stored = x[:0] if estimator._capacity(empty) is None else x
    wide = np.result_type(x.dtype, *(jumps.dtype for jumps in first._jumps()))
    return jnp.concatenate([knots.astype(wide) for knots in (stored, *first._jumps())])


@compiled()
def _average(estimator: Estimator, x: Array) -> Any:
    safe, bad = checks.made_safe(x)
    state, knots = start(estimator, x.size, x.dtype), _knots(estimator, safe)
    if x.size == 0:
        return estimator.density(state)
    log_share = jnp.where(bad.any(), jnp.nan, -jnp.log(jnp.asarray(x.size, x.dtype)))
    if knots is None:
        _, stacked = scan(
            lambda state, x: (advanced(estimator, state, x[None])[0], estimator.density(state)),
            state,
            safe,
        )
        if not jax.tree.leaves(stacked):
            return stacked
        return mixture.weighted(stacked, jnp.full(x.shape, log_share))
    edges = jnp.sort(jnp.concatenate([jnp.array([0, 1], knots.dtype), knots]))

    def add(carry: tuple[Any, LongSum], value: Array) -> tuple[tuple[Any, LongSum], None]:
        state, total = carry
        share = jnp.exp(estimator.density(state).log_prob(edges[1:]).astype(x.dtype) + log_share)
        return (advanced(estimator, state, value[None])[0], total.plus(share)), None

    (_, total), _ = scan(add, (state, LongSum.of(jnp.zeros(edges.size - 1, x.dtype))), safe)
    return histogram.unchecked(edges, jnp.log(total.value))


def average_density(estimator: Any, x: Values) -> Density:
    """Average an estimator's n predictions along a stream into one offline estimate.

    Its expected KL divergence from the truth is at most the online risk over n. For OG it takes
    O(n²) time.

    Args:
        estimator: any estimator.
        x: [n] observations of one stream.

    Returns:
        A `Histogram` if every prediction is known to be one, and otherwise a `densities.Mixture`.

    Examples:
        >>> average = jm.average_density(jm.OnlineGrenander(), [0.1, 0.6, 0.2])
        >>> print(f"{jnp.exp(average.log_prob(0.05)):.3f}")
        1.857
    """
    if isinstance(estimator, Rescaled) and not estimator._own_methods:
        return estimator.moved(
            average_density(estimator.estimator, estimator.to_unit(along_time("x", x)))
        )
    estimator, x = as_estimator(estimator), one_stream(x)
    warn_of_constants(estimator, x)
    return _average(estimator, x)
