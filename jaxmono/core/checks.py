"""Bad input raises when it is concrete, and turns into NaN when it is traced."""

import datetime
import decimal
import math
import numbers
import operator
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmono.core.containers import ENABLE_X64, along_time, as_computed, require_unmasked, warn
from jaxmono.core.numerics import (
    Values,
    as_float,
    at_least_tiny,
    default_float,
    is_concrete,
    is_remote,
    to_float,
)

FLOAT32_COUNTS = 2**24


def from_objects(name: str, array: Any) -> np.ndarray:
    """Turn Python's numbers and dates into NumPy's, and refuse durations, which need a unit."""
    kinds = {*map(type, array.flat)} if array.dtype == object else {array.dtype.type}
    if any(issubclass(kind, datetime.timedelta | np.timedelta64) for kind in kinds):
        raise ValueError(
            f"{name} holds durations, which need a unit. For seconds, pass"
            f' np.asarray({name}, "m8[ns]") / np.timedelta64(1, "s").'
        )
    if array.dtype != object:
        return array
    if all(issubclass(kind, datetime.date) for kind in kinds) and kinds:
        return array.astype("M8[us]")
    if not all(issubclass(kind, numbers.Real | decimal.Decimal | np.bool_) for kind in kinds):
        return array
    return (
        inferred if (inferred := np.array(array.tolist())).dtype != object else array.astype(float)
    )


def real_array(name: str, values: Any) -> np.ndarray:
    """Concrete values on the host, in their own precision."""
    require_unmasked(name, values)
    array = np.asarray(values)
    array = array if array.dtype.kind in "biuf" else from_objects(name, array)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}. Convert it first.")
    return array


def require(name: str, values: Any, holds: Callable[[Any], Any], remedy: str) -> None:
    """Raise at the first concrete value that fails a test. Traced values pass."""
    if not is_concrete(values):
        return
    array = real_array(name, values)
    with np.errstate(invalid="ignore"):
        good = np.asarray(holds(array))
    if not good.all():
        index = np.unravel_index(np.argmin(good), good.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise ValueError(f"{name}{place} is {array[index]!s}. {remedy}")


def extremes(array: Any) -> tuple[Any, Any]:
    """The least value and the greatest, or NaN, of an array that is `within_reach`."""
    if is_remote(array):
        return tuple(np.asarray(_ends(array)))  # type: ignore[return-value]
    if array.size <= 4096 and array.dtype.kind == "f":  # For these, this is quicker than `min`.
        return array.item(array.argmin()), array.item(array.argmax())
    with np.errstate(invalid="ignore"):
        return array.min(), array.max()


@jax.jit
def _ends(array: Array) -> Array:
    ends = jnp.stack([array.min(), array.max()])
    # A minimum across devices can lose a NaN.
    return jnp.where(jnp.isnan(array).any(), jnp.nan, ends) if array.dtype.kind == "f" else ends


def require_within(name: str, values: Any, holds: Callable[[Any], Any], remedy: str) -> np.ndarray:
    """`require` for a test that holds on an interval. It gives the values' extremes, if known.

    Those are much quicker to find than the first bad value is, and need no copy from a device.
    """
    if not is_concrete(values):
        return np.empty(0)
    array = values if is_remote(values) and values.dtype.kind != "c" else real_array(name, values)
    ends = np.array(extremes(array) if array.size else [], array.dtype)
    if not all(map(holds, ends)):
        require(name, array, holds, remedy)
    return ends


def require_finite(name: str, values: Any, remedy: str, least: float = -math.inf) -> np.ndarray:
    """Concrete values must be finite, also in the precision that JAX will use."""
    ends = require_within(name, values, lambda v: np.isfinite(v) & (v >= least), remedy)
    if not np.isfinite(as_computed(ends)).all():
        require_as_computed(name, values, np.isfinite)
    return ends


def require_as_computed(name: str, values: Any, holds: Callable[[Any], Any]) -> None:
    """`require`, of concrete values once they are in the precision that JAX will use."""
    narrow = as_computed(real_array(name, values))
    wider = f", or {ENABLE_X64}" if narrow.dtype == np.float32 else ""
    require(f"In {narrow.dtype}, {name}", narrow, holds, f"Rescale {name}{wider}.")


def require_setting(name: str, values: Any, holds: Callable[[Any], Any], remedy: str) -> None:
    """`require`, with a warning for values that fail only once JAX has rounded them.

    They are not refused, since a `Monitor` may yet use them in float64.
    """
    require(name, values, holds, remedy)
    if is_concrete(values):
        given = np.asarray(values)
        narrow = as_computed(given)
        if (lost := ~np.asarray(holds(narrow))).any():
            wider = f" Or {ENABLE_X64}." if narrow.dtype == np.float32 else ""
            value, rounded = given[lost][0], narrow[lost][0]
            warn(f"{name} is {value}, which is {rounded} in {narrow.dtype}. {remedy}{wider}")


def require_scalar(
    name: str, value: Any, holds: Callable[[Any], Any], remedy: str, rounded: bool = True
) -> None:
    """`require` for a setting that is one number, and that JAX will have `rounded`."""
    # A Python number that passes in both precisions needs none of the slower checks below.
    is_simple = type(value) in (int, float) and (
        1e-30 < abs(value) < 1e30 or value in (0, math.inf)
    )
    if is_simple and holds(value) and (not rounded or holds(np.float32(value))):
        return
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} has shape {np.shape(value)}. Pass one number, and use jax.vmap for a sweep."
        )
    (require_setting if rounded else require)(name, value, holds, remedy)


