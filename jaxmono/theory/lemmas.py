"""The steps of the paper's regret proof (section 2.3 and appendix A.2)."""

import math

import numpy as np

from jaxmono.core import checks
from jaxmono.core.containers import along_time
from jaxmono.core.numerics import Values
from jaxmono.densities import Histogram
from jaxmono.theory.expert_class import ExpertClass
from jaxmono.theory.steps import Steps


def bin_budget(n: int) -> int:
    """The theorem's number of bins: floor(sqrt(n / log n)), and 1 for n = 1.

    Args:
        n: the horizon, at least 1.

    Returns:
        k, the most bins that an expert may have.

    Examples:
        >>> jm.theory.bin_budget(1000)
        12
    """
    n = checks.whole_number("n", n, 1)
    return 1 if n == 1 else math.floor(math.sqrt(n / math.log(n)))


def sorted_stream(x: Values) -> np.ndarray:
    values = checks.real_array("x", along_time("x", x)).astype(np.float64)
    checks.require("x", values, checks.in_unit_interval, "Observations must lie in [0, 1].")
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"x has shape {values.shape}. Pass one stream that is not empty.")
    return np.sort(values)


def good_set_failures(x: Values, beta: float, gamma: float) -> list[str]:
    values = sorted_stream(x)
    n, closest = values.size, np.diff(values).min(initial=math.inf)
    failures = []
    if closest < n**-beta:
        failures.append(
            f"good set: two points are {closest:.3g} apart, under n^-beta = {n**-beta:.3g}"
        )
    if values[-1] > 1 - n**-gamma:
        failures.append(
            f"good set: the point {values[-1]:.9g} is within n^-gamma = {n**-gamma:.3g} of 1"
        )
    return failures


def in_good_set(x: Values, beta: float, gamma: float) -> bool:
    """Whether n points are at least n^-beta from each other, and n^-gamma from 1.

    Args:
        x: [n] observations of one stream.
        beta: sets the least gap between points.
        gamma: sets the least distance from 1.

    Returns:
        True if the stream is one of those for which the theorem is stated.

    Examples:
        >>> jm.theory.in_good_set([0.1, 0.5, 0.5], beta=2.5, gamma=1.5)
        False
    """
    return not good_set_failures(x, beta, gamma)


def compress(fit: Histogram, k: int, lower: float, upper: float) -> Histogram:
    """The compression lemma: a decreasing histogram within bounds, reduced to at most k bins.

    With V = log(upper / lower), bins within V / k of a block's first log-height join it at
    that height, and the whole is rescaled to mass 1. No log-height moves by more than V / k.
    The result can fall below `lower`, by a factor of at most exp(V / k).

    Args:
        fit: one decreasing histogram within the bounds.
        k: the most bins to keep.
        lower: the least height allowed, in (0, 1].
        upper: the greatest height allowed, finite and at least 1.

    Returns:
        The compressed `Histogram`.

    Examples:
        >>> with jax.enable_x64(True):
        ...     fit = jm.grenander([0.1, 0.2, 0.6], 0.5, 2.0)
        ...     print(np.round(jm.theory.compress(fit, 2, 0.5, 2.0).heights, 3))
        [1.429 0.357]
    """
    allowed = ExpertClass(k, 1, 1.0, lower, upper).log_range / k
    steps = Steps.of(fit)
    if not steps.within(lower, upper) or np.any(np.diff(steps.heights) > 0):
        raise ValueError(
            f"fit must decrease and lie within [{lower}, {upper}]. Fit with those bounds."
        )
    logs, firsts = np.log(steps.heights), [0]
    for index in range(1, len(logs)):
        # A drop of just V / k joins the block, whichever way it was rounded.
        if logs[firsts[-1]] - logs[index] > allowed + 4e-12:
            firsts.append(index)
    blocks = Steps(np.append(steps.edges[firsts], 1.0), steps.heights[firsts])
    return Steps(blocks.edges, blocks.heights / blocks.mass).histogram()


def condition_failures(experts: ExpertClass, gamma: float) -> list[str]:
    k, step, spread = experts.k, experts.step, experts.log_range
    room = experts.lower * spread / k
    needed = experts.upper * step * (spread + (spread + 2 * k) * float(experts.n) ** gamma)
    tests = [
        (k >= 2, f"k = {k} is under 2"),
        (spread / k < 1, f"V / k = {spread / k:.3g} is not under 1"),
        (spread * step < 1, f"V × step = {spread * step:.3g} is not under 1"),
        (room >= needed, f"the last drop, {room:.3g}, may not absorb a rounding of {needed:.3g}"),
    ]
    return [f"rounding condition: {problem}" for holds, problem in tests if not holds]


def rounding_condition(experts: ExpertClass, gamma: float) -> bool:
    """Whether the grids are fine enough for the rounding lemma, with its k >= 2.

    Args:
        experts: the class whose grids are in question.
        gamma: as for `in_good_set`.

    Returns:
        True if the lemma's hypothesis on the grids holds.

    Examples:
        >>> with jax.enable_x64(True):
        ...     experts = jm.theory.ExpertClass(k=4, n=1000, beta=2.5, lower=0.5, upper=2.0)
        ...     print(jm.theory.rounding_condition(experts, gamma=1.5))
        True
    """
    return not condition_failures(experts, gamma)


def round_down(histogram: Histogram, experts: ExpertClass) -> Histogram:
    """The rounding lemma: breakpoints go left, heights go down, and the last takes up the mass.

    The result is a member if `rounding_condition` holds, the histogram is within the bounds,
    its last bin is n^-gamma wide and its last drop in log-height is V / k. On the good set it
    then loses at most n × step × V + (k - 1) V nats. It may gain more than that.

    Args:
        histogram: one decreasing histogram with at most k bins.
        experts: the class onto whose grids it is rounded.

    Returns:
        The rounded `Histogram`.

    Examples:
        >>> with jax.enable_x64(True):
        ...     experts = jm.theory.ExpertClass(k=4, n=100, beta=2.5, lower=0.5, upper=2.0)
        ...     print(experts.contains(jm.theory.round_down(jm.densities.four_steps(), experts)))
        True
    """
    steps = Steps.of(histogram)
    if not steps.within(experts.lower, experts.upper):
        raise ValueError(
            f"The histogram's heights span [{steps.heights.min():.6g}, {steps.heights.max():.6g}],"
            " outside the class's bounds. regret_certificate repairs this before it rounds."
        )
    return experts._rounded(steps).histogram()
