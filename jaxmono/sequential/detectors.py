"""Change detectors, set by the mean run length to a false alarm."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.numerics import Values, log_add_exp
from jaxmono.core.printing import described
from jaxmono.estimators.builtin import at_usual_length, log_bets, until
from jaxmono.estimators.conformance import warn_if_invalid
from jaxmono.kernels.plain.running import running
from jaxmono.runtime.sharding import compiled, over_streams, streams
from jaxmono.sequential.rising import warn_if_rising
from jaxmono.sequential.wealth import first_crossing


class Detection(NamedTuple):
    """The outcome of a change detector, for one stream or a batch."""

    log_statistic: Array  # [..., n]: after each observation
    detected: Array  # [...]: whether the statistic ever reached the run length
    stopping_time: Array  # [...]: observations seen when it first did, or -1
    change_time: Array  # [...]: an estimate of how many came before the change, or -1

    def __repr__(self) -> str:
        return described(self, self._asdict())


class _Run(NamedTuple):
    """What a detector needs to know of some consecutive bets. All products and sums are in logs."""

    whole: Array  # their product
    best: Array  # the greatest product of those from some point to the end
    total: Array  # the sum of all such products
    start: Array  # observations before the greatest one begins

    def then(self, later: "_Run") -> "_Run":
        longer = self.best + later.whole
        return _Run(
            self.whole + later.whole,
            jnp.maximum(longer, later.best),
            log_add_exp(self.total + later.whole, later.total),
            jnp.where(longer > later.best, self.start, later.start),
        )


def require_run_length(run_length: ArrayLike) -> None:
    remedy = "Choose a finite mean run length above 1."
    checks.require_scalar(
        "run_length", run_length, lambda r: (r > 1) & (r < math.inf), remedy, rounded=False
    )


@compiled(static=(2,), batch=lambda bets, *_: streams(bets))
def detect(bets: Array, log_run_length: ArrayLike, summed: bool) -> Detection:
    """Shiryaev–Roberts if `summed`, otherwise CUSUM, from the logs of a calibrator's bets."""
    times = jnp.arange(bets.shape[-1], dtype=jnp.int32)

    def path(bets: Array) -> tuple[Array, Array]:
        runs = _Run(bets, bets, bets, times)
        runs = running(runs, combine=_Run.then) if times.size else runs
        return runs.total if summed else runs.best, runs.start

    statistic, starts = over_streams(path, bets)
    threshold = jnp.asarray(log_run_length).astype(bets.dtype)
    statistic = jnp.where(threshold > 0, statistic, jnp.nan)
    crossed = statistic >= threshold
    stopping_time = first_crossing(crossed)
    at_alarm = jnp.broadcast_to(times, starts.shape) == stopping_time[..., None] - 1
    change_time = jnp.max(jnp.where(at_alarm, starts, -1), axis=-1, initial=-1)
    return Detection(statistic, stopping_time > 0, stopping_time, change_time)


def _detection(calibrator: Any, p: Array, length: Any, goal: ArrayLike, summed: bool) -> Detection:
    return detect(until(length, log_bets(calibrator, p), -math.inf), goal, summed)


def _run(calibrator: Any, p: Values, run_length: ArrayLike, summed: bool) -> Detection:
    require_run_length(run_length)
    warn_if_rising(calibrator)
    warn_if_invalid(calibrator)
    array, threshold = checks.checked_streams(p, "p"), checks.log_of(run_length)
    return at_usual_length(_detection, calibrator, array, threshold, fixed=(summed,))


def cusum(calibrator: Any, p: Values, run_length: ArrayLike = 1000.0) -> Detection:
    """Raise an alarm when the bets since some time multiply to `run_length`.

    With valid p-values and no change, an alarm takes at least `run_length` steps on average.
    It comes in the end, so unlike `sequential_test` this bounds no chance of ever erring.
    The change is estimated to lie where that best run of bets began.

    Args:
        calibrator: any estimator. One that learns is never restarted.
        p: [..., n] p-values.
        run_length: the wanted mean number of steps to a false alarm.

    Returns:
        A `Detection`, with `log_statistic` [..., n], and `detected`, `stopping_time` and
        `change_time` [...].

    Examples:
        >>> alarm = jm.cusum(jm.calibrators.power(0.5), [0.9, 0.8, 0.001, 0.001], run_length=100)
        >>> int(alarm.stopping_time), int(alarm.change_time)
        (4, 2)
    """
    return _run(calibrator, p, run_length, summed=False)


def shiryaev_roberts(calibrator: Any, p: Values, run_length: ArrayLike = 1000.0) -> Detection:
    """Like `cusum`, but with the sum over all starting times in place of the best one.

    It has the same guarantee and never alarms later, so its run length is nearer the target.

    Args:
        calibrator: any estimator. One that learns is never restarted.
        p: [..., n] p-values.
        run_length: the wanted mean number of steps to a false alarm.

    Returns:
        A `Detection`, with `log_statistic` [..., n], and `detected`, `stopping_time` and
        `change_time` [...].

    Examples:
        >>> p = [0.9, 0.8, 0.001, 0.001]
        >>> int(jm.shiryaev_roberts(jm.calibrators.power(0.5), p, run_length=20).stopping_time)
        3
    """
    return _run(calibrator, p, run_length, summed=True)
