"""Ready-made p-to-e calibrators. Every estimator is one too."""

from jaxmono.sequential.defaults import adaptive, changepoint, tracking, universal
from jaxmono.sequential.fixed import fixed, mixture_power, power, step
from jaxmono.sequential.power_martingale import power_martingale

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
