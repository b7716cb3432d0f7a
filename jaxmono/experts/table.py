"""An expert class prepared for look-up."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.checks import constant, rearranged
from jaxmono.core.numerics import is_concrete, log_sum_exp
from jaxmono.core.pytree import Module, static
from jaxmono.densities import histogram
from jaxmono.densities.histogram import Histogram
from jaxmono.densities.steps import bin_of
from jaxmono.kernels.plain.bayes import FEW, Scores
from jaxmono.kernels.plain.blocks import is_mild

# The most entries (cells times experts) that a class is tabulated to.
MAX_TABLE = 2**24
_HOPELESS_SPREAD = 10.0  # of all log-heights, past which a class is not looked at cell by cell
_FEW_CELLS = 16  # in a table that is worth making for a single step


def _has_mild_heights(experts: Histogram) -> bool:
    """Whether there are many experts, whose heights at each point lie within a small factor."""
    if not is_concrete(experts) or experts.batch_shape[0] <= FEW:
        return False
    edges, logs = np.asarray(experts.breakpoints), np.asarray(experts.log_heights)
    grid, real = np.unique(edges), np.diff(edges) > 0
    if np.ptp(logs[real]) > _HOPELESS_SPREAD:
        return False
    # Experts decrease. So on a cell, none is above the highest bin that ends there or later, or
    # below the lowest that starts there or earlier.
    highest, lowest = np.full(grid.size - 1, -np.inf), np.full(grid.size - 1, np.inf)
    np.maximum.at(highest, grid.searchsorted(edges[:, 1:][real]) - 1, logs[real])
    np.minimum.at(lowest, grid.searchsorted(edges[:, :-1][real]), logs[real])
    spreads = np.maximum.accumulate(highest[::-1])[::-1] - np.minimum.accumulate(lowest)
    return is_mild(float(spreads.max()), len(logs))


class ExpertTable(Module):
    """Decreasing histograms, with the union of their breakpoints where that is small."""

    experts: Histogram  # [m] of them
    grid: Array | None  # [cells + 1], or None if each expert must search its own breakpoints
    shared: bool = static()  # every expert's breakpoints are the grid
    mild: bool = static(default=False)  # as `_has_mild_heights` found of the experts

    def __init__(self, experts: Histogram) -> None:
        if not isinstance(experts, Histogram) or 0 in experts.batch_shape:
            raise ValueError(
                "experts must be a Histogram with at least one row."
                " jaxmono.experts.from_density turns any decreasing density into one."
            )
        histogram.require_decreasing("experts", experts)
        histogram.require_normalised("experts", experts)
        if len(experts.batch_shape) != 1:
            experts = jax.tree.map(
                lambda leaf: rearranged(leaf, lambda _, a: a.reshape(-1, a.shape[-1])), experts
            )
        grid, shared = None, False
        if is_concrete(experts.breakpoints):
            edges = np.asarray(experts.breakpoints)
            union = np.unique(edges)
            shared = union.size == edges.shape[1] and bool((edges == union).all())
            if shared or union.size * len(edges) <= MAX_TABLE:
                grid = constant(union)
        self._set(experts=experts, grid=grid, shared=shared, mild=_has_mild_heights(experts))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self._set(**fields | {"mild": _has_mild_heights(fields["experts"])})  # old pickles lack it

    def with_heights(self, log_heights: Array) -> "ExpertTable":
        """The table with other heights on the same breakpoints, which are not checked."""
        experts = histogram.unchecked(self.experts.breakpoints, log_heights)
        return self._with(experts=experts, mild=_has_mild_heights(experts))

    @property
    def size(self) -> int:
        return self.experts.batch_shape[0]

    @property
    def knots(self) -> Array:
        return self.experts.breakpoints.ravel() if self.grid is None else self.grid

    def at(self, x: Array) -> Array:
        """[..., m]: every expert's log-height at each observation."""
        if self.shared:
            return jnp.moveaxis(self.experts.log_heights[:, self.cells(x)], 0, -1).astype(x.dtype)
        return self.experts.log_prob(x[..., None])

    def cells(self, x: Array) -> Array:
        assert self.grid is not None
        return bin_of(self.grid[1:-1], x).astype(jnp.int32)

    def rows(self, dtype: jnp.dtype) -> Array:
        """[cells, m]: every expert's log-height on each cell of the grid."""
        assert self.grid is not None
        rows = self.experts.log_heights.T if self.shared else self.at(self.grid[1:])
        return rows.astype(dtype)

    def scores(self, xs: Array, streams: int = 1) -> Scores:
        """Every expert's log-height at each observation.

        A batch of so many `streams` shares one table, unless they need only a few rows of it.
        Within a loop, XLA makes that table only once.
        """
        if self.grid is None or (xs.size == 1 and self.grid.size > max(_FEW_CELLS, 4 * streams)):
            return Scores.in_order(self.at(xs))
        rows = self.rows(xs.dtype)
        if xs.size == 1:
            # This changes no sound entry. XLA would repeat a mere transpose inside a loop.
            rows = jnp.minimum(rows, jnp.finfo(rows.dtype).max)
        return Scores(rows, self.cells(xs))

    def mixed(self, log_weights: Array) -> Histogram:
        """The mixture of the experts by normalised log-weights."""
        dtype = log_weights.dtype
        if self.grid is not None:
            return histogram.unchecked(self.grid, log_sum_exp(self.rows(dtype) + log_weights[None]))
        # Each expert is a sum of steps down, so the mixture sums all steps to the right.
        edges, logs = self.experts.breakpoints, self.experts.log_heights.astype(dtype)
        heights = jnp.exp(jnp.where(edges[:, 1:] > edges[:, :-1], logs, -jnp.inf))
        heights = jax.lax.cummax(heights, axis=1, reverse=True)
        drops = -jnp.diff(heights, axis=1, append=0) * jnp.exp(log_weights)[:, None]
        order = jnp.argsort(edges[:, 1:].ravel())
        breakpoints = jnp.concatenate([edges[0, :1], edges[:, 1:].ravel()[order]])
        totals = jax.lax.cumsum(drops.ravel()[order], reverse=True)
        return histogram.unchecked(breakpoints, jnp.log(totals))