def whole_number(name: str, value: Any, least: int) -> int:
    """An integer setting that fixes a shape."""
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} is {value!r}. Pass a concrete integer.") from None
    if number < least:
        raise ValueError(f"{name} is {number}. Pass at least {least}.")
    return number


def in_unit_interval(x: Any) -> Any:
    return (x >= 0) & (x <= 1)


_IN_RANGE = (
    "Observations must lie in [0, 1]: drop missing values. For another range, wrap an online"
    " estimator in jaxmono.Rescaled, or pass a support to jaxmono.grenander."
)


def _in_range(x: Values, name: str) -> Any:
    """Observations as floats, checked if they are concrete. Those on the host stay there."""
    if not is_concrete(x):
        return as_float(x)
    array = x if isinstance(x, jax.Array) else real_array(name, x)
    require_within(name, array, in_unit_interval, _IN_RANGE)
    return as_float(array) if isinstance(array, jax.Array) else to_float(array)


def observations(x: Values, name: str = "x") -> Array:
    """Observations as a float array, checked if they are concrete."""
    return as_float(_in_range(x, name))


def checked_streams(x: Values, name: str = "x") -> Any:
    """Checked observations whose last axis is time, in NumPy unless they came in JAX."""
    x = _in_range(along_time(name, x), name)
    require_stream(x, name)
    return x


def observed_streams(x: Values, name: str = "x") -> Array:
    """`checked_streams` as a JAX array."""
    return as_float(checked_streams(x, name))


@jax.jit
def _plus(p: Array, resolution: ArrayLike) -> Array:
    step = jnp.asarray(resolution).astype(p.dtype)
    return jnp.where(
        in_unit_interval(p) & (step >= 0) & (step < 1), jnp.minimum(p + step, 1), jnp.nan
    )


def step_of(resolution: ArrayLike) -> ArrayLike | None:
    """A checked resolution of p-values, or None if it is 0."""
    require_resolution(resolution)
    return None if is_concrete(resolution) and not resolution else resolution


def rounded_up(p: Array, step: ArrayLike | None) -> Array:
    """Checked p-values with the step of their resolution added, up to 1."""
    return p if step is None else _plus(p, step)


def require_stream(x: Any, name: str = "x") -> None:
    if np.ndim(x) == 0:
        raise ValueError(f"{name} is a single number. Pass an array whose last axis is time.")


def made_safe(x: Array) -> tuple[Array, Array]:
    """Observations that every solver can take, and which of the originals were bad."""
    bad = ~in_unit_interval(x)
    return at_least_tiny(jnp.where(bad, 1, x)), bad


def _steps(flags: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, flags.shape, flags.ndim - 1)


def first_true(flags: Array) -> Array:
    """The place of the first true entry of the last axis, or the length of that axis."""
    length = flags.shape[-1]
    return jnp.min(jnp.where(flags, _steps(flags), length), axis=-1, initial=length)


def from_first(bad: Array) -> Array:
    """True from the first true entry of the last axis on."""
    return _steps(bad) >= first_true(bad)[..., None]


def require_bounds(lower: ArrayLike, upper: ArrayLike) -> None:
    remedy = "A density on [0, 1] averages 1, so choose 0 <= lower <= 1 <= upper."
    require_scalar("lower", lower, in_unit_interval, remedy)
    require_scalar("upper", upper, lambda value: value >= 1, remedy)


