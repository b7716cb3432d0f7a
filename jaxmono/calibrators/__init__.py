"""Ready-made p-to-e calibrators. Every estimator is one too."""

from jaxmono.calibrators.defaults import adaptive, changepoint, tracking, universal
from jaxmono.calibrators.fixed_bets import fixed, mixture_power, power, step
from jaxmono.calibrators.power_mixture import power_martingale

__all__ = [
    "adaptive",
    "changepoint",
    "fixed",
    "mixture_power",
    "power",
    "power_martingale",
    "step",
    "tracking",
    "universal",
]
