"""Warnings that a sample was rounded, for functions that take it to have a density."""

from typing import Any

import numpy as np
from jax import Array

from jaxmono.core.containers import warn
from jaxmono.core.numerics import is_concrete, is_readable, within_reach
from jaxmono.densities.support import Support
from jaxmono.safeguards.doubt import DataWarning

_REMEDY = "If x was rounded down, pass the step as its resolution, such as 1 for whole days."
# Of the first sample: values spread over it, its smallest ones, and the share that may repeat.
_LOOKED_AT, _SMALLEST, _MOST_REPEATED = 4096, 256, 0.1
_TELLING = 10  # values in a step, which a falling density would hardly give with none before


def _seen(x: Array, support: Support) -> Any:
    """The samples, if they can be seen and no resolution was given."""
    seen = is_readable(x) and x.size and is_concrete(support)
    return within_reach(x) if seen and not support.resolution else None


def _first(samples: Any) -> np.ndarray:
    """The first sample of a batch, on the host."""
    return np.asarray(within_reach(samples)[(0,) * (samples.ndim - 1)])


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


def warn_of_heaps(x: Array, support: Support, ended: Array | None = None) -> None:
    """Ties look like peaks of the density, which mislead a band or a test of its shape."""
    if (values := _seen(x, support)) is None:
        return
    first = _first(values)
    if ended is not None:  # Many waits may be cut off at one time, which does no harm.
        if not is_readable(ended):
            return
        first = first[np.broadcast_to(_first(ended), first.shape) == 1]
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


def warn_of_steps(steps: Array, support: Support, weights: Array | None = None) -> None:
    """Warn if rounded samples, as `Support.checked` gives them, do not suit their resolution."""
    if not (support.is_rounded and is_readable(steps) and is_concrete(support, weights)):
        return
    values, low, step = within_reach(steps), support.low, support.resolution
    if (off := values != values.round()).any():
        warn(
            f"{float(off.mean()):.0%} of x is off the grid of steps of {step:g} from {low:.12g},"
            f" such as {low + step * float(values.ravel()[off.argmax()]):.7g}."
            " Check the resolution and the support's start.",
            DataWarning,
        )
    elif values.size:
        first = _first(values)
        counts = np.broadcast_to(_first(np.ones(()) if weights is None else weights), first.shape)
        least = first.min() if weights is None else first.min(where=counts > 0, initial=np.inf)
        # Weights need not be counts, so the least of them is taken for one value.
        if least > 0 and counts[first == least].sum() >= _TELLING * counts[counts > 0].min():
            start = f"{low + step * float(least):.12g}"
            warn(
                f"No value is {low:.12g}, though many are {start}, so the density seems to rise."
                f" If no value can be less, pass support=({start}, {support.high:g}).",
                DataWarning,
            )
