"""Penalised spline fits, in float64, with a thread for each member of each stream.

`schedules/spline.py` defines the method, and `native/spline.h` has the words used here. Terms come
in *blocks* of four. A member's fits do not depend on its weight, so the kernel only records each
refit's coefficients and gain, and plain JAX mixes the members afterwards.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array
from warp import float64, mat44d, vec4d

from jaxmono.kernels.runtime.sharding import scan
from jaxmono.kernels.schedules.spline import Fit, Model, reweighed
from jaxmono.kernels.warp import examples
from jaxmono.kernels.warp.arithmetic import FMA, INFINITY, Ints, precision
from jaxmono.kernels.warp.backend import Method, UnsuitedError
from jaxmono.kernels.warp.calls import Launch, kernel, launched

_fma, _DOUBLE = FMA[float64], precision(np.dtype(np.float64))
_Numbers: Any = wp.array(dtype=float64)
_Vectors: Any = wp.array(dtype=vec4d)
_Blocks: Any = wp.array(dtype=mat44d)


@wp.func
def _plus(total: vec4d, a: float64, b: vec4d) -> vec4d:
    return vec4d(
        _fma(a, b[0], total[0]),
        _fma(a, b[1], total[1]),
        _fma(a, b[2], total[2]),
        _fma(a, b[3], total[3]),
    )


@wp.func
def _plus_dot(total: float64, a: vec4d, b: vec4d) -> float64:
    return _fma(a[3], b[3], _fma(a[2], b[2], _fma(a[1], b[1], _fma(a[0], b[0], total))))


@wp.func
def _plus_outer(total: mat44d, a: vec4d, b: vec4d) -> mat44d:
    return wp.matrix_from_rows(
        _plus(total[0], a[0], b),
        _plus(total[1], a[1], b),
        _plus(total[2], a[2], b),
        _plus(total[3], a[3], b),
    )


@wp.func
def _inverse_factor(block: mat44d) -> mat44d:
    """The inverse of the Cholesky factor of a block plus the penalty's curvature, the identity."""
    inverse = wp.identity(4, float64)
    rest = block + inverse
    for j in range(4):
        scale = float64(1) / wp.sqrt(rest[j, j])
        column, row = rest[j] * scale, inverse[j] * scale
        inverse[j] = row
        for i in range(4):
            if i > j:
                rest[i] = _plus(rest[i], -column[i], column)
                inverse[i] = _plus(inverse[i], -column[i], row)
    return inverse


@wp.func
def _place(row: int, column: int) -> int:
    """Of a block in a lower triangle."""
    return ((row * (row + 1)) >> 1) + column


@wp.func
def _window(coefficients: _Numbers, k: int) -> vec4d:
    return vec4d(coefficients[k], coefficients[k + 1], coefficients[k + 2], coefficients[k + 3])


