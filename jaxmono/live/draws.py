"""The draws that break ties in a live stream, and that shuffle a table.

A guarantee averages over the draws. One default seed would give every user the same ones, and so no
guarantee at all. So with no seed they come from a hash of the data, which is as good as a fresh
seed and gives one file one verdict.
"""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.kernels.runtime.host import moved_to_host
from jaxmono.live.sorted_scores import Ranks
from jaxmono.sequential.conformal import tie_draw

_BLOCK = 4096  # a key's draws that are made at once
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


class Draws:
    """A key's draws, as `conformal_p_values` makes them. Use it within `on_host`.

    Unless the key was `seeded` by the caller, it serves only for scores that have no tie. Those
    draws hardly matter, since each moves a p-value by less than one rank.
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

    def __call__(self, ranks: Ranks, digest: int = 0) -> tuple[np.ndarray, int]:
        """A draw for each of some consecutive scores [n], and the new digest.

        The `digest` hashes the ranks of all tied scores so far, so units make no difference.
        """
        draws = self._keyed(int(ranks.times[0]), int(ranks.times[-1]) + 1)
        if self.seeded or not len(tied := (ranks.ties > 1).nonzero()[0]):
            return draws, digest
        times, above, ties = np.array(ranks, np.uint64)[:, tied]
        digests = np.uint64(digest) + _mixed((times * _GOLDEN + above) * _GOLDEN + ties).cumsum()
        # A stream that has been constant has nothing to hash but the time. Multiples of the golden
        # ratio are spread more evenly than chance would have them, so no bet gains much on them.
        bits = np.where(ties == times, times * _GOLDEN, _mixed(digests))
        draws[tied] = ((bits >> 12) + 0.5) / 2**52
        return draws, int(digests[-1])


def shuffled(values: np.ndarray, seed: int | None) -> np.ndarray:
    """A random order in which to take a column's values."""
    if seed is None:
        seed = int.from_bytes(hashlib.sha256((values + 0.0).astype("<f8").data).digest())
    return np.random.default_rng(seed).permutation(len(values))
