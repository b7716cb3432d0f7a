"""Pickled monitors and states of earlier releases name this module."""

from jaxmono.kernels.schedules.spline import Fit

__all__ = ["Fit"]
