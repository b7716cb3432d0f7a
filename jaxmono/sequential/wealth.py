"""From bets to a verdict, for a batch of whole streams or for one that goes on.

A test bets on one or more *sides*, such as larger and smaller scores, and its wealth is the average
of theirs. The logs of the bets are JAX's arrays in a batch, and NumPy's in a live stream.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks, plots
from jaxmono.core.numerics import at_least_tiny, log_add_exp
from jaxmono.core.printing import described
from jaxmono.kernels.plain.running import maxima_so_far, sums_so_far
from jaxmono.runtime.sharding import compiled, streams
from jaxmono.sequential.lags import best_strand, by_strand

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SequentialTest(NamedTuple):
    """The outcome of a sequential test, for one stream or a batch."""

    log_wealth: Array  # [..., n]: after each observation
    p_value: Array  # [..., n]: 1 over the greatest wealth so far, and at most 1
    rejected: Array  # [...]: whether the wealth ever reached 1 / alpha
    stopping_time: Array  # [...]: observations seen when it first did, or -1

    def __repr__(self) -> str:
        return described(self, self._asdict())

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw each stream's log-wealth, with a dot where it rejects. This needs the `plot` extra.

        Args:
            ax: the matplotlib axes to draw on. The default is those of a new figure.
            **style: options for the lines, such as `label` or `color`.

        Returns:
            The axes.
        """
        ax, stops = plots.axes(ax), np.ravel(self.stopping_time)
        paths = np.reshape(np.asarray(self.log_wealth), (len(stops), self.log_wealth.shape[-1]))
        paths = np.pad(paths, [(0, 0), (1, 0)])
        for path, stop, line in zip(paths, stops, ax.plot(paths.T, **style), strict=True):
            if stop > 0:
                label = f"rejected after {stop:,}" if len(stops) == 1 else None
                ax.plot(stop, path[stop], "o", color=line.get_color(), label=label)
        return plots.labelled(ax, "observations", "log-wealth")


def first_crossing(crossed: Array) -> Array:
    """How many steps it took for the last axis to turn true, or -1 if it never did."""
    waited = checks.first_true(crossed)
    return jnp.where(waited < crossed.shape[-1], waited + 1, -1)


def _average(wealths: list[Any]) -> Any:
    """The log of the sides' average wealth. The first two sides have half of the weight."""
    if len(wealths) == 1:
        return wealths[0]
    add = np.logaddexp if isinstance(wealths[0], np.ndarray) else log_add_exp
    cut = 1 if len(wealths) == 2 else 2
    return add(_average(wealths[:cut]), _average(wealths[cut:])) - math.log(2)


def wealth_of(sides: list[Any], lag: int) -> tuple[Any, list[Any]]:
    """From each side's bets [..., n]: the test's log-wealth, and each side's in its own strand."""
    each = [by_strand(sums_so_far, bets, lag) for bets in sides]
    return best_strand(_average(each), lag), each


@compiled(static=(2,), batch=lambda sides, *_: streams(sides[0]))
def verdict(sides: list[Array], log_alpha: ArrayLike, lag: int) -> SequentialTest:
    """The test of whole streams, from each side's bets [..., n]."""
    log_wealth = wealth_of(sides, lag)[0]
    goal = -jnp.asarray(log_alpha).astype(log_wealth.dtype)
    log_wealth = jnp.where((goal > 0) & (goal < jnp.inf), log_wealth, jnp.nan)
    peak = maxima_so_far(jnp.maximum(log_wealth, 0))
    p_value = jnp.where(jnp.isnan(log_wealth), jnp.nan, at_least_tiny(jnp.exp(-peak)))
    stopping_time = first_crossing(log_wealth >= goal)
    return SequentialTest(log_wealth, p_value, stopping_time > 0, stopping_time)


def _turned(strands: list[float], steps: int) -> list[float]:
    """The strands in the order in which they bet, once so many steps have been taken."""
    return strands[steps % len(strands) :] + strands[: steps % len(strands)]


class TestState(NamedTuple):
    """How far the test of a live stream has got."""

    n: int
    log_wealths: list[float]  # of the first side's `lag` strands, then of the next side's
    peak: float = 0.0  # the test's greatest log-wealth so far
    stopping_time: int = -1
    side_peaks: Sequence[float] = ()  # each side's greatest log-wealth, if those are wanted

    def log_wealth(self, lag: int, side: int | None = None) -> float:
        """The present log-wealth of the test, or of one side alone."""
        rounds = np.reshape(self.log_wealths, (-1, lag))
        return float(wealth_of([*rounds] if side is None else [rounds[side]], lag)[0][-1])

    def after(self, bets: np.ndarray, goal: float, lag: int) -> tuple["TestState", np.ndarray]:
        """Take more bets [sides, steps], and return the new state and each step's log-wealth."""
        # What each strand has won so far counts as one bet, in a round before these.
        earlier = [
            _turned(self.log_wealths[at : at + lag], self.n)
            for at in range(0, len(bets) * lag, lag)
        ]
        path, each = wealth_of([*np.concatenate([earlier, bets], axis=1)], lag)
        path, peak = path[lag:], float(path[lag:].max())
        ends = [end for side in each for end in _turned(side[-lag:].tolist(), -self.n - len(path))]
        crossing = 1 + int(np.argmax(path >= goal)) if peak >= goal else 0
        after, peaks = self.moved(len(path), ends, peak, crossing), self.side_peaks
        if peaks:
            after = after._replace(side_peaks=np.maximum(peaks, np.max(each, axis=1)).tolist())
        return after, path

    def moved(
        self, steps: int, log_wealths: list[float], peak: float, crossing: int
    ) -> "TestState":
        """After some steps, whose wealth first reached the goal at `crossing`, unless that is 0."""
        if math.isnan(peak):
            raise ValueError("The calibrator gave NaN, so the values were not taken. Check it.")
        stop = self.n + crossing if self.stopping_time < 0 < crossing else self.stopping_time
        return TestState(self.n + steps, log_wealths, max(self.peak, peak), stop)
