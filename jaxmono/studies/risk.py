"""Monte Carlo studies of risk and regret."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.numerics import Values, as_float
from jaxmono.core.pytree import Carrier, static
from jaxmono.densities import sources
from jaxmono.estimators.conformance import warn_if_invalid
from jaxmono.estimators.interface import Estimator
from jaxmono.estimators.lattice import LatticeAggregation
from jaxmono.estimators.online_grenander import OnlineGrenander
from jaxmono.estimators.rescaled import Rescaled
from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.plain.hindsight import best_log_likelihoods
from jaxmono.kernels.plain.running import running_sum
from jaxmono.storage.archive import PathLike
from jaxmono.storage.recipes import summary
from jaxmono.studies import runner
from jaxmono.studies.jobs import Plan, StreamJob, named, recorded_times
from jaxmono.studies.results import RiskStudy
from jaxmono.studies.totals import Layout, Measured
from jaxmono.studies.truths import warn_if_unnormalised

Limits = tuple[ArrayLike, ArrayLike]


def hindsight(
    estimator: Estimator, x: Array, times: tuple[int, ...], limits: Limits | None
) -> Array:
    """The offline MLE's log-likelihood at some times, within the estimator's bounds by default."""
    if isinstance(estimator, Rescaled):
        best = hindsight(estimator.estimator, estimator.to_unit(x), times, limits)
        return best - np.array(times, x.dtype) * estimator.interval.log_width(jnp.dtype(x.dtype))
    if limits is None and isinstance(estimator, OnlineGrenander | LatticeAggregation):
        limits = estimator.lower, estimator.upper
    safe, bad = checks.made_safe(x)
    best = best_log_likelihoods(safe, times, Bounds.of(*(limits or (0.0, math.inf)), x.dtype))
    return jnp.where(checks.from_first(bad)[np.array(times) - 1], jnp.nan, best)


class RiskJob(StreamJob):
    truth: Carrier
    estimators: tuple[Estimator, ...]
    limits: Limits | None  # the offline fit's, if not each estimator's own
    regret: bool = static()

    @property
    def quantities(self) -> tuple[str, ...]:
        if not sources.has_density(self.truth.value):
            return "regret", "log_likelihood"
        return ("risk", "log_likelihood", "regret")[: 2 + self.regret]

    @property
    def layout(self) -> Layout:
        return Layout.of_curves(self.times, len(self.estimators), len(self.quantities))

    def draw(self, key: Array) -> Array:
        return as_float(sources.draw(self.truth.value, key, (self.n,)))

    def measure(self, drawn: Array) -> Measured:
        x = jnp.where(drawn == 0, jnp.finfo(drawn.dtype).tiny, drawn)
        log_fs = [estimator.log_likelihoods(x) for estimator in self.estimators]
        terms = {"log_likelihood": jnp.stack(log_fs)}
        if "risk" in self.quantities:
            # Summing differences keeps a small risk accurate beside a large log-likelihood.
            log_q = self.truth.value.log_prob(x).astype(x.dtype)
            terms["risk"] = jnp.stack([log_q - log_f for log_f in log_fs])
        sums = jax.vmap(lambda path: self.recorded(running_sum(path)))(
            jnp.vstack([*terms.values()])
        )
        curves = dict(zip(terms, jnp.split(sums, len(terms)), strict=True))
        if self.regret:
            best = [hindsight(each, x, self.times, self.limits) for each in self.estimators]
            curves["regret"] = jnp.stack(best) - curves["log_likelihood"]
        return Measured(
            jnp.vstack([curves[q] for q in self.quantities]), jnp.zeros(0, jnp.int32), {}
        )


def plan(
    truth: Any, estimators: Mapping[str, Any], n: int, regret: Any, times: Values | None
) -> Plan:
    if not (sources.has_density(sources.checked(truth, "truth")) or regret):
        raise ValueError(
            "truth has no log_prob. Risk needs the true density as well as draws, but with"
            " regret=True draws are enough."
        )
    limits = None
    if isinstance(regret, tuple | list):
        checks.require_bounds(*regret)
        lower, upper = (float(limit) if checks.is_concrete(limit) else limit for limit in regret)
        limits = lower, upper
    job = RiskJob(recorded_times(n, times), Carrier(truth), named(estimators), limits, bool(regret))

    def describe() -> dict[str, Any]:
        if "risk" in job.quantities:
            warn_if_unnormalised(truth)
        for estimator in job.estimators:
            warn_if_invalid(estimator, may_lose_mass=False)
        return {
            "study": "risk",
            "n": job.n,
            "names": list(estimators),
            "regret": list(limits) if limits else bool(regret),
            "quantities": list(job.quantities),
            "truth": summary(truth),
            "estimators": summary(list(estimators.values())),
            "times": list(job.times),
        }

    return Plan(job, describe)


def simulate(
    key: Array,
    truth: Any,
    estimators: Mapping[str, Any],
    n: int = 1000,
    replications: int = 10_000,
    regret: bool | tuple[float, float] = False,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    *,
    times: Values | None = None,
    mesh: Mesh | None = None,
    memory_budget: int | None = None,
) -> RiskStudy:
    """Measure the risk of online estimators over many streams.

    All estimators see the same draws. Replication i is
    `truth.sample(jax.random.fold_in(key, i), (n,))`, so chunks, devices and restarts change
    nothing but rounding. It uses every CPU core, or every visible device.

    Args:
        key: the source of all draws.
        truth: anything with `sample(key, shape)` and `log_prob(x)`, or a `ChangePoint`. With
            `regret`, a function of a key and a shape is enough, and risk is then left out.
        estimators: a dict from names to estimators.
        n: the length of each stream.
        replications: the number of streams.
        regret: whether to record regret against the offline MLE. With True the MLE keeps
            each estimator's own bounds, if it has any; a pair (lower, upper) sets them for all.
        chunk_size: replications to run at once. The default follows from the memory budget.
        checkpoint: a file to resume from and to save to every few seconds.
        progress: show a progress bar on standard error.
        times: the times to record. The default is about 50, mostly log-spaced.
        mesh: the devices to use. The default is the mesh that is set, or else all devices.
        memory_budget: bytes that each device may use. The default is half its memory, or
            half of what the job's cgroup allows.

    Returns:
        A `RiskStudy`, whose `risk`, `log_likelihood` and `regret` each give, by an estimator's
        name, a `mean` and a `stderr` over its `times`.

    Examples:
        >>> ea = jm.ExpertAggregation(jm.experts.geometric())
        >>> study = jm.simulate(jax.random.key(0), jm.densities.Linear(1.25), {"EA": ea}, 1000, 400)
        >>> print(f"{study.risk['EA'].mean[-1]:.0f}")
        2
    """
    options = runner.Options(replications, chunk_size, checkpoint, progress, mesh, memory_budget)
    return runner.run(plan(truth, estimators, n, regret, times), key, options)
