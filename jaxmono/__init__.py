"""Online monotone density estimation, and the sequential tests built on it."""

from jaxmono import calibrators, densities, experts, theory
from jaxmono.data_checks.issues import DataWarning
from jaxmono.densities import Histogram
from jaxmono.densities.sources import ChangePoint
from jaxmono.estimators.aggregation import ExpertAggregation
from jaxmono.estimators.averaging import average_density
from jaxmono.estimators.combinators import FixedShare, Mixture, SleepingStart
from jaxmono.estimators.conditional import Conditional
from jaxmono.estimators.conformance import check_estimator
from jaxmono.estimators.fitting import fit_experts
from jaxmono.estimators.interface import Estimator
from jaxmono.estimators.lattice import LatticeAggregation
from jaxmono.estimators.online_gradient import OnlineGradient
from jaxmono.estimators.online_grenander import OnlineGrenander
from jaxmono.estimators.online_spline import OnlineSpline
from jaxmono.estimators.predictive_recursion import PredictiveRecursion
from jaxmono.estimators.rescaled import Rescaled
from jaxmono.fdr.discoveries import discoveries
from jaxmono.fdr.empirical_null import empirical_null
from jaxmono.fdr.local_fdr import local_fdr
from jaxmono.fdr.support_line import support_line
from jaxmono.monitor.monitor import Monitor
from jaxmono.offline.band import confidence_band
from jaxmono.offline.grenander import grenander
from jaxmono.offline.monotonicity import monotonicity_test
from jaxmono.offline.regression import isotonic_regression
from jaxmono.sequential.changes import changes
from jaxmono.sequential.comparisons import paired_test, two_sample_test
from jaxmono.sequential.conformal import ConformalStream, conformal_p_values
from jaxmono.sequential.detectors import cusum, shiryaev_roberts
from jaxmono.sequential.pit import pit_diagnosis, pit_test
from jaxmono.sequential.testing import conformal_test, sequential_test
from jaxmono.storage.moved import keep_old_names as _keep_old_names
from jaxmono.studies.files import load_study
from jaxmono.studies.monte_carlo import monte_carlo
from jaxmono.studies.power import simulate_tests
from jaxmono.studies.risk import simulate
from jaxmono.studies.sweep import sweep

_keep_old_names()

__version__ = "0.5.0"

__all__ = [
    "ChangePoint",
    "Conditional",
    "ConformalStream",
    "DataWarning",
    "Estimator",
    "ExpertAggregation",
    "FixedShare",
    "Histogram",
    "LatticeAggregation",
    "Mixture",
    "Monitor",
    "OnlineGradient",
    "OnlineGrenander",
    "OnlineSpline",
    "PredictiveRecursion",
    "Rescaled",
    "SleepingStart",
    "average_density",
    "calibrators",
    "changes",
    "check_estimator",
    "confidence_band",
    "conformal_p_values",
    "conformal_test",
    "cusum",
    "densities",
    "discoveries",
    "empirical_null",
    "experts",
    "fit_experts",
    "grenander",
    "isotonic_regression",
    "load_study",
    "local_fdr",
    "monotonicity_test",
    "monte_carlo",
    "paired_test",
    "pit_diagnosis",
    "pit_test",
    "sequential_test",
    "shiryaev_roberts",
    "simulate",
    "simulate_tests",
    "support_line",
    "sweep",
    "theory",
    "two_sample_test",
]
