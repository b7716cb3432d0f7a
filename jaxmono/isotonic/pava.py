"""Isotonic regression by pooling adjacent violators, in linear time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core.checks import require, require_stream
from jaxmono.core.native import one_kernel, pick, put
from jaxmono.core.numerics import Values, as_float
from jaxmono.core.schedule import by_platform


class Pooled(NamedTuple):
    blocks: Any  # like the items, [n] a field; only the first `size` mean anything
    firsts: Array  # [n]: each block's first item
    size: Array


def pooling(
    in_order: Callable[[Any, Any], Array], merge: Callable[[Any, Any], Any]
) -> Callable[[Any, Array], Pooled]:
    """A function that merges neighbours among the first `length` items until all are in order.

    Items are a named tuple of [n] arrays. XLA copies a stack that a loop body reads and then
    writes, so an inner loop does the reading, and the write waits for its result.
    """

    def pool(items: Any, length: Array) -> Pooled:
        def row(table: Any, index: Array) -> Any:
            return jax.tree.map(lambda field: pick(field, index), table)

        def push(index: Array, stack: Pooled) -> Pooled:
            def violated(top: Pooled) -> Array:
                return (top.size > 0) & ~in_order(row(stack.blocks, top.size - 1), top.blocks)

            def absorb(top: Pooled) -> Pooled:
                below = top.size - 1
                merged = merge(row(stack.blocks, below), top.blocks)
                return Pooled(merged, pick(stack.firsts, below), below)

            top = lax.while_loop(violated, absorb, Pooled(row(items, index), index, stack.size))
            blocks = jax.tree.map(lambda a, b: put(a, top.size, b), stack.blocks, top.blocks)
            return Pooled(blocks, put(stack.firsts, top.size, top.firsts), top.size + 1)

        firsts = jnp.zeros(items[0].shape, jnp.int32)
        empty = Pooled(jax.tree.map(jnp.zeros_like, items), firsts, jnp.int32(0))
        return lax.fori_loop(jnp.int32(0), length, push, empty)

    return by_platform(cpu=one_kernel(pool), accelerator=pool)


class _Block(NamedTuple):
    mean: Array
    weight: Array


def _merge(a: _Block, b: _Block) -> _Block:
    weight = a.weight + b.weight
    heavy, light = (jnp.where(a.weight > b.weight, u.mean, v.mean) for u, v in ((a, b), (b, a)))
    # A correction to the heavier mean does not drift as a long block grows.
    share = jnp.minimum(a.weight, b.weight) / weight
    return _Block(heavy + (share * light - share * heavy), weight)


_pool = pooling(lambda a, b: a.mean <= b.mean, _merge)


def _increasing_fit(y: Array, weights: Array) -> Array:
    n = y.size
    good = jnp.all(jnp.isfinite(y) & (weights > 0) & (weights < jnp.inf))
    pooled = _pool(lax.stop_gradient(_Block(y, weights)), jnp.int32(n))
    firsts = jnp.where(jnp.arange(n, dtype=jnp.int32) < pooled.size, pooled.firsts, n)
    block = jnp.cumsum(jnp.zeros(n, jnp.int32).at[firsts].set(1, mode="drop"), dtype=jnp.int32) - 1
    mean = pooled.blocks.mean[block]
    # The mean residual is 0 but for rounding, which it corrects; its derivative is the fit's.
    total = partial(jax.ops.segment_sum, segment_ids=block, num_segments=n, indices_are_sorted=True)
    fit = mean + total(weights * (y - mean))[block] / total(weights)[block]
    fixed = lax.stop_gradient(fit)
    return jnp.where(good, lax.cummax(fixed) + (fit - fixed), jnp.nan)


@partial(jax.jit, static_argnums=2)
def _fit(y: Array, weights: Array, increasing: bool) -> Array:
    sign = 1 if increasing else -1
    fit = jnp.vectorize(_increasing_fit, signature="(n),(n)->(n)")
    return sign * fit(sign * y, jnp.broadcast_to(weights.astype(y.dtype), y.shape))


def isotonic_regression(y: Values, weights: Values | None = None, increasing: bool = True) -> Array:
    """The monotone sequence nearest to `y` in weighted least squares, along the last axis.

    It takes linear time, and is differentiable in `y` and `weights`.

    Args:
        y: [..., n], finite.
        weights: positive, broadcast against `y`. The default is equal weights.
        increasing: whether the fit increases or decreases.

    >>> print(jm.isotonic_regression([1.0, 3.0, 2.0, 4.0]))
    [1.  2.5 2.5 4. ]
    """
    require("y", y, np.isfinite, "Drop or replace values that are not finite.")
    y = as_float(y)
    require_stream(y, "y")
    if weights is not None:
        require("weights", weights, lambda w: (w > 0) & (w < np.inf), "Use finite weights > 0.")
    weights = jnp.ones((), y.dtype) if weights is None else as_float(weights)
    sizes = zip(weights.shape[::-1], y.shape[::-1], strict=False)
    if weights.ndim > y.ndim or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(f"weights has shape {weights.shape} and y {y.shape}. Pass one a value.")
    return _fit(y, weights, bool(increasing)) if y.size else y
