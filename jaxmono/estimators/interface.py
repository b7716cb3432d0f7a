"""The five methods of an online estimator, and what follows from the first three."""

import abc
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxmono.core import checks
from jaxmono.core.containers import along_time
from jaxmono.core.numerics import Values
from jaxmono.core.pytree import Carrier, Module, is_ours
from jaxmono.densities.base import Density
from jaxmono.runtime.sharding import compiled, over_streams, scan, streams

StateT = TypeVar("StateT")  # any pytree of arrays


class _Overridable(Module):
    """Makes every way of scoring follow the methods that a subclass has replaced."""

    # Those of `init`, `update`, `extend` and `log_likelihoods` that a user has written.
    _own_methods: ClassVar[frozenset[str]] = frozenset()

    def __new__(cls, *_: Any, **__: Any) -> Self:
        # This waits for an instance, since a decorator may replace a method of a finished class.
        for kind in reversed(cls.__mro__):
            if issubclass(kind, _Overridable) and not is_ours(kind):
                kind._follow_overrides()
        return super().__new__(cls)

    @classmethod
    def _follow_overrides(cls: Any) -> None:
        ours = [method for kind in cls.__mro__ if is_ours(kind) for method in vars(kind).values()]
        names = "init", "update", "extend", "log_likelihoods"
        cls._own_methods = own = frozenset(n for n in names if getattr(cls, n) not in ours)
        # A built-in estimator's quick ways would pass those by, so the default ways take over.
        if "update" in own and "extend" not in own:
            cls.extend = cls._default_extend
        if own and "log_likelihoods" not in own:
            cls.log_likelihoods = cls._default_log_likelihoods


class Estimator(_Overridable, abc.ABC, Generic[StateT]):
    """An online density estimator. Fed p-values, it is a calibrator.

    A subclass is a frozen dataclass and a pytree of its annotated fields. It needs `init`,
    `update` and `density`, and inherits `extend` and `log_likelihoods`. If you subclass a
    built-in estimator and override `update`, those two follow your `update`.

    Examples:
        >>> class Stubborn(jm.Estimator):
        ...     height: float
        ...     def init(self, capacity=None):
        ...         return ()
        ...     def update(self, state, x):
        ...         return state, self.density(state).log_prob(x)
        ...     def density(self, state):
        ...         return jm.densities.Linear(self.height)
        >>> print(np.round(np.exp(Stubborn(1.5).log_likelihoods([0.0, 1.0])), 3))
        [1.5 0.5]
    """

    @abc.abstractmethod
    def init(self, capacity: int | None = None) -> StateT:
        """Make the state before any data.

        Args:
            capacity: the most observations to make room for. Only a state that grows with the data
                needs it.

        Returns:
            The state, a pytree of arrays.
        """

    @abc.abstractmethod
    def update(self, state: StateT, x: Values) -> tuple[StateT, Array]:
        """Score one observation and then learn from it, with the signature that `lax.scan` wants.

        Args:
            state: what `init` or an earlier step gave.
            x: one observation in [0, 1].

        Returns:
            The next state, and the log of the density that the old state gave to x.
        """

    @abc.abstractmethod
    def density(self, state: StateT) -> Density:
        """The density that will score the next observation.

        Args:
            state: what `init` or a step gave.

        Returns:
            A density, with `log_prob`, `cdf`, `quantile`, `sample` and `plot`.
        """

    def extend(self, state: StateT, xs: Values) -> tuple[StateT, Array]:
        """Take many observations of one stream, as `update` would one by one.

        Args:
            state: what `init` or an earlier step gave.
            xs: [n] observations in [0, 1].

        Returns:
            The last state, and the [n] log-scores.
        """
        xs = one_stream(xs)
        return _extend(self, state, xs) if xs.size else (state, xs)

    def log_likelihoods(self, x: Values) -> Array:
        """Score whole streams from their start, which is the fastest way to run an estimator.

        Args:
            x: [..., n] observations in [0, 1].

        Returns:
            The log of the density that each observation gets from those before it, as [..., n].
        """
        return batch_scores(from_the_start, self, checks.observed_streams(x))

    _default_extend, _default_log_likelihoods = extend, log_likelihoods

    def _capacity(self, state: StateT) -> int | None:
        """The observations that a state can hold, if that is known to be limited."""
        return None


