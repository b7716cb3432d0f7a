"""Warnings that a sample was rounded, for functions that take it to have a density."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxmono.core.containers import warn
from jaxmono.core.numerics import is_concrete, is_readable, within_reach
from jaxmono.data_checks.issues import DataWarning
from jaxmono.densities.support import Support

_REMEDY = "If x was rounded down, pass the step as its resolution, such as 1 for whole days."
# Of the first sample: values spread over it, its smallest ones, and the share that may repeat.
_LOOKED_AT, _SMALLEST, _MOST_REPEATED = 4096, 256, 0.1
_MOST_REPEATS = 2**20  # to which a table of counts is expanded, to look for heaps
_NEXT_STEPS, _NATS = 8, 8  # that the first step is compared with, and the evidence that it is short
_TELLING = 10  # values in a step, which a falling density would hardly give with none before


def _seen(x: Array, support: Support) -> Any:
    """The samples, if they can be seen and no resolution was given."""
    seen = is_readable(x) and x.size and is_concrete(support)
    return within_reach(x) if seen and not support.resolution else None


def _first(samples: Any) -> np.ndarray:
    """The first sample of a batch, on the host."""
    return np.asarray(within_reach(samples)[(0,) * (samples.ndim - 1)])


def _counts(first: np.ndarray, *factors: Any) -> np.ndarray:
    """For each value of the first sample, the product of such weights and flags as there are."""
    product = math.prod(_first(factor) for factor in factors if factor is not None)
    return np.broadcast_to(product, first.shape)


def warn_of_spike(x: Array, support: Support, *weights: Array | None) -> None:
    """A value at the support's low end gets a fitted height that only the precision limits."""
    values = _seen(x, support)
    if values is not None and values.min() <= support.low:
        at_end = values <= support.low
        for each in weights:
            at_end &= each is None or within_reach(each) > 0
        if count := int(at_end.sum()):
            warn(
                f"x has {count:,} value{'s' * (count > 1)} at {support.low:g}, the support's low"
                f" end, so the fit has a spike of meaningless height there. {_REMEDY}",
                DataWarning,
            )


def warn_of_start(at: Array, support: Support) -> None:
    """Say why a pointwise interval at the support's low end is endless."""
    if (places := _seen(at, support)) is not None and (places == support.low).any():
        warn(
            f"At {support.low:g}, the support's start, the Grenander fit is too high however large"
            " the sample, so the interval there is from 0 to infinity. For an estimate and limits,"
            " use the fit's smoothed() and its start_interval."
        )


def warn_of_heaps(
    x: Array, support: Support, counts: np.ndarray | None, ended: Array | None = None
) -> None:
    """Ties look like peaks of the density, which mislead a band or a test of its shape."""
    if (values := _seen(x, support)) is None:
        return
    if ended is not None and not is_readable(ended):
        return
    first = _first(values)
    if counts is not None or ended is not None:
        # Many waits may be cut off at one time, which does no harm.
        times = np.minimum(_counts(first, counts, ended), 2 + _MOST_REPEATS // len(first))
        first = np.repeat(first, times.astype(int))
    # Ties show first where the density is highest. Those of a pole that underflowed do no harm.
    few = min(len(first), _SMALLEST)
    smallest = np.partition(first, few - 1)[:few]
    smallest = smallest[(smallest == 0) | (abs(smallest) > np.finfo(first.dtype).tiny)]
    for some, which in (
        (first[:: 1 + len(first) // _LOOKED_AT], "x"),
        (smallest, "the low end of x"),
    ):
        if some.size and (repeated := 1 - len(np.unique(some)) / len(some)) > _MOST_REPEATED:
            warn(
                f"At least {repeated:.0%} of {which} repeats other values. Such heaps look like"
                f" peaks of the density, and the stated level may not hold. {_REMEDY}",
                DataWarning,
            )
            return


def _is_half_full(first: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the first step has clearly fewer values than the next few, and about half as many."""
    is_early = first <= _NEXT_STEPS
    held = np.bincount(first[is_early].astype(int), counts[is_early], _NEXT_STEPS + 1)
    if (counts[is_early] % 1).any():  # Weights that are no counts are given the least evidence.
        held = held / counts[is_early].max()
    later, steps = held[1:].cumsum(), np.arange(1, _NEXT_STEPS + 1)
    due = (held[0] + later) / (steps + 1)
    with np.errstate(all="ignore"):
        nats = held[0] * np.log(held[0] / due) + later * np.log(later / steps / due)
    return (
        (nats > _NATS) & (held[0] < 0.85 * later / steps) & (held[0] > 0.2 * later / steps)
    ).any()


def are_middles(x: np.ndarray, low: float, step: float) -> bool:
    """Whether every value lies halfway through a step, as the middles of a histogram's bins do."""
    with np.errstate(invalid="ignore"):
        return step > 0 and bool((abs((x - low) / step % 1 - 0.5) < 1e-3).all())


def warn_of_steps(steps: Array, support: Support, weights: Any = None, ended: Any = None) -> None:
    """Warn if rounded samples, as `Support.checked` gives them, do not suit their resolution."""
    if not (support.is_rounded and is_readable(steps) and is_concrete(support, weights, ended)):
        return
    values, low, step = within_reach(steps), support.low, support.resolution
    if (off := values != values.round()).any():
        remedy = "Check the resolution and the support's start."
        if are_middles(_first(values), 0, 1):
            remedy = f"If the values are the middles of their steps, subtract {step / 2:g}."
        warn(
            f"{float(off.mean()):.0%} of x is off the grid of steps of {step:g} from {low:.12g},"
            f" such as {low + step * float(values.ravel()[off.argmax()]):.7g}. {remedy}",
            DataWarning,
        )
    elif values.size:
        counts = _counts(first := _first(values), weights, ended)
        least = first.min(where=counts > 0, initial=np.inf)
        if least == 0 and _is_half_full(first, counts):
            warn(
                "The first step is only about half as full as the next, as it is if values were"
                " rounded to the nearest step. They are taken as rounded down, so the fit is too"
                " low at the start. Pass no resolution, and spread each value at random over its"
                f" own step: abs(x + uniform(-{step / 2:g}, {step / 2:g})), if the support starts"
                " at 0.",
                DataWarning,
            )
        if not 0 < least < np.inf:
            return
        # If the weights are not counts, the least of them is taken for one value.
        one = counts[counts > 0].min() if (counts % 1).any() else 1
        if counts[first == least].sum() >= _TELLING * one:
            start = f"{low + step * float(least):.12g}"
            fact = f"No value is {low:.12g}, though many are {start}"
            if ended is not None:
                fact = f"No wait ends at {low:.12g}, though many end at {start}"
            warn(
                f"{fact}, so the density seems to rise. If none can be less, pass"
                f" support=({start}, {support.high:g})"
                + (", without the waits that were cut off sooner." if ended is not None else "."),
                DataWarning,
            )
