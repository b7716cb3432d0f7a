"""The mixture of power martingales.

After n p-values of total depth S = -Σ log p, the wealth is the integral over a in (0, 1) of
a^n exp((1 - a) S). Two such integrals differ by one score. Each is taken by quadrature about
its own peak, and the large terms cancel on paper, so a score keeps its digits at any n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.numerics import LongSum, trailing
from jaxmono.densities.base import Density
from jaxmono.estimators.builtin import BuiltinEstimator, State
from jaxmono.kernels.plain.running import running

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_REACH = 40.0  # nats below its peak at which the integrand is cut off


class _Integrand(NamedTuple):
    """a^n exp(-a S), as a function of d where a = peak (1 + d)."""

    n: Array
    depth: Array

    @property
    def peak(self) -> Array:
        return (self.n + 1) / jnp.maximum(self.depth, self.n + 1)

    @property
    def tilt(self) -> Array:
        """n - peak × depth, without the cancellation."""
        return jnp.maximum(self.n - self.depth, -1)

    def log_ratio(self, d: Array) -> Array:
        """The log of the integrand at d over its value at 0."""
        small = jnp.clip(d, -0.01, 0.01)
        series = jnp.zeros_like(d)
        for power in range(9, 1, -1):
            series = (-1) ** (power + 1) / power + small * series
        curve = jnp.where(abs(d) < 0.01, small**2 * series, jnp.log1p(d) - d)
        return self.n * curve + d * self.tilt

    def log_area(self) -> Array:
        """The log of its integral over d, relative to its value at 0."""
        spread = jnp.sqrt(2 * _REACH / (self.n + 1))
        low = -jnp.minimum(jnp.minimum(spread, 1), _REACH / jnp.maximum(self.tilt, 1))
        high = jnp.minimum(
            jnp.maximum(self.depth - self.n - 1, 0) / (self.n + 1), spread + spread**2
        )
        nodes, weights = (
            trailing(jnp.asarray(v, low.dtype), low.ndim + 1) for v in (_NODES, _WEIGHTS)
        )
        d = low[..., None] + (high - low)[..., None] * (nodes + 1) / 2
        values = jnp.exp(_Integrand(self.n[..., None], self.depth[..., None]).log_ratio(d))
        return jnp.log((high - low) * jnp.sum(values * weights, axis=-1) / 2)


def _log_moment(n: Array, depth: Array, order: int, more: Array) -> Array:
    """The log posterior mean of a^order exp((1 - a) more)."""
    n, depth, more = jnp.broadcast_arrays(n.astype(more.dtype), depth.astype(more.dtype), more)
    before, after = _Integrand(n, depth), _Integrand(n + order, depth + more)
    ratio = after.peak / before.peak
    at_peak = order * jnp.log(after.peak) + (1 - after.peak) * more + before.log_ratio(ratio - 1)
    return at_peak + jnp.log(ratio) + (after.log_area() - before.log_area())


class _Predictive(Density):
    count: Array
    depth: Array

    def _log_prob(self, x: Array) -> Array:
        return _log_moment(self.count, self.depth, 1, -jnp.log(x))

    def _cdf(self, x: Array) -> Array:
        return x * jnp.exp(_log_moment(self.count, self.depth, 0, -jnp.log(x)))


class PowerMartingale(BuiltinEstimator):
    """The Bayes mixture of the power calibrators, with a uniform prior on the exponent."""

    # The memory is a `LongSum`: the total depth so far.

    def _start(self, capacity: int | None, dtype: jnp.dtype) -> tuple[LongSum, bool]:
        return LongSum.of(jnp.zeros((), dtype)), True

    def _density(self, state: State) -> _Predictive:
        return _Predictive(state.seen, state.memory.value + state.penalty)

    def _advance(self, state: State, xs: Array) -> tuple[LongSum, Array]:
        depths = -jnp.log(xs)
        terms = jax.tree.map(jnp.append, state.memory, LongSum.of(depths))
        totals = running(terms, combine=LongSum.added)
        counts = state.seen + jnp.arange(xs.size, dtype=jnp.int32)
        return totals.part(-1), _log_moment(counts, totals.value[:-1], 1, depths)


def power_martingale() -> PowerMartingale:
    """The average of the wealth of all power calibrators, which learns the exponent.

    Its first bet is `mixture_power()`. Under the null it loses about log n nats in all.

    Returns:
        An estimator whose state has a fixed size.

    Examples:
        >>> bets = jm.calibrators.power_martingale().log_likelihoods([0.01, 0.01])
        >>> bool(bets[1] > bets[0])
        True
    """
    return PowerMartingale()
