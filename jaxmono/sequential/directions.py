"""The ways in which scores may change, and the bets of a test on each."""

import functools
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.extras import WithExtras
from jaxmono.densities.histogram import Histogram
from jaxmono.estimators.combinators import SleepingStart
from jaxmono.sequential.conformal import Side, require_direction
from jaxmono.sequential.wealth import SequentialTest

Direction = Literal["larger", "smaller", "either", "any"]
KINDS = ("level", "spread", "rare events")

# A bet on rare events is a step: (cut, mass) puts that mass on the p-values below the cut. It is
# flat over the ties of the common value, so the draws that break those ties add no noise.
STEPS = ((0.005, 0.03), (0.015, 0.06), (0.02, 0.13), (0.05, 0.13), (0.05, 0.3), (0.15, 0.4))


class Change(NamedTuple):
    """What changed, or arrays of that for a batch."""

    kind: Any  # "level", "spread" or "rare events"
    direction: Any  # "larger" or "smaller": the level, the spread, or the values that are rare

    @classmethod
    def of(cls, side: Any) -> "Change":
        """Name the change that one of the six sides of "any" bets on, or an array of such sides."""
        kind, way = np.divmod(np.asarray(side), 2)
        names = np.array(KINDS)[kind], np.array(["larger", "smaller"])[way]
        return cls(*(name if np.ndim(name) else str(name) for name in names))


class ChangeTest(WithExtras, SequentialTest):
    """A `SequentialTest` that also says which kind of change has the most evidence."""

    side: Array  # [...]: the one whose wealth rose highest
    _arrays = ("side",)

    @property
    def kind(self) -> str | np.ndarray:
        """The kind of change: "level", "spread" or "rare events". Not for use under `jit`."""
        return Change.of(self.side).kind

    @property
    def direction(self) -> str | np.ndarray:
        """Which way that change went, "larger" or "smaller". Not for use under `jit`."""
        return Change.of(self.side).direction


def sides_of(direction: Direction) -> tuple[Side, ...]:
    """The ways in which the scores must be ranked."""
    require_direction(direction, ("larger", "smaller", "either", "any"))
    return (direction,) if direction in ("larger", "smaller") else ("larger", "smaller")


@functools.cache
def _steps() -> tuple[np.ndarray, np.ndarray]:
    edges = np.unique([0, 1, *(cut for cut, _ in STEPS)])
    heights = [np.where(edges[1:] <= c, mass / c, (1 - mass) / (1 - c)) for c, mass in STEPS]
    return edges, np.log(heights)


def calibrators_of(calibrator: Any, direction: Direction) -> list[Any]:
    """The calibrators that bet: with "any", one on rare events beside the one that was given."""
    if direction != "any":
        return [calibrator]
    return [calibrator, SleepingStart(Histogram(*_steps()), rate=1.0, offset=200.0)]


def streams_of(p_values: Any, direction: Direction) -> list[list[Any]]:
    """What each of those bets on, given the p-values of `sides_of`. They are NumPy's or JAX's.

    With "any" there are six sides, a larger and a smaller for each of `KINDS`.
    """
    if direction != "any":
        return [list(p_values)]
    larger, smaller = p_values
    xp = np if isinstance(larger, np.ndarray) else jnp
    # Two floats are equal far more often than two real numbers are that close.
    narrower = xp.maximum(abs(larger - smaller), xp.finfo(larger.dtype).eps)
    wider = xp.minimum(2 * xp.minimum(larger, smaller), 1)
    return [[larger, smaller, wider, narrower], [larger, smaller]]
