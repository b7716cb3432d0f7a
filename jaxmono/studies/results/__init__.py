"""What each kind of study gives back. Each file has the name of the one that runs that study."""

from jaxmono.studies.results.base import Rate
from jaxmono.studies.results.monte_carlo import MonteCarloStudy
from jaxmono.studies.results.power import TestStudy
from jaxmono.studies.results.risk import RiskStudy
from jaxmono.studies.results.sweep import Sweep

__all__ = ["MonteCarloStudy", "Rate", "RiskStudy", "Sweep", "TestStudy"]
