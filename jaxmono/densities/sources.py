"""Where a study's streams come from: any sampler, or one that changes into another."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.checks import eagerly
from jaxmono.core.containers import along_time
from jaxmono.core.numerics import Values, as_float, trailing
from jaxmono.core.pytree import Carrier, Module
from jaxmono.densities import histogram
from jaxmono.densities.base import Shape, as_shape
from jaxmono.densities.steps import refuse_censored

_NO_BATCH = "Pass one distribution of single numbers. jaxmono.sweep runs a study over many."


def checked(source: Any, name: str) -> Any:
    if isinstance(source, type) or not (hasattr(source, "sample") or callable(source)):
        raise ValueError(
            f"{name} is {source!r:.80}. Pass an object with sample(key, shape), such as"
            " jaxmono.densities.Linear(1.25)."
        )
    if batch := getattr(source, "batch_shape", ()):
        raise ValueError(f"{name} is a batch of shape {tuple(batch)}. {_NO_BATCH}")
    refuse_censored(source)
    if isinstance(source, histogram.Histogram):
        histogram.require_normalised(name, source)
    return source


def draw(source: Any, key: Array, shape: tuple[int, ...]) -> Array:
    """Draws from an object with `sample`, or from a function of a key and a shape."""
    values = jnp.asarray(getattr(source, "sample", source)(key, shape))
    if values.shape != shape:
        raise ValueError(f"Asked for shape {shape}, the source drew {values.shape}. {_NO_BATCH}")
    return values


class ChangePoint(Module):
    """A stream whose first `time` observations come from `before`, and the rest from `after`.

    The last axis of every array is time. Each side is a density, or for a study of tests any
    function of a key and a shape, such as `jax.random.normal`.

    Args:
        before: the source of the first observations.
        after: the source of the rest.
        time: how many observations come before the change.

    Examples:
        >>> d = jm.densities
        >>> source = jm.ChangePoint(d.Linear(1.5), d.Linear(1.25), time=2)
        >>> print(np.round(np.exp(source.log_prob(jnp.zeros(3))), 2))
        [1.5  1.5  1.25]
    """

    before: Carrier
    after: Carrier
    time: ArrayLike

    def __init__(self, before: Any, after: Any, time: ArrayLike) -> None:
        remedy = "Pass the whole number of observations before the change."
        checks.require_scalar(
            "time", time, lambda t: (t >= 0) & (t % 1 == 0), remedy, rounded=False
        )
        # `dataclasses.replace` passes the fields as they are kept.
        before, after = (s.value if isinstance(s, Carrier) else s for s in (before, after))
        before, after = Carrier(checked(before, "before")), Carrier(checked(after, "after"))
        with eagerly(time):
            self._set(before=before, after=after, time=jnp.asarray(time).astype(jnp.int32))

    def _spliced(self, before: Array, after: Array) -> Array:
        checks.require_stream(before)
        early = jnp.arange(before.shape[-1], dtype=jnp.int32) < self.time
        return jnp.where(trailing(early, before.ndim), before, after)

    def sample(self, key: Array, shape: Shape) -> Array:
        """Draw streams of a shape [..., n]."""
        sides = zip((self.before, self.after), jax.random.split(key), strict=True)
        return self._spliced(*(draw(side.value, part, as_shape(shape)) for side, part in sides))

    def log_prob(self, x: Values) -> Array:
        """The log-density of each observation of streams [..., n], under the source of its time."""
        x = as_float(along_time("x", x))
        return self._spliced(self.before.value.log_prob(x), self.after.value.log_prob(x))


def change_times(source: Any) -> set[int]:
    """The time of every `ChangePoint` within a source."""
    if not isinstance(source, ChangePoint):
        return set()
    if not checks.is_concrete(source.time):
        raise ValueError("The time of this ChangePoint is traced. Pass its two sides instead.")
    sides = change_times(source.before.value) | change_times(source.after.value)
    return {int(source.time)} | sides  # type: ignore[arg-type]


def has_density(source: Any) -> bool:
    if isinstance(source, ChangePoint):
        return has_density(source.before.value) and has_density(source.after.value)
    return hasattr(source, "log_prob")


def in_force(source: Any, seen: int) -> Any:
    """The distribution from which a source draws once it has given `seen` observations."""
    while isinstance(source, ChangePoint):
        source = (source.before if seen < int(source.time) else source.after).value  # type: ignore[arg-type]
    return source
