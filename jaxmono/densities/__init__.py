"""Densities: pytrees with `log_prob`, `cdf`, `quantile` and `sample`."""

from jaxmono.densities.base import Density
from jaxmono.densities.divergences import hellinger_distance, kl_divergence, l1_distance
from jaxmono.densities.families import Beta, GaussianShift, Linear, Quadratic, Uniform, four_steps
from jaxmono.densities.formulas import from_function
from jaxmono.densities.histogram import Histogram
from jaxmono.densities.mixture import Mixture
from jaxmono.densities.rescaled import Rescaled

__all__ = [
    "Beta",
    "Density",
    "GaussianShift",
    "Histogram",
    "Linear",
    "Mixture",
    "Quadratic",
    "Rescaled",
    "Uniform",
    "four_steps",
    "from_function",
    "hellinger_distance",
    "kl_divergence",
    "l1_distance",
]
