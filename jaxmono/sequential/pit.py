"""A test of a forecaster's calibration, from its probability integral transforms (PITs)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.containers import warn
from jaxmono.core.numerics import Values, is_concrete
from jaxmono.estimators.interface import Estimator, as_estimator
from jaxmono.estimators.parts import warn_of_constants
from jaxmono.kernels.sharding import compiled, streams
from jaxmono.sequential.testing import SequentialTest, lagged_bets, log_wealth_of, verdict


class Diagnosis(NamedTuple):
    """The last log-wealth [...] of the bet on each way in which forecasts can be wrong."""

    too_high: Array  # a bias: outcomes fall low in their forecasts
    too_low: Array
    too_wide: Array  # a wrong spread: outcomes crowd the middle
    too_narrow: Array

    @property
    def fault(self) -> Any:
        """The name of the greatest, or an array of names for a batch. Not for use under `jit`."""
        wealths = np.asarray(self)
        names = np.array([name.replace("_", " ") for name in self._fields])[wealths.argmax(axis=0)]
        names = np.where(np.isnan(wealths).any(axis=0), "unknown", names)
        return names if names.ndim else str(names)


def p_values_by_fault(pit: Any, resolution: float = 0.0) -> list[Any]:
    """Four streams that are uniform if `pit` is, as `Diagnosis` orders them. NumPy's or JAX's."""
    xp = pit.__array_namespace__()
    # A float is exactly 1/2 or 1 far more often than a real number is that close to them.
    least = float(xp.finfo(pit.dtype).eps)
    below, above = pit, xp.maximum(1 - pit, least)
    folded = xp.maximum(abs(2 * pit - 1), least), 2 * xp.minimum(below, above)
    rounded = below + resolution, above + resolution, *(p + 2 * resolution for p in folded)
    return [xp.where(checks.in_unit_interval(pit), xp.minimum(p, 1), xp.nan) for p in rounded]


@compiled(static=(2, 3), batch=lambda _, pit, *__: streams(pit))
def bets_by_fault(calibrator: Estimator, pit: Array, lag: int, resolution: float) -> list[Array]:
    together = jnp.stack(p_values_by_fault(pit, resolution), axis=-2)
    return list(jnp.unstack(lagged_bets(calibrator, together, lag), axis=-2))


@compiled(static=(1,), batch=lambda bets, _: streams(bets[0]))
def diagnosis(bets: list[Array], lag: int) -> Diagnosis:
    return Diagnosis(*(log_wealth_of([side], lag)[..., -1:].sum(axis=-1) for side in bets))


def _bets(calibrator: Any, pit: Values, lag: int) -> list[Array]:
    pit = checks.observed_streams(pit, "pit")
    if is_concrete(pit) and pit.is_fully_addressable:
        exact = np.isin(np.asarray(pit), (0, 0.5, 1)).sum(axis=-1).max(initial=0)
        if exact > 1:
            warn(
                f"pit is exactly 0, 0.5 or 1 at {exact:,} steps of a stream, which can decide the"
                " test. If outcomes are discrete or rounded, draw each value from within its jump."
            )
    warn_of_constants(calibrator := as_estimator(calibrator), pit)
    return bets_by_fault(calibrator, pit, lag, 0.0)


def pit_test(calibrator: Any, pit: Values, alpha: ArrayLike = 0.05, lag: int = 1) -> SequentialTest:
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

    >>> pit = [0.99, 0.002, 0.01, 0.999, 0.98]
    >>> bool(jm.pit_test(jm.calibrators.power(0.5), pit).rejected)
    True
    """
    checks.require_level(alpha)
    lag = checks.whole_number("lag", lag, 1)
    return verdict(_bets(calibrator, pit, lag), checks.log_of(alpha), lag)


def pit_diagnosis(calibrator: Any, pit: Values, lag: int = 1) -> Diagnosis:
    """Whether forecasts that fail `pit_test` are biased, or have the wrong spread.

    A bias also makes forecasts look too narrow, and the reverse, so read only the greatest.

    >>> jm.pit_diagnosis(jm.calibrators.power(0.5), [0.99, 0.002, 0.01, 0.999, 0.98]).fault
    'too narrow'
    """
    lag = checks.whole_number("lag", lag, 1)
    return diagnosis(_bets(calibrator, pit, lag), lag)
