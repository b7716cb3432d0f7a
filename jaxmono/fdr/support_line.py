"""Discoveries from the Grenander fit to a table of p-values, with a guarantee."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmono.core import checks, lengths
from jaxmono.core.containers import warn
from jaxmono.core.numerics import Values, is_concrete
from jaxmono.data_checks.batches import warn_of_zeros
from jaxmono.data_checks.issues import DataWarning
from jaxmono.kernels.plain.sorting import sort_positive
from jaxmono.runtime.sharding import compiled, over_streams, streams


def _one_table(table: Array, length: Array | None, level: Array, null_share: Array | None) -> Array:
    p, bad = checks.made_safe(table)
    ordered, counted = sort_positive(p), lengths.counted(p.size, length)
    m = lengths.size(p, length)
    if null_share is None:
        share, largest = (1 + ((p > 0.5) & counted).sum().astype(p.dtype)) / (m / 2), 0.5
    else:
        share, largest = jnp.where((null_share > 0) & (null_share <= 1), null_share, jnp.nan), 1.0
    loss = share * ordered - level * jnp.arange(1, p.size + 1, dtype=p.dtype) / m
    loss = jnp.where((ordered <= largest) & counted, loss, jnp.inf)
    # Taking nothing has a loss of 0.
    cut = ordered.max(where=loss <= jnp.minimum(loss.min(), 0), initial=0)
    return (p <= cut) & ~bad.any() & ~jnp.isnan(share) & (level > 0) & (level < 1)


@compiled(batch=lambda p, *_: streams(p))
def _discoveries(p: Array, length: Any, level: ArrayLike, null_share: Any, step: Any) -> Array:
    p = checks.rounded_up(p, step)
    if p.size == 0:
        return p > 0
    share = None if null_share is None else jnp.asarray(null_share).astype(p.dtype)
    settings = lax.stop_gradient((jnp.asarray(level).astype(p.dtype), share))
    return over_streams(lambda table: _one_table(table, length, *settings), lax.stop_gradient(p))


def support_line(
    p: Values,
    level: ArrayLike = 0.1,
    null_share: ArrayLike | None = None,
    *,
    resolution: ArrayLike = 0.0,
) -> Array:
    """The discoveries of which even the least promising is null with a chance of at most `level`.

    Of m p-values it takes the k smallest, for the k that minimises
    `null_share * p(k) - level * k / m`. The guarantee needs independent p-values, of which the
    null ones are uniform.

    Reference: Soloff, Xiang and Fithian, "The edge of discovery: controlling the local false
    discovery rate at the margin".

    Args:
        p: [..., m] p-values, in any order.
        level: in (0, 1).
        null_share: at least the share of true nulls, so 1 is always safe. By default it is
            estimated from the values above 1/2, which are then never discoveries.
        resolution: is added to each p-value, as for `sequential_test`. Rounded p-values are not
            uniform, so the guarantee is then lost, and a warning says so.

    Returns:
        [..., m] booleans, in the order of `p`.

    Examples:
        >>> print(jm.support_line([0.9, 0.01, 0.3, 0.02], level=0.1))
        [False  True False  True]
    """
    checks.require_level(level, "level")
    checks.require_null_share(null_share)
    array, step = checks.checked_streams(p, "p"), checks.step_of(resolution)
    checks.require_exact_counts(array.shape[-1], array.dtype)
    warn_of_zeros(p, array, resolution)
    if step is not None and is_concrete(step):
        warn(
            "support_line has no guarantee on rounded p-values, since its last discovery is then"
            " one of a tie. Use the unrounded ones if you have them.",
            DataWarning,
        )
    found = _discoveries(*lengths.padded(array, 1), level, null_share, step)
    return lengths.first(found, array.shape[-1])
