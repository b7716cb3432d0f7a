"""Streams in which a value is valid only given those at least `lag` steps before it.

Every lag-th value makes a *strand*, which is an ordinary stream. The strands depend on each
other, so their average wealth is no supermartingale. Each is tested at alpha / lag instead.
The arrays here are NumPy's or JAX's.
"""

import math
from collections.abc import Callable
from typing import Any

from jaxmono.kernels.plain.running import maxima_so_far


def _rounds(x: Any, lag: int, filler: float) -> Any:
    """[..., n] as [..., rounds, strands]. Past n + 1 strands, more would all be empty."""
    n = x.shape[-1]
    strands = min(lag, n + 1)
    xp, padded = x.__array_namespace__(), x
    if spare := -n % strands:
        padded = xp.concatenate([x, xp.full((*x.shape[:-1], spare), filler, x.dtype)], axis=-1)
    return padded.reshape(*x.shape[:-1], padded.shape[-1] // strands, strands)


def _in_time(rounds: Any, n: int) -> Any:
    return rounds.reshape(*rounds.shape[:-2], math.prod(rounds.shape[-2:]))[..., :n]


def by_strand(function: Callable[..., Any], x: Any, lag: int, *beside: Any) -> Any:
    """Apply a function of streams [..., m] that never looks ahead to the strands of x [..., n]."""
    if lag == 1:
        return function(x, *beside)
    return _in_time(function(*(_rounds(each, lag, 1).mT for each in (x, *beside))).mT, x.shape[-1])


def best_strand(log_wealth: Any, lag: int) -> Any:
    """From the log-wealth of each step's own strand [..., n], the greatest of all, less log lag."""
    if lag == 1 or log_wealth.size == 0:
        return log_wealth
    xp, now = log_wealth.__array_namespace__(), _rounds(log_wealth, lag, 0)
    # The strands after this step's stand where they did in the round before.
    before = xp.concatenate([xp.zeros_like(now[..., :1, :]), now[..., :-1, :]], axis=-2)
    waiting = xp.concatenate([xp.full_like(now[..., :1], -xp.inf), before[..., :0:-1]], axis=-1)
    best = xp.maximum(maxima_so_far(now), maxima_so_far(waiting)[..., ::-1])
    return _in_time(best, log_wealth.shape[-1]) - math.log(lag)
