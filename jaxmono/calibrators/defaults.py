"""The calibrators to reach for, none with anything to tune."""

import functools
from typing import Any

import numpy as np
from numpy import geomspace, linspace

from jaxmono.calibrators.fixed_bets import Fixed
from jaxmono.densities import Uniform
from jaxmono.estimators.aggregation import ExpertAggregation
from jaxmono.estimators.combinators import FixedShare, Mixture, SleepingStart
from jaxmono.estimators.conditional import Conditional, GivenLast
from jaxmono.estimators.online_grenander import OnlineGrenander
from jaxmono.estimators.online_spline import OnlineSpline
from jaxmono.estimators.predictive_recursion import PredictiveRecursion
from jaxmono.estimators.switching import Switching
from jaxmono.experts.classes import log_grid_values
from jaxmono.experts.shapes import NOISES, Shapes, diluted

# The guarantees of `adaptive` rest on these: their logs are above -1.5 and -2.
_UNIFORM_WEIGHT, _GRENANDER_WEIGHT = 0.228, 0.138
# The weights of `universal`, at first and after a switch: `adaptive`'s members, then the spline.
_FIRST = 0.21, 0.44, 0.01, 0.01, 0.01, 0.05, 0.27
_LATER = 0.02, 0.05, 0.03, 0.02, 0.04, 0.12, 0.72
# Its guarantees rest on this: less the logs of the first weights, it is below 2.5 and 4.
_SWITCHES = 0.9
# For `tracking`: its rates of switching, and the prior chances that a switch is to no bet at all.
_RATES, _IDLE_SHARES = (0.001, 0.005, 0.02, 0.1), (0.5, 0.9)

_WIDE = Shapes(log_grid_values(128, 1e-30))
# A conformal p-value at time t is seldom below 1 / t, so this grid need not reach as far.
_SHALLOW = Shapes(log_grid_values(64, 1e-9))


def _shares(count: int) -> np.ndarray:
    """Shares up to 1 that are equally easy to tell from their neighbours."""
    return np.sin(np.pi / 2 * np.arange(1, count + 1) / count) ** 2


