"""The bets that a search for changes averages. Each is a density for a conformal p-value."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxmono.sequential.directions import STEPS, Direction, sides_of

_SHIFTS = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0)  # in standard deviations
_SCALES = (0.1, 0.25, 0.4, 0.6, 1.5, 2.0, 3.0)  # as multiples of the standard deviation


class Alternatives(NamedTuple):
    """Arrays [bets]. With z the normal score of p, a bet's log is quadratic in z, plus a step."""

    weight: Any
    side: Any  # as for `Change.of`
    constant: Any
    linear: Any
    quadratic: Any
    start: Any  # of the p-values on the step
    end: Any
    step: Any

    def log_bets(self, p: Any, z: Any) -> Any:
        """For NumPy's or JAX's p-values, and their normal scores, which are large for a small p."""
        on_step = (p >= self.start) & (p <= self.end)
        return self.constant + z * (self.linear + z * self.quadratic) + on_step * self.step

    def part(self, index: Any) -> "Alternatives":
        return Alternatives(*(column[index] for column in self))


def _rare(side: int, cut: float, mass: float) -> tuple[float, ...]:
    elsewhere, ends = math.log((1 - mass) / (1 - cut)), (0, cut) if side == 4 else (1 - cut, 1)
    return side, elsewhere, 0, 0, *ends, math.log(mass / cut) - elsewhere


@functools.cache
def alternatives(direction: Direction) -> Alternatives:
    """With "any", shifts have half of the weight, and spreads and rare events a quarter each."""
    signs = [1 if side == "larger" else -1 for side in sides_of(direction)]
    shifts = [(sign < 0, -(s**2) / 2, sign * s, 0, 0, 0, 0) for sign in signs for s in _SHIFTS]
    families: list[tuple[float, list[Any]]] = [(1.0, shifts)]
    if direction == "any":
        spreads = [(2 + (s < 1), -math.log(s), 0, (1 - s**-2) / 2, 0, 0, 0) for s in _SCALES]
        rare = [_rare(side, *step) for side in (4, 5) for step in STEPS]
        families = [(0.5, shifts), (0.25, spreads), (0.25, rare)]
    rows = [(weight / len(bets), *bet) for weight, bets in families for bet in bets]
    return Alternatives(*np.array(rows, float).T)
