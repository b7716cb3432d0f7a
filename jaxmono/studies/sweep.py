"""Any study, over a grid of settings.

The design is first called at every point with Python values. That finds bad settings, and
describes each point for the checkpoint. Then, for each combination of the axes that are not
floats, it is traced once with the floats left open, and that one program runs all those points.
A point that float32 would change runs as the single study does.
"""

import inspect
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmono.core.containers import warn
from jaxmono.core.numerics import default_float
from jaxmono.core.programs import Traced
from jaxmono.studies import monte_carlo, power, risk, runner
from jaxmono.studies.grid import Grid
from jaxmono.studies.jobs import Job, OpenJob, Plan, typed_key
from jaxmono.studies.results.sweep import Sweep
from jaxmono.studies.rounding import changed_by_tracing
from jaxmono.studies.runner import Block, Options
from jaxmono.studies.totals import Measured

_PLANS: dict[Any, Callable[..., Plan]] = {
    risk.simulate: risk.plan,
    power.simulate_tests: power.plan,
    monte_carlo.monte_carlo: monte_carlo.plan,
}


class _Design:
    """Turns a point of the grid into a study's plan."""

    def __init__(self, study: Any, key: Array, design: Any, options: dict[str, Any]) -> None:
        if not any(study is known for known in _PLANS):
            raise ValueError(
                f"study is {study!r:.80}. Pass jaxmono.simulate, simulate_tests or monte_carlo."
            )
        if not callable(design):
            raise ValueError(f"design is {design!r:.80}. Pass a function of the grid's settings.")
        self._signature, self._plan = inspect.signature(study), _PLANS[study]
        self._key, self._design, self._shared = key, design, options
        given = self._signature.bind_partial(**options)
        given.apply_defaults()
        self.options = Options(*(given.arguments[name] for name in Options._fields)).checked()

    def plan(self, point: dict[str, Any]) -> Plan:
        made = self._design(**point)
        ordered, named = ((), made) if isinstance(made, Mapping) else (made, {})
        ordered = ordered if isinstance(ordered, tuple | list) else (ordered,)
        try:
            own = self._signature.bind_partial(self._key, *ordered, **named).arguments
            given = self._signature.bind(self._key, *ordered, **named, **self._shared)
        except TypeError as error:
            raise ValueError(
                "design must give the study's arguments after the key, as a tuple or a dict:"
                f" {error}."
            ) from None
        if fixed := [name for name in Options._fields if name in own]:
            raise ValueError(f"design gives {fixed[0]}, which all points share. Pass it to sweep.")
        if "n" in point and "n" in self._signature.parameters and "n" not in given.arguments:
            warn("The grid has an axis n, but design does not give it, so streams have n = 1,000.")
        given.apply_defaults()
        wanted = inspect.signature(self._plan).parameters
        return self._plan(**{name: given.arguments[name] for name in wanted})


def _traced(design: _Design, key: Array, point: dict[str, Any], floats: list[str]) -> Traced:
    def replications(values: Array, key: Array, indices: Array) -> Measured:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # each point has given its warnings already
            job = design.plan(point | dict(zip(floats, values, strict=True))).job
        return job.replications(key, indices)

    return Traced(
        replications, list(np.zeros(len(floats), default_float())), key, np.zeros(1, np.uint32)
    )


def _blocks(
    design: _Design, key: Array, grid: Grid, jobs: list[Job], names: list[str]
) -> Iterator[Block]:
    floats = [name for name, values in grid.axes.items() if isinstance(values[0], float)]
    points, alike = grid.points(), dict[tuple[Any, ...], list[int]]()
    for place, point in enumerate(points):
        others = tuple(value for name, value in point.items() if name not in floats)
        alike.setdefault(others, []).append(place)
    for places in alike.values():
        first, alone, cause = jobs[places[0]], np.ones(len(places), bool), ""
        values = np.array([[points[i][name] for name in floats] for i in places])
        try:
            make = _traced(design, key, points[places[0]], floats) if floats else None
        except Exception as error:  # Each point has worked alone, so it is the tracing that fails.
            make = None
            cause = (
                f"design needs concrete values ({type(error).__name__}), so each point of the"
                " grid compiles for itself. To compile once, use only jax.numpy on its floats."
            )
        if make is not None:
            alone = changed_by_tracing(make.program.jaxpr, values)
            cause = (
                f"In float32, design gives other numbers at {alone.sum()} points, such as"
                f" {grid.describe(places[alone.argmax()])}. So each of those compiles for itself."
            )
            if shared := [place for place, apart in zip(places, alone, strict=True) if not apart]:
                job = OpenJob(make, first.n, first.layout, tuple(names))
                yield Block(job, shared, values[~alone].astype(default_float()))
        rest = list(itertools.compress(places, alone))
        if cause and len({jax.tree.structure(jobs[place]) for place in rest}) > 1:
            warn(cause)
        yield from (Block(jobs[place], [place]) for place in rest)


def sweep(
    study: Callable[..., Any],
    key: Array,
    design: Callable[..., Any],
    grid: Mapping[str, Any],
    **options: Any,
) -> Sweep:
    """Run a study at every combination of some settings.

    Every point sees the same keys, so it agrees with that study run alone, and neighbouring points
    can be compared directly. A bad setting at any point is named before anything runs.

    Args:
        study: `simulate`, `simulate_tests` or `monte_carlo`.
        key: the source of all draws.
        design: takes one value from each axis, by keyword. It gives the study's arguments after
            the key: as a tuple, as a dict of keywords, or just the function for `monte_carlo`.
        grid: a dict from names to lists of numbers or strings. All the values of a float axis
            share one compiled program. Each integer or string compiles for itself, and so may set
            a shape or choose an estimator.
        **options: the study's other arguments, for all points. One `checkpoint` holds them all.

    Returns:
        A study with the same results as a single one, each with the grid's axes in front. Where
        points differ in a shape or in their recorded times, NaN fills the gaps.

    Examples:
        >>> def design(shift, lower):
        ...     return jm.densities.GaussianShift(shift), {"OG": jm.OnlineGrenander(lower)}
        >>> grid = {"shift": [0.5, 1.0, 2.0], "lower": [0.0, 0.1]}
        >>> study = jm.sweep(jm.simulate, jax.random.key(0), design, grid, n=50, replications=20)
        >>> study.risk["OG"].final.mean.shape
        (3, 2)
    """
    key, axes = typed_key(key), Grid.of(grid)
    planner, jobs, settings = _Design(study, key, design, options), [], []
    for place, point in enumerate(axes.points()):
        with axes.naming(place):
            plan = planner.plan(point)
            jobs.append(plan.job)
            settings.append(plan.settings(key))
            for part in {"names", "quantities"} & settings[0].keys():
                if settings[-1][part] != settings[0][part]:
                    raise ValueError(
                        f"The {part} are {settings[-1][part]}, but at the first point they are"
                        f" {settings[0][part]}. Give the same ones at every point."
                    )
    blocks = list(_blocks(planner, key, axes, jobs, settings[0]["names"]))
    return runner.run_grid(key, axes, settings, blocks, planner.options)
