"""Any two densities as a pair on [0, 1], over which they can be integrated together."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.numerics import is_concrete
from jaxmono.core.pytree import Carrier
from jaxmono.densities.base import UNIT, Density
from jaxmono.densities.histogram import unchecked
from jaxmono.densities.rescaled import Interval, Rescaled
from jaxmono.densities.steps import StepDensity

# Quadrature does not know where a foreign density jumps, but it loses less mass than this there.
_QUADRATURE_ERROR = 1e-3


def panels(dtype: jnp.dtype) -> np.ndarray:
    """Even panels that halve toward both ends, where a density may blow up or vanish."""
    info = jnp.finfo(dtype)
    toward_zero = 2.0 ** np.arange(info.minexp, -9)
    toward_one = 1 - 2.0 ** -np.arange(10, info.nmant)
    return np.concatenate([toward_zero, np.linspace(0, 1, 513), toward_one])


def _support(source: Any) -> tuple[Any, Any] | None:
    """The two ends between which a density lies, if it says. NumPyro's distributions do."""
    if isinstance(source, Density):
        return source.support
    support = getattr(source, "support", None)
    if not hasattr(support, "feasible_like"):
        return None
    return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)


class View(Density):
    """The part of any density that lies in an interval, with that interval scaled to [0, 1]."""

    source: Carrier
    interval: Interval

    def _at(self, x: Array) -> Array:
        """The source's log-density. A formula that ignores its own support is not believed."""
        low, high = _support(self.source.value) or (-math.inf, math.inf)
        log_f = self.source.value.log_prob(jnp.clip(x, low, high)).astype(x.dtype)
        return jnp.where((x < low) | (x > high), -jnp.inf, log_f)

    def _log_prob(self, u: Array) -> Array:
        low, high = jax.lax.stop_gradient(self.interval.ends(u.dtype))
        # Rounding must not put a point on an end, where the source may be infinite.
        tiny = jnp.finfo(u.dtype).tiny
        first = jnp.maximum(jnp.nextafter(low, high), low + tiny)
        last = jnp.minimum(jnp.nextafter(high, low), high - tiny)
        x = jnp.clip(self.interval.from_unit(u), first, last)
        return self._at(x) + self.interval.log_width(u.dtype)

    def _jumps(self) -> list[Array]:
        source, dtype = self.source.value, jnp.result_type(float)
        places = [jnp.array(_support(source) or (), dtype)]
        if isinstance(source, Density):
            own = _own_interval(source) or self.interval
            places += [own.from_unit(jnp.asarray(panels(dtype), dtype)), *source._jumps()]
        return [jnp.clip(self.interval.to_unit(x), 0, 1) for x in places]

    def spills(self, missing: Array) -> Array:
        """Whether the source has mass beyond the interval, given what quadrature did not find."""
        if (support := _support(self.source.value)) is None:
            return missing > _QUADRATURE_ERROR
        low, high = self.interval.ends(missing.dtype)
        margin = 1e-5 * (high - low + abs(low))
        goes_on = (self._at(jnp.stack([low - margin, high + margin])) > -jnp.inf).any()
        wider = (support[0] < low) | (support[1] > high)
        return wider & (goes_on | (missing > _QUADRATURE_ERROR))


def _own_interval(density: Any) -> Interval | None:
    if isinstance(density, Rescaled):
        return density.interval
    ends = _support(density)
    if ends is None or any(is_concrete(end) and np.isinf(end) for end in ends):
        return None
    return Interval(*ends, reflect=False)


def _is_same(first: Interval | None, second: Interval) -> bool:
    if first is None or first.reflect != second.reflect:
        return False
    ends = (first.low, second.low), (first.high, second.high)
    return all(a is b or (is_concrete(a, b) and np.array_equal(a, b)) for a, b in ends)


def _as_rescaled(fit: StepDensity) -> Rescaled:
    low, high = fit.breakpoints.min(), fit.breakpoints.max()
    pad = [(0, 0)] * len(fit.batch_shape) + [(1, 1)]
    edges = jnp.pad((fit.breakpoints - low) / (high - low), pad).at[..., -1].set(1).clip(max=1)
    logs = jnp.pad(fit.log_heights, pad, constant_values=-jnp.inf) + jnp.log(high - low)
    return Rescaled(unchecked(edges, logs), low, high)


def on_one_interval(p: Any, q: Any) -> tuple[Density, Density]:
    """Two densities, scaled to [0, 1] from an interval that holds all of one of them."""
    for density in (p, q):
        if isinstance(density, type) or not hasattr(density, "log_prob"):
            raise ValueError(f"Expected a density, with log_prob, but got {density!r:.80}.")
    p, q = (_as_rescaled(d) if type(d) is StepDensity else d for d in (p, q))
    if _support(p) is _support(q) is UNIT:
        return p, q

    def inner(density: Any) -> Any:
        return density.density if isinstance(density, Rescaled) else density

    def batch(density: Any) -> tuple[int, ...]:
        return tuple(getattr(density, "batch_shape", ()))

    # A view is of one density and is less exact, so a batch keeps its scale, or else ours does.
    ranked = sorted((p, q), key=lambda d: (not batch(d), not isinstance(inner(d), Density)))
    interval = next(filter(None, map(_own_interval, ranked)), Interval(0.0, 1.0, False))

    def scaled(density: Any) -> Density:
        if isinstance(inner(density), Density) and _is_same(_own_interval(density), interval):
            return inner(density)
        if batch(density):
            raise ValueError("These batches are not alike enough to broadcast. Use jax.vmap.")
        return View(Carrier(density), interval)

    return scaled(p), scaled(q)
