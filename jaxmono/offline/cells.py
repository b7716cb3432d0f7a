"""Counts of a sample on grids of every scale, which the band and the shape test share.

Positions are measured from the support's low end, on a `Ruler`. There is a grid for each power of
two, its *stride*, with a mark at every multiple of the stride. All the grids are fixed before any
data are seen, and each mark has its share of alpha. Only those near the data are looked at, and
leaving out the others can only widen a band or weaken a test.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core.numerics import at_least_tiny, divided, integer_like
from jaxmono.densities.support import Support
from jaxmono.kernels.plain.running import running_sum
from jaxmono.kernels.plain.search import count_below
from jaxmono.kernels.plain.sorting import sort_positive, sort_weighted

# Below the finely marked grids come coarse ones, which are spread down to the least point.
_COARSE_MARKS, _FEWEST_COARSE, _MOST_COARSE = 32, 32, 256
_MOST_MARKS = 2**13  # of a fine grid, which suit half a billion points
# On a half-line, half of alpha goes to the positions within this many doublings or halvings of 1.
_USUAL_OCTAVES = 16


def _exponent(x: Array) -> Array:
    """The floor of log2 x, read from its bits."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), integer_like(x.dtype))
    return (bits >> info.nmant).astype(jnp.int32) + (info.minexp - 1)


def _power_of_two(exponent: Array, dtype: jnp.dtype) -> Array:
    info = jnp.finfo(dtype)
    bits = (exponent - (info.minexp - 1)).astype(integer_like(dtype)) << info.nmant
    return lax.bitcast_convert_type(bits, dtype)


class Sample(NamedTuple):
    """Some values, each of which may stand for many."""

    x: Array  # [rows]
    counts: Array | None  # [rows]: how many times each came, if not once
    n: int  # how many there are in all


def total(x: Array | np.ndarray, counts: np.ndarray | None) -> int:
    """The size of each sample of x [..., rows], whose values came so many times [rows]."""
    return x.shape[-1] if counts is None else int(counts.sum())


class Ruler(NamedTuple):
    """Measures positions in steps of the resolution, or else in widths of a bounded support."""

    low: Array
    unit: Array
    end: Array  # the position of the support's high end
    rounded: Array  # whether positions are known only to a whole unit

    @classmethod
    def of(cls, support: Support, dtype: jnp.dtype) -> "Ruler":
        """The ruler of what `Support.in_steps` gives."""
        low, high, step = support.numbers(dtype)
        is_shrunk = (high < jnp.inf) & (step == 0)
        return cls(
            low, jnp.where(is_shrunk, high - low, 1), jnp.where(is_shrunk, 1, high), step > 0
        )

    def position(self, x: Array) -> Array:
        return divided(x - self.low, self.unit)


class Grids(NamedTuple):
    """Some grids, as the rows of arrays."""

    strides: Array  # [grids, 1]
    below: Array  # [grids, marks + 1]: the points below each mark, from the one at 0 on
    log_shares: Array  # [grids, marks + 1]: of alpha, for the octave in which the mark lies
    usable: Array  # [grids, marks + 1]: whether the mark is in the support, and its count is known

    @property
    def marks(self) -> np.ndarray:
        """[marks + 1]: their numbers."""
        return np.arange(self.below.shape[1])

    def log_share(self, first: int, scale: int) -> Array:
        """Each mark's share of alpha, given to those from the `first` on. They add up to at most 1.

        For each mark number there is one grid that puts it in a given octave. So it is enough that
        the octaves' shares add up to 1, and so do these, which telescope.
        """
        place = np.maximum(self.marks - first, 0) + scale
        logs = np.where(self.marks >= first, np.log(scale / place / (place + 1)), -np.inf)
        return self.log_shares + logs.astype(self.strides.dtype)[None]


def _log_octave_share(positions: Array, end: Array) -> Array:
    """A bounded support favours its top octaves, and a half-line those near 1."""
    # An octave holds its upper end, so that 1 belongs with the positions just below it.
    octave, top = (_exponent(x * (1 - jnp.finfo(x.dtype).epsneg)) for x in (positions, end))
    depth = jnp.maximum(top - octave, 0).astype(positions.dtype) + 2
    distance = abs(octave.astype(positions.dtype) + 0.5) - 0.5 + _USUAL_OCTAVES
    anywhere = _USUAL_OCTAVES / 2 / (distance * (distance + 1))
    return jnp.log(jnp.where(end < jnp.inf, 2 / (depth * (depth + 1)), anywhere))


def _grids(sample: Sample, ruler: Ruler, exponents: Array, marks: int) -> Grids:
    """The sample's values are positions in order."""
    ordered, counts, n = sample
    dtype, least = ordered.dtype, jnp.finfo(ordered.dtype).minexp + 1
    strides = _power_of_two(jnp.maximum(exponents, least), dtype)[:, None]
    positions = strides * jnp.arange(marks + 1, dtype=dtype)[None]
    inside = (exponents >= least)[:, None] & (positions <= ruler.end) & (positions < jnp.inf)
    rows = count_below(ordered, positions)
    below = jnp.minimum(rows, n) if counts is None else jnp.pad(running_sum(counts), (1, 0))[rows]
    usable = inside & (~ruler.rounded | (positions == jnp.floor(positions)))
    return Grids(strides, below.astype(dtype), _log_octave_share(positions, ruler.end), usable)


def counted(sample: Sample, ruler: Ruler) -> list[Grids]:
    """The grids that are worth looking at for a sample, with their counts. None comes twice."""
    x, counts, ruler = lax.stop_gradient((sample.x, sample.counts, ruler))
    info, n = jnp.finfo(x.dtype), sample.n
    # A rounded value goes to the middle of its step, where no rounding error can move it out.
    # One at the support's very end begins a step that lies beyond every cell.
    positions = at_least_tiny(ruler.position(x))
    inside = jnp.minimum(positions, jnp.minimum(ruler.end, info.max) * (1 - info.eps))
    inside = jnp.where(ruler.rounded, jnp.floor(positions) + 0.5, inside)
    if counts is None:
        ordered = sort_positive(inside if n else jnp.ones(1, x.dtype))
    else:
        ordered, counts = sort_weighted(inside, counts)
    # A band's best cells shrink as the cube root of n, and a sample's range grows as n does.
    marks = min(1 << max(6, math.ceil(math.log2(10 * max(n, 1) ** (1 / 3)))), _MOST_MARKS)
    fine = _exponent(ordered[-1]) - jnp.arange(12 + n.bit_length(), dtype=jnp.int32)
    rows = min(max(n // _COARSE_MARKS, _FEWEST_COARSE), _MOST_COARSE)
    skip = jnp.maximum((fine[-1] - _exponent(ordered[0])) // rows + 1, 1)
    coarse = fine[-1] - skip * jnp.arange(1, rows + 1, dtype=jnp.int32)
    sample = Sample(ordered, counts, n)
    return [_grids(sample, ruler, fine, marks), _grids(sample, ruler, coarse, _COARSE_MARKS)]
