"""The pieces of the likeliest decreasing density for censored waits.

On a piece the survival curve is a line, which would reach 0 at some time, its *horizon*. The hazard
at t is then 1 / (horizon - t), so the log-likelihood is a sum with one term for each gap between
the times. The density decreases exactly if the horizons rise. That makes the fit an isotonic
regression, which is solved by bisection: the gaps whose horizons lie below a trial value are the
first ones, up to where the running sum of the terms' derivatives is least.

A piece's *odds* are those of outlasting it, for a wait that has lasted to its start.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.numerics import at_least_tiny, integer_like, magnification
from jaxmono.kernels.dispatch import Operation
from jaxmono.kernels.plain.groups import group_sums, packed
from jaxmono.kernels.plain.running import running, running_sum
from jaxmono.kernels.plain.sorting import in_order_with
from jaxmono.kernels.plain.weighted_fit import least_share
from jaxmono.runtime.sharding import repeat

_NEWTON_STEPS = 3


class CensoredPieces(NamedTuple):
    """[n] each. Spare pieces have no events, odds of 1, and the end of the last real one."""

    ends: Array
    odds: Array
    events: Array  # the weight of the waits that ended in each


class _Run(NamedTuple):
    """Some neighbouring gaps, as far back as the last that opens a block."""

    opens: Array
    total: Array  # of their derivatives
    least: Array  # of the running sums that end at an event
    split: Array  # the place after that event, or the block's first


def _joined(first: _Run, second: _Run) -> _Run:
    is_later = second.opens | (first.total + second.least < first.least)
    before = jnp.where(second.opens, 0, first.total)
    return _Run(
        first.opens | second.opens,
        before + second.total,
        jnp.where(is_later, before + second.least, first.least),
        jnp.where(is_later, second.split, first.split),
    )


def _horizons(times: Array, events: Array, outlasting: Array) -> Array:
    """Each gap's horizon, rounded down, which is found one bit at a time."""
    n, dtype = times.size, times.dtype
    places, earlier = jnp.arange(n, dtype=jnp.int32), jnp.pad(times[:-1], (1, 0))

    def refine(state: tuple[Array, Array]) -> tuple[Array, Array]:
        bits, bit = state
        trial = lax.bitcast_convert_type(bits | bit, dtype)
        is_before = times < trial
        # The derivative of each gap's term, times the trial value.
        slopes = outlasting * ((times - earlier) / (trial - times)) - events
        slopes = jnp.where(is_before, slopes * (trial / (trial - earlier)), 0)
        opens = jnp.diff(bits, prepend=-1) != 0
        least = jnp.where(is_before & (events > 0), slopes, jnp.inf)
        is_empty = opens & ~(least < 0)
        runs = _Run(opens, slopes, jnp.where(is_empty, 0, least), places + ~is_empty)
        splits = jnp.where(jnp.roll(opens, -1), running(runs, combine=_joined).split, n)
        splits = running(splits[::-1], combine=jnp.minimum)[::-1]
        return jnp.where((places >= splits) & (trial < jnp.inf), bits | bit, bits), bit >> 1

    kind, count = integer_like(dtype), 8 * dtype.itemsize - 1
    first = jnp.zeros(n, kind), jnp.asarray(1 << count - 1, kind)
    return lax.bitcast_convert_type(repeat(count, refine, first)[0], dtype)


def _plain(x: Array, ended: Array, cut: Array, low: Array, is_positive: bool) -> CensoredPieces:
    n, floor = x.size, least_share(x.dtype)
    (ordered, events), (_, cuts) = (
        in_order_with(x, jnp.where(row > 0, jnp.maximum(row, floor), 0), is_positive)
        for row in (ended, cut)
    )
    # A wait that was cut off outlasts those that ended at the same time.
    outlasting = jnp.append(running_sum((events + cuts)[::-1])[::-1][1:], 0) + cuts
    times = at_least_tiny((ordered - low) / (ordered[-1] - low)) * magnification(x.dtype)
    # The largest horizons are for weights that differ widely, so they need room above the times.
    times = lax.stop_gradient(times) / 2**8
    horizons = _horizons(times, *lax.stop_gradient((events, outlasting)))

    places = jnp.arange(n, dtype=jnp.int32)
    final = places.max(where=events > 0, initial=0)
    is_last = (events > 0) & ((jnp.roll(horizons, -1) != horizons) | (places == final))
    lasts, piece = packed(places, is_last, final), jnp.cumsum(is_last, dtype=jnp.int32) - is_last
    ends, is_real = ordered[lasts], places < is_last.sum()
    widths = jnp.where(is_real, jnp.diff(ends, prepend=low), 1)
    held = group_sums(events, piece, n)
    ending, beyond = jnp.where(is_real, held, 1), jnp.where(is_real, outlasting[lasts], 1)
    # For each wait that was cut off inside a piece, the share of that piece that it missed.
    is_inside = (cuts > 0) & (ordered < ends[piece])
    missed = jnp.where(is_inside, ends[piece] - ordered, widths[piece]) / widths[piece]

    def improved(odds: Array) -> Array:
        """Newton's step for the odds at which the events that are due equal those that came.

        It is taken on the reciprocal of those that are due, which is nearly linear.
        """
        safe, gaps = jnp.where(beyond > 0, odds, 1), odds[piece] + missed
        parts = cuts * (1 - missed) / gaps
        due = beyond / safe + group_sums(parts, piece, n)
        slope = beyond / safe / safe + group_sums(parts / gaps, piece, n)
        move = (due / ending - 1) * (due / jnp.where(slope > 0, slope, 1))
        return jnp.maximum(odds + move, beyond / ending)

    rough = (horizons - times)[lasts] / jnp.diff(times[lasts], prepend=0)
    odds = jnp.maximum(jnp.where(is_real, rough, 1), lax.stop_gradient(beyond / ending))
    for _ in range(_NEWTON_STEPS):
        odds = improved(lax.stop_gradient(odds))
    return CensoredPieces(ends, odds, held)


# From times [n] above `low` [], and the weights [n], at most 1, that ended or were cut off there.
# The kernel keeps four doubles for each time, beside what it needs to sort them.
censored_pieces = Operation(
    "censored",
    _plain,
    lambda x, *_, **__: CensoredPieces(x, x, x),
    scratch=lambda x, *_: x.size * (48 + 3 * x.dtype.itemsize),
)
