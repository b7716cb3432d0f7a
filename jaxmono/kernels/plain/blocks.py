"""A block of Bayes steps, all at once.

At any step of a block, a log-weight is its first value plus each row's count times its log-score.
"""

import functools
import math
import operator
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core.numerics import LongSum, row_max
from jaxmono.runtime.sharding import scan

MOST_STEPS = 32  # the bits of a mask
# Written out, a longer block stores less for each step, but XLA fuses only so long a chain of them.
WRITTEN_STEPS, MILD_STEPS = 20, 40  # in logs, and of linear weights
# Up to so many rows, a product with each one's count is less work than a look-up for each step.
_MOST_COUNTED_ROWS = 16


def _nothing(like: Array) -> float:
    """Stands for the log of 0. A count of 0 cancels it, and no block's sum of it overflows."""
    return float(jnp.finfo(like.dtype).min) / 1024


def _split(logs: Array, parts: int) -> tuple[Array, Array]:
    """Multiples of 1 / parts, whose sums over a block are exact, and the small remainders."""
    coarse = lax.stop_gradient(jnp.round(parts * logs) / parts)
    return coarse, jnp.where(jnp.isfinite(coarse), logs - coarse, 0)


def with_whole_heads(logs: LongSum) -> LongSum:
    """The same log-weights with a whole number in `head`, to which a block's sums add exactly."""
    whole, part = _split(logs.head, 1)
    carried, part = _split(part + logs.rest, 1)
    return LongSum(whole, part).plus(carried)


def advanced(weights: LongSum, gain: LongSum, fall: Array) -> LongSum:
    """`weights + gain - fall`, for weights with whole heads, a finite gain and a whole fall."""
    whole = lax.stop_gradient(jnp.round(gain.head + (gain.rest + weights.rest)))
    return LongSum(weights.head, ((gain.head - whole) + gain.rest) + weights.rest).plus(
        whole - fall
    )


def with_true_zeros(logs: LongSum) -> LongSum:
    """Turn back into minus infinity the sums that hold the finite stand-in for the log of 0."""
    return logs.plus(jnp.where(logs.head < _nothing(logs.head) / 2, -jnp.inf, 0))


def _row(table: Array, row: Array) -> Array:
    return lax.dynamic_index_in_dim(table, row, 0, False, allow_negative_indices=False)


def _folded(row: Array) -> Array:
    """XLA sums quickly on a CPU only in a matrix product, so linear weights fill two rows."""
    return jnp.pad(row, (0, row.size % 2)).reshape(2, -1)


class Table(NamedTuple):
    """Log-scores [r, m] in two parts, less a constant for each row that brings its peak to 0."""

    coarse: Array
    fine: Array
    peaks: Array  # [r]

    @classmethod
    def of(cls, rows: Array) -> "Table":
        """Split rows of log-heights [rows, m] into their parts. Each row needs a finite peak."""
        coarse, fine = _split(rows, 64)
        peaks = row_max(coarse)
        return cls(jnp.maximum(coarse - peaks[:, None], _nothing(rows)), fine, peaks)

    def heights(self, written_out: bool) -> Array:
        """Each row's heights relative to its peak, laid out for `Block.by_linear_weights`."""
        heights = jnp.exp(self.coarse + self.fine)
        return heights if written_out else jax.vmap(_folded)(heights)


def _top_power(members: int, dtype: Any) -> int:
    """The power of two at which the largest linear weight starts, so that their sum is finite."""
    return int(jnp.finfo(dtype).maxexp) - 4 - members.bit_length()


def _least_sum(members: int, dtype: Any) -> float:
    """A sum of linear weights of which all that a block loses to underflow is a rounding error."""
    return MILD_STEPS * members * float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def is_mild(spread: float, members: int) -> bool:
    """Whether linear weights last through any block, given the widest spread of a row's logs."""
    room = _top_power(members, np.float32) * math.log(2) - math.log(_least_sum(members, np.float32))
    return MILD_STEPS * spread < room - 1


def _reduced_together(arrays: list[Array], combine: Any, identity: float) -> Array:
    """A reduction of each array. As one operation, XLA fuses it and stores none of the arrays."""
    identities = [np.array(identity, arrays[0].dtype)] * len(arrays)
    return jnp.stack(lax.reduce(arrays, identities, lambda a, b: [*map(combine, a, b)], (0,)))


