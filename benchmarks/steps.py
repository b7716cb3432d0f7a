"""Single steps and derivatives inside a user's own `jit`, and the plain JAX or SciPy way of each.

`release.py` times them. Each function here prepares a call.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import optimize

import jaxmono as jm

EXPERTS = jm.experts.geometric()


def draws(*shape):
    return jm.densities.Linear(1.25).sample(jax.random.key(0), shape)


def stepped(make, streams, n):
    """`update` under `vmap` inside `scan`, as a closed loop has it."""

    @jax.jit
    def run(estimator, x):
        if streams is None:
            return lax.scan(estimator.update, estimator.init(n), x)[1]
        states = jax.vmap(lambda _: estimator.init(n))(x[0])
        return lax.scan(jax.vmap(estimator.update), states, x)[1]

    estimator, x = make(), draws(n) if streams is None else draws(n, streams)
    return lambda: run(estimator, x)


def plain_aggregation(log_prior, x):
    """A logsumexp a step, over streams [n, streams]."""
    table = EXPERTS.log_prob(jnp.linspace(0.05, 0.95, 10)[:, None])

    def step(logs, x):
        joint = logs + table[jnp.clip(jnp.ceil(10 * x).astype(int) - 1, 0, 9)]
        log_f = jax.nn.logsumexp(joint, axis=1)
        return joint - log_f[:, None], log_f

    first = jnp.broadcast_to(jax.nn.log_softmax(log_prior), (x.shape[1], log_prior.size))
    return lax.scan(step, first, x)[1]


def scipy_fit(ordered, at):
    gaps = optimize.isotonic_regression(np.diff(ordered, prepend=0)).x
    return -np.log(len(ordered) * gaps[min(ordered.searchsorted(at), len(ordered) - 1)])


def scipy_steps(streams, n):
    """A refit to the sorted past at each step."""
    x = np.asarray(draws(streams, n), float)

    def run():
        for stream in x:
            ordered = stream[:1]
            for value in stream[1:]:
                scipy_fit(ordered, value)
                ordered = np.insert(ordered, ordered.searchsorted(value), value)

    return run


def fits():
    x, run = draws(2048, 1000), jax.jit(jax.vmap(lambda x: jm.grenander(x).log_prob(0.3)))
    return lambda: run(x)


def scipy_fits():
    x = np.asarray(draws(2048, 1000))
    return lambda: [scipy_fit(row, 0.3) for row in np.sort(x)]


def gradient(scores):
    x, run = draws(1000, 64), jax.jit(jax.grad(lambda prior, x: scores(prior, x).sum()))
    return lambda: run(jnp.zeros(1230), x)


def plain_steps(streams, n):
    x, run = draws(n, streams), jax.jit(plain_aggregation)
    return lambda: run(jnp.zeros(1230), x)


def by_experts(log_prior, x):
    return jm.ExpertAggregation(EXPERTS, log_prior).log_likelihoods(x.T)


# By name: what is timed, how many of those a call does, our way and the plain one.
JOBS = {
    "OG's update in a scan, one stream of 10,000": (
        "a step",
        10_000,
        partial(stepped, jm.OnlineGrenander, None, 10_000),
        partial(scipy_steps, 1, 10_000),
    ),
    "OG's update in a scan, the same in [0.8, 1.2]": (
        "a step",
        10_000,
        partial(stepped, partial(jm.OnlineGrenander, 0.8, 1.2), None, 10_000),
        None,
    ),
    "OG's update in a scan, 256 streams of 500": (
        "a step",
        128_000,
        partial(stepped, jm.OnlineGrenander, 256, 500),
        partial(scipy_steps, 256, 500),
    ),
    "EA's update in a scan, 1,000 streams of 100": (
        "a step",
        100_000,
        partial(stepped, partial(jm.ExpertAggregation, EXPERTS), 1000, 100),
        partial(plain_steps, 1000, 100),
    ),
    "EA's update in a scan, one stream of 10,000": (
        "a step",
        10_000,
        partial(stepped, partial(jm.ExpertAggregation, EXPERTS), None, 10_000),
        partial(plain_steps, 1, 10_000),
    ),
    "universal()'s update in a scan, 64 streams of 300": (
        "a step",
        19_200,
        partial(stepped, jm.calibrators.universal, 64, 300),
        None,
    ),
    "grenander and one log_prob, 2,048 × 1,000": ("a call", 1, fits, scipy_fits),
    "gradient of EA in its prior, 64 × 1,000": (
        "a call",
        1,
        partial(gradient, by_experts),
        partial(gradient, plain_aggregation),
    ),
}
