"""Any two densities, evaluated on one set of cells that covers both of their supports."""

import contextlib
import math
from typing import Any, NamedTuple, TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core.numerics import default_float, log_or_minus_infinity
from jaxmono.core.pytree import is_ours
from jaxmono.densities.base import UNIT, Density
from jaxmono.densities.foreign import as_density, stated_support
from jaxmono.densities.mixture import Mixture
from jaxmono.densities.rescaled import Rescaled
from jaxmono.densities.steps import StepDensity, bin_of
from jaxmono.kernels.plain.sorting import sort_positive, sort_signed

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
LINE = (-math.inf, math.inf)


def is_steps(density: Any) -> TypeGuard[StepDensity]:
    return isinstance(density, StepDensity) and is_ours(type(density))


def _panels(density: Any, support: Any, dtype: jnp.dtype) -> list[Array]:
    """Even cuts that crowd toward a support's ends, and go out geometrically where it has none."""
    info = jnp.finfo(dtype)
    grid = np.r_[2.0 ** np.r_[info.minexp : -9], 0:1:513j, 1 - 2.0 ** -np.r_[10 : info.nmant]]
    shares = jnp.asarray(grid, dtype)
    if support is UNIT or is_steps(density):
        return [] if is_steps(density) else [shares]
    if isinstance(density, Mixture) and type(density.components) is tuple:
        parts = map(as_density, density.components)
        return [cuts for part in parts for cuts in _panels(part, part.support, dtype)]
    low, high = (jnp.asarray(end, dtype) for end in support)
    first = jnp.where(low > -jnp.inf, low, jnp.where(high < jnp.inf, high, 0))
    last = jnp.where(high < jnp.inf, high, first)
    steps = (2.0 ** np.r_[info.minexp : -40, -40 : 40 : 1 / 16, 40 : info.maxexp - 9]).astype(dtype)
    cuts = jnp.concatenate([first * (1 - shares) + last * shares, first - steps, first + steps])
    return [jnp.clip(cuts, low, high)]


def _log_mean_below(density: Any, x: Array) -> Array:
    """The log of the mean height between 0 and a tiny x."""
    if isinstance(density, Density):
        with contextlib.suppress(AttributeError, NotImplementedError):
            return log_or_minus_infinity(density.cdf(x) - density.cdf(0 * x)) - jnp.log(x)
    # With no cdf, take it for the power x^(a - 1), whose mean is its last height over a.
    near, far = density.log_prob(x), density.log_prob(x * 2**16)
    a = 1 + jnp.where(jnp.isfinite(near - far), far - near, 0) / math.log(2**16)
    return (near - jnp.log(a)).astype(x.dtype)


