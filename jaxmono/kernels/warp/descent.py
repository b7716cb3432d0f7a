"""Online gradient descent on the logits of a mixture's weights, by the default optimiser."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array

from jaxmono.kernels.plain import descent
from jaxmono.kernels.plain.bayes import Scores
from jaxmono.kernels.warp import examples, stepping
from jaxmono.kernels.warp.arithmetic import Ints, fused, precision, sum_of
from jaxmono.kernels.warp.backend import Method
from jaxmono.kernels.warp.calls import Launch, launched, unrolling
from jaxmono.kernels.warp.intrinsics import own, quick_exp, quick_inverse, quick_sqrt

_DECAYS = descent.FIRST_DECAY, descent.SECOND_DECAY


@functools.cache
def _descend(dtype: np.dtype, fours: int) -> Any:
    real, four, Reals, Fours, *_ = precision(dtype)
    Members = wp.types.matrix((fours, 4), real)
    first_decay, second_decay, epsilon, lowest = map(
        real, (*_DECAYS, descent.EPSILON, np.finfo(dtype).min)
    )
    first_part, second_part = (real(1 - decay) for decay in _DECAYS)

    @wp.func
    def exp_of(logs: four, peak: real) -> four:
        x = logs - four(peak)
        return four(quick_exp(x[0]), quick_exp(x[1]), quick_exp(x[2]), quick_exp(x[3]))

    @unrolling(max(4, fours))
    def descend(
        zero: int,
        before: Fours,
        table: Fours,
        steps: Ints,
        rates: Reals,
        unbiasing: Reals,
        after: Fours,
        log_f: Reals,
    ) -> None:
        """The state is the logits, then Adam's two moments.

        A thread's registers hold little more than the logits. The compiler cannot see through
        `zero`, so it leaves the moments on the stack, and keeps nothing from one pass for the next.
        """
        stream, _ = wp.tid()
        logits, means, squares = Members(), Members(), Members()
        scores, rows = own(table, stream), table.shape[1] // fours
        for i in range(fours):
            logits[i] = before[stream, i]
            means[i + zero] = before[stream, fours + i]
            squares[i + zero] = before[stream, 2 * fours + i]
        for step in range(steps.shape[1]):
            row = steps[stream, step]
            rate = rates[stream, step]
            unbias = unbiasing[stream, step]
            # A peak drops NaN, but the sums do not.
            peaks, joint_peaks, sums, joint_sums = four(lowest), four(lowest), four(), four()
            for i in range(fours):
                peaks = wp.max(peaks, logits[i])
                joint_peaks = wp.max(joint_peaks, logits[i] + scores[i * rows + row])
            peak, joint_peak = wp.max(peaks), wp.max(joint_peaks)
            row += zero
            for i in range(fours):
                sums += exp_of(logits[i], peak)
                joint_sums += exp_of(logits[i] + scores[i * rows + row], joint_peak)
            total, evidence = sum_of(sums), sum_of(joint_sums)
            log_f[stream, step] = (joint_peak - peak) + wp.log(evidence / total)
            scale, joint_scale = real(1) / total, real(1) / evidence
            row, peak = row + zero, peak + real(zero)
            for i in range(fours):
                # The gradient is the weights less their posterior, if there is one.
                posterior = exp_of(logits[i] + scores[i * rows + row], joint_peak) * joint_scale
                slope = exp_of(logits[i], peak) * scale - posterior
                slope = wp.where(evidence > real(0), slope, four())
                mean = fused(four(first_part), slope, first_decay * means[i + zero])
                square = fused(second_part * slope, slope, second_decay * squares[i + zero])
                means[i + zero] = mean
                squares[i + zero] = square
                for k in range(4):
                    size = quick_sqrt(square[k] * unbias) + epsilon
                    logits[i, k] -= rate * mean[k] * quick_inverse(size)
        for i in range(fours):
            after[stream, i] = logits[i]
            after[stream, fours + i] = means[i + zero]
            after[stream, 2 * fours + i] = squares[i + zero]

    return descend


def _run(memory: descent.Memory, scores: Scores) -> tuple[descent.Memory, Array]:
    (logits, (adam, clock)), n = memory, scores.steps.size
    descend = _descend(logits.dtype, stepping.fours_in(scores))

    def later(count: Array, steps: Any) -> Array:
        """Counts stop at their greatest value, as optax's do."""
        return count + jnp.minimum(steps, jnp.iinfo(count.dtype).max - count)

    steps = jnp.arange(n, dtype=adam.count.dtype)
    counts = later(adam.count, steps + 1).astype(float)
    first, second = (-jnp.expm1(counts * np.log(decay)) for decay in _DECAYS)
    rates = descent.default_rate(later(clock.count, steps)) / first
    before = jnp.stack([*map(stepping.padded, (logits, adam.mu, adam.nu), (-jnp.inf, 0, 0))])
    operands = stepping.table_of(*scores) | {"before": before}
    operands |= {
        "rates": rates.astype(logits.dtype),
        "unbiasing": (1 / second).astype(logits.dtype),
    }
    results = {"after": before, "log_f": operands["rates"]}
    found = launched([Launch(descend, 1, (0,))], operands, results)
    logits, mu, nu = found["after"][:, : logits.size]
    adam = adam._replace(count=later(adam.count, n), mu=mu, nu=nu)
    return (logits, (adam, clock._replace(count=later(clock.count, n)))), found["log_f"]


def _example(memory: descent.Memory, _: Any) -> examples.Example:
    logits, scores, _ = examples.scored_streams(memory[0].size, memory[0].dtype)
    # Moments of 0 would let Adam magnify the rounding of a gradient near 0.
    state = jax.tree.map(lambda like: np.ones((len(logits), *like.shape), like.dtype), memory[1])
    return ((logits, state), scores), {}


METHOD = Method(_run, _example)
