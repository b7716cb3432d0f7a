"""Online gradient descent on the logits of a mixture's weights, by the default optimiser."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array

from jaxmono.kernels.schedules import descent
from jaxmono.kernels.schedules.bayes import Scores
from jaxmono.kernels.warp import examples, stepping
from jaxmono.kernels.warp.arithmetic import Ints, precision
from jaxmono.kernels.warp.backend import Method
from jaxmono.kernels.warp.calls import Launch, kernel, launched

_DECAYS = descent.FIRST_DECAY, descent.SECOND_DECAY


@functools.cache
def _descend(dtype: np.dtype, fours: int) -> Any:
    real, four, Reals, Fours, *_ = precision(dtype)
    first_decay, second_decay, epsilon, lowest = map(
        real, (*_DECAYS, descent.EPSILON, np.finfo(dtype).min)
    )
    first_part, second_part = (real(1 - decay) for decay in _DECAYS)

    @wp.func
    def exp_of(logs: four, peak: real) -> four:
        x = logs - four(peak)
        return four(wp.exp(x[0]), wp.exp(x[1]), wp.exp(x[2]), wp.exp(x[3]))

    @kernel
    def descend(
        before: Fours,
        table: Fours,
        steps: Ints,
        rates: Reals,
        unbiasing: Reals,
        after: Fours,
        log_f: Reals,
    ) -> None:
        """The state is the logits, then Adam's two moments."""
        stream, _ = wp.tid()
        state, rows = wp.zeros(wp.static(3 * fours), dtype=four), table.shape[1] // fours
        for i in range(3 * fours):
            state[i] = before[stream, i]
        for step in range(steps.shape[1]):
            row = steps[stream, step]
            rate = rates[stream, step]
            unbias = unbiasing[stream, step]
            # A peak drops NaN, but the sums do not.
            peaks, joint_peaks, sums, joint_sums = four(lowest), four(lowest), four(), four()
            for i in range(fours):
                peaks = wp.max(peaks, state[i])
                joint_peaks = wp.max(joint_peaks, state[i] + table[stream, i * rows + row])
            peak, joint_peak = wp.max(peaks), wp.max(joint_peaks)
            for i in range(fours):
                sums += exp_of(state[i], peak)
                joint_sums += exp_of(state[i] + table[stream, i * rows + row], joint_peak)
            total, evidence = wp.dot(sums, four(real(1))), wp.dot(joint_sums, four(real(1)))
            log_f[stream, step] = (joint_peak - peak) + wp.log(evidence / total)
            scale, joint_scale = real(1) / total, real(1) / evidence
            for i in range(fours):
                # The gradient is the weights less their posterior, if there is one.
                logits = state[i]
                posterior = exp_of(logits + table[stream, i * rows + row], joint_peak) * joint_scale
                slope = wp.where(
                    evidence > real(0), exp_of(logits, peak) * scale - posterior, four()
                )
                mean = first_part * slope + first_decay * state[fours + i]
                square = second_part * wp.cw_mul(slope, slope) + second_decay * state[2 * fours + i]
                for k in range(4):
                    logits[k] -= rate * mean[k] / (wp.sqrt(square[k] * unbias) + epsilon)
                state[i] = logits
                state[fours + i] = mean
                state[2 * fours + i] = square
        for i in range(3 * fours):
            after[stream, i] = state[i]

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
    found = launched([Launch(descend, 1)], operands, {"after": before, "log_f": operands["rates"]})
    logits, mu, nu = found["after"][:, : logits.size]
    adam = adam._replace(count=later(adam.count, n), mu=mu, nu=nu)
    return (logits, (adam, clock._replace(count=later(clock.count, n)))), found["log_f"]


def _example(memory: descent.Memory, _: Any) -> examples.Example:
    logits, scores, _ = examples.scored_streams(memory[0].size, memory[0].dtype)
    # Moments of 0 would let Adam magnify the rounding of a gradient near 0.
    state = jax.tree.map(lambda like: np.ones((len(logits), *like.shape), like.dtype), memory[1])
    return ((logits, state), scores), {}


METHOD = Method(_run, _example)
