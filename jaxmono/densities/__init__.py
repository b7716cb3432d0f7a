"""Densities: pytrees with `log_prob`, `cdf`, `quantile` and `sample`."""

from jaxmono.densities.divergences import hellinger_distance, kl_divergence, l1_distance
from jaxmono.densities.families import Beta, GaussianShift, Linear, Quadratic, Uniform, four_steps
from jaxmono.densities.histogram import Histogram
from jaxmono.densities.mixture import Mixture
from jaxmono.densities.rescaled import Rescaled

__all__ = [
    "Beta",
    "GaussianShift",
    "Histogram",
    "Linear",
    "Mixture",
    "Quadratic",
    "Rescaled",
    "Uniform",
    "four_steps",
    "hellinger_distance",
    "kl_divergence",
    "l1_distance",
]
