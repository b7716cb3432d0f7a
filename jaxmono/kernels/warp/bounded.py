"""The fit within bounds, read off a hull's tree. `plain/bounded.py` explains the method."""

import functools
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array

from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.warp.arithmetic import INFINITY, NAN, precision
from jaxmono.kernels.warp.hull_tree import searches
from jaxmono.kernels.warp.intrinsics import fma


def as_array(bounds: Bounds) -> Array:
    """The bounds as a kernel takes them, which is as NaN if they are unsound."""
    return jnp.where(bounds.sound, jnp.stack(bounds), jnp.nan)


@functools.cache
def fits(dtype: np.dtype) -> SimpleNamespace:
    """The functions that fit a hull within some bounds, and score by the fit."""
    real, *_, whole = precision(dtype)
    hull = searches(dtype)
    Tree, Edge, vertex_where = hull.Tree, hull.Edge, hull.vertex_where

    @wp.struct
    class Fit:
        lower: real
        upper: real
        cap: Edge  # the edge that ends at the cap
        held: real  # the observations between the cap and the foot
        mass: real  # and the mass that the bounds leave for them
        last: Edge  # the edge that ends at the largest observation

    @wp.func
    def spare_mass(fit: Fit, position: real) -> real:
        """The mass left by a density that is `upper` up to a position and `lower` after."""
        total = (real(1) - fit.lower) * whole
        return wp.where(position == real(0), total, fma(fit.lower - fit.upper, position, total))

    @wp.func
    def needs_level(fit: Fit) -> bool:
        return (
            fit.lower < real(1) and fit.upper > real(1) and spare_mass(fit, fit.last.end) < real(0)
        )

    @wp.func
    def over_upper(edge: Edge, fit: Fit) -> real:
        """A number that is positive if the edge would be higher than `upper` but for that bound."""
        level = wp.where(fit.held > real(0), fit.held / fit.mass, real(INFINITY))
        return (edge.top - edge.base) - fit.upper * level * (edge.end - edge.start)

    @wp.func
    def capped(edge: Edge, fit: Fit) -> bool:
        return over_upper(edge, fit) > real(0) and spare_mass(fit, edge.end) > real(0)

    @wp.func
    def above_lower(edge: Edge, fit: Fit) -> bool:
        run, rise = edge.start - fit.cap.end, edge.top - edge.base
        excess = (edge.base - fit.cap.top) * (edge.end - edge.start) - run * rise
        return run < real(0) or fit.lower * excess < spare_mass(fit, fit.cap.end) * rise

    @wp.func
    def ends_before(edge: Edge, x: real) -> bool:
        return edge.end < x

    @wp.func
    def solve(tree: Tree, root: int, bounds: wp.array(dtype=real)) -> Fit:
        """Newton's method, from a cap at the origin. With no bounds that is right at once."""
        last = vertex_where(tree, root, ends_before, real(INFINITY)).left
        fit = Fit(bounds[0], bounds[1], Edge(), last.top, whole, last)
        going = needs_level(fit) and (fit.lower > real(0) or fit.upper < real(INFINITY))
        if going:
            fit.held = real(0)
        rounds = wp.int32(0)
        while going:
            cap = vertex_where(tree, root, capped, fit)
            moved = rounds < 2 or cap.left.end > fit.cap.end
            fit.cap = cap.left
            foot = vertex_where(tree, root, above_lower, fit).left
            fit.held = foot.top - cap.left.top
            fit.mass = spare_mass(fit, cap.left.end) + fit.lower * (foot.end - cap.left.end)
            wrong = over_upper(cap.left, fit) < real(0) or over_upper(cap.right, fit) > real(0)
            going, rounds = moved and wrong, rounds + 1
        return fit

    @wp.func
    def height(fit: Fit, edge: Edge) -> real:
        """The fit's height on an edge that holds observations."""
        if wp.isnan(fit.lower):  # which `clamp` would drop
            return real(NAN)
        if fit.last.end == real(0) or fit.lower >= real(1):
            return real(1)
        if not needs_level(fit):
            return fit.upper
        free = (edge.top - edge.base) * fit.mass / ((edge.end - edge.start) * fit.held)
        return wp.clamp(free, fit.lower, fit.upper)

    @wp.func
    def log_score(tree: Tree, root: int, bounds: wp.array(dtype=real), x: real) -> real:
        """The fit's log-height at a position. A tail of 0 takes the last height instead."""
        fit = solve(tree, root, bounds)
        largest = fit.last.end
        value = height(fit, vertex_where(tree, root, ends_before, wp.min(x, largest)).right)
        # A tail that is 0 but for rounding, as with 1.5 up to 2/3, counts as 0.
        if fit.lower == real(0) and fit.upper * largest >= whole:
            value /= real(1) + height(fit, fit.last) * (real(1) - largest / whole)
        elif x > largest and needs_level(fit):
            value = fit.lower
        elif x > largest and fit.lower < real(1) and fit.upper > real(1):
            value = fit.lower + spare_mass(fit, largest) / (whole - largest)
        return wp.log(value)

    return SimpleNamespace(solve=solve, height=height, log_score=log_score)
