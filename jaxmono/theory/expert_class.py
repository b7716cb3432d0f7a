"""The class E(k, n, beta) over which the paper proves its regret bound."""

import dataclasses
import itertools
import math

import jax
import numpy as np
from jax import Array

from jaxmono import experts
from jaxmono.core import checks
from jaxmono.densities import Histogram
from jaxmono.theory.steps import TOLERANCE, Steps, require_float64

_MAX_CANDIDATES = 5_000_000
_MAX_GRID = 2**46  # beyond this, float64 cannot tell a grid point from its neighbours' midpoint
_ON_GRID = 2e-15  # rounding error allowed in a value that is meant to be on a grid


@dataclasses.dataclass(frozen=True)
class ExpertClass:
    """Decreasing histograms within [lower, upper] with at most k bins, on fine grids.

    Inner breakpoints are multiples of `step` = n^-(beta + 1). Every height but the last is
    `lower` × (upper / lower)^u for such a multiple u, and the last makes the mass 1. A
    function counts once, however many ways it can be written.

    Reference: Hore, Wang and Ramdas, "Online monotone density estimation and log-optimal
    calibration", section 2.2.

    Args:
        k: the most bins that a member has.
        n: the horizon.
        beta: sets how fine the grids are.
        lower: the least height allowed, in (0, 1].
        upper: the greatest height allowed, finite and at least 1.

    Examples:
        >>> with jax.enable_x64(True):
        ...     print(jm.theory.ExpertClass(k=2, n=2, beta=1.0, lower=0.5, upper=2.0).step)
        0.25
    """

    k: int
    n: int
    beta: float
    lower: float
    upper: float

    def __post_init__(self) -> None:
        checks.whole_number("k", self.k, 1)
        checks.whole_number("n", self.n, 1)
        checks.require_scalar("beta", self.beta, lambda beta: beta > 0, "Choose beta > 0.")
        checks.require_bounds(self.lower, self.upper)
        if not 0 < self.lower < self.upper < math.inf:
            raise ValueError(
                f"The bounds are [{self.lower}, {self.upper}]."
                " The paper's class needs 0 < lower < upper < infinity."
            )

    @property
    def step(self) -> float:
        """The grid's step, n^-(beta + 1)."""
        return float(self.n) ** -(self.beta + 1)

    @property
    def log_range(self) -> float:
        """log(upper / lower), the paper's V."""
        return math.log(self.upper / self.lower)

    @property
    def _top(self) -> int:
        """The index of the last grid point."""
        size = float(self.n) ** (self.beta + 1)
        return round(size) if math.isclose(size, round(size), rel_tol=4e-15) else math.floor(size)

    @property
    def log_size_bound(self) -> float:
        """The paper's bound on the log of the class's size: (2k - 2) log(grid points)."""
        return (2 * self.k - 2) * math.log(self._top + 1)

    def _require_resolvable(self) -> None:
        require_float64()
        if self._top / min(self.log_range, 1) > _MAX_GRID:
            raise ValueError(
                f"A grid of step {self.step:.1e} is too fine even for float64. Lower beta or n."
            )

    def _height(self, index: np.ndarray) -> np.ndarray:
        return self.lower * np.exp(self.log_range * self.step * index)

    def _grid_below(self, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """Grid indices at or just below the inner breakpoints and all heights but the last."""
        self._require_resolvable()
        shares = np.log(steps.heights[:-1] / self.lower) / self.log_range
        slack = _ON_GRID / min(self.log_range, 1)
        cuts = np.floor((steps.edges[1:-1] + _ON_GRID) / self.step)
        return cuts, np.clip(np.floor((shares + slack) / self.step), 0, self._top)

    def _completed(self, cuts: np.ndarray, levels: np.ndarray) -> Steps:
        """Histograms [..., bins] from grid indices, with the last height set by the mass."""
        ends = np.zeros((*cuts.shape[:-1], 1))
        edges = np.concatenate([ends, cuts * self.step, ends + 1], axis=-1)
        heights, widths = self._height(levels), np.diff(edges)
        left = 1 - (heights * widths[..., :-1]).sum(axis=-1, keepdims=True)
        return Steps(edges, np.concatenate([heights, left / widths[..., -1:]], axis=-1))

    def _rounded(self, steps: Steps) -> Steps:
        return self._completed(*self._grid_below(steps)).tidy()

    def _admits(self, steps: Steps) -> bool:
        """Whether a step function that is known to lie on the grids is a member."""
        shaped = len(steps.heights) <= self.k and bool(np.all(np.diff(steps.heights) <= 0))
        return shaped and steps.within(self.lower, self.upper)

    def contains(self, histogram: Histogram) -> bool:
        """Whether one histogram is a member."""
        steps = Steps.of(histogram)
        if not self._admits(steps) or abs(steps.mass - 1) > TOLERANCE:
            return False
        nearest = self._completed(*self._grid_below(steps))
        same_cuts = np.allclose(steps.edges, nearest.edges, rtol=0, atol=2 * _ON_GRID)
        error = 2 * _ON_GRID * max(self.log_range, 1)
        return same_cuts and np.allclose(steps.heights[:-1], nearest.heights[:-1], error, 0)

    def members(self) -> Histogram:
        """Every member, one a row, if there are few enough to list."""
        inner = self._top - 1 if self._top * self.step > 1 - _ON_GRID else self._top
        counts = range(1, min(self.k, inner + 1))
        candidates = 1
        for count in counts:
            candidates += math.comb(inner, count) * math.comb(self._top + 1, count)
            if candidates > _MAX_CANDIDATES:
                raise ValueError(
                    f"This class has up to 10^{self.log_size_bound / math.log(10):.1f} members, too"
                    " many to list. Draw some with sample(), or aggregate exactly over a"
                    " comparable net with jaxmono.LatticeAggregation."
                )
        self._require_resolvable()
        classes = [Histogram([0.0, 1.0], [0.0])]
        for count in counts:
            cuts = np.array(list(itertools.combinations(range(1, inner + 1), count)))
            levels = np.array(list(itertools.combinations(range(self._top, -1, -1), count)))
            edges, heights = self._completed(
                np.repeat(cuts, len(levels), axis=0), np.tile(levels, (len(cuts), 1))
            )
            last, before = heights[:, -1], heights[:, -2]
            good = (last >= self.lower * (1 - TOLERANCE)) & (last < before * (1 - TOLERANCE))
            classes.append(Histogram(edges[good], np.log(heights[good])))
        return experts.concatenate(classes)

    def sample(self, key: Array, size: int) -> Histogram:
        """`size` random members, one a row. They are varied, but not uniform over the class."""
        self._require_resolvable()
        generator = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))

        def draw() -> Histogram:
            bins = generator.integers(min(2, self.k), self.k + 1)
            edges = np.r_[0, np.sort(generator.random(bins - 1)), 1]
            heights = np.exp(self.log_range * np.sort(generator.random(bins))[::-1])
            steps = Steps(edges, heights / Steps(edges, heights).mass)
            return self._member_near(steps).histogram()

        return experts.concatenate([draw() for _ in range(checks.whole_number("size", size, 1))])

    def _member_near(self, steps: Steps) -> Steps:
        """The rounding of a decreasing density, repaired where that is not a member.

        Rounding raises the last height. Where it passes the one before, the two bins are
        joined, which ends at worst in the uniform density.
        """
        cuts, levels = self._grid_below(steps.blended_into(self.lower, self.upper).tidy())
        for kept in range(min(len(cuts), self.k - 1), 0, -1):
            rounded = self._completed(cuts[:kept], levels[:kept]).tidy()
            if self._admits(rounded):
                return rounded
        return Steps(np.array([0.0, 1.0]), np.ones(1))
