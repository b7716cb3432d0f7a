"""Step densities on any support."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmono.core.numerics import Values, as_float, at_least_tiny, bin_masses, is_concrete, trailing
from jaxmono.densities.base import Density
from jaxmono.densities.smoothed import Smoothed, smoothed
from jaxmono.kernels.plain.search import count_below

_CENSORED = (
    "This needs a whole density, but a fit to censored waits ends where its data do. Use its"
    " log_prob, cdf and quantile within its support."
)


def bin_of(inner: Array, x: Array) -> Array:
    """How many of the sorted `inner` [..., k] lie below x, compared in the wider dtype."""
    wide = np.promote_types(inner.dtype, x.dtype)
    inner, x = inner.astype(wide), x.astype(wide)
    if inner.shape[-1] <= 16:
        # Written out, since XLA takes minutes to compile so short a reduction for a GPU.
        cuts = jnp.unstack(trailing(inner, x.ndim + 1), axis=-1) if inner.shape[-1] else ()
        none = jnp.zeros(jnp.broadcast_shapes(inner.shape[:-1], x.shape), jnp.int32)
        return sum(((cut < x).astype(jnp.int32) for cut in cuts), none)
    if inner.ndim == 1:
        return count_below(inner, x)
    return jnp.vectorize(count_below, signature="(k),()->()")(trailing(inner, x.ndim + 1), x)


def _take(values: Array, index: Array) -> Array:
    """`values[..., index]`, with the batch axes of the two broadcast."""
    if values.ndim == 1:
        return values[index]
    return jnp.take_along_axis(trailing(values, index.ndim + 1), index[..., None], axis=-1)[..., 0]


class StepDensity(Density):
    """A step density in the data's own units, as `grenander` gives. On [0, 1] it is a `Histogram`.

    A fit's breakpoints are the very numbers that were observed. Were they moved to [0, 1] and back,
    rounding could put an observation on the wrong side of its own step.
    """

    breakpoints: Array  # [..., k + 1]
    log_heights: Array  # [..., k]
    _ROWS: ClassVar[tuple[str, ...]] = "breakpoints", "log_heights"  # which have the batch's axes

    @property
    def support(self) -> tuple[Any, Any]:
        return self.breakpoints[..., 0], self.breakpoints[..., -1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.log_heights.shape[:-1]

    @property
    def heights(self) -> Array:
        """[..., k]: the height of each bin."""
        return jnp.exp(self.log_heights)

    @property
    def masses(self) -> Array:
        """[..., k]: the mass of each bin."""
        return bin_masses(self.breakpoints, self.log_heights)

    def __getitem__(self, index: Any) -> Self:
        """Some of a batch, as for an array of shape `batch_shape`."""
        index = index if isinstance(index, tuple) else (index,)
        if is_concrete(index):
            # JAX would take an index that is out of range for the last, and a loop would never end.
            np.broadcast_to(0, self.batch_shape)[index]
        rows = (*index, slice(None))
        return self._with(**{name: getattr(self, name)[rows] for name in self._ROWS})

    def smoothed(self, bandwidth: ArrayLike | None = None) -> Smoothed:
        """Convolve the steps with a kernel, which gives a smooth density that still decreases.

        A Grenander fit's height at the start of its support is too high, however large the sample.
        The smooth density's is consistent, and its `start_interval` gives limits on f(0).

        Args:
            bandwidth: the kernel's half-width, in the data's units. By default it is chosen from
                the fit's quantiles and its number of pieces, which grows with the sample.

        Returns:
            A density on the same support, or a batch of them, with the `bandwidth` that was used.

        Examples:
            >>> distances = abs(np.random.default_rng(0).normal(size=1000))  # f(0) is 0.80
            >>> smooth = jm.grenander(distances, support=(0, np.inf)).smoothed()
            >>> lower, upper = smooth.start_interval(1000)
            >>> print(f"{jnp.exp(smooth.log_prob(0.0)):.2f}, from {lower:.2f} to {upper:.2f}")
            0.82, from 0.73 to 1.53
        """
        refuse_censored(self)
        return smoothed(self, bandwidth)

    def _padded(self, bins: int) -> Self:
        """A concrete density with so many bins, of which the new ones have no width."""
        spare = [(0, 0)] * len(self.batch_shape) + [(0, bins - self.log_heights.shape[-1])]
        rows = {name: np.asarray(getattr(self, name)) for name in StepDensity._ROWS}
        return self._with(**{name: np.pad(row, spare, "edge") for name, row in rows.items()})

    def _jumps(self) -> list[Array]:
        return [self.breakpoints]

    def _log_prob(self, x: Array) -> Array:
        return _take(self.log_heights, bin_of(self.breakpoints[..., 1:-1], x)).astype(x.dtype)

    def _below(self) -> Array:
        """[..., k + 1]: the mass below each breakpoint."""
        masses = self.masses
        return jnp.concatenate([jnp.zeros_like(masses[..., :1]), jnp.cumsum(masses, -1)], axis=-1)

    def _cdf(self, x: Array) -> Array:
        index = bin_of(self.breakpoints[..., 1:-1], x)
        ends = jnp.stack([_take(self.breakpoints, index).astype(x.dtype), x], axis=-1)
        part = bin_masses(ends, _take(self.log_heights, index).astype(x.dtype)[..., None])
        return _take(self._below(), index).astype(x.dtype) + part[..., 0]

    def _quantile(self, u: Array) -> Array:
        masses = self.masses
        # Rounding in the sums must not give a bin of no mass a share of its own.
        reached = jnp.where(masses > 0, self._below()[..., 1:], 0)
        reached = jax.lax.cummax(reached, axis=reached.ndim - 1)
        share = (reached / reached[..., -1:]).astype(u.dtype)
        share = jnp.where(reached == reached[..., -1:], 1, share)
        index = bin_of(share[..., :-1], at_least_tiny(u))
        low, high = jnp.where(index == 0, 0, _take(share, index - 1)), _take(share, index)
        left, right = (_take(self.breakpoints, i).astype(u.dtype) for i in (index, index + 1))
        x = left + (right - left) * ((u - low) / (high - low))
        # The left edge belongs to the bin before.
        just_inside = jnp.nextafter(*jax.lax.stop_gradient((left, right)))
        return jnp.where(u == 0, left, jnp.clip(x, just_inside, right))


class RoundedSteps(StepDensity):
    """A fit to values that were rounded down. Its bins are [left, right), as their steps are."""

    is_rounded: Array  # [..., 1]: 1, or 0 where a traced resolution turns out to be 0
    _ROWS: ClassVar[tuple[str, ...]] = "breakpoints", "log_heights", "is_rounded"

    def _log_prob(self, x: Array) -> Array:
        columns = self.breakpoints[..., 0], self.breakpoints[..., -1], self.is_rounded[..., 0]
        low, high, is_rounded = (trailing(column.astype(x.dtype), x.ndim) for column in columns)
        # A point moves right by as much as floating point may have moved it or a breakpoint.
        eps = max(float(jnp.finfo(array.dtype).eps) for array in (x, self.breakpoints))
        return super()._log_prob(jnp.minimum(x + 3 * eps * is_rounded * (abs(x) + abs(low)), high))


class CensoredSteps(RoundedSteps):
    """A fit to censored waits. Its `support` ends at the longest wait that was seen, ended or not.

    The data say nothing of how the rest of the mass lies beyond that. So there `log_prob` and `cdf`
    are NaN, as is `quantile` above the mass that the fit reaches.
    """

    unseen: Array  # [..., 1]: the mass beyond the support, which is 0 unless some wait was cut off
    _ROWS = (*RoundedSteps._ROWS, "unseen")

    def _where_known(self, x: Values, values: Array) -> Array:
        x, end, unseen = (
            trailing(a.astype(values.dtype), values.ndim)
            for a in (as_float(x), self.support[1], self.unseen[..., 0])
        )
        return jnp.where((x > end) & (unseen > 0), jnp.nan, values)

    def log_prob(self, x: Values) -> Array:
        return self._where_known(x, super().log_prob(x))

    def cdf(self, x: Values) -> Array:
        return self._where_known(x, super().cdf(x))

    def _quantile(self, u: Array) -> Array:
        seen = trailing(1 - self.unseen[..., 0].astype(u.dtype), u.ndim)
        x = super()._quantile(jnp.minimum(u / seen, 1))
        return jnp.where(u <= seen + 8 * jnp.finfo(u.dtype).eps, x, jnp.nan)

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
        raise ValueError(_CENSORED)


def refuse_censored(density: Any) -> None:
    if isinstance(density, CensoredSteps):
        raise ValueError(_CENSORED)