class View(NamedTuple):
    """A density of x, seen as a density of u, where x = shift + stretch * u."""

    density: Any
    support: Any  # the ends of x, or None if the density does not state them
    shift: Array
    stretch: Array

    def _seen(self, x: Any) -> Array:
        x = jnp.asarray(x, self.shift.dtype).ravel()
        u = (jnp.where(jnp.isinf(x), 0, x) - self.shift) / self.stretch
        # An end that the two densities share must be one number, whatever the rounding.
        slack = abs(self.shift / self.stretch) + (self.stretch != 1).astype(u.dtype)
        slack *= 2 * jnp.finfo(u.dtype).eps
        u += lax.stop_gradient(jnp.where(abs(u - 1) <= slack, 1 - u, 0))
        return jnp.where(jnp.isinf(x), x * jnp.sign(self.stretch), u)

    def ends(self) -> Array:
        return jnp.sort(self._seen(jnp.array(self.support or LINE, self.shift.dtype)))

    def jumps(self) -> list[Array]:
        return [*map(self._seen, as_density(self.density)._jumps())]

    def panels(self) -> list[Array]:
        supports = [self.support] if self.support else [UNIT, LINE]
        cuts = (cut for ends in supports for cut in _panels(self.density, ends, self.shift.dtype))
        return [jnp.where(jnp.isinf(u), 0, u) for u in map(self._seen, cuts)]

    def log_prob(self, left: Array, right: Array, u: Array) -> Array:
        """The log-density at nodes u [nodes, cells] of the cells from `left` to `right`."""
        log_stretch, info = jnp.log(abs(self.stretch)), jnp.finfo(u.dtype)
        if is_steps(self.density):
            edges, logs = self._seen(self.density.breakpoints), self.density.log_heights
            edges, logs = (jnp.where(self.stretch < 0, row[::-1], row) for row in (edges, logs))
            return logs[bin_of(edges[1:-1], right)].astype(u.dtype) + log_stretch
        # Rounding must not put a node on an end, where the density may be 0 or infinite.
        ends = lax.stop_gradient(jnp.array(self.support or LINE, u.dtype))
        margin = jnp.clip(info.eps * jnp.maximum(abs(ends), abs(self.shift)), info.tiny, info.max)
        # Below the smallest normal number there are no nodes, so use the mean height there.
        reach = info.tiny * jnp.maximum(lax.stop_gradient(self.stretch), 1)
        x = self.shift + self.stretch * u
        tiny = (self.shift == 0) & (self.stretch > 0) & (left >= 0) & (x <= reach)
        x = jnp.clip(jnp.where(tiny, reach, x), ends[0] + margin[0], ends[1] - margin[1])
        mean = _log_mean_below(self.density, reach)
        logs = self.density.log_prob(x).astype(u.dtype)
        return jnp.where(tiny & (mean > -jnp.inf), mean, logs) + log_stretch


def _views(p: Any, q: Any) -> tuple[View, View]:
    """See both in the units of what a `Rescaled` holds, where a pole at its end has all digits."""
    inner = [each.density if type(each) is Rescaled else each for each in (p, q)]
    kinds = [each.log_heights.dtype for each in inner if is_steps(each)]
    dtype = np.result_type(*kinds) if kinds else default_float()

    def frame(density: Any) -> tuple[Array, Array]:
        if type(density) is not Rescaled:
            return jnp.zeros((), dtype), jnp.ones((), dtype)
        low, high = density.interval.ends(dtype)
        return (high, low - high) if density.interval.reflect else (low, high - low)

    origin, scale = frame(p if type(p) is Rescaled else q)

    def view(density: Any, held: Any) -> View:
        start, width = frame(density)
        support = stated_support(held if held is density else as_density(held))
        return View(held, support, (origin - start) / width, scale / width)

    return view(p, inner[0]), view(q, inner[1])


def on_cells(p: Any, q: Any) -> tuple[Array, tuple[View, View], list[Array]]:
    """The edges [cells + 1], the two views, and their weighted logs at nodes [nodes, cells]."""
    views = _views(p, q)
    is_unit = all(type(each) is not Rescaled and stated_support(each) is UNIT for each in (p, q))
    ordered = (lambda x: sort_positive(abs(x))) if is_unit else sort_signed
    jumps = [jump for view in views for jump in view.jumps()]
    panels = [cuts for view in views for cuts in view.panels()][: 1 if is_unit else None]
    edges = ordered(jnp.concatenate(jumps or panels))
    if jumps and panels:
        # A cut that falls on a jump must move with it, or the jump's derivative would be wrong.
        cuts = jnp.concatenate(panels)
        nearest = edges[bin_of(edges[:-1], cuts)]
        edges = ordered(jnp.concatenate([edges, jnp.where(cuts == nearest, nearest, cuts)]))
    left, right = edges[None, :-1], edges[None, 1:]
    nodes, weights = (_NODES, _WEIGHTS) if panels else (np.ones(1), np.full(1, 2))
    share = ((nodes + 1) / 2).astype(edges.dtype)[:, None]
    # Scaled up meanwhile, since a share of a tiny edge would be flushed to 0.
    u = (left * (256 * (1 - share)) + right * (256 * share)) / 256
    if not is_unit:
        u = jnp.maximum(u, jnp.nextafter(*lax.stop_gradient((left, right))))
    log_weights = np.log(weights / 2).astype(edges.dtype)[:, None]
    return edges, views, [view.log_prob(left, right, u) + log_weights for view in views]
