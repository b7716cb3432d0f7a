"""Exact expert aggregation over every monotone histogram on a lattice."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core import checks
from jaxmono.core.checks import eagerly
from jaxmono.core.numerics import Values, log_add_exp
from jaxmono.core.pytree import static
from jaxmono.densities.histogram import Histogram, unchecked
from jaxmono.densities.steps import bin_of
from jaxmono.estimators import lattice_graph
from jaxmono.estimators.builtin import BuiltinEstimator, State
from jaxmono.estimators.interface import one_stream
from jaxmono.estimators.lattice_graph import Graph, Shape
from jaxmono.kernels.plain.lanes import Part, in_lanes
from jaxmono.runtime.sharding import compiled, scan

_MAX_LISTED = 2**24  # heights that `members` will list
# Stands for the log of 0. Being finite, it can be subtracted from itself.
_NOTHING = -1e30


class LatticeAggregation(BuiltinEstimator):
    """EA with a uniform prior over a whole net of histograms, without listing them.

    The members are all decreasing histograms on `cells` equal cells whose heights are
    multiples of `1 / resolution` within [lower, upper]. On every stream the loss is within
    `log_size` of the best member's. The state is the cell counts. All four settings fix
    array shapes, so they are static; a lattice whose graph passes 256 MiB is refused.

    Args:
        cells: how many equal cells the histograms have.
        resolution: how many steps of height make up 1.
        lower: the least height allowed, from 0 to 1.
        upper: the greatest height allowed, at least 1.

    Examples:
        >>> net = jm.LatticeAggregation(cells=32, resolution=16, lower=0.5, upper=2.0)
        >>> net.size
        3078761062409
    """

    graph: Graph
    cells: int = static()
    resolution: int = static()
    lower: float = static()
    upper: float = static()

    # The memory is [cells]: the observations in each cell.

    def __init__(
        self, cells: int = 32, resolution: int = 16, lower: float = 0.5, upper: float = 2.0
    ) -> None:
        cells = checks.whole_number("cells", cells, 1)
        resolution = checks.whole_number("resolution", resolution, 1)
        if not checks.is_concrete(lower, upper):
            raise ValueError(
                "The lattice's bounds fix its shape. Pass Python numbers, not tracers."
            )
        # These bounds admit the uniform density, and any others leave the lattice empty.
        checks.require_bounds(lower, upper)
        self._set(cells=cells, resolution=resolution, lower=float(lower), upper=float(upper))
        with eagerly():
            self._set(graph=Graph(*map(jnp.asarray, lattice_graph.build(self._shape))))

    @classmethod
    def for_horizon(cls, n: int, lower: float = 0.5, upper: float = 2.0) -> "LatticeAggregation":
        """A lattice for about n observations: 2 n^(1/3) cells and resolution 1.6 n^(1/3).

        That balances its log-size against its error, both of order n^(1/3). If it would pass
        the memory limit, it is the finest of this proportion that does not.
        """
        checks.require_bounds(lower, upper)
        scale = checks.whole_number("n", n, 1) ** (1 / 3)
        while True:
            cells, resolution = max(1, round(2 * scale)), 2 * math.ceil(0.8 * scale - 1e-9)
            if lattice_graph.fits(Shape.of(cells, resolution, lower, upper)):
                return cls(cells, resolution, lower, upper)
            scale *= 0.95

    @property
    def _shape(self) -> Shape:
        return Shape.of(self.cells, self.resolution, self.lower, self.upper)

    @property
    def size(self) -> int:
        """The number of members."""
        return lattice_graph.count_paths(self._shape)

    @property
    def log_size(self) -> float:
        """The log of the number of members."""
        return math.log(self.size)

    def members(self) -> Histogram:
        """Every member, one a row, if there are few enough to list."""
        if self.size * self.cells > _MAX_LISTED:
            raise ValueError(
                f"This lattice has {self.size:,} members, too many to list."
                " LatticeAggregation aggregates over them without a list."
            )
        with np.errstate(divide="ignore"):
            logs = np.log(lattice_graph.list_paths(self._shape) / self.resolution)
        return Histogram(self._breakpoints, logs)

    def best_member(self, x: Values) -> Histogram:
        """The member under which one stream `x` [n] is most likely."""
        return _best_member(self, one_stream(x))

    @property
    def _breakpoints(self) -> Array:
        return checks.constant(np.arange(self.cells + 1) / self.cells)

    def _hits(self, x: Array) -> Array:
        """[..., cells]: 1 in each observation's cell."""
        return jax.nn.one_hot(bin_of(self._breakpoints[1:-1], x), self.cells, dtype=jnp.int32)

    def _log_height(self, units: Array, dtype: jnp.dtype) -> Array:
        return jnp.where(units > 0, jnp.log(units.astype(dtype) / self.resolution), _NOTHING)

    def _first_wave(self, lanes: tuple[int, ...], dtype: jnp.dtype) -> Array:
        return jnp.full((self.graph.cell.shape[1], *lanes), _NOTHING, dtype).at[0].set(0)

    def _log_means(self, counts: Array, cells: Array, dtype: jnp.dtype, unroll: int = 1) -> Array:
        """The log posterior mean height of cells [lanes], given counts [self.cells, lanes].

        Each node carries the log-evidence of the paths into it, and their mean height in the
        wanted cell. A ratio of two evidences would lose digits as the counts grow.
        """
        # If a height can be 0, a mean can underflow, so it travels as a log.
        in_logs = self._shape.least == 0

        def wave(before: tuple[Array, Array], moves: Graph) -> tuple[tuple[Array, Array], None]:
            evidence, mean = before
            log_height = self._log_height(moves.height, dtype)[:, None]
            gain = jnp.maximum(counts[moves.cell].astype(dtype) * log_height, _NOTHING)
            filled = _from(evidence, moves.filled_from) + gain
            lowered = _from(evidence, moves.lowered_from)
            height = (
                log_height if in_logs else (moves.height.astype(dtype) / self.resolution)[:, None]
            )
            is_wanted = moves.cell[:, None] == cells[None]
            means = (
                jnp.where(is_wanted, height, mean.at[moves.filled_from].get(mode="clip")),
                mean.at[moves.lowered_from].get(mode="clip"),
            )
            major, minor = (
                jnp.where(filled > lowered, *means),
                jnp.where(filled > lowered, *means[::-1]),
            )
            gap = -abs(filled - lowered)
            odds = jnp.exp(gap)
            if in_logs:
                mean = log_add_exp(major, minor + gap) - jnp.log(1 + odds)
            else:
                mean = (major + odds * minor) / (1 + odds)
            return (jnp.maximum(filled, lowered) + jnp.log(1 + odds), mean), None

        first = self._first_wave(cells.shape, dtype)
        (_, mean), _ = scan(wave, (first, jnp.zeros_like(first)), self.graph, unroll=unroll)
        return mean[0] if in_logs else jnp.log(mean[0])

    def _start(self, capacity: int | None, dtype: jnp.dtype) -> tuple[Array, bool]:
        return jnp.zeros(self.cells, jnp.int32), True

    def _density(self, state: State) -> Histogram:
        counts = jnp.broadcast_to(state.memory[:, None], (self.cells, self.cells))
        logs = self._log_means(counts, jnp.arange(self.cells, dtype=jnp.int32), state.penalty.dtype)
        return unchecked(self._breakpoints, lax.cummin(logs))

    def _advance(self, state: State, xs: Array) -> tuple[Array, Array]:
        nodes = self.graph.cell.shape[1]
        return in_lanes(self, state.memory, lax.stop_gradient(xs), block=_block, width=nodes)


