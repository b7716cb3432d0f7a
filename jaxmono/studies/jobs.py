"""What a kind of study tells the runner: how to make a replication, and how to describe it."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmono.core import checks
from jaxmono.core.numerics import Values
from jaxmono.core.programs import Traced
from jaxmono.core.pytree import Module, has_user_code, static
from jaxmono.estimators.interface import Estimator, as_estimator
from jaxmono.kernels.plain.draws import for_each_key
from jaxmono.storage import archive
from jaxmono.studies.totals import Layout, Measured

NOT_UNDER_TRANSFORMATIONS = (
    "A study runs its own jit and vmap, so call it outside any transformation."
    " To run one over a grid of settings, use jaxmono.sweep."
)


class Job(Module, abc.ABC):
    """What to compute for each replication."""

    @property
    @abc.abstractmethod
    def n(self) -> int:
        """The observations in a replication, or a guess at them, by which chunks are sized."""

    @property
    @abc.abstractmethod
    def layout(self) -> Layout: ...

    @abc.abstractmethod
    def replications(self, key: Array, indices: Array) -> Measured:
        """Replication i, which folds i into the key, for each of some indices."""

    def user_code(self, key: Array) -> Traced | None:
        """A replication as it is now, if it runs any code that could change."""
        indices = np.zeros(1, np.uint32)
        return Traced(type(self).replications, self, key, indices) if has_user_code(self) else None


class StreamJob(Job):
    """A job that draws a stream, and records curves along it."""

    times: tuple[int, ...] = static()

    @property
    def n(self) -> int:
        return self.times[-1]

    def recorded(self, path: Array) -> Array:
        return path[np.array(self.times) - 1]

    def replications(self, key: Array, indices: Array) -> Measured:
        return jax.vmap(self.measure)(for_each_key(self.draw, key, indices))

    @abc.abstractmethod
    def draw(self, key: Array) -> Array:
        """All that is random in one replication."""

    @abc.abstractmethod
    def measure(self, drawn: Array) -> Measured: ...


class Plan(NamedTuple):
    """A study that is ready to run."""

    job: Job
    describe: Callable[[], dict[str, Any]]  # gives `settings`, and needs concrete arguments

    def settings(self, key: Array) -> dict[str, Any]:
        """All that determines a replication, as JSON."""
        if not checks.is_concrete(self.job, key):
            raise ValueError(NOT_UNDER_TRANSFORMATIONS)
        try:
            own, code = self.describe(), self.job.user_code(key)
        except jax.errors.TracerArrayConversionError:  # a function has closed over a traced value
            raise ValueError(NOT_UNDER_TRANSFORMATIONS) from None
        if code is not None:
            own["program"] = {"sha256": code.checksum(), "traced_in": archive.environment()}
        data, impl = jax.random.key_data(key).tolist(), str(jax.random.key_impl(key))
        return {"key": {"data": data, "impl": impl}, "dtype": checks.float_dtype(None).name, **own}


class OpenJob(Module):
    """A job whose float settings are left open, so that one program serves a whole grid."""

    code: Traced = static()  # takes a point, and then what `Job.replications` does
    n: int = static()
    layout: Layout = static()
    names: tuple[str, ...] = static()  # of any kept values, which the program does not show


def typed_key(key: Any) -> Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and np.ndim(key) == 1:
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key is {key!r:.80}. Pass one key, such as jax.random.key(0).")


def named(estimators: Mapping[str, Any]) -> tuple[Estimator, ...]:
    if not (isinstance(estimators, Mapping) and estimators) or not all(
        isinstance(name, str) for name in estimators
    ):
        raise ValueError('Pass a dict from names to estimators, such as {"OG": og}.')
    return tuple(map(as_estimator, estimators.values()))


def recorded_times(n: int, times: Values | None) -> tuple[int, ...]:
    """The given times and n. The default has log-spaced times, even ones and powers of ten."""
    if not checks.is_concrete(n, times):
        raise ValueError(NOT_UNDER_TRANSFORMATIONS)
    n = checks.whole_number("n", n, 1)
    checks.require_exact_counts(n, checks.float_dtype(None))
    if times is None:
        tens = 10 ** np.arange(len(str(n)))
        times = np.round(np.concatenate([np.geomspace(1, n, 48), np.linspace(0, n, 11)[1:], tens]))
        times = np.maximum(times, 1)
    remedy = f"Record whole times from 1 to n = {n}."
    checks.require("times", times, lambda t: (t >= 1) & (t <= n) & (t % 1 == 0), remedy)
    return tuple(sorted({n, *(int(time) for time in np.asarray(times).flat)}))
