"""Calibrators that never change."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.checks import eagerly
from jaxmono.core.numerics import is_concrete
from jaxmono.core.pytree import Carrier
from jaxmono.densities import Beta, Histogram, Uniform, histogram
from jaxmono.densities.base import Density
from jaxmono.densities.steps import refuse_censored
from jaxmono.estimators.builtin import BuiltinEstimator, State

# Where a density that is not a histogram is checked to decrease.
_PROBES = np.concatenate([np.geomspace(1e-30, 1e-3, 55), np.linspace(0.002, 0.999, 500)])


def _require_falling(density: Any) -> None:
    with eagerly():
        probed = density.log_prob(checks.constant(_PROBES))
    if not is_concrete(probed):
        return
    logs = np.asarray(probed)
    with np.errstate(invalid="ignore"):
        rises = np.isnan(logs[1:]) | (np.diff(logs) > 1e-5 * (1 + abs(logs[1:])))
    if rises.any():
        raise ValueError(
            f"The density rises, or is NaN, at {_PROBES[1:][rises][0]:.3g}."
            " A calibrator must decrease on [0, 1]."
        )


class Fixed(BuiltinEstimator):
    """Scores every observation with one density."""

    carrier: Carrier

    def __init__(self, density: Any) -> None:
        if not hasattr(density, "log_prob") or getattr(density, "batch_shape", None):
            raise ValueError("density must be one density with log_prob. Use jax.vmap for a batch.")
        refuse_censored(density)
        self._set(carrier=Carrier(density))
        if isinstance(density, Histogram):
            histogram.require_decreasing("density", density)
            histogram.require_normalised("density", density)
        elif is_concrete(density) and not isinstance(density, Uniform):
            _require_falling(density)

    def _arguments(self) -> dict[str, Any]:
        return {"density": self.carrier.value}

    def _start(self, capacity: int | None, dtype: jnp.dtype) -> tuple[tuple[()], Array | bool]:
        density = self.carrier.value
        return (), histogram.is_calibrator(density) if isinstance(density, Histogram) else True

    def density(self, state: State) -> Density:
        # Outside `jit`, since the density need not be a pytree.
        return self._density(state)

    def _density(self, state: State) -> Any:
        return self.carrier.value

    def _advance(self, state: State, xs: Array) -> tuple[tuple[()], Array]:
        return (), self.carrier.value.log_prob(xs).astype(xs.dtype)


class MixturePower(Density):
    """The average over a in (0, 1) of a p^(a - 1), which is (e^s - 1 - s) / s² at s = -log p."""

    def _log_prob(self, x: Array) -> Array:
        depth = -jnp.log(x)
        near, far = jnp.minimum(depth, 1), jnp.maximum(depth, 1)
        # The closed form cancels near p = 1, where the power series converges fast.
        series = jnp.zeros_like(x)
        for power in range(18, -1, -1):
            series = series * near + 1 / math.factorial(power + 2)
        closed = far + jnp.log1p(-(1 + far) * jnp.exp(-far)) - 2 * jnp.log(far)
        return jnp.where(depth < 1, jnp.log(series), closed)

    def _cdf(self, x: Array) -> Array:
        return jnp.where(x == 1, 1, (x - 1) / jnp.log(jnp.where(x == 1, 0.5, x)))


def fixed(density: Any) -> Fixed:
    """The calibrator that always bets one decreasing density.

    Given the true density of the p-values, it is the log-optimal oracle. Only a `Histogram`
    is checked to integrate to 1; for a density of your own, that is up to you.

    Args:
        density: anything with `log_prob` that decreases on [0, 1] and integrates to 1.

    Returns:
        An estimator that never learns.

    Examples:
        >>> line = jm.calibrators.fixed(jm.densities.Linear(1.5))
        >>> print(np.round(np.exp(line.log_likelihoods([0.25, 1.0])), 2))
        [1.25 0.5 ]
    """
    return Fixed(density)


def power(exponent: ArrayLike = 0.5) -> Fixed:
    """The calibrator a p^(a - 1).

    Args:
        exponent: a, in (0, 1]. A smaller one bets more on the smallest p-values.

    Returns:
        An estimator that never learns.

    Examples:
        >>> print(np.round(np.exp(jm.calibrators.power(0.5).log_likelihoods([0.01, 1.0])), 3))
        [5.  0.5]
    """
    remedy = "Choose an exponent in (0, 1], so that the calibrator decreases."
    checks.require_scalar("exponent", exponent, lambda a: (a > 0) & (a <= 1), remedy)
    return Fixed(Beta(exponent))


def mixture_power() -> Fixed:
    """The average of all power calibrators: (1 - p + p log p) / (p log² p).

    It learns nothing, and loses 0.3 nats a step under the null. `power_martingale` averages
    whole wealth processes instead.

    Returns:
        An estimator that never learns.

    Examples:
        >>> print(np.round(np.exp(jm.calibrators.mixture_power().log_likelihoods([0.01, 1.0])), 2))
        [4.45 0.5 ]
    """
    return Fixed(MixturePower())


def step(height: ArrayLike = 1.1, cut: ArrayLike = 0.5) -> Fixed:
    """The calibrator that takes one value up to a cut, and a lower one beyond it.

    Args:
        height: the bet on p-values up to the cut, from 1 to 1 / cut.
        cut: in (0, 1).

    Returns:
        An estimator that never learns.

    Examples:
        >>> print(np.round(np.exp(jm.calibrators.step().log_likelihoods([0.2, 0.7])), 2))
        [1.1 0.9]
    """
    checks.require_scalar("cut", cut, lambda c: (c > 0) & (c < 1), "Choose a cut inside (0, 1).")
    most = 1 / cut if is_concrete(cut) else math.inf  # type: ignore[operator]
    remedy = "Choose a height in [1, 1 / cut], so that the calibrator is a decreasing density."
    checks.require_scalar("height", height, lambda h: (h >= 1) & (h <= most), remedy)
    with eagerly(height, cut):
        high, edge = checks.constant(height), checks.constant(cut)
        heights = jnp.stack([high, jnp.maximum(1 - high * edge, 0) / (1 - edge)])
        return Fixed(Histogram(jnp.stack([0 * edge, edge, 0 * edge + 1]), jnp.log(heights)))
