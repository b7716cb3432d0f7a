"""The chance that one outcome beats another, where a tie counts a half."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core.numerics import divided, log_sum_exp
from jaxmono.kernels.plain.ranks import count_earlier, order_keys
from jaxmono.kernels.plain.running import maxima_so_far, sums_so_far
from jaxmono.runtime.sharding import repeat

# The shares of its wealth that a bet could lose. The smallest suit millions of pairs.
_STAKES = 0.95 * 0.6 ** np.arange(15)
_LOG_SHARES = np.log((_shares := np.minimum(_STAKES, 0.1)) / _shares.sum())
_HALVINGS = 24


def win_interval(results: Array, log_alpha: Array) -> Array:
    """[2]: limits on the mean result of independent contests, which hold at every count at once.

    `results` [3] counts the losses, the ties and the wins, which are worth 0, 1/2 and 1. A mean is
    too low if bets that results exceed it have multiplied their wealth by 2 / alpha.
    """
    dtype = results.dtype
    counts = jnp.stack([results, results[::-1]])[:, None]  # The upper limit is the loser's lower.
    worth, stakes = np.array([[[0, 0.5, 1]]], dtype), _STAKES.astype(dtype)[None, :, None]

    def halve(ends: Array) -> Array:
        middle = ends.mean(axis=0)
        gains = stakes * (worth - middle[:, None, None]) / middle[:, None, None]
        logs = (counts * jnp.log1p(gains)).sum(axis=-1) + _LOG_SHARES.astype(dtype)[None]
        too_low = log_sum_exp(logs) >= jnp.log(jnp.asarray(2, dtype)) - log_alpha
        return jnp.stack([jnp.where(too_low, middle, ends[0]), jnp.where(too_low, ends[1], middle)])

    least = repeat(_HALVINGS, halve, jnp.array([[0, 0], [1, 1]], dtype))[0]
    return jnp.stack([least[0], 1 - least[1]])


def matched_results(outcomes: Array, arms: Array, share: Array) -> Array:
    """[3]: the treated arm's losses, ties and wins, with each outcome in at most one contest.

    `arms` [2, n] marks the controls and the treated. The k-th of one arm meets the k-th of the
    other, once the larger arm is thinned to the smaller's share. So the two are close in time.
    """
    keys, chances = order_keys(outcomes), jnp.stack([share, 1 - share])
    parts, rows = jnp.minimum(divided(chances, chances[::-1]), 1), arms.astype(share.dtype)
    if share.ndim:  # Whatever a GPU's sums round to, only an arm's own rows may add to it.
        kept = maxima_so_far(jnp.where(arms, sums_so_far(rows * parts), 0)).astype(jnp.int32)
    else:
        kept = (sums_so_far(rows) * parts[:, None]).astype(jnp.int32)
    places = jnp.where(jnp.diff(kept, prepend=0) > 0, kept - 1, keys.size)
    control, treated = (jnp.zeros_like(keys).at[row].set(keys, mode="drop") for row in places)
    met = jnp.arange(keys.size, dtype=jnp.int32) < kept[:, -1].min()
    results = treated < control, treated == control, treated > control
    return jnp.stack([(met & each).sum(dtype=jnp.int32) for each in results]).astype(share.dtype)


def win_share(
    outcomes: Array, arms: Array, earlier: tuple[Array, Array], dtype: jnp.dtype
) -> Array:
    """The treated arm's mean result against every control, which is Mann and Whitney's statistic.

    `earlier` is what `count_earlier` gives. Any padding is at the end, and is in neither arm.
    """
    controls, treated = arms.sum(axis=1, dtype=jnp.int32)
    places = jnp.arange(outcomes.size, dtype=jnp.int32)
    backward = (controls + treated - 1 - places) % outcomes.size

    def lead(is_treated: Array, above: Array, ties: Array) -> Array:
        """Wins less losses against earlier outcomes. Those within the arm cancel in the end."""
        return jnp.where(is_treated, places + 1 - ties - 2 * above, 0).astype(dtype).sum()

    total = lead(arms[1], *earlier) + lead(arms[1][backward], *count_earlier(outcomes[backward]))
    return (1 + total / jnp.maximum(controls.astype(dtype) * treated.astype(dtype), 1)) / 2


def weighted_win_share(outcomes: Array, arms: Array, shares: Array) -> Array:
    """`win_share` where each row counts as 1 over its arm's chance, so all periods count alike."""
    keys = order_keys(outcomes)
    control, treated = jnp.where(arms, 1 / jnp.stack([1 - shares, shares]), 0)
    ordered, order = lax.sort_key_val(keys, jnp.arange(keys.size, dtype=jnp.int32))
    below = jnp.pad(sums_so_far(control[order]), (1, 0))
    beaten = sum(below[jnp.searchsorted(ordered, ordered, side)] for side in ("left", "right")) / 2
    total = below[-1] * treated.sum()
    won = (treated[order] * beaten).sum() / jnp.where(total > 0, total, 1)
    return jnp.where(total > 0, jnp.minimum(won, 1), 0.5)
