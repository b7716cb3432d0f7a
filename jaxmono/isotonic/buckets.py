"""The empirical distribution in buckets, and the search for points that break a hull edge.

The leaves are cut into about sqrt(n) buckets of about sqrt(n), so that counting a new
observation is two short vector additions.

The *slack* of a point p under a chord from u to v is slope(p, v) - slope(u, p). It is
negative just when p lies above the chord. Being a difference of two slopes, each with full
relative accuracy, it has the right sign at any scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.native import least_integer, pick, put, sealed
from jaxmono.core.numerics import integer_like


class Point(NamedTuple):
    leaf: Array
    position: Array
    total: Array  # observations at or below it


class Weakest(NamedTuple):
    """What a search found under a chord."""

    slack: Array  # no point has less; negative if `leaf` lies above the chord
    leaf: Array
    scans: Array  # buckets read


class _Search(NamedTuple):
    bulge: Array
    keys: Array  # of each unread bucket's bound
    bucket: Array  # the one with the least bound
    bound: Array
    found: Weakest


def bucket_shape(leaves: int) -> tuple[int, int]:
    """How many buckets hold this many leaves, and their width, a power of two."""
    width = max(16, 1 << leaves.bit_length() // 2)
    return -(-leaves // (8 * width)) * 8, width


def _keys(values: Array) -> Array:
    """Integers ordered like the values rounded down, with each one's place in the low bits.

    One integer minimum, which vectorises, then finds both a least value and its place.
    """
    bits = lax.bitcast_convert_type(values, integer_like(values.dtype))
    ordered = jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
    return ordered & ~_place_mask(values.size) | jnp.arange(values.size, dtype=bits.dtype)


def _place_mask(size: int) -> int:
    return (1 << (size - 1).bit_length()) - 1


def _least(keys: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """The place of the least key, and its value, or -1 for any negative value."""
    key, mask = least_integer(keys), _place_mask(keys.size)
    value = jnp.where(key < 0, -1, lax.bitcast_convert_type(key & ~mask, dtype))
    return (key & mask).astype(jnp.int32), value


class Buckets(NamedTuple):
    positions: Array  # [buckets, width]
    first: Array  # [buckets]: each bucket's first position
    last: Array  # [buckets]: and its last
    within: Array  # [buckets, width]: observations of the bucket at or below each leaf
    before: Array  # [buckets + 1]: observations in earlier buckets
    bulge: Array  # [buckets]: a bound on how far `within` rises above its own chord

    @classmethod
    def empty(cls, positions: Array) -> "Buckets":
        zeros = jnp.zeros_like(positions)
        before = jnp.zeros(len(positions) + 1, positions.dtype)
        return cls(positions, positions[:, 0], positions[:, -1], zeros, before, zeros[:, 0])

    @property
    def width(self) -> int:
        return self.positions.shape[1]

    def bucket_of(self, leaf: Array) -> Array:
        return leaf >> (self.width.bit_length() - 1)

    def point(self, leaf: Array) -> Point:
        count = pick(self.before, self.bucket_of(leaf)) + pick(self.within.ravel(), leaf)
        return Point(leaf, pick(self.positions.ravel(), leaf), count)

    def insert(self, leaf: Array) -> "Buckets":
        bucket, dtype = self.bucket_of(leaf), self.within.dtype
        reached = jnp.arange(self.width, dtype=jnp.int32) >= leaf & (self.width - 1)
        later = jnp.arange(self.before.size, dtype=jnp.int32) > bucket
        return self._replace(
            within=put(self.within, bucket, pick(self.within, bucket) + reached.astype(dtype)),
            before=self.before + later.astype(dtype),
            bulge=put(self.bulge, bucket, pick(self.bulge, bucket) + 1),
        )

    def weakest(self, start: Point, end: Point) -> tuple["Buckets", Weakest]:
        """Bound the slack of the points between two others, reading few buckets.

        Buckets are read in the order of their bounds, until a point lies above the chord or
        no bound is under half the least slack seen.
        """
        dtype = self.within.dtype

        def unsettled(search: _Search) -> Array:
            return (search.found.slack >= 0) & (search.bound < search.found.slack / 2)

        def read(search: _Search) -> _Search:
            found = search.found
            leaf, slack, bulge = _scan(self, search.bucket, start, end)
            keys = put(search.keys, search.bucket, _keys(jnp.full(1, jnp.inf, dtype))[0])
            better = slack < found.slack
            found = Weakest(
                jnp.where(better, slack, found.slack),
                jnp.where(better, leaf, found.leaf),
                found.scans + 1,
            )
            return _Search(
                put(search.bulge, search.bucket, bulge), keys, *_least(keys, dtype), found
            )

        keys = _bounds(self, start, end)
        nothing = Weakest(jnp.array(jnp.inf, dtype), end.leaf, jnp.int32(0))
        done = lax.while_loop(
            unsettled, read, _Search(self.bulge, keys, *_least(keys, dtype), nothing)
        )
        slack = jnp.where(done.bound < done.found.slack, done.bound, done.found.slack)
        return self._replace(bulge=done.bulge), done.found._replace(slack=slack)


@sealed
def _bounds(buckets: Buckets, start: Point, end: Point) -> Array:
    """Keys of a lower bound on each bucket's slack: its chord, raised by its bulge."""
    corners = (buckets.first, buckets.before[:-1]), (buckets.last, buckets.before[1:])
    out = [(end.total - y - buckets.bulge) / (end.position - x) for x, y in corners]
    into = [(y - start.total + buckets.bulge) / (x - start.position) for x, y in corners]
    bound = jnp.where(out[0] < out[1], out[0], out[1])
    bound -= jnp.where(into[0] > into[1], into[0], into[1])
    whole = (buckets.first > start.position) & (buckets.last < end.position)
    touched = (buckets.last > start.position) & (buckets.first < end.position)
    return _keys(jnp.where(whole, bound, jnp.where(touched, -jnp.inf, jnp.inf)))


@sealed
def _scan(buckets: Buckets, bucket: Array, start: Point, end: Point) -> tuple[Array, Array, Array]:
    """One bucket's leaf of least slack, that slack, and the bucket's exact bulge."""
    x, within = pick(buckets.positions, bucket), pick(buckets.within, bucket)
    before, first = pick(buckets.before, bucket), pick(buckets.first, bucket)
    y = before + within
    slack = (end.total - y) / (end.position - x) - (y - start.total) / (x - start.position)
    inside = (x > start.position) & (x < end.position)
    place, least = _least(_keys(jnp.where(inside, slack, jnp.inf)), x.dtype)
    slope = (pick(buckets.before, bucket + 1) - before) / (pick(buckets.last, bucket) - first)
    # The first leaf's excess is not negative, so the greatest bits are the greatest float.
    excess = lax.bitcast_convert_type(within - slope * (x - first), integer_like(x.dtype))
    return (
        bucket * buckets.width + place,
        least,
        lax.bitcast_convert_type(~least_integer(~excess), x.dtype),
    )
