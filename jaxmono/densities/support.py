"""The interval or half-line on which a sample's density lies, and the checks on that sample."""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.core import checks
from jaxmono.core.containers import ENABLE_X64, along_time, as_computed, warn_if_blurred
from jaxmono.core.numerics import Values, as_float, divided, is_concrete, is_remote, to_float
from jaxmono.core.pytree import Module, static

Ends = tuple[ArrayLike, ArrayLike]
_NEAR = 0.02  # of a step


def _size_limit(dtype: np.dtype) -> float:
    """One point's share of a sample, spread over a longer range than this, could underflow."""
    return float(np.finfo(dtype).max) / 2**28


class Support(Module):
    """The range from `low` to `high`, and the step to which values in it were rounded down.

    Rounded values become numbers of steps from `low` here, once, and a value k then stands for
    [k, k + 1). Every method works on those, within `in_steps`, and maps its answer back.
    """

    low: Any
    high: Any  # infinite for a half-line
    resolution: Any
    span: Any  # the steps from `low` to `high`
    is_rounded: bool = static()  # it is not known that the resolution is 0
    is_unit: bool = static()  # it is known to be [0, 1]
    is_positive: bool = static()  # it is known to hold no negative number

    def __init__(self, support: Ends, resolution: ArrayLike) -> None:
        try:
            low, high = cast(Any, support)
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
        numbers: Any = low, high, resolution
        low, high, step = (float(value) if is_concrete(value) else value for value in numbers)
        self._set(low=low, high=high, resolution=step, span=high - low)
        self._set(is_unit=(least, most) == (0, 1), is_positive=least >= 0)
        self._set(is_rounded=not is_concrete(step) or step > 0)
        if self.is_rounded and is_concrete(low, high, step):
            self._set(span=self.steps(high))
        elif self.is_rounded:
            # An infinite width must not meet the division, whose derivative would be NaN.
            finite = jnp.where(high < math.inf, self.span, 0) / self.unit
            self._set(span=jnp.where(high < math.inf, finite, math.inf))

    @property
    def unit(self) -> Any:
        """The resolution, or 1 if that is 0."""
        if is_concrete(self.resolution):
            return self.resolution or 1.0
        return jnp.where(self.resolution > 0, self.resolution, 1)

    def in_steps(self) -> "Support":
        """The support of what `checked` gives."""
        if not self.is_rounded:
            return self
        return self._with(
            low=0.0,
            high=self.span,
            resolution=self.resolution / self.unit,
            is_unit=False,
            is_positive=True,
        )

    def steps(self, x: Any, is_sample: bool = False) -> Any:
        """Values in steps from `low`, and whole if only rounding kept them from that.

        A sample [..., n] may have been written with few digits, as 0.333 is for 1 / 3. It is made
        whole if all of its values are near whole steps. The host measures in float64.
        """
        on_host = is_concrete(x, self.low, self.resolution) and not is_remote(x)
        xp: Any = np if on_host else jnp
        x = np.asarray(x) if on_host else as_float(x)
        is_single = x.dtype.itemsize < 8 and x.dtype.kind not in "biu"
        eps, x = (
            float(np.finfo(np.float32 if is_single else float).eps),
            x.astype(float, copy=False) if on_host else x,
        )
        low, unit = (xp.asarray(v).astype(x.dtype) for v in (self.low, self.unit))
        with np.errstate(invalid="ignore"):
            steps = (x - low) / unit if on_host else divided(x - low, unit)
            miss = xp.round(steps) - steps
            if on_host and not miss.any():
                return steps
            is_near = abs(miss) <= 2 * eps * (abs(x) + abs(low)) / unit
        if is_sample:
            is_near |= (is_near | (abs(miss) <= _NEAR)).all(axis=-1, keepdims=True)
        move = xp.where(is_near & (self.resolution > 0) & xp.isfinite(x), miss, 0)
        return steps + (move if on_host else lax.stop_gradient(move))

    def places(self, at: Values) -> Array:
        """Places in the units of `in_steps`."""
        return as_float(self.steps(at) if self.is_rounded else at)

    def from_steps(self, steps: Array) -> Array:
        """The inverse of `places`."""
        if not self.is_rounded:
            return steps
        low, high, unit, span = (
            jnp.asarray(v).astype(steps.dtype) for v in (self.low, self.high, self.unit, self.span)
        )
        return jnp.where(steps == span, high, jnp.minimum(low + steps * unit, high))

    @property
    def is_half_line(self) -> bool:
        """Whether it is known to have no upper end."""
        return is_concrete(self.high) and self.high == math.inf

    def checked(self, x: Values) -> Any:
        """Samples [..., n] as floats, in the units of `in_steps`. Concrete ones must fit."""
        x = along_time("x", x)
        checks.require_stream(x)
        if is_concrete(x, self.low, self.high):
            x = x if isinstance(x, jax.Array) else checks.real_array("x", x)
            remedy = (
                f"Observations must be finite and lie in [{self.low:g}, {self.high:g}]:"
                " drop missing values, or pass a wider support, such as (0, math.inf)."
            )
            extremes = checks.require_within("x", x, self._holds, remedy)
            if not self.is_unit:
                self._require_modest(extremes)
            if not (self.is_unit or self.is_rounded):
                warn_if_blurred("x", x)
        if self.is_rounded:
            x = self._counted(x)
        x = to_float(x) if type(x) is np.ndarray else as_float(x)
        checks.require_exact_counts(x.shape[-1], x.dtype)
        return x

    def _counted(self, x: Any) -> Any:
        if not isinstance(x, jax.Array):
            x = np.asarray(x) if is_concrete(x) else as_float(x)
        steps = self.steps(x, is_sample=True)
        if not isinstance(steps, np.ndarray):
            return steps
        steps = steps.astype(as_computed(np.zeros(0, x.dtype)).dtype, copy=False)
        return jax.device_put(steps, x.sharding) if getattr(x, "committed", False) else steps

    def _holds(self, x: Any) -> Any:
        # Three steps of 0.1 are a little more than 0.3.
        low, high = self.low, self.high
        slack = 1e-6 * self.resolution if is_concrete(self.resolution) else 0
        return (x >= low - slack) & (x <= high + slack) & (x < math.inf)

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
