"""False discovery rates from the Grenander fit to a table of p-values."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.core import checks, lengths
from jaxmono.core.containers import warn
from jaxmono.core.numerics import Values, is_concrete, is_readable, within_reach
from jaxmono.core.printing import described
from jaxmono.data_checks.batches import warn_of_zeros
from jaxmono.densities.steps import bin_of
from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.plain.moving_fit import moving_fit
from jaxmono.kernels.plain.running import running_sum
from jaxmono.kernels.plain.sorting import sort_positive
from jaxmono.runtime.sharding import compiled, over_streams, streams

# A table looks cut off if it ends below here, and at most this chance is left that it is not.
_EARLY_END, _CHANCE = 0.8, 1e-6


class LocalFdr(NamedTuple):
    """False discovery rates, for one table of p-values or a batch."""

    local_fdr: Array  # [..., n]: the chance that a hypothesis with this p-value is null
    q_values: Array  # [..., n]: the share of nulls among those with this p-value or less
    null_share: Array  # [...]: the share of true nulls, as given or estimated

    def __repr__(self) -> str:
        return described(self, self._asdict())


def _null_share(p: Array, counted: Array, size: Array) -> Array:
    """The density on the upper half of the values' range. One extra point keeps it above 0."""
    middle = p.max(where=counted, initial=0) / 2
    return jnp.minimum((((p > middle) & counted).sum().astype(p.dtype) + 1) / size / middle, 1)


def _one_table(table: Array, length: Array | None, null_share: Array | None) -> LocalFdr:
    p, bad = checks.made_safe(table)
    counted = lengths.counted(p.size, length)
    size = lengths.size(p, length)
    share = _null_share(p, counted, size) if null_share is None else null_share
    share = jnp.where(bad.any() | (share <= 0) | (share > 1), jnp.nan, share)
    unbounded = Bounds.of(0.0, math.inf, p.dtype)
    fit, shift = moving_fit(sort_positive(p), counted, unbounded, False)
    fit = fit._replace(heights=fit.heights * jnp.exp(shift), counts=lax.stop_gradient(fit.counts))
    # On each piece the fitted distribution function is its height times p, plus an intercept.
    before = (running_sum(fit.counts) - fit.counts) / size
    intercepts = jnp.maximum(before - fit.heights * jnp.pad(fit.ends[:-1], (1, 0)), 0)
    piece = bin_of(fit.ends[:-1], p)
    height, mean_height = fit.heights[piece], fit.heights[piece] + intercepts[piece] / p
    return LocalFdr(jnp.minimum(share / height, 1), jnp.minimum(share / mean_height, 1), share)


@compiled(batch=lambda p, *_: streams(p))
def _rates(p: Array, length: Any, null_share: ArrayLike | None, step: Any) -> LocalFdr:
    p = checks.rounded_up(p, step)
    share = None if null_share is None else jnp.asarray(null_share).astype(p.dtype)
    if p.size == 0:
        return LocalFdr(p, p, jnp.full(p.shape[:-1], 1 if share is None else share, p.dtype))
    return over_streams(lambda table: _one_table(table, length, share), p)


def _warn_if_cut_off(p: Any, step: Any, null_share: Array) -> None:
    ends = np.minimum(np.asarray(p.max(axis=-1), float) + (step or 0), 1)
    if (ends >= _EARLY_END).all():
        return
    is_early = (ends < _EARLY_END) & (ends ** p.shape[-1] < _CHANCE)
    if (cut := (np.asarray(null_share) == 1) & is_early).any():
        warn(
            f"p ends at {ends[cut].min():.3g}. If larger p-values were left out, these rates are"
            " too low: pass the whole table, or divide p by the cut-off."
        )


def local_fdr(
    p: Values, null_share: ArrayLike | None = None, *, resolution: ArrayLike = 0.0
) -> LocalFdr:
    """Local false discovery rates and q-values, in the order of `p`.

    With f the Grenander fit and F its integral, they are `null_share / f(p)` and
    `null_share * p / F(p)`, each capped at 1. They are estimates, and assume that the p-values
    are independent or nearly so.

    Reference: Strimmer, "A unified approach to false discovery rate estimation".

    Args:
        p: [..., n] p-values, in any order.
        null_share: the share of true nulls, in (0, 1]. The default is the density of the values
            above half the largest, capped at 1: Storey's estimate, moved to where the values end.
        resolution: is added to each p-value, as for `sequential_test`. Without it, a p-value that
            was rounded to 0 gets a rate of about 0.

    Returns:
        `local_fdr` and `q_values`, each [..., n], and the `null_share` [...] that was used.

    Examples:
        >>> fit = jm.local_fdr([0.01, 0.9, 0.02, 0.5], null_share=0.5)
        >>> print(np.round(fit.local_fdr, 2), np.round(fit.q_values, 2))
        [0.02 0.88 0.02 0.88] [0.02 0.45 0.02 0.32]
    """
    checks.require_null_share(null_share)
    array, step = checks.checked_streams(p, "p"), checks.step_of(resolution)
    warn_of_zeros(p, array, resolution)
    checks.require_exact_counts(n := array.shape[-1], array.dtype)
    rates, q_values, share = _rates(*lengths.padded(array, 1), null_share, step)
    if null_share is None and array.size and is_concrete(share) and is_readable(array):
        _warn_if_cut_off(within_reach(array), step, share)
    return LocalFdr(lengths.first(rates, n), lengths.first(q_values, n), share)
