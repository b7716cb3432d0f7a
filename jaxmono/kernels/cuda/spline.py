"""Penalised spline fits.

A member's fits do not depend on its weight. So the kernels only record each refit's coefficients
and gain, and plain JAX mixes the members afterwards.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.kernels.cuda import examples
from jaxmono.kernels.cuda.backend import Method, UnsuitedError
from jaxmono.kernels.cuda.calls import Launch, launched
from jaxmono.kernels.plain.spline import Fit, Model, reweighed
from jaxmono.runtime.sharding import scan


def _variant(streams: int, fit: Fit, _: Any, __: Any, model: Model) -> dict[str, int]:
    knots, rank, members = model.axes.shape
    if rank % 4 or members % 8:
        raise UnsuitedError
    span = model.blend.shape[0]
    return {"members": members, "blocks": rank // 4, "spans": knots - 3, "span": span}


def _run(fit: Fit, batches: Array, due: Array, model: Model, **shape: int) -> tuple[Fit, Array]:
    (knots, rank, members), dtype, refits = model.axes.shape, fit.terms.dtype, len(batches)
    blocks, due = rank // 4, jnp.clip(due, 0, refits)
    triangle = blocks * (blocks + 1) // 2
    each = {"measure_fits": members, "find_curvature": triangle * members, "move_fits": 4 * members}
    launches = [Launch(*one, done) for done in range(refits + 1) for one in each.items()][:-2]

    def in_blocks(terms: Array) -> Array:
        return terms.reshape(-1, 4, members).swapaxes(1, 2)

    counts = jnp.cumsum(jnp.concatenate([fit.counts[None], batches]), axis=0, dtype=jnp.int32)
    operands = {"due": due, "counts": counts, "totals": counts.sum(axis=1).astype(jnp.float64)}
    operands |= {"before": in_blocks(fit.terms), "axes": in_blocks(model.axes)}
    operands |= {"bases": model.base, "blend": model.blend}
    sizes = {"after": rank, "gradient": rank, "curvature": 16 * triangle}
    sizes["curves"] = (refits + 1) * knots
    doubles = {"gains": refits + 1, "band": 4 * knots, "centres": rank, "scales": 1}
    results = {
        name: jax.ShapeDtypeStruct((size, members), jnp.float64 if name in doubles else dtype)
        for name, size in (doubles | sizes).items()
    }
    found = launched("spline.cu", launches, operands, results, **shape)
    curves, gains = found["curves"].reshape(-1, knots, members)[1:], found["gains"][:-1]
    terms = found["after"].reshape(blocks, members, 4).swapaxes(1, 2).reshape(rank, members)

    def reweigh(log_weights: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = reweighed(log_weights, (item[0] - item[0].max()).astype(dtype), model.share)
        return jnp.where(item[1], jnp.log(weights), log_weights), weights

    is_due = jnp.arange(refits, dtype=jnp.int32) < due
    log_weights, weights = scan(reweigh, fit.log_weights, (gains, is_due))
    parts = (
        curves[:, a : a + knots - 3, None] * model.blend[None, None, :, a, None] for a in range(4)
    )
    masses = jnp.exp(
        model.base[None] + sum(parts, jnp.zeros((), dtype)).reshape(refits, -1, members)
    )
    mixed = jnp.where(is_due[:, None], (weights[:, None] * masses).sum(axis=2), 0)
    return Fit(terms, log_weights, counts[due]), mixed


def _example(dtype: np.dtype, members: int, blocks: int, spans: int, span: int) -> examples.Example:
    rng, streams, cells = np.random.default_rng(0), 10, spans * span

    def drawn(spread: float, *shape: int) -> Any:
        return rng.normal(0, spread, (streams, *shape, members)).astype(dtype)

    blend: Any = rng.dirichlet(np.ones(4), (streams, span)).astype(dtype)
    axes = drawn(0.3, spans + 3, 4 * blocks)
    shares: Any = np.full(streams, 0.01, dtype)
    counts: Any = rng.poisson(rng.gamma(0.1, 2, (streams, 4, cells))).astype(np.int32)
    start = Fit(drawn(0.3, 4 * blocks), drawn(1), counts[:, 0])
    due = np.arange(streams, dtype=np.int32) % 4
    return (start, counts[:, 1:], due, Model(drawn(2, cells), blend, axes, shares)), {}


METHOD = Method(_run, _example, _variant)
