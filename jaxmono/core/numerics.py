"""Floating-point tools for values that span the whole range of a dtype."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmono.core.containers import require_unmasked

# Array input as users write it: an array, a number, or nested lists of numbers.
Values = ArrayLike | Sequence[Any]
MOST_COPIED = 2**17  # values, which are quicker to copy to the host than to reduce on a device


def default_float() -> jnp.dtype:
    """float64 if JAX has it enabled, otherwise float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def to_float(array: Any) -> Any:
    """A NumPy or JAX array in float32 or float64. Half precision is widened."""
    if array.dtype.kind == "c":
        raise ValueError(f"Expected real numbers, got {array.dtype}. Pass the real part.")
    single = array.dtype.itemsize < 8 and array.dtype.kind not in "biu"
    with np.errstate(over="ignore"):
        return array.astype(np.float32 if single else default_float())


def as_float(x: Values) -> Array:
    """Any numbers as a JAX array of float32 or float64."""
    require_unmasked("The array", x)
    if isinstance(x, np.ndarray | np.number | float) and np.asarray(x).dtype.kind in "biuf":
        # Unlike `jnp.asarray`, this compiles nothing for a new shape.
        return jax.device_put(to_float(np.asarray(x)))
    if isinstance(x, Array) and x.dtype == np.float32 and not x.weak_type:
        return x
    return to_float(jnp.asarray(x))


def at_least_tiny(x: Array) -> Array:
    """Read anything below the smallest normal number, 0 included, as that number."""
    tiny = jnp.finfo(x.dtype).tiny
    return jnp.where(x < tiny, tiny, x)


def magnification(dtype: DTypeLike) -> float:
    """A power of two by which to scale [0, 1] before subtracting positions.

    XLA flushes subnormal results to zero, so two distinct tiny observations could be 0
    apart. Once scaled, every gap is a normal number and no count over a gap overflows.
    """
    return 2.0**64 if jnp.dtype(dtype).itemsize == 4 else 2.0**128


def settled(quotient: Array) -> Array:
    """A quotient that is not negative, unchanged, but safe to divide again.

    XLA rewrites `(a / b) / c` as `a / (b * c)`, and that product can underflow or overflow
    where neither quotient does. It cannot do so across this choice.
    """
    return jnp.where(quotient < 0, 0, quotient)


def scaled(x: Any, factor: Any) -> Array:
    """`x * factor` for an x that may be infinite, whose derivative is then 0 and not NaN."""
    return jnp.where(x == jnp.inf, x, jnp.where(x == jnp.inf, 0, x) * factor)


def bin_masses(breakpoints: Array, log_heights: Array) -> Array:
    """Height times width, 0 for padding, and right for bins too narrow to subtract."""
    breakpoints = breakpoints.astype(log_heights.dtype)
    left, right = breakpoints[..., :-1], breakpoints[..., 1:]
    scale = jnp.where(abs(right) < 2.0**-40, magnification(right.dtype), jnp.ones_like(right))
    heights = jnp.exp(jnp.where(right > left, log_heights, -jnp.inf))
    return (heights / scale) * (right * scale - left * scale)


def integer_like(dtype: DTypeLike) -> jnp.dtype:
    """The signed integer type as wide as a dtype."""
    return jnp.dtype(jnp.int32 if jnp.dtype(dtype).itemsize == 4 else jnp.int64)


