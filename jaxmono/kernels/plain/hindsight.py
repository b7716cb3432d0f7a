"""The log-likelihood of the offline Grenander fit to each of some prefixes of a stream."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.kernels.dispatch import Operation, Target
from jaxmono.kernels.plain.bounded import Bounds
from jaxmono.kernels.plain.grenander import fit_sorted, scratch

# An accelerator makes up to so many fits at once, of up to so many points in all.
_MOST_FITS, _MOST_POINTS = 32, 2**24
# There a fit costs as much as its room, however few points it has, and most recorded times are
# early. So a fit gets the least of these shares of the stream that holds it. Each compiles anew.
_ROOMS = (1 / 16, 1 / 4, 1 / 2, 1)


def _fits_within(x: Array, times: np.ndarray, bounds: Bounds, target: Target) -> Array:
    arrival = jnp.argsort(x).astype(jnp.int32)
    ordered = x[arrival]

    def at(time: Array) -> Array:
        fit = fit_sorted(ordered, arrival < time, bounds, False)
        return jnp.sum(fit.counts * jnp.log(jnp.where(fit.counts > 0, fit.heights, 1)))

    if target != "accelerator":
        return lax.map(at, times)
    groups = -(-times.size // max(1, min(_MOST_FITS, _MOST_POINTS // x.size)))
    padded = np.pad(times, (0, -times.size % groups)).reshape(groups, -1)
    return lax.map(jax.vmap(at), padded).ravel()[: times.size]


def _plain(x: Array, bounds: Bounds, times: tuple[int, ...], target: Target) -> Array:
    def room(time: int) -> float:
        return min(s for s in _ROOMS if time <= s * x.size) if target == "accelerator" else 1

    groups = (np.fromiter(group, np.int32) for _, group in itertools.groupby(times, room))
    return jnp.concatenate([_fits_within(x[: g.max()], g, bounds, target) for g in groups])


def _results(x: Array, bounds: Bounds, times: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((len(times),), x.dtype)


_fits = Operation(None, _plain, _results, tuned=True, scratch=scratch, cuda="hindsight")


def best_log_likelihoods(x: Array, times: tuple[int, ...], bounds: Bounds) -> Array:
    """For `x[:t]` in (0, 1], at each t of some increasing `times`. It has no derivative."""
    return _fits(*lax.stop_gradient((x, bounds)), times=times)
