"""Warnings that a sample was rounded, for functions that take it to have a density."""

import numpy as np
from jax import Array

from jaxmono.core.checks import extremes
from jaxmono.core.containers import warn
from jaxmono.core.numerics import is_concrete, is_readable
from jaxmono.densities.support import Support
from jaxmono.safeguards.doubt import DataWarning

_REMEDY = "If x was rounded down, pass the step as its resolution, such as 1 for whole days."
_LOOKED_AT, _MOST_REPEATED = 4096, 0.1  # values of the first sample, and the share that may repeat


def _on_host(x: Array, support: Support) -> np.ndarray | None:
    """The samples, if they can be seen and no resolution was given."""
    seen = is_readable(x) and x.size and is_concrete(support)
    return np.asarray(x) if seen and not support.resolution else None


def warn_of_spike(x: Array, weights: Array | None, support: Support) -> None:
    """A value at the support's low end gets a fitted height that only the precision limits."""
    values = _on_host(x, support)
    if values is not None and extremes(values)[0] <= support.low:
        at_end = (values <= support.low) & (weights is None or np.asarray(weights) > 0)
        if count := int(at_end.sum()):
            warn(
                f"x has {count:,} value{'s' * (count > 1)} at {support.low:g}, the support's low"
                f" end, so the fit has a spike of meaningless height there. {_REMEDY}",
                DataWarning,
            )


def warn_of_heaps(x: Array, support: Support) -> None:
    """Ties look like peaks of the density, which mislead a band or a test of its shape."""
    if (values := _on_host(x, support)) is None:
        return
    first = values[(0,) * (values.ndim - 1)]
    first = first[:: 1 + len(first) // _LOOKED_AT]
    if (repeated := 1 - len(np.unique(first)) / len(first)) > _MOST_REPEATED:
        warn(
            f"At least {repeated:.0%} of x repeats other values. Such heaps look like peaks of the"
            f" density, and the stated level may not hold. {_REMEDY}",
            DataWarning,
        )