def _halves(x: Array) -> tuple[Array, Array]:
    """Split floats into two terms, each short enough that products of terms barely round."""
    mask = -(1 << (jnp.finfo(x.dtype).nmant + 2) // 2)
    bits = lax.bitcast_convert_type(x, integer_like(x.dtype))
    head = lax.bitcast_convert_type(bits & mask, x.dtype)
    return head, x - head


def minus_product(total: Array, a: Array, b: Array) -> Array:
    """`total - a * b`, accurate even where the two nearly cancel."""
    (a_head, a_rest), (b_head, b_rest) = _halves(a), _halves(b)
    return total - a_head * b_head - (a_head * b_rest + a_rest * b)


def divided(a: Array, b: Array) -> Array:
    """`a / b`, for a quotient that decides a cell. It is exact if the true one can be written.

    XLA's float32 division on a GPU can be two units off in the last place, so that 5 / 10 may fall
    short of an edge at a half. This corrects it by the remainder.
    """
    quotient = a / b
    a, b, rough = lax.stop_gradient((a, b, quotient))
    correction = minus_product(a, rough, b) / b
    return quotient + jnp.where(jnp.isfinite(correction), correction, 0)


def log_or_minus_infinity(x: Array) -> Array:
    """`log(x)` whose gradient at 0 is 0, so that a zero height spreads no NaN."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def row_max(x: Array) -> Array:
    """The maximum of the last axis, as a constant to shift by."""
    return lax.stop_gradient(x).max(axis=-1)


def log_sum_exp(x: Array) -> Array:
    """`logsumexp` of the last axis, whose gradient is finite even if all terms are log 0."""
    peak = row_max(x)
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return peak + log_or_minus_infinity(jnp.exp(x - peak[..., None]).sum(axis=-1))


def log_add_exp(a: Array, b: Array) -> Array:
    """`logaddexp` with a finite gradient at log 0. It avoids `log1p`, which is slow in XLA."""
    peak = lax.stop_gradient(jnp.maximum(a, b))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return peak + log_or_minus_infinity(jnp.exp(a - peak) + jnp.exp(b - peak))


def trailing(x: Array, ndim: int) -> Array:
    """Give an array leading axes of length 1 until it has `ndim` axes."""
    return x.reshape((1,) * (ndim - x.ndim) + x.shape)


class LongSum(NamedTuple):
    """A running sum with twice the precision of its dtype, worth `head + rest`.

    An expert thousands of nats behind would otherwise pick up a rounding error of its
    whole deficit at every step, and come back with the wrong weight.
    """

    head: Array
    rest: Array

    @classmethod
    def of(cls, value: Array) -> "LongSum":
        return cls(value, jnp.zeros_like(value))

    @classmethod
    def where(cls, condition: Array, chosen: "LongSum", other: "LongSum") -> "LongSum":
        return cls(*(jnp.where(condition, *parts) for parts in zip(chosen, other, strict=True)))

    @property
    def value(self) -> Array:
        return self.head + self.rest

    def plus(self, term: Array) -> "LongSum":
        """Add a term by Knuth's two-sum. Minus infinity is absorbing."""
        head = self.head + term
        part = head - self.head
        error = lax.stop_gradient((self.head - (head - part)) + (term - part))
        return LongSum(head, jnp.where(jnp.isfinite(head), self.rest + error, 0))

    def added(self, other: "LongSum") -> "LongSum":
        return LongSum(self.head, self.rest + other.rest).plus(other.head).tidy()

    def part(self, index: Any) -> "LongSum":
        return LongSum(self.head[index], self.rest[index])

    def tidy(self) -> "LongSum":
        """The same sum with as much as possible in `head`, so that `rest` stays small."""
        return LongSum.of(self.head).plus(self.rest)

    def recentred(self) -> "LongSum":
        """Shift log-weights by a common amount, so that the largest is about 0."""
        return self.plus(-row_max(self.head)[..., None]).tidy()


def _is_tracer(leaf: object) -> bool:
    return issubclass(type(leaf), jax.core.Tracer)


def is_concrete(*values: object) -> bool:
    """Whether no leaf of these pytrees is being traced."""
    return not any(map(_is_tracer, jax.tree_util.default_registry.flatten(values)[0]))


def is_eager(*values: object) -> bool:
    """Whether these are concrete, and what is computed from them will be too."""
    # Under `jit`, even a constant comes back traced from `device_put`.
    return is_concrete(*values) and is_concrete(jax.device_put(0))


def is_remote(array: object) -> bool:
    """Whether a large array should be reduced where it lies, since NumPy would have to copy it."""
    if not (isinstance(array, Array) and is_concrete(array) and array.size > MOST_COPIED):
        return False
    return [device.platform for device in array.devices()] != ["cpu"] and is_eager()


def within_reach(array: Any) -> Any:
    """A concrete array in NumPy, unless it is remote. Either kind has the same reductions."""
    return array if is_remote(array) else np.asarray(array)


def is_readable(array: object) -> bool:
    """Whether NumPy can read an array: it is not being traced, nor held by another process."""
    return is_concrete(array) and getattr(array, "is_fully_addressable", True)
