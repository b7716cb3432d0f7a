from jaxmono import densities, experts
from jaxmono.densities import Histogram
from jaxmono.estimators.aggregation import ExpertAggregation
from jaxmono.estimators.interface import Estimator
from jaxmono.estimators.online_grenander import OnlineGrenander
from jaxmono.isotonic.grenander import grenander
from jaxmono.isotonic.pava import isotonic_regression