def one_stream(xs: Values) -> Array:
    xs = checks.observations(along_time("xs", xs), "xs")
    if xs.ndim != 1:
        raise ValueError(f"xs has shape {xs.shape}. Pass one stream, and use jax.vmap for many.")
    return xs


def start(estimator: Any, capacity: int | None, dtype: jnp.dtype) -> Any:
    """Call `init` with whichever of a capacity and a dtype it takes."""
    parameters = inspect.signature(estimator.init).parameters
    options = {"dtype": dtype} if "dtype" in parameters else {}
    if "capacity" in parameters:
        return estimator.init(capacity=capacity, **options)
    return estimator.init(capacity) if parameters.keys() - {"dtype"} else estimator.init(**options)


@compiled()
def _extend(estimator: Estimator, state: Any, xs: Array) -> tuple[Any, Array]:
    safe, bad = checks.made_safe(xs)
    state, log_f = scan(estimator.update, state, safe)
    return state, jnp.where(checks.from_first(bad), jnp.nan, log_f.astype(xs.dtype))


def from_the_start(estimator: Estimator, x: Array) -> Array:
    return estimator.extend(start(estimator, x.size, x.dtype), x)[1]


def batch_scores(score: Callable[[Any, Array], Array], estimator: Estimator, x: Array) -> Array:
    """`log_likelihoods` of checked input, given a function that scores one safe stream."""
    return x if x.size == 0 else _log_likelihoods(score, estimator, x)


@compiled(static=(0,), batch=lambda _, estimator, x: streams(x))
def _log_likelihoods(score: Callable[[Any, Array], Array], estimator: Estimator, x: Array) -> Array:
    safe, bad = checks.made_safe(x)
    log_f = over_streams(lambda xs: score(estimator, xs), safe)
    return jnp.where(checks.from_first(bad), jnp.nan, log_f.astype(x.dtype))


class _Adapter(Estimator):
    """An object that has the three methods but is not an `Estimator`."""

    carrier: Carrier

    def init(self, capacity: int | None = None, dtype: Any = None) -> Any:
        return start(self.carrier.value, capacity, checks.float_dtype(dtype))

    def update(self, state: Any, x: Values) -> tuple[Any, Array]:
        return self.carrier.value.update(state, x)

    def density(self, state: Any) -> Any:
        return self.carrier.value.density(state)

    def log_likelihoods(self, x: Values) -> Array:
        return batch_scores(_Adapter._scores, self, checks.observed_streams(x))

    def _scores(self, x: Array) -> Array:
        own = getattr(self.carrier.value, "log_likelihoods", None)
        return from_the_start(self, x) if own is None else own(x)


def as_estimator(candidate: Any) -> Estimator:
    """Anything with `init`, `update` and `density` as an `Estimator`."""
    if isinstance(candidate, Estimator):
        return candidate
    if getattr(candidate, "_takes_a_covariate", False):
        raise ValueError(
            "A Conditional needs a covariate, and none is passed here. Use sequential_test(...,"
            " covariate=c), or its own log_likelihoods(x, c), which also runs inside monte_carlo."
            " Otherwise pass its estimator."
        )
    methods = ("init", "update", "density")
    if isinstance(candidate, type) or not all(hasattr(candidate, name) for name in methods):
        raise ValueError(
            f"Expected an estimator, with init, update and density, but got {candidate!r:.80}."
            " Call a class or function to make one; jaxmono.calibrators.fixed takes a density."
        )
    return _Adapter(Carrier(candidate))
