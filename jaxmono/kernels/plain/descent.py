"""Online gradient descent on the logits of a mixture's weights, by an optax optimiser."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmono.core.numerics import log_or_minus_infinity, log_sum_exp, row_max
from jaxmono.kernels.dispatch import Operation
from jaxmono.kernels.plain.bayes import Scores, has_many_steps
from jaxmono.kernels.plain.soundness import normalised
from jaxmono.runtime.sharding import scan

# The logits [m], and the optimiser's state.
Memory = tuple[Array, Any]

# The default optimiser is Adam, with these decays of its two moments and this epsilon.
FIRST_DECAY, SECOND_DECAY, EPSILON = 0.9, 0.999, 1e-8


def default_rate(count: Any) -> Array:
    return 0.5 / jnp.sqrt(jnp.asarray(count, float) + 10)


@functools.cache
def default_optimizer() -> Any:
    # Made once, so that default estimators share compiled code; optax is slow to import.
    import optax

    # Saved monitors know this optimiser by its parts, of which the schedule has no name.
    return optax.adam(lambda count: default_rate(count), FIRST_DECAY, SECOND_DECAY, EPSILON)


def _typed_as(new: Any, old: Any) -> Array:
    """A loop's state must keep its types. A random key does so by itself."""
    new, dtype = jnp.asarray(new), jnp.asarray(old).dtype
    return new if new.dtype == dtype and not new.weak_type else new.astype(dtype)


def step(optimizer: Any, memory: Memory, log_heights: Array) -> tuple[Memory, Array]:
    """The memory after a point that the components score so [m], and the mixture's log-score."""
    import optax

    def loss(logits: Array) -> Array:
        return -log_sum_exp(normalised(logits) + log_heights)

    logits, before = memory
    # The gradient is the weights less their posterior. This way the two share each reduction.
    both = jnp.stack([logits, logits + log_heights])
    peaks = jnp.maximum(row_max(both), jnp.finfo(both.dtype).min)
    linear = jnp.exp(both - peaks[:, None])
    sums = linear.sum(axis=1)
    shares = linear / jnp.where(sums > 0, sums, 1)[:, None]
    gradient = jnp.where(sums[1] > 0, shares[0] - shares[1], 0)
    value = (peaks[0] - peaks[1]) - log_or_minus_infinity(sums[1] / sums[0])
    updates, after = optax.with_extra_args_support(optimizer).update(
        gradient, before, logits, value=value, grad=gradient, value_fn=loss
    )
    if updates.shape != logits.shape:
        raise ValueError(f"its update has shape {updates.shape}, not {logits.shape}")
    return (logits + updates.astype(logits.dtype), jax.tree.map(_typed_as, after, before)), -value


def _plain(memory: Memory, scores: Scores, optimizer: Any = None) -> tuple[Memory, Array]:
    optimizer = default_optimizer() if optimizer is None else optimizer
    return scan(lambda now, row: step(optimizer, now, scores.rows[row]), memory, scores.steps)


def _results(memory: Memory, scores: Scores) -> tuple[Memory, jax.ShapeDtypeStruct]:
    return memory, jax.ShapeDtypeStruct(scores.steps.shape, scores.rows.dtype)


_by_default = Operation(None, _plain, _results, cuda="descent", cuda_pays=has_many_steps)


def descend(optimizer: Any, memory: Memory, scores: Scores) -> tuple[Memory, Array]:
    """The memory after a stream, and its log-scores [n].

    Only the default optimiser has a kernel. Any other may also close over traced values, which
    an operation cannot take as a setting.
    """
    if optimizer is default_optimizer():
        return _by_default(memory, scores)
    return _plain(memory, scores, optimizer)