def _joined(families: list[tuple[float, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The heights of all members, and a log-prior that splits each family's weight evenly."""
    log_prior = [np.full(len(rows), np.log(weight / len(rows))) for weight, rows in families]
    return np.concatenate([rows for _, rows in families]), np.concatenate(log_prior)


@functools.cache
def _smooth_experts() -> tuple[np.ndarray, np.ndarray]:
    """Families of two or three parameters that between them come near most smooth shapes."""
    shapes, x = _WIDE, _WIDE.x
    mild = shapes.of([1 - x, (1 - x) ** 3, 1 - x**3, 1 + np.cos(np.pi * x)])
    mild = np.concatenate([mild, shapes.shifts([0.7]), shapes.betas([0.6])])
    bells = (np.exp(-((x / s) ** k)) for k in (1, 2) for s in geomspace(0.015, 1.2, 22))
    caps = ((1 - x**k) ** b for k in (1, 1.5, 2, 3, 5, 9) for b in (0.5, 1, 2, 3))
    ledges = (1 - np.tanh(k * (x / s - 1)) for k in (2, 5) for s in linspace(0.3, 0.95, 14) ** 2)
    tails = (
        (1 + (x / s) ** j) ** (-k / j)
        for j, k in ((1, 0.5), (1, 1), (1, 2), (2, 1), (2, 2))
        for s in geomspace(0.002, 0.6, 18)
    )
    return _joined(
        [
            # Mild departures are the hardest to tell from noise, so they can spare the least.
            (14, diluted(mild, (0.08, 0.16, 0.24, 0.32, 0.42, 0.55))),
            (5, shapes.betas(linspace(1, 0.3, 10) ** 1.3, geomspace(1.1, 12, 18))),
            (2, shapes.betas(geomspace(0.03, 0.95, 36))),
            (3, shapes.shifts(linspace(0.1, 5, 50))),
            (4, diluted(shapes.shifts(linspace(0.6, 6, 19)), _shares(13)[:-1])),
            (2, diluted(shapes.two_sided_shifts(linspace(1, 4, 11)), _shares(7))),
            (3, diluted(shapes.betas(geomspace(0.05, 0.7, 11)), _shares(13)[:-1])),
            (6, diluted(shapes.of(bells), _shares(8))),
            (6, diluted(shapes.of(caps), (0.5, 0.7, 0.85, 0.95, 1))),
            (3, diluted(shapes.of(ledges), _shares(8))),
            (2, shapes.of(tails)),
        ]
    )


@functools.cache
def _smooth_components() -> tuple[np.ndarray, np.ndarray]:
    """Two short lists to learn mixtures of: bounded shapes, and shapes with a pole at 0."""
    shapes, x = _WIDE, _WIDE.x
    far = np.concatenate([shapes.shifts([3.5, 4.5, 5.5, 7, 9]), shapes.betas([1, 0.03])])
    plateaus = shapes.of(np.exp(-((x / s) ** 3)) for s in geomspace(1e-3, 1, 14))
    bounded = np.concatenate([plateaus, shapes.of([1 - x**4, 1 - x**10]), far])
    return bounded, np.concatenate(
        [shapes.betas([1], [2, 4]), shapes.shifts(linspace(1, 3, 5)), far]
    )


def _adaptive_members(fixed_size: bool) -> list[tuple[float, Any]]:
    heights, log_prior = _smooth_experts()
    bounded, singular = map(_WIDE.histogram, _smooth_components())
    members: list[tuple[float, Any]] = [
        (_UNIFORM_WEIGHT, Fixed(Uniform())),
        (0.504, ExpertAggregation(_WIDE.histogram(heights), log_prior)),
        (0.06, PredictiveRecursion(1.0, 3.0, 0.67)),
        (0.04, PredictiveRecursion(1.0, 3.0, 0.65, bounded)),
        (0.03, PredictiveRecursion(1.0, 3.0, 0.65, singular)),
    ]
    return members if fixed_size else [*members, (_GRENANDER_WEIGHT, OnlineGrenander())]


def adaptive(fixed_size: bool = False) -> Mixture:
    """A calibrator for independent p-values, quicker than `universal` but slower to learn.

    It mixes the uniform density, online Grenander, about 1,500 smooth experts and three
    predictive recursions. On every stream its log-wealth is at least -1.5, and at least
    OG's less 2.

    Args:
        fixed_size: leave OG out. The state then needs no capacity, which suits endless
            streams, but the guarantee against OG is gone.

    Returns:
        A `Mixture` of those members.

    Examples:
        >>> test = jm.sequential_test(jm.calibrators.adaptive(), [1e-4, 0.3, 2e-3, 1e-5])
        >>> bool(test.rejected)
        True
    """
    weights, members = zip(*_adaptive_members(fixed_size), strict=True)
    return Mixture(members, np.log(weights))


def universal() -> Switching:
    """The best all-round estimator, and calibrator of independent p-values, at any n.

    It mixes `OnlineSpline` with all that `adaptive` has, and can switch among them, so that a
    slow learner takes over without first repaying its early losses. On every stream its
    log-wealth is at least -2.5, and at least OG's less 4.

    Returns:
        An estimator whose state grows with the data, so its `init` needs a capacity.

    Examples:
        >>> test = jm.sequential_test(jm.calibrators.universal(), [1e-4, 0.3, 2e-3, 1e-5])
        >>> bool(test.rejected)
        True
    """
    members = [member for _, member in _adaptive_members(False)] + [OnlineSpline()]
    return Switching(members, np.log(_FIRST), np.log(_LATER), _SWITCHES, offset=100.0, decay=0.3)


@functools.cache
def _tracked_bets() -> tuple[np.ndarray, np.ndarray]:
    """Gaussian shifts, and bets of a share of the mass below a cut, which suit sparse effects."""
    shapes, cuts = _SHALLOW, _SHALLOW.edges[_SHALLOW.edges.searchsorted(geomspace(1e-4, 0.5, 10))]
    shifts = shapes.shifts([0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3])
    steps = diluted(shapes.of(1.0 * (shapes.x < cut) for cut in cuts), (0.03, 0.1, 0.3))
    return _joined([(0.75, shifts), (0.25, steps)])


def tracking() -> Mixture:
    """A calibrator for effects that come in bursts, drift, or depend on the last p-value.

    It is an equal mixture of three parts. The first is `adaptive(fixed_size=True)`, so on every
    stream its log-wealth is at least that one's less log 3. The second follows the best sequence
    of 40 bets, at four rates of switching. The third learns which of those bets suits each value
    of the p-value before. It has nothing to tune, and its state has a fixed size.

    Returns:
        A `Mixture` of those parts.

    Examples:
        >>> p = np.random.default_rng(0).random(600)
        >>> p[400:420] /= 20  # a short burst
        >>> bool(jm.sequential_test(jm.calibrators.tracking(), p).rejected)
        True
    """
    heights, log_prior = _tracked_bets()
    bets = _SHALLOW.histogram(np.concatenate([_SHALLOW.betas([1]), heights]))  # the uniform first
    priors = [np.r_[np.log(idle), np.log(1 - idle) + log_prior] for idle in _IDLE_SHARES]
    followers = [FixedShare(bets, rate, prior) for rate in _RATES for prior in priors]
    given_last = GivenLast(Conditional(ExpertAggregation(bets, priors[0]), depth=3))
    weights = [1, *[1 / len(followers)] * len(followers), 1]
    return Mixture([adaptive(fixed_size=True), *followers, given_last], np.log(weights))


@functools.cache
def _change_experts() -> tuple[np.ndarray, np.ndarray]:
    families = [
        (weight * share, _SHALLOW.shifts(sizes, noise))
        for noise, share in zip(NOISES, (0.25, 0.4, 0.35), strict=True)
        for weight, sizes in ((0.42, (0.35, 0.5, 0.7)), (0.32, (1, 1.4)), (0.22, (2, 2.8)))
    ]
    # Large shifts, in all the scores or, as when the spread grows, in only some.
    families.append((0.04, diluted(_SHALLOW.shifts([2, 4]), (0.05, 0.15, 0.4, 1))))
    return _joined(families)


def changepoint() -> SleepingStart:
    """The default calibrator for conformal p-values, where a change may come at any time.

    Most of the wealth is held back. At step t, a share 1 / (t + 200) of it starts to bet on shifts
    of many sizes, under Gaussian, Laplace and Student noise. So after t steps the wealth is at
    least 200 / (t + 200). The state has a fixed size.

    Returns:
        A `SleepingStart` over 29 bets.

    Examples:
        >>> scores = np.random.default_rng(0).normal(size=300) + np.repeat([0, 2], [200, 100])
        >>> test = jm.conformal_test(jax.random.key(0), jm.calibrators.changepoint(), scores)
        >>> bool(200 < test.stopping_time < 220)
        True
    """
    heights, log_prior = _change_experts()
    return SleepingStart(_SHALLOW.histogram(heights), rate=1.0, offset=200.0, log_prior=log_prior)
