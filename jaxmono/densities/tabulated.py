"""A density from a formula, tabulated as a power of x on each of a few thousand cells.

A power follows a pole at 0 exactly and any smooth curve closely. Its integral and the inverse of
that have closed forms, so `sample` and `log_prob` describe the very same density.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core.checks import eagerly
from jaxmono.core.numerics import at_least_tiny, default_float, is_concrete
from jaxmono.densities.base import Density
from jaxmono.densities.steps import bin_of

# Even cells of 1 / 4000, so that a jump at a round number falls on an edge. Toward 0 they shrink by
# 2% each and then by 9%, down to the least float32. Toward 1, where a density may vanish, likewise.
_EDGES = np.concatenate(
    [
        2.0 ** np.arange(-126, -24, 1 / 8),
        2.0 ** np.arange(-24, -6.5, 1 / 32),
        np.arange(45, 3956) / 4000,
        np.float32(1 - 2.0 ** np.r_[-6.5 : -16 : -1 / 32, -16 : -21 : -1 / 4]),
        [1.0],
    ]
)
# The formula is read just inside each end of each cell, which is the right side of any jump.
_POINTS = np.stack([_EDGES[:-1] * (1 + 1e-13), _EDGES[1:] * (1 - 1e-13)], axis=1).ravel()
_WIDTHS = np.diff(_POINTS, append=1)
# A rise or a negative value that involves less than this share of the mass is taken for rounding.
_ROUNDING = 1e-6
# The power x^(a - 1) has a finite integral if a > 0. One nearer to 0 than this counts as 0.
_LEAST_EXPONENT = 1e-6
_MOST_JUMPS = 16  # that quadrature is told of


def _log_ratio(x: Array, left: Array) -> Array:
    """log(x / left), with all its digits even where the two are close."""
    return jnp.where(left > 2**-10, jnp.log1p((x - left) / left), jnp.log(x / left))


class Tabulated(Density):
    """What `from_function` gives. On a cell it is proportional to x^(exponent - 1).

    The first cell's power goes on down to 0.
    """

    edges: Array  # [cells + 1]
    log_heights: Array  # [cells]: at each left edge
    exponents: Array  # [cells]
    below: Array  # [cells + 1]: the mass below each edge
    jumps: Array  # the edges at which the height falls the most

    def _cell(self, index: Array, like: Array) -> list[Array]:
        """The left edge, the log-height there, the exponent and the mass below, of some cells."""
        fields = self.edges, self.log_heights, self.exponents, self.below
        return [field[index].astype(like.dtype) for field in fields]

    def _log_prob(self, x: Array) -> Array:
        left, log_height, exponent, _ = self._cell(bin_of(self.edges[1:-1], x), x)
        return log_height + (exponent - 1) * _log_ratio(x, left)

    def _cdf(self, x: Array) -> Array:
        left, log_height, exponent, below = self._cell(bin_of(self.edges[1:-1], x), x)
        growth = jnp.expm1(exponent * _log_ratio(x, left)) / exponent
        return jnp.clip(below + jnp.exp(log_height) * left * growth, 0, 1)

    def _quantile(self, u: Array) -> Array:
        index = bin_of(self.below[1:-1], u)
        left, log_height, exponent, below = self._cell(index, u)
        growth = (u - below) / at_least_tiny(jnp.exp(log_height) * left)
        ratio = jnp.log1p(jnp.maximum(exponent * growth, -1)) / exponent
        x = jnp.where(left > 2**-10, left + left * jnp.expm1(ratio), left * jnp.exp(ratio))
        return jnp.minimum(x, self.edges[index + 1].astype(u.dtype))

    def _jumps(self) -> list[Array]:
        return [self.jumps]


def _faults(values: Any, envelope: Any) -> tuple[Any, Any, Any]:
    """Where a formula is not finite, is negative, and lies under a later value. NumPy or JAX."""
    allowed = _ROUNDING * (abs(values) * _WIDTHS).sum()
    lacking = (envelope - values) * _WIDTHS
    return (
        ~(abs(values) < np.inf),
        (values < 0) & ((values * (values < 0) * _WIDTHS).sum() < -allowed),
        lacking * (lacking.sum() > allowed),
    )


def _require_decreasing_density(values: np.ndarray) -> None:
    def at(place: Any) -> str:
        return f"{values[place]:.6g} at x = {_POINTS[place]:.4g}"

    envelope = np.maximum.accumulate(values[::-1])[::-1]
    with np.errstate(invalid="ignore"):
        infinite, negative, lacking = _faults(values, envelope)
    if infinite.any():
        place = np.flatnonzero(infinite)[0 if infinite[-1] else -1]
        raise ValueError(f"f is {at(place)}. It must be finite at every x in (0, 1).")
    if negative.any():
        raise ValueError(
            f"f is negative from x = {_POINTS[negative.argmax()]:.4g}, and is"
            f" {at(values.argmin())}. Clip it at 0, or shift it up."
        )
    if lacking.any():
        # Of the points under the same later peak as the worst one, the lowest and the peak itself.
        run = np.flatnonzero(envelope == envelope[lacking.argmax()])
        low, peak = run[values[run].argmin()], run[values[run].argmax()]
        low = run[(values[run] == values[low]) & (run < peak)][-1]
        raise ValueError(f"f rises from {at(low)} to {at(peak)}. Pass a decreasing function.")
    if not envelope[0] > 0:
        raise ValueError("f is 0 everywhere. Pass a function with some mass in (0, 1).")
    power = np.log(envelope[1] / envelope[0]) / np.log(_POINTS[1] / _POINTS[0])
    if power + 1 <= _LEAST_EXPONENT:
        raise ValueError(
            f"f grows like x^{power:.3g} near x = 0, so its integral is infinite."
            " A pole must be milder than 1 / x."
        )


@jax.jit
def _tabulate(values: Array, edges: Array) -> Tabulated:
    """From float64 values at `_POINTS`, on `edges` as they are rounded to the table's dtype."""
    wide = edges.astype(values.dtype)
    envelope = lax.cummax(lax.stop_gradient(values), reverse=True)
    sound = ~jnp.stack([fault.any() for fault in _faults(values, envelope)]).any()
    mended = jnp.maximum(values + lax.stop_gradient(envelope - values), 0)
    first, last = mended.reshape(-1, 2).T
    # No power falls to 0, so a cell that ends at 0 is level instead.
    first, last = jnp.where(last > 0, jnp.stack([first, last]), first[None] / 2)
    some, spans = last > 0, jnp.log(wide[1:] / wide[:-1])
    logs = jnp.log(jnp.where(some, first, 1))
    exponents = 1 + (jnp.log(jnp.where(some, last, 1)) - logs) / spans
    sound &= exponents[0] > _LEAST_EXPONENT
    exponents = jnp.where(abs(exponents) < _LEAST_EXPONENT, _LEAST_EXPONENT, exponents)
    scales = first * wide[:-1] / exponents
    below = jnp.cumsum(jnp.append(scales[0], scales * jnp.expm1(exponents * spans)))
    total = jnp.where(sound, below[-1], jnp.nan)
    drops = lax.stop_gradient((last[:-1] - first[1:]) * jnp.diff(wide)[1:])
    table = Tabulated(
        edges,
        jnp.where(some, logs, -jnp.inf) - jnp.log(total),
        exponents,
        jnp.where(below == total, 1, below / total),
        edges[1 + lax.top_k(drops, _MOST_JUMPS)[1]],
    )
    return jax.tree.map(lambda field: field.astype(edges.dtype), table)


