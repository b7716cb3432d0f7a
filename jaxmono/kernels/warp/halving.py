"""Trees that halve a range of places until one is left. An inner node is kept at its middle place.

A launch costs more than a few joins do, so a thread builds several levels of its own subtree.
"""

from typing import Any

import warp as wp

from jaxmono.kernels.warp.calls import Launch

_LEVELS = 3  # for each launch
NODES = 2**_LEVELS - 1  # for each thread


@wp.func
def middle_of(first: int, end: int) -> int:
    return first + ((end - first) >> 1)


@wp.func
def span_of(size: int, depth: int, subtree: int, turn: int) -> tuple[int, int]:
    """The range of the node that a thread builds at some turn, after that node's children.

    Its subtree is one of those at a depth in the tree over `size` places.
    """
    path, steps = NODES - turn, wp.int32(0)  # the bits after the highest say left or right
    while path >> (steps + 1) > 0:
        steps += 1
    path += (subtree - 1) << steps
    first = wp.int32(0)
    end = size
    for bit in range(depth + steps - 1, -1, -1):
        if (path >> bit) & 1 == 1:
            first = middle_of(first, end)
        else:
            end = middle_of(first, end)
    return first, end


def launches(build: Any, size: int) -> list[Launch]:
    """From the bottom up, for a kernel that takes a depth and has a thread for each subtree."""
    depths = range(0, max(1, (size - 1).bit_length()), _LEVELS)
    return [Launch(build, 1 << depth, (depth,)) for depth in reversed(depths)]
