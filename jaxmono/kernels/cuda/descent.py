"""Online gradient descent on the logits of a mixture's weights, by the default optimiser."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.kernels.cuda import examples, stepping
from jaxmono.kernels.cuda.backend import Method
from jaxmono.kernels.cuda.calls import Launch, launched
from jaxmono.kernels.plain import descent
from jaxmono.kernels.plain.bayes import Scores

_DECAYS = {"first_decay": descent.FIRST_DECAY, "second_decay": descent.SECOND_DECAY}


def _later(count: Array, steps: Any) -> Array:
    """Counts stop at their greatest value, as optax's do."""
    return count + jnp.minimum(steps, jnp.iinfo(count.dtype).max - count)


def _run(memory: descent.Memory, scores: Scores, **deal: int) -> tuple[descent.Memory, Array]:
    (logits, (adam, clock)), n = memory, scores.steps.size
    steps = jnp.arange(n, dtype=adam.count.dtype)
    counts = _later(adam.count, steps + 1).astype(float)
    first, second = (-jnp.expm1(counts * np.log(decay)) for decay in _DECAYS.values())
    rates = (descent.default_rate(_later(clock.count, steps)) / first).astype(logits.dtype)
    parts = (logits, -jnp.inf), (adam.mu, 0), (adam.nu, 0)
    before = jnp.stack([stepping.dealt(values, fill, **deal) for values, fill in parts])
    operands = {"scores": stepping.dealt(scores.rows, 0, **deal), "steps": scores.steps}
    operands |= {"before": before, "rates": rates, "unbiasing": (1 / second).astype(logits.dtype)}
    launches, results = [Launch("descend", deal["lanes"])], {"after": before, "log_f": rates}
    constants = {**_DECAYS, "least_size": descent.EPSILON, **deal}
    found = launched("descent.cu", launches, operands, results, **constants)
    logits, mu, nu = stepping.gathered(found["after"], logits.size)
    adam = adam._replace(count=_later(adam.count, n), mu=mu, nu=nu)
    return (logits, (adam, clock._replace(count=_later(clock.count, n)))), found["log_f"]


def _example(dtype: np.dtype, lanes: int, each: int) -> examples.Example:
    logits, scores, _ = examples.scored_streams(lanes * each - 1, dtype)
    likes = jax.eval_shape(jax.vmap(descent.default_optimizer().init), logits)
    # Moments of 0 would let Adam magnify the rounding of a gradient near 0.
    state = jax.tree.map(lambda like: np.ones(like.shape, like.dtype), likes)
    return ((logits, state), scores), {}


METHOD = Method(_run, _example, stepping.variant)