def require_level(alpha: ArrayLike, name: str = "alpha") -> None:
    remedy = "Choose a level in (0, 1)."
    require_scalar(name, alpha, lambda a: (a > 0) & (a < 1), remedy, rounded=False)


def require_resolution(resolution: ArrayLike) -> None:
    remedy = (
        "Pass the gap between possible values: 0.01 for two decimals, 1 / B for B permutations."
    )
    require_scalar("resolution", resolution, lambda r: (r >= 0) & (r < 1), remedy, rounded=False)


def require_null_share(null_share: ArrayLike | None) -> None:
    if null_share is not None:
        remedy = "Choose a share in (0, 1], or None to estimate it."
        require_scalar("null_share", null_share, lambda s: (s > 0) & (s <= 1), remedy)


def one_for_each(name: str, values: Values, shape: tuple[int, ...], owner: str) -> Any:
    """Values that go with those of another array, against whose shape they must broadcast."""
    # A column of them is one for each stream of a batch, unless it is a table's.
    values = along_time(name, values) if hasattr(values, "columns") else values
    require_unmasked(name, values)
    if not isinstance(values, jax.Array):
        values = np.asarray(values) if is_concrete(values) else jnp.asarray(values)
        values = from_objects(name, values) if values.dtype == object else values
    sizes = zip(values.shape[::-1], shape[::-1], strict=False)
    if values.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"{name} has shape {values.shape} and {owner} {shape}."
            f" Pass one entry of {name} for each value of {owner}."
        )
    return values


def flags(name: str, values: Values, meaning: str) -> Any:
    """Booleans, or numbers that are each 0 or 1. Those on the host stay there."""
    values = along_time(name, values)
    remedy = f"Pass True or 1 for {meaning}, and False or 0 otherwise."
    if not is_concrete(values):
        return jnp.asarray(values)
    try:
        array: Any = values if is_remote(values) else real_array(name, values)
    except ValueError:
        raise ValueError(f"{name} has text or missing values. {remedy}") from None
    if array.dtype != bool and not ((array == 0) | (array == 1)).all():
        require(name, array, lambda flag: (flag == 0) | (flag == 1), remedy)
    return values if isinstance(values, jax.Array) else array == 1


def log_of(setting: ArrayLike) -> ArrayLike:
    """The log of a positive setting, taken before JAX can round it to 0, 1 or infinity."""
    return math.log(float(setting)) if is_concrete(setting) else jnp.log(setting)  # type: ignore[arg-type]


def require_exact_counts(n: int, dtype: DTypeLike) -> None:
    if n > FLOAT32_COUNTS and jnp.dtype(dtype) == jnp.float32:
        raise ValueError(
            f"A stream of {n:,} observations is past {FLOAT32_COUNTS:,}, the most that float32"
            f" counts exactly. Shorten it, or {ENABLE_X64}."
        )


def float_dtype(dtype: DTypeLike | None) -> jnp.dtype:
    """A requested precision, refused rather than silently lowered."""
    chosen = default_float() if dtype is None else jnp.dtype(dtype)
    if chosen not in (jnp.float32, jnp.float64):
        raise ValueError(f"dtype is {chosen}. Choose float32 or float64.")
    if jax.dtypes.canonicalize_dtype(chosen) != chosen:
        raise ValueError(f"dtype is {chosen}, which is switched off. First {ENABLE_X64}.")
    return chosen


def eagerly(*inputs: Any) -> AbstractContextManager[Any]:
    """Compute at once under `jit`, if the inputs are concrete. Under `shard_map` JAX cannot."""
    possible = is_concrete(inputs) and not jax.sharding.get_abstract_mesh().manual_axes
    return jax.ensure_compile_time_eval() if possible else nullcontext()


def constant(values: Values) -> Array:
    """A float array that stays concrete, and so checkable, when it is made under `jit`."""
    require_unmasked("The array", values)
    if not is_concrete(values):
        return as_float(values)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Nothing runs at once under `shard_map`, and a NumPy array serves as well.
        return to_float(np.asarray(values))
    with eagerly():
        return as_float(values if isinstance(values, jax.Array) else np.asarray(values))


def rearranged(array: Array, arrange: Callable[[Any, Any], Any]) -> Array:
    """`arrange(numpy, array)` on the host if the array is concrete, which compiles nothing."""
    return constant(arrange(np, np.asarray(array))) if is_concrete(array) else arrange(jnp, array)
