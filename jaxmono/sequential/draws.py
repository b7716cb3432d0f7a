"""The draws that break ties in a live stream, and that shuffle a table.

A guarantee averages over the draws. One default seed would give every user the same ones, and so no
guarantee at all. So with no seed they come from a hash of the data, which is as good as a fresh
seed and gives one file one verdict.
"""

import hashlib
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.runtime.host import moved_to_host
from jaxmono.sequential.conformal import tie_draw
from jaxmono.sequential.sorted_scores import Ranks

_BLOCK = 4096  # a key's draws that are made at once
# While the scores could have come in fewer orders than this, many streams would share a draw.
_ENOUGH = math.log(100)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The output function of Steele, Lea and Flood's SplitMix."""
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB
    return bits ^ bits >> 31


@jax.jit
def _block(key: Array, index: Array) -> Array:
    times = index * _BLOCK + jnp.arange(_BLOCK)
    return jax.vmap(lambda time: tie_draw(key, time, jnp.dtype(jnp.float64)))(times)


class Past(NamedTuple):
    """What the draws of a stream with no seed come from."""

    digest: int = 0  # a hash of the ranks so far, so that units make no difference
    # The log of the number of orders that the scores so far could have come in, up to `_ENOUGH`.
    # It is None for a monitor from format 1 or 2, which goes on hashing only tied scores.
    entropy: float | None = 0.0


class Draws:
    """The draws that make ranks into p-values. Use it within `on_host`.

    If the key was `seeded` by the caller, they are its draws, as `conformal_p_values` makes them.
    """

    def __init__(self, key: Array, seeded: bool = True) -> None:
        self._key, self.seeded = moved_to_host(key), seeded
        self._latest = -1, np.zeros(0)  # a block's index and its draws

    def _keyed(self, first: int, end: int) -> np.ndarray:
        parts = []
        for index in range(first // _BLOCK, (end - 1) // _BLOCK + 1):
            if index != self._latest[0]:
                self._latest = index, np.asarray(_block(self._key, np.int64(index)))
            parts.append(self._latest[1][max(first - index * _BLOCK, 0) : end - index * _BLOCK])
        return np.concatenate(parts)

    def __call__(self, ranks: Ranks, past: Past) -> tuple[np.ndarray, np.ndarray, Past]:
        """For consecutive scores [n]: a draw for each, whether to bet on it, and the new past."""
        everywhere, is_old = np.ones(len(ranks.times), bool), past.entropy is None
        draws = np.zeros(len(ranks.times))
        if self.seeded or is_old:
            draws = self._keyed(int(ranks.times[0]), int(ranks.times[-1]) + 1)
        if self.seeded or not (hashed := (ranks.ties > 1) | (not is_old)).any():
            return draws, everywhere, past
        times, above, ties = np.array(ranks, np.uint64)[:, hashed]
        digests = (
            np.uint64(past.digest) + _mixed((times * _GOLDEN + above) * _GOLDEN + ties).cumsum()
        )
        # A stream that has been constant has nothing to hash but the time. Multiples of the golden
        # ratio are spread more evenly than chance would have them, so no detector gains much.
        bits = np.where(ties == times, times * _GOLDEN, _mixed(digests))
        draws[hashed] = ((bits >> 12) + 0.5) / 2**52
        if past.entropy is None or past.entropy >= _ENOUGH:
            return draws, everywhere, Past(int(digests[-1]), past.entropy)
        entropy = np.cumsum(np.append(past.entropy, np.log(ranks.times / ranks.ties)))
        return draws, entropy[:-1] >= _ENOUGH, Past(int(digests[-1]), min(entropy[-1], _ENOUGH))


def shuffled(values: np.ndarray, seed: int | None) -> np.ndarray:
    """A random order in which to take a column's values."""
    if seed is None:
        seed = int.from_bytes(hashlib.sha256((values + 0.0).astype("<f8").data).digest())
    return np.random.default_rng(seed).permutation(len(values))
