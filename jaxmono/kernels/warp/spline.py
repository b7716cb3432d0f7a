"""Penalised spline fits, in three launches a refit: measure the fit, find its curvature, and step.

`plain/spline.py` defines the method, and `native/spline.h` has the words used here. Terms come
in *blocks* of four, and members are the last axis of every array. The curvature is a difference of
large sums, so those are in float64. A member's fits do not depend on its weight, so the kernels
only record each refit's coefficients and gain, and plain JAX mixes the members afterwards.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array
from warp import float64, mat44d, vec4d

from jaxmono.kernels.plain.spline import Fit, Model, reweighed
from jaxmono.kernels.runtime.sharding import scan
from jaxmono.kernels.warp import examples
from jaxmono.kernels.warp.arithmetic import INFINITY, Ints, fused, precision
from jaxmono.kernels.warp.backend import Method, UnsuitedError
from jaxmono.kernels.warp.calls import Launch, kernel, launched, unrolling
from jaxmono.kernels.warp.intrinsics import fma, own, quick_inverse, quick_sqrt

_DOUBLE = precision(np.dtype(np.float64))


@wp.func
def _plus(total: Any, a: Any, b: Any) -> Any:
    return fused(type(b)(a), b, total)


@wp.func
def _plus_dot(total: Any, a: Any, b: Any) -> Any:
    return fma(a[3], b[3], fma(a[2], b[2], fma(a[1], b[1], fma(a[0], b[0], total))))


@wp.func
def _plus_outer(total: mat44d, a: vec4d, b: vec4d) -> mat44d:
    for i in range(4):
        total[i] = _plus(total[i], a[i], b)
    return total


@wp.func
def _shifted(window: Any, last: Any) -> Any:
    return wp.vector(window[1], window[2], window[3], last)


@wp.func
def _place(row: int, column: int) -> int:
    """Of a block in a lower triangle."""
    return ((row * (row + 1)) >> 1) + column


@functools.cache
def _kernels(dtype: np.dtype, members: int, blocks: int, spans: int, span: int) -> list[Launch]:
    real, four, Reals, Fours, *_ = precision(dtype)
    knots, cells, triangle = spans + 3, spans * span, blocks * (blocks + 1) // 2
    Terms, Sums = wp.types.matrix((blocks, 4), real), wp.types.matrix((blocks, 4), float64)
    rank, nudge = 4 * blocks, real(4 * np.finfo(dtype).eps)
    Curve, Factor = wp.types.vector(knots, real), wp.types.vector(rank * (rank + 1) // 2, real)

    @wp.func
    def drawn(axes: wp.array(dtype=four), terms: Terms, k: int, member: int) -> real:
        """A knot's coefficient."""
        total = real(0)
        for block in range(blocks):
            total = _plus_dot(total, axes[(k * blocks + block) * members + member], terms[block])
        return total

    @kernel
    def measure(
        done: int,
        due: Ints,
        before: Fours,
        counts: Ints,
        totals: _DOUBLE.Reals,
        bases: Reals,
        blend: Fours,
        axes: Fours,
        after: Fours,
        curves: Reals,
        gains: _DOUBLE.Reals,
        band: _DOUBLE.Fours,
        centres: _DOUBLE.Fours,
        scales: _DOUBLE.Reals,
        gradient: Fours,
    ) -> None:
        """Record the fit after so many refits, and what the next needs of it.

        `counts` and `totals` are cumulative. A knot's band is its weight times those of itself and
        of the next three knots, summed over masses that add up to 1 over the scale.
        """
        stream, member = wp.tid()
        if done > due[stream, 0]:
            return
        terms, curve = Terms(), Curve()
        base, weights, axis = own(bases, stream), own(blend, stream), own(axes, stream)
        for block in range(blocks):
            place = block * members + member
            terms[block] = wp.where(done == 0, before[stream, place], after[stream, place])
            after[stream, place] = terms[block]
        peak, window = -real(INFINITY), four()
        for k in range(knots):
            curve[k] = drawn(axis, terms, k, member)
            window = _shifted(window, curve[k])
            if k >= 3:
                for c in range(span):
                    log_base = base[((k - 3) * span + c) * members + member]
                    peak = wp.max(peak, _plus_dot(log_base, weights[c], window))
        following = wp.min(done + 1, totals.shape[1] - 1)
        centre, pull = Sums(), Sums()
        products, sums, counted = mat44d(), vec4d(), vec4d()
        total, gain, window = float64(0), float64(0), four(real(0), curve[0], curve[1], curve[2])
        for k in range(knots):
            if k < spans:
                window = _shifted(window, curve[k + 3])
                for c in range(span):
                    cell, wide = k * span + c, vec4d(weights[c])
                    log_mass = _plus_dot(base[cell * members + member], weights[c], window) - peak
                    mass, count = float64(wp.exp(log_mass)), own(counts, stream)
                    fresh = count[following * cells + cell] - count[done * cells + cell]
                    products = _plus_outer(products, mass * wide, wide)
                    sums = _plus(sums, mass, wide)
                    counted = _plus(counted, float64(count[following * cells + cell]), wide)
                    total, gain = total + mass, fma(float64(fresh), float64(log_mass), gain)
            # The span's first knot is finished, and the others move up.
            for block in range(blocks):
                along = vec4d(axis[(k * blocks + block) * members + member])
                centre[block] = _plus(centre[block], sums[0], along)
                pull[block] = _plus(pull[block], counted[0], along)
            band[stream, k * members + member] = products[0]
            sums, counted = _shifted(sums, float64(0)), _shifted(counted, float64(0))
            for a in range(3):
                products[a] = _shifted(products[a + 1], float64(0))
            products[3] = vec4d()
        n = totals[stream, following]
        log_total = wp.log(total)
        gains[stream, done * members + member] = gain - (n - totals[stream, done]) * log_total
        scales[stream, member] = float64(1) / total
        for k in range(knots):
            curves[stream, (done * knots + k) * members + member] = (
                curve[k] - peak - real(log_total)
            )
        for block in range(blocks):
            mean, place = centre[block] * (float64(1) / total), block * members + member
            centres[stream, place] = mean
            gradient[stream, place] = four(pull[block] - n * mean) - terms[block]

    @kernel
    def curve(
        done: int,
        due: Ints,
        totals: _DOUBLE.Reals,
        axes: Fours,
        band: _DOUBLE.Fours,
        centres: _DOUBLE.Fours,
        scales: _DOUBLE.Reals,
        curvature: Fours,
    ) -> None:
        """A thread makes one block of a member's curvature."""
        stream, item = wp.tid()
        if done >= due[stream, 0]:
            return
        member, top, axis = item % members, wp.int32(0), own(axes, stream)
        while _place(top + 1, 0) <= item // members:
            top += 1
        upper = top * members + member
        lower = item - _place(top, 0) * members
        # A knot's share of the band times the axes is complete once that knot is passed.
        ahead, owed, block = mat44d(), mat44d(), mat44d()
        for a in range(3):
            ahead[a + 1] = vec4d(axis[a * blocks * members + upper])
        for first in range(0, knots, 4):
            for turn in range(4):  # which is unrolled, so that little moves between registers
                k = wp.min(first + turn, knots - 1)
                row = wp.where(
                    first + turn < knots, own(band, stream)[k * members + member], vec4d()
                )
                for a in range(3):
                    ahead[a] = ahead[a + 1]
                    owed[a] = _plus(owed[a + 1], row[a], ahead[0])
                ahead[3] = vec4d(axis[wp.min(k + 3, knots - 1) * blocks * members + upper])
                owed[3] = row[3] * ahead[0]
                informed = _plus(_plus(owed[0], row[1], ahead[1]), row[2], ahead[2])
                informed = _plus(informed, row[3], ahead[3])
                block = _plus_outer(block, informed, vec4d(axis[k * blocks * members + lower]))
        block = block * scales[stream, member] - wp.outer(
            centres[stream, upper], centres[stream, lower]
        )
        for a in range(4):
            place = (4 * (item // members) + a) * members + member
            curvature[stream, place] = four(totals[stream, done + 1] * block[a])

    @wp.func
    def solve(curvature: wp.array(dtype=four), member: int, step: Terms) -> Terms:
        """Turn the slope into Newton's step, by the Cholesky factor and then by its transpose.

        The factor's diagonal is kept inverted.
        """
        factor = Factor()
        for i in range(rank):
            for j in range(wp.static(i + 1)):
                entry = curvature[(4 * _place(i // 4, j // 4) + i % 4) * members + member][j % 4]
                if wp.static(i == j):
                    entry += nudge * entry + real(1)
                for k in range(j):
                    entry = fma(-factor[_place(i, k)], factor[_place(j, k)], entry)
                if wp.static(i == j):
                    factor[_place(i, i)] = quick_inverse(quick_sqrt(entry))
                    step[i // 4, i % 4] *= factor[_place(i, i)]
                else:
                    factor[_place(i, j)] = entry * factor[_place(j, j)]
                    step[i // 4, i % 4] -= factor[_place(i, j)] * step[j // 4, j % 4]
        for i in range(wp.static(rank - 1), -1, -1):
            step[i // 4, i % 4] *= factor[_place(i, i)]
            for j in range(i):
                step[j // 4, j % 4] -= factor[_place(i, j)] * step[i // 4, i % 4]
        return step

    @unrolling(rank)
    def move(
        done: int,
        due: Ints,
        counts: Ints,
        totals: _DOUBLE.Reals,
        bases: Reals,
        blend: Fours,
        axes: Fours,
        curves: Reals,
        centres: _DOUBLE.Fours,
        gradient: Fours,
        curvature: Fours,
        after: Fours,
    ) -> None:
        """Take Newton's step, damped so that no cell's log-mass rises by more than its room."""
        stream, member = wp.tid()
        if done >= due[stream, 0]:
            return
        step, weights = Terms(), own(blend, stream)
        for block in range(blocks):
            step[block] = gradient[stream, block * members + member]
        step = solve(own(curvature, stream), member, step)
        drift, damping, window, before = real(0), real(1), four(), four()
        for block in range(blocks):
            drift = _plus_dot(drift, four(centres[stream, block * members + member]), step[block])
        for k in range(knots):
            window = _shifted(window, drawn(own(axes, stream), step, k, member))
            before = _shifted(before, own(curves, stream)[(done * knots + k) * members + member])
            for c in range(span):
                rise, cell = _plus_dot(-drift, weights[c], window), (k - 3) * span + c
                if k >= 3 and rise > damping:  # since the room is at least 1
                    most = real(counts[stream, (done + 1) * cells + cell]) + real(1)
                    log_mass = _plus_dot(bases[stream, cell * members + member], weights[c], before)
                    room = wp.log(most / real(totals[stream, done + 1])) - log_mass
                    damping = wp.max(damping, rise / wp.max(room, real(1)))
        if wp.isfinite(drift):
            for block in range(blocks):
                place = block * members + member
                after[stream, place] = _plus(after[stream, place], real(1) / damping, step[block])

    return [Launch(measure, members), Launch(curve, triangle * members), Launch(move, members)]


def _run(fit: Fit, batches: Array, due: Array, model: Model) -> tuple[Fit, Array]:
    (knots, rank, members), dtype, refits = model.axes.shape, fit.terms.dtype, len(batches)
    if rank % 4:
        raise UnsuitedError
    blocks, due = rank // 4, jnp.clip(due, 0, refits)
    each = _kernels(dtype, members, blocks, knots - 3, len(model.blend))
    launches = [one._replace(numbers=(done,)) for done in range(refits + 1) for one in each][:-2]

    def in_blocks(terms: Array) -> Array:
        return terms.reshape(-1, 4, members).swapaxes(1, 2)

    counts = jnp.cumsum(jnp.concatenate([fit.counts[None], batches]), axis=0, dtype=jnp.int32)
    operands = {"due": due, "counts": counts, "totals": counts.sum(axis=1).astype(jnp.float64)}
    operands |= {"before": in_blocks(fit.terms), "axes": in_blocks(model.axes)}
    operands |= {"bases": model.base, "blend": model.blend}
    sizes = {"after": rank, "gradient": rank, "curvature": 8 * blocks * (blocks + 1)}
    sizes["curves"] = (refits + 1) * knots
    doubles = {"gains": refits + 1, "band": 4 * knots, "centres": rank, "scales": 1}
    results = {
        name: jax.ShapeDtypeStruct((size, members), jnp.float64 if name in doubles else dtype)
        for name, size in (sizes | doubles).items()
    }
    found = launched(launches, operands, results)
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


def _example(fit: Fit, _: Any, __: Any, model: Model) -> examples.Example:
    rng, streams, dtype = np.random.default_rng(0), 10, fit.terms.dtype

    def drawn(like: Any, spread: float) -> np.ndarray:
        return rng.normal(0, spread, (streams, *like.shape)).astype(dtype)

    blend = rng.dirichlet(np.ones(4), (streams, len(model.blend))).astype(dtype)
    made = Model(drawn(model.base, 2), blend, drawn(model.axes, 0.3), np.full(streams, 0.01, dtype))
    counts = rng.poisson(rng.gamma(0.1, 2, (streams, 4, fit.counts.size))).astype(np.int32)
    start = Fit(drawn(fit.terms, 0.3), drawn(fit.log_weights, 1), counts[:, 0])
    return (start, counts[:, 1:], np.arange(streams, dtype=np.int32) % 4, made), {}


METHOD = Method(_run, _example)
