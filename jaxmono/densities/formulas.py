"""A density from a user's formula: where to read the formula, and what to refuse."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core.checks import eagerly
from jaxmono.core.numerics import default_float, is_concrete
from jaxmono.densities import jumps
from jaxmono.densities.base import Density
from jaxmono.densities.rescaled import Rescaled
from jaxmono.densities.support import Ends, Support
from jaxmono.densities.tabulated import LEAST_EXPONENT, HalfLineTable, tabulate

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
# On a half-line, cells grow by 1% from 1e-9 to 1e9, and by 9% outside that.
_HALF_LINE_EDGES = 2.0 ** np.r_[-126 : -30 : 1 / 8, -30 : 30 : 1 / 64, 30 : 100 : 1 / 8]
# A rise or a negative value that involves less than this share of the mass is taken for rounding.
_ROUNDING = 1e-6


class _Cells(NamedTuple):
    edges: np.ndarray  # [cells + 1]: distances from the support's low end, in units of `scale`
    points: np.ndarray  # [2 * cells]: just inside each end of each cell, so on its side of a jump
    scale: float

    @classmethod
    def of(cls, low: float, high: float) -> "_Cells":
        edges, scale = (_HALF_LINE_EDGES, 1.0) if high == math.inf else (_EDGES, high - low)
        # Nearer to the low end than this, a float64 has too few digits left for the distance.
        edges = edges[edges >= min(2.0**-32 * abs(low) / scale, 0.01 if high < math.inf else high)]
        x = low + scale * edges
        inward = 1e-13 * scale * edges + (2 * abs(np.spacing(x)) if low else 0)
        points = np.stack([(x + inward)[:-1], (x - inward)[1:]], axis=1).ravel()
        return cls((x - low) / scale, points, scale)

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.points, append=self.points[-1])


def _faults(xp: Any, values: Any, envelope: Any, widths: Any) -> tuple[Any, Any, Any]:
    """Where a formula is not finite, is negative, and lies under a later value. NumPy or JAX."""
    allowed = _ROUNDING * (abs(values) * widths).sum()
    lacking = (envelope - values) * widths
    return (
        ~(abs(values) < np.inf),
        (values < 0) & ((xp.minimum(values, 0) * widths).sum() < -allowed),
        xp.where(lacking.sum() > allowed, lacking, 0),
    )


def _require_decreasing_density(values: np.ndarray, cells: _Cells, ends: Support) -> None:
    def at(place: Any) -> str:
        return f"{values[place]:.6g} at x = {cells.points[place]:.4g}"

    def power(places: slice) -> float:
        heights, distances = envelope[places], cells.points[places] - ends.low
        return np.log(heights[1] / heights[0]) / np.log(distances[1] / distances[0])

    envelope = np.maximum.accumulate(values[::-1])[::-1]
    infinite, negative, lacking = _faults(np, values, envelope, cells.widths)
    inside = f"({ends.low:g}, {ends.high:g})"
    if infinite.any():
        place = np.flatnonzero(infinite)[0 if infinite[-1] else -1]
        raise ValueError(f"f is {at(place)}. It must be finite at every x in {inside}.")
    if negative.any():
        raise ValueError(
            f"f is negative from x = {cells.points[negative.argmax()]:.4g}, and is"
            f" {at(values.argmin())}. Clip it at 0, or shift it up."
        )
    if lacking.any():
        # Of the points under the same later peak as the worst one, the lowest and the peak itself.
        run = np.flatnonzero(envelope == envelope[lacking.argmax()])
        low, peak = run[values[run].argmin()], run[values[run].argmax()]
        low = run[(values[run] == values[low]) & (run < peak)][-1]
        raise ValueError(f"f rises from {at(low)} to {at(peak)}. Pass a decreasing function.")
    if not envelope[0] > 0:
        raise ValueError(f"f is 0 everywhere. Pass a function with some mass in {inside}.")
    if (near := power(slice(2))) + 1 <= LEAST_EXPONENT:
        raise ValueError(
            f"f grows like x^{near:.3g} near x = {ends.low:g}, so its integral is infinite."
            " A pole must be milder than 1 / x."
        )
    if ends.is_half_line and (far := power(slice(-2, None))) + 1 >= -LEAST_EXPONENT:
        raise ValueError(
            f"f goes like x^{far:.3g} for large x, so its integral is infinite."
            " It must fall faster than 1 / x, or have a support with an end."
        )


def _is_traced(evaluate: Callable[[], Any]) -> bool:
    """Whether it reads a traced value. Its result need not show that, if only a jump moves."""
    try:
        return not is_concrete(jax.make_jaxpr(evaluate)().consts)
    except jax.errors.JAXTypeError:
        return False


def _one_by_one(f: Callable[[Any], Any], points: np.ndarray) -> Any:
    def at(x: float) -> Any:
        with contextlib.suppress(OverflowError):
            return f(x)
        return math.nan

    return np.array([*map(at, points.tolist())], float)


def _mixes_points(f: Callable[[Any], Any], points: np.ndarray, values: Array) -> Any:
    """Whether f, given an array, is no multiple of f at single numbers, as `np.mean` makes it."""
    places = np.linspace(0.15, 0.85, 8) * points.size
    try:
        alone = jnp.array([f(x) for x in points[places.astype(int)]], float).reshape(places.shape)
    except (TypeError, ValueError, IndexError):
        return False  # It takes only arrays.
    a, b = (lax.stop_gradient(v / abs(v).max()) for v in (alone, values[places.astype(int)]))
    # A formula that divides by its own sum is constant at single numbers.
    return (abs(a - b) > 1e-4).any() & (a != a[0]).any()


def _read(f: Callable[[Any], Any], points: np.ndarray) -> tuple[Array, Callable[[], Any] | None]:
    """The values of f, and if it reads any traced value, a function that gives them again."""

    def together() -> Any:
        return f(points.copy())

    try:
        values = jnp.asarray(together())
    except jax.errors.JAXTypeError:
        raise
    except (TypeError, ValueError):
        values = jnp.zeros(())  # It takes one number only.
    if values.shape not in ((), points.shape) or jnp.iscomplexobj(values):
        raise ValueError(
            f"For {points.size:,} points, f gave {values.dtype} values of shape"
            f" {values.shape}. It must give one real number for each."
        )
    mixes = not values.ndim or _mixes_points(f, points, values := values.astype(float))
    if not (is_concrete(mixes) and mixes):
        return jnp.where(mixes, jnp.nan, values), together if _is_traced(together) else None
    if not _is_traced(lambda: f(points[points.size // 2].item())):
        return jnp.asarray(_one_by_one(f, points)), None
    return jax.vmap(f)(points).astype(float), lambda: jax.vmap(f)(points)


def _without_overflow(values: Array, cells: _Cells) -> Array:
    """A formula that has died away is 0 where it overflows, as e^x / (1 + e^x)² does."""
    masses = lax.stop_gradient(jnp.nan_to_num(values, posinf=0)) * np.repeat(cells.edges[1:], 2)
    is_spent = jnp.isfinite(values) & (masses < 1e-30 * lax.cummax(masses))
    return jnp.where((jnp.cumsum(is_spent, dtype=int) > 0) & ~jnp.isfinite(values), 0, values)


@jax.jit
def _heights(values: Array, widths: Array) -> Array:
    """[cells, 2]: the values with any rounding mended, or NaN if they are no density's."""
    envelope = lax.cummax(lax.stop_gradient(values), reverse=True)
    sound = ~jnp.stack([fault.any() for fault in _faults(jnp, values, envelope, widths)]).any()
    mended = values + lax.stop_gradient(envelope - values)
    return jnp.where(sound, jnp.where(mended < 0, 0, mended), jnp.nan).reshape(-1, 2)


