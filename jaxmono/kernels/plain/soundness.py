"""Checks on traced experts and priors. As XLA's own reductions they would be most of the
time that an estimator takes to compile for a CPU."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.core.numerics import bin_masses, row_max
from jaxmono.kernels.dispatch import Operation


def _is_calibrator(edges: Array, logs: Array, mass_error: Array, rise: Array) -> Array:
    # The barrier keeps XLA from checking constant experts as it compiles, which takes seconds.
    edges, logs = lax.optimization_barrier((edges, logs))
    real = edges[1:] > edges[:-1]
    lowest = lax.cummin(jnp.where(real, logs, jnp.inf))
    falls = ~real | (logs == lowest) | (logs - lowest <= rise * (1 + abs(logs)))
    whole = abs(bin_masses(edges, logs).sum() - 1) <= mass_error
    return jnp.all(falls & (edges[1:] >= edges[:-1])) & (edges[0] == 0) & (edges[-1] == 1) & whole


def _normalised(log_weights: Array) -> Array:
    shifted = log_weights - row_max(log_weights)
    return shifted - jnp.log(jnp.exp(shifted).sum())


# Whether one histogram decreases and integrates to 1, within tolerances for its mass and for a
# rise in its log-height. All four operands have one dtype.
is_calibrator = Operation(
    "is_calibrator", _is_calibrator, lambda *_: jax.ShapeDtypeStruct((), bool)
)

# Log-weights [m] that sum to 1. They are all NaN if any is NaN or infinite, or none is finite.
normalised = Operation("normalised", _normalised, lambda log_weights: log_weights)