def _block(net: LatticeAggregation, counts: Array, part: Part, unroll: int) -> tuple[Array, Array]:
    """The counts before each step are known in advance, so a block's steps run side by side."""
    hits = jnp.where(part.real[:, None], net._hits(part.xs), 0)
    after = counts[None] + jnp.cumsum(hits, axis=0, dtype=jnp.int32)
    cells = jnp.argmax(hits, axis=1).astype(jnp.int32)
    return after[-1], net._log_means((after - hits).T, cells, part.xs.dtype, unroll)


def _from(values: Array, nodes: Array) -> Array:
    exists = lax.expand_dims(nodes < len(values), range(1, values.ndim))
    return jnp.where(exists, values.at[nodes].get(mode="clip"), _NOTHING)


@compiled()
def _best_member(net: LatticeAggregation, x: Array) -> Histogram:
    safe, bad = checks.made_safe(x)
    counts = net._hits(safe).sum(axis=0).astype(x.dtype)

    def forward(best: Array, moves: Graph) -> tuple[Array, Array]:
        gain = jnp.maximum(counts[moves.cell] * net._log_height(moves.height, x.dtype), _NOTHING)
        filled, lowered = _from(best, moves.filled_from) + gain, _from(best, moves.lowered_from)
        return jnp.maximum(filled, lowered), filled > lowered

    def backward(
        at: tuple[Array, Array], step: tuple[Graph, Array]
    ) -> tuple[tuple[Array, Array], None]:
        node, units = at
        move, by_fill = jax.tree.map(lambda table: table[node], step)
        units = jnp.where(by_fill, units.at[move.cell].set(move.height), units)
        return (jnp.where(by_fill, move.filled_from, move.lowered_from), units), None

    _, choices = scan(forward, net._first_wave((), x.dtype), net.graph)
    end = jnp.int32(0), jnp.zeros(net.cells, jnp.int32)
    (_, units), _ = scan(backward, end, (net.graph, choices), reverse=True)
    logs = jnp.log(units.astype(x.dtype) / net.resolution)
    return unchecked(net._breakpoints, jnp.where(bad.any(), jnp.nan, logs))