@functools.cache
def _refit(dtype: np.dtype, members: int, blocks: int, spans: int, span: int) -> Any:
    real, four, Reals, Fours, *_ = precision(dtype)
    knots, cells, triangle = spans + 3, spans * span, blocks * (blocks + 1) // 2

    @wp.struct
    class Member:
        index: int
        bases: _Numbers  # [cells, members]
        blend: _Vectors
        axes: _Vectors  # [knots, blocks, members]

    @wp.func
    def axis(member: Member, k: int, block: int) -> vec4d:
        return member.axes[(k * blocks + block) * members + member.index]

    @wp.func
    def log_mass(member: Member, window: vec4d, k: int, c: int) -> float64:
        base = member.bases[(k * span + c) * members + member.index]
        return _plus_dot(base, member.blend[c], window)

    @wp.func
    def draw(member: Member, terms: _Vectors, coefficients: _Numbers) -> None:
        for k in range(knots):
            total = float64(0)
            for block in range(blocks):
                total = _plus_dot(total, axis(member, k, block), terms[block])
            coefficients[k] = total

    @wp.func
    def gather(member: Member, coefficients: _Numbers, means: _Numbers, band: _Vectors) -> None:
        """Normalise the coefficients, and find each knot's mean weight under the masses.

        The band is its mean product with itself and with the next three knots.
        """
        peak, total = -float64(INFINITY), float64(0)
        for k in range(spans):
            window = _window(coefficients, k)
            for c in range(span):
                peak = wp.max(peak, log_mass(member, window, k, c))
        products, sums = mat44d(), vec4d()
        for k in range(knots):
            if k < spans:
                window = _window(coefficients, k)
                for c in range(span):
                    part = member.blend[c] * wp.exp(log_mass(member, window, k, c) - peak)
                    products, sums = _plus_outer(products, part, member.blend[c]), sums + part
            # The span's first knot is finished, and the others move up.
            means[k] = sums[0]
            band[k] = products[0]
            total = total + sums[0]
            sums, later = vec4d(sums[1], sums[2], sums[3], float64(0)), mat44d()
            for a in range(3):
                for b in range(3):
                    later[a, b] = products[a + 1, b + 1]
            products = later
        shift, scale = peak + wp.log(total), float64(1) / total
        for k in range(knots):
            coefficients[k] = coefficients[k] - shift
            means[k] = means[k] * scale
            band[k] = band[k] * scale

    @wp.func
    def factorise(
        member: Member,
        n: float64,
        band: _Vectors,
        centres: _Vectors,
        informed: _Vectors,
        factor: _Blocks,
    ) -> None:
        """Make the curvature and its Cholesky factor together. Its diagonal is stored inverted."""
        for top in range(blocks):
            # A knot's share of the band times the axes is complete once that knot is passed.
            here, one, two = axis(member, 0, top), axis(member, 1, top), axis(member, 2, top)
            first, second, third = vec4d(), vec4d(), vec4d()
            for k in range(knots):
                row = band[k]
                three = axis(member, wp.min(k + 3, knots - 1), top)
                total = _plus(_plus(first, row[0], here), row[1], one)
                informed[k] = _plus(_plus(total, row[2], two), row[3], three)
                first = _plus(second, row[1], here)
                second = _plus(third, row[2], here)
                third = row[3] * here
                here = vec4d(one)
                one = vec4d(two)
                two = vec4d(three)
            for left in range(top + 1):
                block = wp.outer(-centres[top], centres[left])
                for k in range(knots):
                    block = _plus_outer(block, informed[k], axis(member, k, left))
                block *= n
                for k in range(left):
                    block -= factor[_place(top, k)] @ wp.transpose(factor[_place(left, k)])
                if left == top:
                    factor[_place(top, top)] = _inverse_factor(block)
                else:
                    factor[_place(top, left)] = block @ wp.transpose(factor[_place(left, left)])

    @wp.func
    def solve(factor: _Blocks, step: _Vectors) -> None:
        """Turn the slope into Newton's step, by the factor and then by its transpose."""
        for top in range(blocks):
            rest = step[top]
            for k in range(top):
                rest -= factor[_place(top, k)] @ step[k]
            step[top] = factor[_place(top, top)] @ rest
        for top in range(blocks - 1, -1, -1):
            known = step[top] @ factor[_place(top, top)]
            step[top] = known
            for k in range(top):
                step[k] = step[k] - known @ factor[_place(top, k)]

    @kernel
    def refit(
        before: Fours,
        counts: Ints,
        totals: _DOUBLE.Reals,
        due: Ints,
        bases: _DOUBLE.Reals,
        blend: _DOUBLE.Fours,
        axes: _DOUBLE.Fours,
        curves: Reals,
        gains: _DOUBLE.Reals,
        after: Fours,
    ) -> None:
        """`counts` and `totals` are cumulative, and begin with those before the first batch."""
        stream, index = wp.tid()
        member = Member(index, bases[stream], blend[stream], axes[stream])
        terms, step = wp.zeros(blocks, dtype=vec4d), wp.zeros(blocks, dtype=vec4d)
        centres, factor = wp.zeros(blocks, dtype=vec4d), wp.zeros(triangle, dtype=mat44d)
        coefficients, spare = wp.zeros(knots, dtype=float64), wp.zeros(knots, dtype=float64)
        band, informed = wp.zeros(knots, dtype=vec4d), wp.zeros(knots, dtype=vec4d)
        for block in range(blocks):
            terms[block] = vec4d(before[stream, index * blocks + block])
        for done in range(due[stream, 0] + 1):
            draw(member, terms, coefficients)
            gather(member, coefficients, spare, band)
            if done > 0:
                for k in range(knots):
                    curves[stream, ((done - 1) * knots + k) * members + index] = real(
                        coefficients[k]
                    )
            if done == due[stream, 0]:
                break
            n = totals[stream, done + 1]
            old = done * cells
            gain = float64(0)
            counted = vec4d()
            for block in range(blocks):
                centres[block] = vec4d()
                step[block] = -terms[block]
            for k in range(knots):
                if k < spans:
                    window = _window(coefficients, k)
                    for c in range(span):
                        count = counts[stream, old + cells + k * span + c]
                        fresh = float64(count - counts[stream, old + k * span + c])
                        gain = _fma(fresh, log_mass(member, window, k, c), gain)
                        counted = _plus(counted, float64(count), member.blend[c])
                mean = spare[k]
                slope = counted[0] - n * spare[k]
                counted = vec4d(counted[1], counted[2], counted[3], float64(0))
                for block in range(blocks):
                    centres[block] = _plus(centres[block], mean, axis(member, k, block))
                    step[block] = _plus(step[block], slope, axis(member, k, block))
            gains[stream, done * members + index] = gain
            factorise(member, n, band, centres, informed, factor)
            solve(factor, step)
            draw(member, step, spare)
            # No cell's log-mass may rise by more than its room, which is at least 1.
            drift, damping = float64(0), float64(1)
            for block in range(blocks):
                drift = _plus_dot(drift, centres[block], step[block])
            for k in range(spans):
                window = _window(spare, k)
                for c in range(span):
                    rise = _plus_dot(-drift, member.blend[c], window)
                    if rise > damping:
                        most = (
                            float64(counts[stream, old + cells + k * span + c]) + float64(1)
                        ) / n
                        room = wp.log(most) - log_mass(member, _window(coefficients, k), k, c)
                        damping = wp.max(damping, rise / wp.max(room, float64(1)))
            if wp.isfinite(drift):
                for block in range(blocks):
                    # Terms are rounded as a state's are, so a stream in pieces gets the same fits.
                    terms[block] = vec4d(
                        four(_plus(terms[block], float64(1) / damping, step[block]))
                    )
        for block in range(blocks):
            after[stream, index * blocks + block] = four(terms[block])

    return refit


def _run(fit: Fit, batches: Array, due: Array, model: Model) -> tuple[Fit, Array]:
    (knots, rank, members), dtype, refits = model.axes.shape, fit.terms.dtype, len(batches)
    if rank % 4:
        raise UnsuitedError
    refit = _refit(dtype, members, rank // 4, knots - 3, len(model.blend))
    due = jnp.clip(due, 0, refits)
    counts = jnp.cumsum(jnp.concatenate([fit.counts[None], batches]), axis=0, dtype=jnp.int32)
    axes = model.axes.reshape(knots, -1, 4, members).swapaxes(2, 3)
    wide = {"totals": counts.sum(axis=1), "bases": model.base, "blend": model.blend, "axes": axes}
    operands = {name: array.astype(jnp.float64) for name, array in wide.items()}
    operands |= {"before": fit.terms.T, "counts": counts, "due": due}
    results = {
        "curves": jax.ShapeDtypeStruct((refits, knots, members), dtype),
        "gains": jax.ShapeDtypeStruct((refits, members), jnp.float64),
        "after": operands["before"],
    }
    curves, gains, terms = launched([Launch(refit, members)], operands, results).values()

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
    return Fit(terms.T, log_weights, counts[due]), mixed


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
