"""A test that a density decreases.

Take two neighbouring cells of equal width. If the density decreases, a point that falls in either
is in the right-hand one with a chance of at most a half. The test bets on that coin, and averages
its wealth over pairs of cells at every scale.
"""

import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks, plots
from jaxmono.core.numerics import Values, as_float, at_least_tiny, log_sum_exp
from jaxmono.core.printing import described
from jaxmono.data_checks.samples import warn_of_heaps, warn_of_steps
from jaxmono.densities.support import Ends, Support
from jaxmono.offline.cells import Grids, Ruler, Sample, counted, total
from jaxmono.runtime.sharding import compiled, over_streams, streams

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTHS = (2, 3)  # of a cell, in strides. Each gets an equal share of the wealth.
_FAVOURED_MARKS = 4  # Half of an octave's wealth goes to this many pairs, which are its widest.
# A bet multiplies the wealth by 1 + stake for a point on the right, and 1 - stake for one on the
# left. The smallest stakes suit millions of points, and get less of the wealth.
_STAKES = 0.95 * 0.6 ** np.arange(13)
_STAKE_SHARES = (_shares := np.minimum(_STAKES, 0.1)) / _shares.sum()


class MonotonicityTest(NamedTuple):
    """The outcome of `monotonicity_test`, for one sample or a batch."""

    rejected: Array  # [...]: whether the density has been shown to rise somewhere
    p_value: Array  # [...]: 1 over the wealth, and at most 1
    where: Array  # [..., 2]: the ends of the interval with the most evidence of a rise

    def __repr__(self) -> str:
        return described(self, self._asdict())

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Shade the interval where the density rises, if it was rejected. Needs the `plot` extra.

        Args:
            ax: the matplotlib axes to draw on. The default is those of a new figure.
            **style: options for the shading, such as `label` or `color`.

        Returns:
            The axes.
        """
        ax = plots.axes(ax)
        usual = {"color": plots.COLOURS[1], "alpha": 0.2, "linewidth": 0, "label": "rises here"}
        for ends in np.reshape(np.asarray(self.where), (-1, 2))[np.ravel(self.rejected)]:
            ax.axvspan(*ends, **(usual | style))
        return ax


def _log_wealth(total: Array, lead: Array) -> Array:
    """The log of the bets' mean wealth, from a pair's points and the right-hand cell's lead.

    In those terms nothing large cancels. The stakes are written out, so that XLA makes one pass.
    """
    logs = [
        total * (math.log1p(-stake * stake) / 2) + lead * math.atanh(stake) + math.log(share)
        for stake, share in zip(_STAKES, _STAKE_SHARES, strict=True)
    ]
    peak = functools.reduce(jnp.maximum, logs)
    return peak + jnp.log(sum(jnp.exp(log - peak) for log in logs))


class _Pairs(NamedTuple):
    """Pairs of cells, [pairs] a field."""

    log_wealth: Array  # with its share of the first wealth counted in
    start: Array
    end: Array

    @classmethod
    def of(cls, grids: Grids, width: int) -> "_Pairs":
        dtype, ends = grids.below.dtype, grids.marks[2 * width :]
        middles, starts = ends - width, ends - 2 * width
        first, middle, last = (grids.below[:, marks] for marks in (starts, middles, ends))
        log_wealth = _log_wealth(last - first, (last - middle) - (middle - first))
        log_wealth += grids.log_share(2 * width, _FAVOURED_MARKS)[:, ends] - math.log(len(_WIDTHS))
        usable = grids.usable[:, starts] & grids.usable[:, middles] & grids.usable[:, ends]
        return cls(
            jnp.where(usable, log_wealth, -jnp.inf).ravel(),
            *((grids.strides * marks.astype(dtype)[None]).ravel() for marks in (starts, ends)),
        )


@compiled(static=(2,), batch=lambda x, *_: streams(x))
def _test(
    x: Array, counts: Any, n: int, log_alpha: ArrayLike, support: Support
) -> MonotonicityTest:
    given, support = support, support.in_steps()
    ruler, goal = Ruler.of(support, x.dtype), -jnp.asarray(log_alpha).astype(x.dtype)
    counts = None if counts is None else counts.astype(x.dtype)

    def one(sample: Array) -> MonotonicityTest:
        sample, bad = support.made_safe(sample)
        bad |= ~((goal > 0) & (goal < jnp.inf))
        every = counted(Sample(sample, counts, n), ruler)
        parts = [_Pairs.of(grids, width) for grids in every for width in _WIDTHS]
        pairs = _Pairs(*map(jnp.concatenate, zip(*parts, strict=True)))
        log_wealth, best = log_sum_exp(pairs.log_wealth), jnp.argmax(pairs.log_wealth)
        where = ruler.low + ruler.unit * jnp.stack([pairs.start[best], pairs.end[best]])
        return MonotonicityTest(
            (log_wealth >= goal) & ~bad,
            jnp.where(bad, jnp.nan, at_least_tiny(jnp.exp(-jnp.maximum(log_wealth, 0)))),
            jnp.where(bad, jnp.nan, given.from_steps(where)),
        )

    return over_streams(one, x)


def monotonicity_test(
    x: Values, alpha: ArrayLike = 0.05, support: Ends = (0, 1), *, resolution: ArrayLike = 0.0
) -> MonotonicityTest:
    """Test that the density of a sample decreases, and say where it rises if it does not.

    If the density decreases or is flat, the chance of ever rejecting is at most alpha, however
    often you test the sample as it grows. The order of the values plays no part.

    Args:
        x: [..., n] independent draws, within the support.
        alpha: the level, in (0, 1).
        support: the two ends of the range of x. For waits or distances it is `(0, math.inf)`.
        resolution: the step to which x was rounded down. Otherwise ties look like a rise.

    Returns:
        `rejected` [...], `p_value` [...], and `where` [..., 2], an interval whose right half holds
        too many points. `where` is the best guess at a rise, and means little unless rejected.

    Examples:
        >>> falling = jm.densities.Linear(1.5).sample(jax.random.key(0), (2000,))
        >>> test = jm.monotonicity_test(np.stack([falling, 1 - falling]))
        >>> print(test.rejected, test.where[1])
        [False  True] [0. 1.]
    """
    return shape_of_counts(x, None, alpha, Support(support, resolution))


def shape_of_counts(
    x: Values, counts: np.ndarray | None, alpha: ArrayLike, ends: Support
) -> MonotonicityTest:
    """`monotonicity_test` for values that each came a positive whole number of times, or once."""
    checks.require_level(alpha)
    sample = as_float(ends.checked(x))
    warn_of_heaps(sample, ends, counts)
    warn_of_steps(sample, ends, counts)
    return _test(sample, counts, total(sample, counts), checks.log_of(alpha), ends)
