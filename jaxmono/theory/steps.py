"""Histograms as float64 step functions, the form in which the proofs handle them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmono.core import checks
from jaxmono.densities import Histogram

# Heights this close, relatively, count as equal.
TOLERANCE = 1e-12


def require_float64() -> None:
    if checks.float_dtype(None) != jnp.float64:
        raise ValueError(
            f"Grids of step n^-(beta + 1) are too fine for float32. First {checks.ENABLE_X64}."
        )


class Steps(NamedTuple):
    edges: np.ndarray  # [bins + 1]
    heights: np.ndarray  # [bins]

    @classmethod
    def of(cls, histogram: Histogram) -> "Steps":
        require_float64()
        if histogram.batch_shape:
            raise ValueError(f"Got a batch of shape {histogram.batch_shape}. Pass one histogram.")
        if histogram.log_heights.dtype != jnp.float64:
            raise ValueError("The histogram is float32, too coarse for these grids. Use float64.")
        return cls(np.asarray(histogram.breakpoints), np.asarray(histogram.heights)).tidy()

    def tidy(self) -> "Steps":
        """The same function, with no empty bin and no two equal neighbours."""
        real = np.diff(self.edges) > 0
        rights, heights = self.edges[1:][real], self.heights[real]
        last = np.append(~np.isclose(heights[:-1], heights[1:], rtol=TOLERANCE, atol=0), True)
        return Steps(np.append(0.0, rights[last]), heights[last])

    @property
    def mass(self) -> float:
        return float(self.heights @ np.diff(self.edges))

    def within(self, lower: float, upper: float) -> bool:
        least, greatest = self.heights.min(), self.heights.max()
        return bool(least >= lower * (1 - TOLERANCE) and greatest <= upper * (1 + TOLERANCE))

    def blended_into(self, lower: float, upper: float) -> "Steps":
        """The blend with as little of the uniform density as brings it within bounds."""
        below, above = 1 - self.heights.min(), self.heights.max() - 1
        share = min(1.0, (1 - lower) / max(below, TOLERANCE), (upper - 1) / max(above, TOLERANCE))
        return Steps(self.edges, 1 + share * (self.heights - 1))

    def histogram(self) -> Histogram:
        return Histogram(self.edges, np.log(self.heights))