@jax.jit
def _following(heights: Array, edges: Array, jumps: Array, shifts: Array) -> tuple[Array, ...]:
    """Let the edges on both sides of each jump move with it, and read the heights where they go."""

    def around(flags: Array) -> Array:
        """[3, cells + 1]: what lies across each edge, in the next cell, and in the one before."""
        inside = flags[::2]
        return jnp.stack(
            [jnp.pad(flags[1::2], 1), jnp.pad(inside, (0, 1)), jnp.pad(inside, (1, 0))]
        )

    counts = around(jumps).sum(axis=0, dtype=edges.dtype)
    moves = around(shifts).sum(axis=0) / jnp.maximum(counts, 1)
    slopes = lax.stop_gradient(jnp.nan_to_num(jnp.diff(heights)[:, 0] / jnp.diff(edges)))
    # A cell that holds a jump takes the slopes at its ends from its neighbours.
    left, right = (jnp.where(jumps[::2], jnp.roll(slopes, side), slopes) for side in (1, -1))
    return heights + jnp.stack([left * moves[:-1], right * moves[1:]], 1), edges + moves, counts > 0


def from_function(f: Callable[[Any], Any], support: Ends = (0, 1)) -> Density:
    """The density that is proportional to a decreasing function.

    The function is tabulated in float64 on about 6,000 cells that crowd toward the support's ends.
    Where it is smooth, the density is right to about one part in 10,000, and where it underflows,
    the density is 0. A jump is spread over one cell, which on a half-line is 1% of its distance
    from the start. On [0, 1] one at a multiple of 0.00025 between 0.012 and 0.988 is exact.

    Args:
        f: takes an array of points, or one number, and gives values of at least 0 in any units. It
            may have a pole at the support's start that is milder than 1 / x. A formula in
            `jax.numpy` may depend on traced values, and so be swept or differentiated, even in the
            place of a jump.
        support: its two ends, which cannot be traced. For a half-line it is `(0, math.inf)`.

    Returns:
        A density. A function that is negative or rises raises `ValueError`, which names the
        place. If the function is traced, such a fault gives a density of NaN instead.

    Examples:
        >>> density = jm.densities.from_function(lambda x: 5 / jnp.sqrt(x))
        >>> print(f"{density.cdf(0.25):.4f}")
        0.5000
        >>> waits = jm.densities.from_function(lambda x: (1 + x) ** -2, support=(0, np.inf))
        >>> print(f"{waits.cdf(3.0):.4f}")
        0.7500
    """
    if not callable(f):
        raise ValueError(f"f is {f!r:.80}. Pass a function, such as lambda x: jnp.exp(-x).")
    if not is_concrete(ends := Support(support, 0.0)):
        raise ValueError("support is traced. Tabulate on [0, 1], and move that with Rescaled.")
    cells, dtype = _Cells.of(ends.low, ends.high), default_float()
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        eagerly(),
        np.errstate(all="ignore"),
    ):
        values, again = _read(f, cells.points)
        values = _without_overflow(values, cells) if ends.is_half_line else values
        edges = jnp.asarray(cells.edges.astype(dtype))
        heights, moving = _heights(values, cells.widths), np.zeros(edges.size, bool)
        if is_concrete(values):
            _require_decreasing_density(np.asarray(values), cells, ends)
        if again:
            found, shifts = jumps.motion(again, cells.points, dtype)
            heights, edges, moving = _following(heights, edges, found, shifts / cells.scale)
        table = tabulate(heights, edges, moving, ends.is_half_line)
    if ends.is_half_line:
        return HalfLineTable(**vars(table), low=ends.low)
    return table if ends.is_unit else Rescaled(table, ends.low, ends.high)
