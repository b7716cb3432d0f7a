"""Ready-made expert classes, and histograms made from other densities."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core import checks
from jaxmono.core.checks import eagerly
from jaxmono.core.numerics import Values, is_concrete, log_or_minus_infinity, log_sum_exp
from jaxmono.densities.base import Density, batch_of, inside_unit
from jaxmono.densities.foreign import as_density, require_unit
from jaxmono.densities.histogram import Histogram, require_decreasing, unchecked
from jaxmono.runtime.sharding import compiled

_TENTHS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_MAX_EXPERTS = 5_000_000


def _normalised(breakpoints: np.ndarray, heights: np.ndarray) -> Histogram:
    total = (heights * np.diff(breakpoints)).sum(axis=-1, keepdims=True)
    return Histogram(breakpoints, np.log(heights / total))


def geometric(
    cuts: Sequence[float] = _TENTHS,
    cut_counts: Sequence[int] = (2, 3, 4),
    ratios: Sequence[float] = (0.95, 0.9, 0.8, 0.65, 0.5),
) -> Histogram:
    """The paper's practical class: a few cuts, with heights that fall by one ratio at each.

    There is one expert for each ratio and each way to choose one of `cut_counts` many of
    the `cuts`. The paper gives no ratios, so the defaults are this library's.

    Args:
        cuts: the places in (0, 1) at which a height may fall. The default is 0.1 to 0.9.
        cut_counts: how many of them an expert may use.
        ratios: the factors, in (0, 1], by which a height may fall.

    Returns:
        A `Histogram` with one row an expert.

    Examples:
        >>> jm.experts.geometric().batch_shape
        (1230,)
    """
    checks.require("cuts", cuts, lambda c: (c > 0) & (c < 1), "Cuts must lie inside (0, 1).")
    checks.require("ratios", ratios, lambda r: (r > 0) & (r <= 1), "Use ratios in (0, 1].")
    points = np.unique(cuts)
    counts = [checks.whole_number("A cut count", count, 0) for count in cut_counts]
    size = len(ratios) * sum(math.comb(len(points), count) for count in counts)
    if not 0 < size <= _MAX_EXPERTS:
        raise ValueError(
            f"These settings give {size:,} experts. Choose cuts, cut_counts and ratios"
            f" that give between 1 and {_MAX_EXPERTS:,}."
        )
    bins = max(counts) + 1
    choices = [
        (0.0, *choice, *[1.0] * (bins - count))
        for count in counts
        for choice in itertools.combinations(points, count)
    ]
    breakpoints = np.repeat(choices, len(ratios), axis=0)
    heights = np.tile(np.asarray(ratios, float)[:, None] ** np.arange(bins), (len(choices), 1))
    return _normalised(breakpoints, heights)


def log_grid_values(cells: int, smallest: float) -> np.ndarray:
    depth = np.linspace(-math.log(smallest), 0, 2**14)
    warped = np.exp(-depth) - np.log1p(depth)
    inner = np.exp(-np.interp(np.linspace(warped[0], 1, cells), warped, depth))
    return np.concatenate([[0.0, smallest], inner[1:-1], [1.0]])


def _grid(breakpoints: Values | None) -> Array:
    edges = log_grid() if breakpoints is None else checks.constant(breakpoints)
    if edges.ndim != 1:
        raise ValueError(f"breakpoints has shape {edges.shape}. Pass one row, from 0 to 1.")
    remedy = "Breakpoints must rise strictly."
    checks.require("breakpoints", edges, lambda e: np.diff(e, prepend=-1) > 0, remedy)
    return edges


def log_grid(cells: int = 128, smallest: float = 1e-30) -> Array:
    """Breakpoints 0, `smallest`, ..., 1 that are nearly even toward 1 and reach far toward 0.

    They are evenly spaced in x - log(1 - log x): a cell is a fixed fraction of its depth
    -log x, so small p-values cost few cells.

    Args:
        cells: how many cells lie between the breakpoints.
        smallest: the first breakpoint after 0.

    Returns:
        [cells + 1] breakpoints.

    Examples:
        >>> grid = jm.experts.log_grid(cells=16, smallest=1e-6)
        >>> print(grid.shape, f"{grid[1]:.0e}")
        (17,) 1e-06
    """
    cells = checks.whole_number("cells", cells, 2)
    remedy = "Choose a value below 1 that is a normal number in the working precision."
    least = jnp.finfo(checks.float_dtype(None)).tiny
    checks.require_scalar("smallest", smallest, lambda s: (s >= least) & (s < 1), remedy)
    return checks.constant(log_grid_values(cells, smallest))


def uniforms(breakpoints: Values | None = None) -> Histogram:
    """Uniform(0, s) for each breakpoint s after 0.

    Their mixtures are exactly the decreasing histograms on that grid.

    Args:
        breakpoints: [cells + 1], rising from 0 to 1. The default is `log_grid()`.

    Returns:
        A `Histogram` with one row an expert.

    Examples:
        >>> print(jm.experts.uniforms([0, 0.5, 1]).cdf(0.25))
        [0.5  0.25]
    """
    edges = np.asarray(_grid(breakpoints), np.float64)
    covered = edges[None, 1:] <= edges[1:, None]
    return Histogram(edges, np.where(covered, -np.log(edges[1:, None]), -np.inf))


def log_spaced(
    cuts: int = 48,
    smallest: float = 1e-30,
    shares: Sequence[float] = (0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95),
) -> Histogram:
    """Experts that bet on small p-values, with cuts on a `log_grid` down to `smallest`.

    For each cut and each share, one expert spreads that share of its mass evenly below the
    cut and the rest over all of [0, 1].

    Args:
        cuts: how many cuts there are.
        smallest: the least of them.
        shares: the shares of the mass, in (0, 1), that an expert may bet.

    Returns:
        A `Histogram` with one row an expert.

    Examples:
        >>> jm.experts.log_spaced(cuts=10, shares=[0.1, 0.5]).batch_shape
        (20,)
    """
    checks.require("shares", shares, lambda s: (s > 0) & (s < 1), "Use shares inside (0, 1).")
    points = np.asarray(log_grid(checks.whole_number("cuts", cuts, 1) + 1, smallest), np.float64)
    cut, share = (part.ravel() for part in np.meshgrid(points[1:-1], shares, indexing="ij"))
    breakpoints = np.stack([np.zeros_like(cut), cut, np.ones_like(cut)], axis=1)
    return _normalised(breakpoints, np.stack([1 - share + share / cut, 1 - share], axis=1))


@compiled(batch=lambda density, edges: batch_of(density))
def _cell_averages(density: Density, edges: Array) -> tuple[Array, Array, Array]:
    """Log mean heights [..., cells], the log-density at each right edge, and the edges."""
    edges = edges.reshape(edges.shape + (1,) * len(density.batch_shape))
    at_edges = jnp.moveaxis(density.log_prob(inside_unit(edges)), 0, -1).astype(edges.dtype)
    below = jnp.moveaxis(density.cdf(edges), 0, -1).astype(edges.dtype)
    widths = jnp.moveaxis(jnp.diff(edges, axis=0), 0, -1)
    mean = log_or_minus_infinity(jnp.maximum(jnp.diff(below), 0)) - jnp.log(widths)
    # Where the cdf has too few digits left, the density itself still brackets the mean.
    high = at_edges[..., :-1].at[..., 0].set(jnp.inf)
    logs = jax.lax.cummin(jnp.clip(mean, at_edges[..., 1:], high), axis=mean.ndim - 1)
    total = log_sum_exp(logs + jnp.log(widths))
    return logs - total[..., None], at_edges[..., 1:], jnp.broadcast_to(edges.ravel(), below.shape)


def from_density(density: Any, breakpoints: Values | None = None) -> Histogram:
    """The histogram that gives each cell the mass that a decreasing density does.

    Args:
        density: anything with `log_prob` and `cdf`. A batch gives a batch of experts.
        breakpoints: [cells + 1], rising from 0 to 1. The default is `log_grid()`.

    Returns:
        A `Histogram` with the density's batch shape.

    Examples:
        >>> shifts = jm.densities.GaussianShift(jnp.linspace(0.1, 3, 30))
        >>> jm.experts.from_density(shifts).batch_shape
        (30,)
    """
    require_unit("density", density)
    edges = _grid(breakpoints)
    with eagerly(density, edges):
        logs, at_edges, all_edges = _cell_averages(as_density(density), edges)
    if is_concrete(at_edges):
        require_decreasing("The density at these breakpoints", unchecked(all_edges, at_edges))
    return Histogram(edges, logs)


def concatenate(classes: Sequence[Histogram]) -> Histogram:
    """One class with the experts of all, padded to a common number of bins.

    Args:
        classes: histograms, each a single expert or a class.

    Returns:
        A `Histogram` with one row an expert.

    Examples:
        >>> jm.experts.concatenate([jm.experts.geometric(), jm.densities.four_steps()]).batch_shape
        (1231,)
    """
    if not classes:
        raise ValueError("classes is empty. Pass at least one histogram.")
    bins = max(part.log_heights.shape[-1] for part in classes)

    def stacked(arrays: list[Array], columns: int) -> Array:
        rows = [array.reshape(-1, array.shape[-1]) for array in arrays]
        wide = np.result_type(*(row.dtype for row in rows))
        padded = [jnp.pad(row, ((0, 0), (0, columns - row.shape[1])), "edge") for row in rows]
        return jnp.concatenate([row.astype(wide) for row in padded])

    with eagerly(classes):
        breakpoints = stacked([part.breakpoints for part in classes], bins + 1)
        return Histogram(breakpoints, stacked([part.log_heights for part in classes], bins))