def _evaluated(f: Callable[[Any], Any]) -> Any:
    with np.errstate(all="ignore"):
        try:
            return f(_POINTS.copy())
        except jax.errors.JAXTypeError:
            raise
        except (TypeError, ValueError):
            return np.array([f(x) for x in _POINTS.tolist()], float)  # it takes one number only


def from_function(f: Callable[[Any], Any]) -> Density:
    """The density on [0, 1] that is proportional to a decreasing function.

    The function is tabulated in float64 on about 6,000 cells that crowd toward 0 and 1. Where it
    is smooth, the density is right to about one part in 10,000. A jump is exact if it is at a
    multiple of 0.00025 between 0.012 and 0.988, and is otherwise spread over one cell.

    Args:
        f: takes an array of points in (0, 1), or one number, and gives values of at least 0 in
            any units. It may have a pole at 0 that is milder than 1 / x. A formula in
            `jax.numpy` may depend on traced values, and so be swept or differentiated.

    Returns:
        A density. A function that is negative or rises raises `ValueError`, which names the
        place. If the function is traced, such a fault gives a density of NaN instead.

    Examples:
        >>> density = jm.densities.from_function(lambda x: 5 / jnp.sqrt(x))
        >>> print(f"{density.cdf(0.25):.4f}")
        0.5000
    """
    if not callable(f):
        raise ValueError(f"f is {f!r:.80}. Pass a function, such as lambda x: jnp.exp(-x).")
    edges = _EDGES.astype(default_float())
    with jax.enable_x64(True), eagerly():
        values = jnp.asarray(_evaluated(f))
        if values.shape not in ((), _POINTS.shape) or jnp.iscomplexobj(values):
            raise ValueError(
                f"For {_POINTS.size:,} points, f gave {values.dtype} values of shape"
                f" {values.shape}. It must give one real number for each."
            )
        values = jnp.broadcast_to(values.astype(jnp.float64), _POINTS.shape)
        if is_concrete(values):
            _require_decreasing_density(np.asarray(values))
        return _tabulate(values, edges)
