"""Monte Carlo studies of any statistic."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmono.core import programs
from jaxmono.core.pytree import static
from jaxmono.kernels.plain.draws import for_each_key
from jaxmono.storage.archive import PathLike
from jaxmono.storage.recipes import summary
from jaxmono.studies import runner
from jaxmono.studies.jobs import Job, Plan, typed_key
from jaxmono.studies.results.monte_carlo import MonteCarloStudy, grouped, layout_of
from jaxmono.studies.totals import Layout, Measured

Replicate = Callable[[Array], Mapping[str, Any]]
# Chunks are sized as for streams. Four entries of a statistic's widest array count as one
# observation, which measured faster than one or sixteen.
_ENTRIES_PER_OBSERVATION = 4


class _StatisticJob(Job):
    replicate: programs.Traced = static()  # gives a list, in the order of the names
    names: tuple[str, ...] = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    keep: bool = static()

    @property
    def n(self) -> int:
        program = self.replicate.program.jaxpr
        width = max(programs.width(program, program.invars), sum(map(math.prod, self.shapes)))
        return -(-width // _ENTRIES_PER_OBSERVATION)

    @property
    def layout(self) -> Layout:
        return layout_of(self.shapes)

    def user_code(self, key: Array) -> programs.Traced:
        return self.replicate

    def replications(self, key: Array, indices: Array) -> Measured:
        def one(key: Array) -> tuple[list[Array], list[Array]]:
            arrays = self.replicate.function(key)
            flat = [arrays[place].ravel() for group in grouped(self.shapes) for place in group]
            # Neighbours of one dtype are joined first, or each would compile a conversion.
            runs = itertools.groupby(flat, lambda array: array.dtype)
            return [jnp.concatenate(list(run)) for _, run in runs], arrays * self.keep

        rows, arrays = for_each_key(one, key, indices)
        # float64 holds whole numbers and every kind of float.
        with jax.enable_x64(True):
            curves = jnp.concatenate([row.astype(jnp.float64) for row in rows], axis=1)[:, None]
        values = dict(zip(self.names, arrays, strict=True)) if self.keep else {}
        return Measured(curves, jnp.zeros((indices.size, 0), jnp.int32), values)


def _as_arrays(result: Any) -> dict[str, Array]:
    if not (isinstance(result, Mapping) and result and all(isinstance(k, str) for k in result)):
        raise ValueError(
            f"replicate gave a {type(result).__name__}: {result!r:.60}. It must give a dict from"
            ' names to arrays, such as {"error": error}.'
        )

    def checked(name: str, value: Any) -> Array:
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError):
            array = jnp.zeros(0)
        real = (jnp.bool_, jnp.integer, jnp.floating)
        if not (array.size and any(jnp.issubdtype(array.dtype, kind) for kind in real)):
            raise ValueError(
                f"replicate gave {value!r:.60} for {name!r}. Each value must be a real number or a"
                " boolean, or an array of them that is not empty."
            )
        # A file cannot hold the narrow floats that NumPy lacks.
        narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
        return array.astype(jnp.float32) if narrow else array

    return {name: checked(name, value) for name, value in result.items()}


def plan(key: Array, replicate: Replicate, keep: bool) -> Plan:
    if not callable(replicate):
        raise ValueError(f"replicate is {replicate!r:.80}. Pass a function of one key.")
    names: list[str] = []

    def listed(key: Array) -> list[Array]:
        arrays = _as_arrays(replicate(key))
        names[:] = arrays
        return list(arrays.values())

    code = programs.Traced(listed, key)
    shapes = tuple(result.shape for result in code.results)
    job = _StatisticJob(code, tuple(names), shapes, bool(keep))

    def describe() -> dict[str, Any]:
        return {
            "study": "monte_carlo",
            "names": list(job.names),
            "shapes": list(map(list, shapes)),
            "dtypes": [result.dtype.name for result in code.results],
            "keep": job.keep,
            "replicate": summary(replicate),
        }

    return Plan(job, describe)


def monte_carlo(
    key: Array,
    replicate: Replicate,
    replications: int = 10_000,
    keep: bool = False,
    *,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
    memory_budget: int | None = None,
) -> MonteCarloStudy:
    """Estimate the mean of any statistic, over many replications.

    Replication i is `replicate(jax.random.fold_in(key, i))`, so chunks, devices and restarts change
    nothing but rounding.

    Args:
        key: the source of all draws.
        replicate: takes a key, and gives a dict from names to arrays of real numbers or booleans.
            It is run under `jit` and `vmap`.
        replications: how many times to run it.
        keep: whether to keep every replication's values too, for quantiles and histograms. Values
            that would take more than half of the host's memory are refused before the run.
        chunk_size: as for `simulate`.
        checkpoint: as for `simulate`.
        progress: as for `simulate`.
        mesh: as for `simulate`.
        memory_budget: as for `simulate`.

    Returns:
        A study whose `estimates[name]` has a `mean` and a `stderr` of that value's shape. With
        `keep`, its `values[name]` has a first axis of replications.

    Examples:
        >>> def replicate(key):
        ...     truth = jm.densities.Quadratic()
        ...     fit = jm.grenander(truth.sample(key, (100,)))
        ...     return {"error": jm.densities.l1_distance(fit, truth)}
        >>> study = jm.monte_carlo(jax.random.key(0), replicate, replications=200)
        >>> print(f"{study.estimates['error'].mean:.1f}")
        0.2
    """
    options = runner.Options(replications, chunk_size, checkpoint, progress, mesh, memory_budget)
    return runner.run(plan(typed_key(key), replicate, keep), key, options)
