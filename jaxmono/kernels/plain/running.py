"""Running sums, maxima and other folds."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmono.kernels.dispatch import Operation, Target
from jaxmono.runtime.sharding import over_streams, scan

T = TypeVar("T")

# Each is from [n] to [n], and NaN from the first NaN on. XLA's own are slow to compile for a CPU,
# and to run.
running_sum = Operation("running_sum", jnp.cumsum, lambda x: x)
running_max = Operation("running_max", lax.cummax, lambda x: x)


def sums_so_far(x: Any) -> Any:
    """The cumulative sums along the last axis of a NumPy or JAX array."""
    return x.cumsum(axis=-1) if isinstance(x, np.ndarray) else over_streams(running_sum, x)


def maxima_so_far(x: Any) -> Any:
    is_numpy = isinstance(x, np.ndarray)
    return np.maximum.accumulate(x, axis=-1) if is_numpy else over_streams(running_max, x)


def _fold(items: T, combine: Callable[[T, T], T], target: Target) -> T:
    if target == "accelerator":
        return lax.associative_scan(combine, items)
    first, later = (jax.tree.map(lambda leaf, at=at: leaf[at], items) for at in (0, slice(1, None)))
    _, later = scan(lambda total, item: (combine(total, item),) * 2, first, later)
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, later)


# Every prefix of some items, a pytree of arrays [n] with n > 0, under an associative `combine`.
running = Operation(None, _fold, lambda items, combine: items, tuned=True)
