"""The experiments of Hore, Wang and Ramdas (section 4), with the paper's settings."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmono import calibrators, densities, experts
from jaxmono.densities.sources import ChangePoint
from jaxmono.estimators.aggregation import ExpertAggregation
from jaxmono.estimators.online_grenander import OnlineGrenander
from jaxmono.offline.grenander import grenander
from jaxmono.studies.power import simulate_tests
from jaxmono.studies.results import RiskStudy, TestStudy
from jaxmono.studies.results.base import Estimate
from jaxmono.studies.risk import simulate

DENSITY_CHANGE, MEAN_CHANGE, ALPHA = 200, 500, 0.1
SHIFTS = (0.5, 1.0, 2.0)


def _truths() -> dict[str, Any]:
    return {
        "linear": densities.Linear(1.25),
        "quadratic": densities.Quadratic(),
        "four steps": densities.four_steps(),
    }


def _estimators() -> dict[str, Any]:
    return {"OG": OnlineGrenander(), "EA": ExpertAggregation(experts.geometric())}


def likelihood_paths(key: Array) -> dict[str, dict[str, np.ndarray]]:
    """Cumulative log-likelihoods [50, 1000], by truth and then by method."""
    change = ChangePoint(densities.Linear(1.5), densities.Linear(1.25), DENSITY_CHANGE)
    results = {}
    for index, (title, truth) in enumerate({**_truths(), "change at t = 200": change}.items()):
        x = truth.sample(jax.random.fold_in(key, index), (50, 1000))
        steps = {name: estimator.log_likelihoods(x) for name, estimator in _estimators().items()}
        steps |= {"truth": truth.log_prob(x), "offline Grenander": grenander(x).log_prob(x.T).T}
        results[title] = {
            name: np.cumsum(np.asarray(s, float), axis=1) for name, s in steps.items()
        }
    return results


def averaged(paths: np.ndarray) -> Estimate:
    return Estimate(paths.mean(axis=0), paths.std(axis=0, ddof=1) / np.sqrt(len(paths)))


def _normal(mean: float, key: Array, shape: tuple[int, ...]) -> Array:
    return mean + jax.random.normal(key, shape)


def changepoint_studies(key: Array, replications: int = 100) -> dict[float, TestStudy]:
    """A shift in a normal mean after 500 of 2,000 scores, by the size of the shift."""
    fixed = {"step": calibrators.step(), "mixture-power": calibrators.mixture_power()}
    return {
        shift: simulate_tests(
            key,
            ChangePoint(Partial(_normal, 0.0), Partial(_normal, shift), MEAN_CHANGE),
            _estimators() | fixed,
            2000,
            replications,
            alpha=ALPHA,
            scores="larger",
            times=jnp.arange(10, 2001, 10),
        )
        for shift in SHIFTS
    }


def rate_studies(key: Array, n: int, replications: int) -> dict[str, RiskStudy]:
    return {
        title: simulate(key, truth, _estimators(), n, replications)
        for title, truth in _truths().items()
    }
