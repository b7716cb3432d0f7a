"""A density's picture."""

from typing import Any

import numpy as np

from jaxmono.core import plots
from jaxmono.core.containers import as_computed

_POINTS = 1001


def draw(density: Any, ax: Any, style: dict[str, Any]) -> Any:
    """Draw a density over its support, or on a half-line as far as 99% of its mass."""
    low, high = np.min(density.support[0]), np.max(density.support[1])
    high = np.max(density.quantile(0.99)) if high == np.inf else high
    marks = np.hstack([low, high, *map(np.ravel, density._jumps())]).astype(float)
    marks = as_computed(np.unique(marks.clip(low, high)))
    x = np.linspace(marks[0], marks[-1], _POINTS, dtype=marks.dtype)
    if not density.batch_shape:
        x = np.union1d(x, [marks, *(np.nextafter(marks, end) for end in (marks[0], marks[-1]))])
    places = x.reshape(-1, *[1] * len(density.batch_shape))
    heights = np.exp(np.asarray(density.log_prob(places))).reshape(len(x), -1)
    # A pole, or the spike that a Grenander fit has at its start, is let run off the top.
    margin = (marks[-1] - marks[0]) * plots.MARGIN
    inner = heights[(x >= marks[0] + margin) & (x <= marks[-1] - margin)]
    top = min(heights.max(), 3 * inner.max() or np.inf)
    with plots.up_to(ax := plots.axes(ax), x, top):
        ax.plot(x, np.minimum(heights, plots.FAR_ABOVE * top), **style)
    return plots.labelled(ax, "x", "density")
