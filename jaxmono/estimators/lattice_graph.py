"""The monotone histograms on a lattice, as the paths through a graph.

Heights are whole numbers of units, counted from the least one allowed. A node (j, e, r) says
that j cells are filled, that the next is at most e high, and that r units are left to place.
A path may *fill* the next cell to height e, or *lower* e by one. Either move adds one to
j - e, so the nodes fall into waves, and each wave follows from the one before. Only nodes
on some complete path are kept.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

MEMORY_LIMIT = 2**28  # bytes that the graph may take
_NODE_BYTES = 16


class Shape(NamedTuple):
    cells: int
    resolution: int
    least: int  # the least height, in units of 1 / resolution
    span: int  # the greatest height less the least

    @classmethod
    def of(cls, cells: int, resolution: int, lower: float, upper: float) -> "Shape":
        # A bound such as 0.1 is on the lattice of tenths, however it was rounded.
        least = math.ceil(lower * resolution * (1 - 1e-7))
        room = cells * (resolution - least)
        greatest = math.floor(min(upper * resolution * (1 + 1e-7), least + room))
        return cls(cells, resolution, least, greatest - least)

    @property
    def units(self) -> int:
        """How many steps of height a member has to place, once every cell has the least height."""
        return self.cells * (self.resolution - self.least)


class Graph(NamedTuple):
    """The waves after the first, each [waves, width]. Index `width` means no such node."""

    filled_from: Any  # the node of the wave before from which a fill leads here
    lowered_from: Any  # and from which a lowering does
    cell: Any  # the cell that the fill fills
    height: Any  # its height, in units of 1 / resolution


def _refuse(shape: Shape) -> ValueError:
    return ValueError(
        f"A lattice of {shape.cells} cells and resolution {shape.resolution} within these bounds"
        f" needs more than the limit of {MEMORY_LIMIT >> 20} MiB. Use fewer cells, a lower"
        " resolution or tighter bounds; LatticeAggregation.for_horizon picks a size that fits."
    )


def _layout(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """[waves, cells + 1]: the least r, and the number of nodes, for each wave and j."""
    waves = shape.cells + shape.span + 1
    if waves * (shape.cells + 1) * 8 * _NODE_BYTES > MEMORY_LIMIT:
        raise _refuse(shape)
    filled = np.arange(shape.cells + 1)[None]
    ceiling = shape.span - (np.arange(waves)[:, None] - filled)
    least = np.maximum(shape.units - shape.span * filled, 0) + 0 * ceiling
    most = np.minimum(ceiling * (shape.cells - filled), shape.units - ceiling * filled)
    counts = np.where((ceiling >= 0) & (ceiling <= shape.span), np.maximum(most - least + 1, 0), 0)
    if waves * counts.sum(axis=1).max() * _NODE_BYTES > MEMORY_LIMIT:
        raise _refuse(shape)
    return least, counts


def fits(shape: Shape) -> bool:
    try:
        _layout(shape)
    except ValueError:
        return False
    return True


@functools.lru_cache(maxsize=4)
def build(shape: Shape) -> Graph:
    least, counts = _layout(shape)
    offsets = np.cumsum(counts, axis=1) - counts
    width = int(counts.sum(axis=1).max())
    graph = Graph(
        *(np.full((len(counts) - 1, width), fill, np.int32) for fill in (width, width, 0, 1))
    )

    def find(wave: int, filled: np.ndarray, left: np.ndarray) -> np.ndarray:
        place = left - least[wave, filled]
        exists = (filled >= 0) & (place >= 0) & (place < counts[wave, filled])
        return np.where(exists, offsets[wave, filled] + place, width)

    for before, wave in enumerate(range(1, len(counts))):
        filled = np.repeat(np.arange(shape.cells + 1), counts[wave])
        left = np.arange(filled.size) - offsets[wave, filled] + least[wave, filled]
        ceiling = shape.span - (wave - filled)
        sources = find(before, filled - 1, left + ceiling), find(before, filled, left)
        rows = (*sources, np.maximum(filled - 1, 0), shape.least + ceiling)
        for table, row in zip(graph, rows, strict=True):
            table[before, : filled.size] = row
    return graph


@functools.lru_cache(maxsize=64)
def count_paths(shape: Shape) -> int:
    """The exact number of members."""
    graph = build(shape)
    paths = np.zeros(graph.cell.shape[1] + 1, object)
    paths[0] = 1
    for filled, lowered in zip(graph.filled_from, graph.lowered_from, strict=True):
        paths[:-1] = paths[filled] + paths[lowered]
    return int(paths[0])


def list_paths(shape: Shape) -> np.ndarray:
    """[members, cells]: every member's heights, in units of 1 / resolution."""
    graph = build(shape)
    width = graph.cell.shape[1]
    nodes, heights = np.zeros(1, int), np.zeros((1, shape.cells), np.int32)
    for filled, lowered, cell, height in zip(*(table[::-1] for table in graph), strict=True):
        by_fill, by_lowering = filled[nodes] < width, lowered[nodes] < width
        here, marked = nodes[by_fill], heights[by_fill]
        marked[np.arange(len(here)), cell[here]] = height[here]
        heights = np.concatenate([marked, heights[by_lowering]])
        nodes = np.concatenate([filled[here], lowered[nodes[by_lowering]]])
    return heights
