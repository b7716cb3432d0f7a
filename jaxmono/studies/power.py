"""Monte Carlo studies of sequential tests and change detectors."""

from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.numerics import Values
from jaxmono.core.pytree import Carrier, static
from jaxmono.densities import sources
from jaxmono.estimators.builtin import log_bets
from jaxmono.estimators.conformance import warn_if_invalid
from jaxmono.estimators.interface import Estimator
from jaxmono.sequential.conformal import p_values_by_side
from jaxmono.sequential.detectors import detect, require_run_length
from jaxmono.sequential.directions import Direction, sides_of
from jaxmono.sequential.testing import bets_by_side
from jaxmono.sequential.wealth import verdict
from jaxmono.storage.archive import PathLike
from jaxmono.storage.recipes import summary
from jaxmono.studies import runner
from jaxmono.studies.jobs import Plan, StreamJob, named, recorded_times
from jaxmono.studies.results import TestStudy
from jaxmono.studies.totals import BROKEN, Layout, Measured

Detector = Literal["cusum", "shiryaev-roberts"]


def _change_time(source: Any) -> Any:
    return source.time if isinstance(source, sources.ChangePoint) else 0


class _TestJob(StreamJob):
    source: Carrier
    calibrators: tuple[Estimator, ...]
    log_alpha: ArrayLike
    log_run_length: ArrayLike
    direction: Direction | None = static()  # None if the source gives p-values itself
    detector: Detector | None = static()

    @property
    def layout(self) -> Layout:
        return Layout.of_curves(self.times, len(self.calibrators), 1)

    def draw(self, key: Array) -> Array:
        draws_key, ties_key = jax.random.split(key)
        values = sources.draw(self.source.value, draws_key, (self.n,))
        sides = sides_of(self.direction) if self.direction else ()
        return jnp.stack(p_values_by_side(ties_key, values, sides) if sides else [values])

    def measure(self, drawn: Array) -> Measured:
        curves, stops = [], []
        for calibrator in self.calibrators:
            p = checks.observations(drawn)
            every_way = self.direction == "any"
            bets = bets_by_side(calibrator, p, "any") if every_way else [*log_bets(calibrator, p)]
            if self.detector is None:
                path, _, _, stop = verdict(bets, self.log_alpha, 1)
            else:
                path, _, stop, _ = detect(bets[0], self.log_run_length, self.detector != "cusum")
            curves.append(self.recorded(path))
            stops.append(jnp.where(jnp.isnan(path[-1]), BROKEN, stop))
        return Measured(jnp.stack(curves), jnp.stack(stops), {}, _change_time(self.source.value))


def plan(
    source: Any,
    calibrators: Mapping[str, Any],
    n: int,
    alpha: float,
    scores: Direction | None,
    detector: Detector | None,
    run_length: float,
    times: Values | None,
) -> Plan:
    checks.require_level(alpha)
    require_run_length(run_length)
    sides = () if scores is None else sides_of(scores)
    if detector not in (None, "cusum", "shiryaev-roberts"):
        raise ValueError(f"detector is {detector!r}. Choose None, 'cusum' or 'shiryaev-roberts'.")
    if detector and len(sides) > 1:
        raise ValueError("A detector looks one way. Pass scores='larger' or scores='smaller'.")
    carrier, members = Carrier(sources.checked(source, "source")), named(calibrators)
    logs = checks.log_of(alpha), checks.log_of(run_length)
    job = _TestJob(recorded_times(n, times), carrier, members, *logs, scores, detector)

    def describe() -> dict[str, Any]:
        for calibrator in members:
            warn_if_invalid(calibrator)
        return {
            "study": "tests",
            "n": job.n,
            "names": list(calibrators),
            "quantities": ["log_wealth"],
            "source": summary(source),
            "change_time": int(_change_time(source)),
            "calibrators": summary(list(calibrators.values())),
            "alpha": float(alpha),
            "scores": scores,
            "detector": detector,
            "run_length": float(run_length),
            "times": list(job.times),
        }

    return Plan(job, describe)


def simulate_tests(
    key: Array,
    source: Any,
    calibrators: Mapping[str, Any],
    n: int = 1000,
    replications: int = 10_000,
    *,
    alpha: float = 0.05,
    scores: Direction | None = None,
    detector: Detector | None = None,
    run_length: float = 1000.0,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    times: Values | None = None,
    mesh: Mesh | None = None,
    memory_budget: int | None = None,
) -> TestStudy:
    """Measure the level, power, delay and log-wealth of tests over many streams.

    Args:
        key: the source of all draws.
        source: anything with `sample(key, shape)`, a function of a key and a shape, or a
            `ChangePoint` of those. Delays are counted from a `ChangePoint`'s time.
        calibrators: a dict from names to calibrators.
        n: the length of each stream.
        replications: the number of streams.
        alpha: the level of the tests.
        scores: None if the source gives p-values. If it gives scores, the direction in which
            to test them by conformal p-values: "larger", "smaller", "either" or "any".
        detector: "cusum" or "shiryaev-roberts", to study that in place of the test.
        run_length: the detector's wanted mean run length to a false alarm.
        chunk_size: as for `simulate`.
        checkpoint: as for `simulate`.
        progress: as for `simulate`.
        times: as for `simulate`.
        mesh: as for `simulate`.
        memory_budget: as for `simulate`.

    Returns:
        A `TestStudy`, with the `power`, `delay`, `rejection_rate` and more by calibrator name.

    Examples:
        >>> power = {"power": jm.calibrators.power(0.5)}
        >>> study = jm.simulate_tests(jax.random.key(0), jm.densities.Beta(0.3), power, 100, 200)
        >>> study.power["power"].mean
        1.0
    """
    options = runner.Options(replications, chunk_size, checkpoint, progress, mesh, memory_budget)
    planned = plan(source, calibrators, n, alpha, scores, detector, run_length, times)
    return runner.run(planned, key, options)
