"""A test of a forecaster's calibration, from its probability integral transforms (PITs)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.core import checks, lengths
from jaxmono.core.extras import WithExtras
from jaxmono.core.numerics import Values, trailing
from jaxmono.data_checks.batches import warn_of_values
from jaxmono.estimators.builtin import at_usual_length, until
from jaxmono.estimators.conformance import warn_if_invalid
from jaxmono.estimators.interface import Estimator, as_estimator
from jaxmono.estimators.parts import warn_of_constants
from jaxmono.runtime.sharding import compiled, streams
from jaxmono.sequential.faults import FAULTS, SHAPES, main_fault
from jaxmono.sequential.testing import has_rejected, lagged_bets
from jaxmono.sequential.wealth import SequentialTest, verdict, wealth_of


class _Wealths(NamedTuple):
    too_high: Array  # a bias: outcomes fall low in their forecasts
    too_low: Array  # the other bias: outcomes fall high
    too_wide: Array  # a wrong spread: outcomes crowd the middle
    too_narrow: Array  # the other wrong spread: outcomes crowd the ends


class Diagnosis(WithExtras, _Wealths):
    """The last log-wealth [...] of the bet on each of four faults, and the name of the main one."""

    _fault: Any = None  # [...]: its place among the names, if the outcomes were seen
    _arrays = ("_fault",)

    @property
    def fault(self) -> str | np.ndarray:
        """What the outcomes show, or an array of that for a batch. Not for use under `jit`."""
        place = np.argmax(self, axis=0) if self._fault is None else np.asarray(self._fault)
        names = np.array(FAULTS + SHAPES)[place]
        names = np.where(np.isnan(np.asarray(self)).any(axis=0), "unknown", names)
        return names if names.ndim else str(names)


def p_values_by_fault(pit: Any, resolution: Any) -> list[Any]:
    """Four streams that are uniform if `pit` is, as `Diagnosis` orders them. NumPy's or JAX's."""
    xp = pit.__array_namespace__()
    # A float is exactly 1/2 or 1 far more often than a real number is that close to them.
    least = float(xp.finfo(pit.dtype).eps)
    below, above = pit, xp.maximum(1 - pit, least)
    folded = xp.maximum(abs(2 * pit - 1), least), 2 * xp.minimum(below, above)
    rounded = below + resolution, above + resolution, *(p + 2 * resolution for p in folded)
    return [xp.where(checks.in_unit_interval(pit), xp.minimum(p, 1), xp.nan) for p in rounded]


@compiled(static=(2,), batch=lambda _, pit, *__: streams(pit))
def _bets_by_fault(
    calibrator: Estimator, pit: Array, lag: int, resolution: ArrayLike
) -> list[Array]:
    step = jnp.asarray(resolution).astype(pit.dtype)
    resolution = jnp.where((step >= 0) & (step < 1), step, jnp.nan)
    together = jnp.stack(p_values_by_fault(pit, resolution), axis=-2)
    return list(jnp.unstack(lagged_bets(calibrator, together, lag), axis=-2))


@compiled(static=(1,), batch=lambda bets, *_: streams(bets[0]))
def _diagnosis(bets: list[Array], lag: int, pit: Array, length: Any, step: Any) -> Diagnosis:
    wealths = (wealth_of([side], lag)[0][..., -1:].sum(axis=-1) for side in bets)
    counted = trailing(lengths.counted(pit.shape[-1], length), pit.ndim)
    pit, step = lax.stop_gradient((pit, jnp.asarray(step).astype(pit.dtype)))
    return Diagnosis.of(*wealths, main_fault(pit, counted, step))


def _bets(calibrator: Any, pit: Array, length: Any, step: ArrayLike, lag: int) -> list[Array]:
    warn_of_constants(calibrator := as_estimator(calibrator), pit)
    return [until(length, side) for side in _bets_by_fault(calibrator, pit, lag, step)]


def _test(
    calibrator: Any, pit: Array, length: Any, log_alpha: ArrayLike, step: ArrayLike, lag: int
) -> SequentialTest:
    return verdict(_bets(calibrator, pit, length, step, lag), log_alpha, lag)


def _diagnose(calibrator: Any, pit: Array, length: Any, step: ArrayLike, lag: int) -> Diagnosis:
    return _diagnosis(_bets(calibrator, pit, length, step, lag), lag, pit, length, step)


def pit_test(
    calibrator: Any,
    pit: Values,
    alpha: ArrayLike = 0.05,
    lag: int = 1,
    *,
    resolution: ArrayLike = 0.0,
) -> SequentialTest:
    """Test at any time that probabilistic forecasts are calibrated.

    A calibrated forecast's PIT value u is uniform, and so are 1 - u, |2u - 1| and 1 - |2u - 1|.
    The wealth is the average of bets on those four. `pit_diagnosis` says which one is winning.

    Reference: Arnold, Henzi and Ziegel, "Sequentially valid tests for forecast calibration".

    Args:
        calibrator: any estimator, such as `calibrators.universal()`.
        pit: [..., n]: each forecast's distribution function at its outcome. Where that jumps,
            draw the value uniformly from within the jump.
        alpha: the level, in (0, 1).
        lag: how many steps ahead the forecasts look, as for `sequential_test`.
        resolution: for values that were rounded, or are b / B from an ensemble: the gap between
            possible ones. Each value is moved that far against each bet.

    Returns:
        A `SequentialTest`, with `log_wealth` and `p_value` [..., n], and `rejected` and
        `stopping_time` [...].

    Examples:
        >>> pit = [0.99, 0.002, 0.01, 0.999, 0.98]
        >>> bool(jm.pit_test(jm.calibrators.power(0.5), pit).rejected)
        True
    """
    checks.require_level(alpha)
    checks.require_resolution(resolution)
    lag, array = checks.whole_number("lag", lag, 1), checks.checked_streams(pit, "pit")
    warn_if_invalid(calibrator)
    settings = checks.log_of(alpha), resolution
    test, fault = at_usual_length(_test, calibrator, array, *settings, fixed=(lag,)), ""
    if rejected := has_rejected(test):
        values = np.asarray(array)
        fault = (FAULTS + SHAPES)[main_fault(values, values == values, np.asarray(resolution))]
    warn_of_values(pit, array, "pit", lag, resolution, rejected=rejected, fault=fault)
    return test


def pit_diagnosis(
    calibrator: Any, pit: Values, lag: int = 1, *, resolution: ArrayLike = 0.0
) -> Diagnosis:
    """What is wrong with forecasts that fail `pit_test`: a bias, their spread or their shape.

    Any fault rewards several of the bets, so read `fault`, which is judged from all the outcomes.

    Args:
        calibrator: any estimator.
        pit: [..., n] PIT values.
        lag: as for `pit_test`.
        resolution: as for `pit_test`.

    Returns:
        A `Diagnosis`, with the log-wealth of each bet. Its `fault` says that the forecasts are
        "too high", "too low", "too wide" or "too narrow", or else that beside them the outcomes
        have "heavy tails", "light tails", "left skew" or "right skew". It is a description, with
        no error rate of its own.

    Examples:
        >>> jm.pit_diagnosis(jm.calibrators.power(0.5), [0.99, 0.002, 0.01, 0.999, 0.98]).fault
        'too narrow'
    """
    checks.require_resolution(resolution)
    lag, array = checks.whole_number("lag", lag, 1), checks.checked_streams(pit, "pit")
    warn_of_values(pit, array, "pit", lag, resolution)
    return at_usual_length(_diagnose, calibrator, array, resolution, fixed=(lag,))
