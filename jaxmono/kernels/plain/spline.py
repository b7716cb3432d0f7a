"""Penalised spline fits to cell counts, and their mixture, refitted after each batch of counts.

A *member* is one penalty. Its log-mass on the cells is a base plus a cubic spline, whose
coefficients are `axes @ terms`. In those terms the penalty is half the squared length.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.kernels.dispatch import Operation, Target
from jaxmono.runtime.sharding import scan


class Model(NamedTuple):
    base: Array  # [cells, members]; the kernel takes members in eights
    blend: Array  # [cells in a span, 4]: the weights of a span's four coefficients on its cells
    axes: Array  # [spans + 3, rank, members]
    share: Array  # []: of the members' weight, which is spread evenly at each refit


class Fit(NamedTuple):
    terms: Array  # [rank, members]
    log_weights: Array  # [members], normalised
    counts: Array  # [cells], integers: all that it was fitted to


def _product(subscripts: str, *arrays: Array) -> Array:
    return jnp.einsum(subscripts, *arrays, precision="highest")


def _features(model: Model) -> Array:
    """[members, cells, rank]: how each term moves each cell's log-mass."""
    spans = len(model.axes) - 3
    windows = jnp.stack([model.axes[first : first + spans] for first in range(4)])
    features = _product("ca,asrm->mscr", model.blend, windows)
    return features.reshape(len(features), len(model.base), -1)


def _solve(matrix: Array, right: Array, target: Target) -> Array:
    """Solve the linear system `matrix @ x = right`, whose matrix is positive definite."""
    if target == "accelerator":
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), right)

    # On a CPU that calls LAPACK, two batches of which at once can deadlock XLA's threads.
    def eliminate(rows: Array, k: Array) -> tuple[Array, None]:
        pivot = rows[k] / rows[k, k]
        return (rows - rows[:, k, None] * pivot[None]).at[k].set(pivot), None

    rows = jnp.concatenate([matrix, right[:, None]], axis=1)
    return scan(eliminate, rows, jnp.arange(right.size, dtype=jnp.int32))[0][:, -1]


def _newton(
    features: Array, terms: Array, log_masses: Array, counts: Array, target: Target
) -> Array:
    """One member's terms after a damped Newton step."""
    masses, n = jnp.exp(log_masses), counts.sum()
    centred = features - _product("c,cr->r", masses, features)[None]
    slope = _product("c,cr->r", counts - n * masses, centred) - terms
    weighted = centred * jnp.sqrt(n * masses)[:, None]
    # The diagonal grows by a rounding error, so that rounding cannot make the matrix indefinite.
    ones, nudge = jnp.eye(terms.size, dtype=terms.dtype), 4 * jnp.finfo(terms.dtype).eps
    curvature = _product("cr,cs->rs", weighted, weighted) * (1 + nudge * ones) + ones
    step = _solve(curvature, slope, target)
    # Newton overshoots where a point was a surprise. So a cell's expected count may grow by a
    # factor of e, or up to one more than its count, and no further.
    room = jnp.maximum(jnp.log((counts + 1) / n) - log_masses, 1)
    step /= jnp.maximum(jnp.max(_product("cr,r->c", centred, step) / room), 1)
    return terms + jnp.where(jnp.isfinite(step).all(), step, 0)


def reweighed(log_weights: Array, gains: Array, share: Array) -> Array:
    """The members' weights after they gain so much, and a share is spread evenly."""
    return (1 - share) * jax.nn.softmax(log_weights + gains) + share / gains.size


def _plain(fit: Fit, batches: Array, due: Array, model: Model, target: Target) -> tuple[Fit, Array]:
    features, dtype = _features(model), fit.terms.dtype

    def log_masses(terms: Array) -> Array:
        return jax.nn.log_softmax(model.base.T + _product("mcr,rm->mc", features, terms))

    def refit(fit: Fit, batch: Array) -> tuple[Fit, Array]:
        before, counts = log_masses(fit.terms), fit.counts + batch
        gains = _product("mc,c->m", before - before.max(axis=0, keepdims=True), batch.astype(dtype))
        weights = reweighed(fit.log_weights, gains, model.share)
        newton = partial(_newton, counts=counts.astype(dtype), target=target)
        terms = jax.vmap(newton, (0, 1, 0), 1)(features, fit.terms, before)
        masses = _product("m,mc->c", weights, jnp.exp(log_masses(terms)))
        return Fit(terms, jnp.log(weights), counts), masses

    def if_due(fit: Fit, item: tuple[Array, Array]) -> tuple[Fit, Array]:
        (after, masses), place = refit(fit, item[0]), item[1]
        kept = jax.tree.map(lambda new, old: jnp.where(place < due, new, old), after, fit)
        return kept, jnp.where(place < due, masses, 0)

    return scan(if_due, fit, (batches, np.arange(len(batches), dtype=np.int32)))


def _results(fit: Fit, batches: Array, *_: object) -> tuple[Fit, jax.ShapeDtypeStruct]:
    return fit, jax.ShapeDtypeStruct(batches.shape, fit.terms.dtype)


# Take the first `due` of some batches of counts [refits, cells], none of them empty. The results
# are the last fit, and the mixture's masses after each refit, or zeros where none was due.
# The CUDA kernel has few threads for each stream, so the plain version is quicker on few streams.
refit = Operation(
    "spline",
    _plain,
    _results,
    in_turns=True,
    tuned=True,
    cuda="spline",
    cuda_pays=lambda streams, *_: streams >= 256,
)
