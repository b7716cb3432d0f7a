"""The log-likelihood of the offline Grenander fit to each of some prefixes of a stream."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmono.kernels.bounded import Bounds
from jaxmono.kernels.dispatch import Operation, Target
from jaxmono.kernels.grenander import fit_sorted, scratch

# An accelerator makes up to so many fits at once, of up to so many points in all.
_MOST_FITS, _MOST_POINTS = 32, 2**24


def _schedule(x: Array, times: Array, bounds: Bounds, target: Target) -> Array:
    arrival = jnp.argsort(x).astype(jnp.int32)
    ordered = x[arrival]

    def at(time: Array) -> Array:
        fit = fit_sorted(ordered, arrival < time, bounds, False)
        return jnp.sum(fit.counts * jnp.log(jnp.where(fit.counts > 0, fit.heights, 1)))

    if target != "accelerator":
        return lax.map(at, times)
    groups = -(-times.size // max(1, min(_MOST_FITS, _MOST_POINTS // x.size)))
    padded = jnp.pad(times, (0, -times.size % groups)).reshape(groups, -1)
    return lax.map(jax.vmap(at), padded).ravel()[: times.size]


def _results(x: Array, times: Array, bounds: Bounds) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(times.shape, x.dtype)


_fits = Operation(None, _schedule, _results, tuned=True, scratch=scratch)


def best_log_likelihoods(x: Array, times: Array, bounds: Bounds) -> Array:
    """For `x[:t]` in (0, 1], at each t in `times`. It has no derivative."""
    return _fits(*lax.stop_gradient((x, times, bounds)))
