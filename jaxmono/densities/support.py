"""The interval or half-line on which a sample's density lies, and the checks on that sample."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.containers import ENABLE_X64, along_time, as_computed, warn_if_blurred
from jaxmono.core.numerics import Values, as_float, is_concrete, to_float
from jaxmono.core.pytree import Module, static
from jaxmono.kernels.plain.sorting import sort_positive, sort_signed

Ends = tuple[ArrayLike, ArrayLike]


def _size_limit(dtype: np.dtype) -> float:
    """One point's share of a sample, spread over a longer range than this, could underflow."""
    return float(np.finfo(dtype).max) / 2**28


class Support(Module):
    """The range from `low` to `high`, and the step to which values in it were rounded down."""

    low: Any
    high: Any  # infinite for a half-line
    resolution: Any
    is_unit: bool = static()  # it is known to be [0, 1]
    is_positive: bool = static()  # it is known to hold no negative number

    def __init__(self, support: Ends, resolution: ArrayLike) -> None:
        try:
            low, high = support
        except (TypeError, ValueError):
            raise ValueError(
                f"support is {support!r:.80}. Pass its two ends, such as (0, math.inf)."
            ) from None
        remedy = "A decreasing density starts at a finite point. For an increasing one, pass -x."
        checks.require_scalar("support[0]", low, np.isfinite, remedy)
        least = float(low) if is_concrete(low) else -math.inf  # type: ignore[arg-type]
        checks.require_scalar("support[1]", high, lambda h: h > least, "It must exceed support[0].")
        most = float(high) if is_concrete(high) else math.inf  # type: ignore[arg-type]
        remedy = "Pass the step to which x was rounded down, such as 1 for whole days."
        checks.require_scalar(
            "resolution", resolution, lambda r: (r >= 0) & (r < most - least), remedy
        )
        numbers = {"low": low, "high": high, "resolution": resolution}
        self._set(
            **{name: float(v) if is_concrete(v) else v for name, v in numbers.items()},  # type: ignore[arg-type]
            is_unit=(least, most) == (0, 1),
            is_positive=least >= 0,
        )

    @property
    def is_half_line(self) -> bool:
        """Whether it is known to have no upper end."""
        return is_concrete(self.high) and self.high == math.inf

    def checked(self, x: Values) -> Any:
        """Samples [..., n] as floats, in NumPy unless they came in JAX. Concrete ones must fit."""
        x = along_time("x", x)
        checks.require_stream(x)
        if is_concrete(x, self.low, self.high):
            array = checks.real_array("x", x)
            x = x if isinstance(x, jax.Array) else array
            extremes = np.array(checks.extremes(array) if array.size else [], array.dtype)
            if not all(map(self._holds, extremes)):
                remedy = (
                    f"Observations must be finite and lie in [{self.low:g}, {self.high:g}]:"
                    " drop missing values, or pass a wider support, such as (0, math.inf)."
                )
                checks.require("x", array, self._holds, remedy)
            if not self.is_unit:
                self._require_modest(extremes)
                warn_if_blurred("x", array)
        x = to_float(x) if type(x) is np.ndarray else as_float(x)
        checks.require_exact_counts(x.shape[-1], x.dtype)
        return x

    def _holds(self, x: Any) -> Any:
        return (x >= self.low) & (x <= self.high) & (x < math.inf)

    def _require_modest(self, extremes: np.ndarray) -> None:
        dtype = as_computed(extremes).dtype
        numbers = [*extremes.tolist(), self.low, 0 if self.is_half_line else self.high]
        if (size := max(map(abs, numbers))) >= _size_limit(dtype):
            wider = f", or {ENABLE_X64}" if dtype == np.float32 else ""
            raise ValueError(
                f"x or its support reaches {size:g}, where a density is too small for {dtype}."
                f" Use larger units{wider}."
            )

    def numbers(self, dtype: jnp.dtype) -> tuple[Array, Array, Array]:
        """The two ends and the resolution, in a working precision."""
        low, high, step = (
            jnp.asarray(value).astype(dtype) for value in (self.low, self.high, self.resolution)
        )
        return low, high, step

    def made_safe(self, x: Array) -> tuple[Array, Array]:
        """A sample [n] with its bad values replaced, and whether it or a setting was bad."""
        low, high, step = self.numbers(x.dtype)
        limit = _size_limit(x.dtype)
        inside = (x >= low) & (x <= high) & (x < limit)
        sound = (low > -limit) & ((high < limit) | (high == jnp.inf))
        sound &= (step >= 0) & (step < high - low)
        return jnp.where(inside, x, low), ~(inside.all() & sound)

    def sorted(self, x: Array) -> Array:
        """Points [n] that lie above the low end, in order."""
        return sort_positive(x) if self.is_positive else sort_signed(x)