class Block(NamedTuple):
    """Consecutive steps of a stream, each of which scores the members by one row of a table."""

    table: Table
    rows: Array  # [steps]: each step's row
    # Whether the steps are written out one by one, for an accelerator. XLA then works them out
    # inside the reduction that wants them, and stores no member's weight.
    written_out: bool

    def _each_row(self, table: Array) -> list[Array]:
        return [_row(table, self.rows[step]) for step in range(self.rows.size)]

    def _sums(self, logs: Array, every_step: bool) -> Array:
        """[steps + 1, m]: the sums of its rows of `logs`, from none to all. Or just the last.

        Written out, it gives only the last.
        """
        steps = np.arange(self.rows.size, dtype=np.uint32)
        index: Any = self.rows
        if self.written_out and len(logs) > _MOST_COUNTED_ROWS:
            return functools.reduce(operator.add, self._each_row(logs))[None]
        if len(logs) > index.size:
            # A long table is cut down to a row for each step.
            logs, index = logs.at[index].get(mode="clip", wrap_negative_indices=False), steps

        def counts(rows: np.ndarray) -> Array:
            hits = jnp.asarray(rows[:, None] == index.astype(np.int32)[None])
            if not every_step:
                return hits.sum(axis=1, dtype=logs.dtype)[None]
            # A row's mask has a bit for each step that takes it.
            masks = jnp.where(hits, 1 << steps[None], 0).sum(axis=1, dtype=jnp.uint32)
            earlier = np.append(np.uint32(0), np.cumsum(1 << steps, dtype=np.uint32))
            return lax.population_count(masks[None] & earlier[:, None]).astype(logs.dtype)

        rows = np.arange(len(logs), dtype=np.int32)
        if not self.written_out:
            return jnp.matmul(counts(rows), logs, precision="highest")
        terms = [counts(rows[i : i + 1]) * logs[i : i + 1] for i in rows]
        return sum(terms[1:], terms[0])

    def total(self) -> LongSum:
        """[m]: the sum of all its rows."""
        return LongSum(*(self._sums(logs, every_step=False)[0] for logs in self.table[:2]))

    def linear_weights(self, weights: LongSum) -> tuple[Array, Array]:
        """From weights with whole heads, those before and after each step [steps + 1, m].

        They are divided by the exponentials of the second result [steps + 1].
        """
        coarse, fine = (self._sums(logs, every_step=True) for logs in self.table[:2])
        tops = jnp.round(row_max(weights.head[None] + coarse))
        return _exponentials(weights.part(None), tops[:, None], coarse, fine), tops

    def _totals_written_out(self, weights: LongSum) -> tuple[Array, Array]:
        """The sums of `linear_weights`, and their second result."""

        def running(logs: Array) -> list[Any]:
            return [0, *accumulate(self._each_row(logs))]

        # XLA would store the sums if the maximum and the total shared them.
        twin = lax.optimization_barrier(self.table.coarse)
        heads = [weights.head + sums for sums in running(twin)]
        tops = jnp.round(_reduced_together(heads, lax.max, -math.inf))
        steps = zip(tops, running(self.table.coarse), running(self.table.fine), strict=True)
        return _reduced_together(
            [_exponentials(weights, *step) for step in steps], lax.add, 0
        ), tops

    def log_scores(self, weights: LongSum) -> Array:
        """[steps]: the mixture's scores, less the rows' peaks, from weights with whole heads."""
        if self.written_out:
            totals, tops = self._totals_written_out(weights)
        else:
            linear, tops = self.linear_weights(weights)
            totals = linear.sum(axis=1)
        # This limit matters only to logs so large that they have no units digit.
        totals = jnp.maximum(totals, 1e-10)
        return jnp.diff(tops) + jnp.log(totals[1:] / totals[:-1])

    def by_linear_weights(self, weights: LongSum, heights: Array) -> tuple[Array, Array]:
        """A short cut to `log_scores`, and whether underflow has spared it.

        Weights start high, and the table's `heights` can only lower them. So none that was lost
        can matter, unless their sum has fallen nearly as far.
        """
        members, dtype = weights.head.size, heights.dtype
        # A whole exponential would underflow before it could be lifted.
        root = jnp.exp(((weights.head - row_max(weights.head)) + weights.rest) / 2)
        lifted = 2.0 ** _top_power(members, dtype) * root
        if self.written_out:
            # With the second root multiplied in last, XLA fuses the whole chain.
            products = accumulate(self._each_row(heights), operator.mul, initial=lifted)
            totals = _reduced_together([product * root for product in products], lax.add, 0)
        else:
            first = _folded(lifted * root)
            ones = jnp.ones_like(first[0])

            def step(linear: Array, row: Array) -> tuple[Array, Array]:
                linear *= _row(heights, row)
                return linear, linear @ ones

            totals = jnp.vstack([first @ ones, scan(step, first, self.rows)[1]]).sum(axis=1)
        ratios, least = totals[1:] / totals[:-1], _least_sum(members, dtype)
        return jnp.log(ratios), (totals[-1] > least) & jnp.all(ratios > least / MILD_STEPS)


def _exponentials(weights: LongSum, tops: Array, coarse: Array, fine: Array) -> Array:
    """Large terms cancel exactly before any small one joins them.

    The limit matters only to logs so large that they have no units digit.
    """
    return jnp.exp(jnp.minimum(((weights.head - tops) + coarse) + (weights.rest + fine), 30))
