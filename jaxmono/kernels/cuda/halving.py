"""The launches that build a tree of `halving.h`."""

from jaxmono.kernels.cuda.calls import Launch

LEVELS = 3  # for each launch


def launches(build: str, size: int) -> list[Launch]:
    """From the bottom up, for a kernel that takes a depth and has a thread for each subtree."""
    depths = range(0, max(1, (size - 1).bit_length()), LEVELS)
    return [Launch(build, 1 << depth, depth) for depth in reversed(depths)]
