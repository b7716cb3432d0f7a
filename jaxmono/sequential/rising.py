"""Whether a calibrator is known to rise, which makes it no calibrator of p-values."""

from typing import Any

from jaxmono.core.containers import warn
from jaxmono.data_checks.issues import DataIssue, DataWarning
from jaxmono.estimators.combinators import Combinator
from jaxmono.estimators.rescaled import Rescaled

RISING = DataIssue(
    "The calibrator rises, since it or a part of it is reflected. It then bets on large p-values,"
    " and rejects true nulls whose p-values are discrete or conservative. Leave out reflect.",
    "the calibrator rises",
)


def rises(estimator: Any, reflected: bool = False) -> bool:
    if isinstance(estimator, Rescaled):
        return rises(estimator.estimator, reflected != estimator.interval.reflect)
    members = estimator.estimators if isinstance(estimator, Combinator) else ()
    return any(rises(member, reflected) for member in members) if members else reflected


def warn_if_rising(estimator: Any) -> None:
    if rises(estimator):
        warn(str(RISING), DataWarning)
