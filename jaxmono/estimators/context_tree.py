"""The tree of `Conditional`, and the scores of a whole stream in it.

Each level halves the cells of the one above, and each cell is a *node*. Nodes are numbered level
by level from the root. Within a level, bit k of a node's number says which half it took at split k.

A node's copy of the estimator sees a stream whose length depends on the data, but JAX needs fixed
shapes. So the nodes are scored in *batches*, largest first. There is one shape of batch for each
level, which fits that level's nodes if the covariate is spread evenly. Each shape is used as often
as the data need it, which for such a covariate is once.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core import checks
from jaxmono.core.numerics import LongSum
from jaxmono.estimators.builtin import log_bets
from jaxmono.estimators.interface import Estimator
from jaxmono.kernels.plain.bayes import Scores
from jaxmono.kernels.plain.fixed_share import share
from jaxmono.runtime.sharding import scan, varying_together

_SPARE = 4.5  # standard deviations of a node's count, for which its batch has room


def leaf_of(covariate: Array, depth: int) -> Array:
    """The number within the last level of the cell that holds each covariate in [0, 1]."""
    cell = jnp.clip((covariate * 2**depth).astype(jnp.int32), 0, 2**depth - 1)
    return sum(((cell >> depth - 1 - k & 1) << k for k in range(depth)), jnp.zeros_like(cell))


def path_to(leaf: Array, depth: int) -> Array:
    """[depth + 1]: the nodes from the root down to a leaf."""
    firsts = jnp.array([2**level - 1 for level in range(depth + 1)], jnp.int32)
    return firsts + (leaf & firsts)


@jax.custom_batching.custom_vmap
def _anywhere(flag: Array) -> Array:
    """Whether a flag is set in any stream of a batch, so that a `cond` on it stays a branch."""
    return flag


_anywhere.def_vmap(lambda size, mapped, flags: (_anywhere(flags.any(axis=0)), False))


def _scores_by_node(estimator: Estimator, points: Array, counts: Array, depth: int) -> Array:
    """Each node's own scores, from the points of all nodes one after another, and their counts."""
    n, nodes = points.size // (depth + 1), counts.size
    means = [n / 2**level for level in range(depth + 1)]
    lengths = [min(n, math.ceil(m + _SPARE * math.sqrt(m * (1 - m / n)))) for m in means] + [0]
    order, starts = jnp.argsort(-counts), jnp.cumsum(counts) - counts
    counts, starts = (jnp.pad(each[order], (0, 2**depth + 1)) for each in (counts, starts))
    # What follows a node's points pads them, since no score depends on later points.
    padded = jnp.pad(points, (0, n), constant_values=1)

    def score(level: int, done: Array, scores: Array) -> tuple[Array, Array]:
        firsts, sizes = (lax.dynamic_slice(each, [done], [2**level]) for each in (starts, counts))
        rows = jax.vmap(lambda first: lax.dynamic_slice(padded, [first], [lengths[level]]))(firsts)
        steps = jnp.arange(lengths[level], dtype=jnp.int32)[None]
        places = jnp.where(steps < sizes[:, None], firsts[:, None] + steps, points.size)
        found = log_bets(estimator, rows).astype(scores.dtype)
        scores = scores.at[places].set(found, mode="drop")
        return jnp.minimum(done + 2**level, nodes), scores

    def if_needed(
        level: int, carry: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], None]:
        is_needed = _anywhere(counts[carry[0]] > lengths[level + 1])

        def scored() -> tuple[Array, Array]:
            return varying_together(score(level, *carry), carry)

        return lax.cond(is_needed, scored, lambda: carry), None

    carry = jnp.int32(0), jnp.zeros_like(points)
    for level in range(depth + 1):
        # No level has more nodes than this that are too large for the next shape.
        large = sum(min(2**k, n // (lengths[level + 1] + 1)) for k in range(depth + 1))
        if large:
            carry = scan(partial(if_needed, level), carry, None, length=-(-large // 2**level))[0]
    return carry[1]


def _mixed(own: Array, below: Array, nodes: Array) -> Array:
    """The Bayes mixture of two scores [n], which starts afresh at each node."""
    is_last = (nodes != jnp.roll(nodes, -1)).astype(own.dtype)
    prior, scores = jnp.full(2, -math.log(2), own.dtype), jnp.stack([own, below], axis=1)
    return share(LongSum.of(prior), Scores.in_order(scores), is_last, prior, jnp.int32(0))[1]


def stream_scores(estimator: Estimator, x: Array, covariate: Array, depth: int) -> Array:
    """The log-scores of one stream [n], which are NaN from its first bad value on."""
    n, steps = x.size, jnp.arange(x.size, dtype=jnp.int32)
    is_bad = ~checks.in_unit_interval(covariate)
    # Each level lists the steps node by node. A stable split by one more bit gives the next.
    times, leaves, moves = [steps], [leaf_of(jnp.where(is_bad, 0, covariate), depth)], []
    for level in range(depth):
        is_right = leaves[-1] >> level & 1
        rights = jnp.cumsum(is_right)
        moves.append(jnp.where(is_right, n - 1 - rights[-1] + rights, steps - rights))
        times.append(steps.at[moves[-1]].set(times[-1], unique_indices=True))
        leaves.append(leaves[0][times[-1]])
    in_leaves = jnp.diff(jnp.searchsorted(leaves[-1], jnp.arange(2**depth + 1, dtype=jnp.int32)))
    counts = jnp.concatenate(
        [in_leaves.reshape(-1, 2**k).sum(0, "int32") for k in range(depth + 1)]
    )
    own = _scores_by_node(estimator, x[jnp.concatenate(times)], counts, depth).reshape(-1, n)
    is_unsound = ~(own < jnp.inf)
    first_bad = jnp.where(is_unsound, jnp.stack(times), n).min()
    own = jnp.where(is_unsound, 0, own)
    log_f = own[depth]
    for level in reversed(range(depth)):
        log_f = _mixed(own[level], log_f[moves[level]], leaves[level] & 2**level - 1)
    return jnp.where(checks.from_first(is_bad | (steps >= first_bad)), jnp.nan, log_f)
