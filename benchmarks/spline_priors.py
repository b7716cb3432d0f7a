"""Choose the penalties of `OnlineSpline`, on random smooth densities. It prints their table.

It minimises the mean cube of the mixture's risk over OG's at n = 1,000 and 100,000, each by
a Gaussian approximation. No truth of `truths.py` is drawn, though some are in these families.
"""

import argparse
import os

# Two batched LAPACK calls at once can each wait for the other's thread, so XLA gets only one.
os.environ["NPROC"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special

from jaxmono.estimators import spline_model
from jaxmono.estimators.spline_model import Prior

jax.config.update("jax_enable_x64", True)
MEMBERS, SIZES, AIMS = 8, np.array([1e3, 1e5]), np.array([0.5, 0.35])


def random_shape(rng, x):
    """Decreasing heights, on any scale."""

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    degree, waves, z = rng.integers(2, 7), rng.uniform(0.7, 3), special.ndtri(x)
    steps = np.cumsum(rng.gamma(0.4, size=degree + 1) + 1e-9)[::-1]
    terms = [special.comb(degree, k) * x**k * (1 - x) ** (degree - k) for k in range(degree + 1)]
    shapes = [
        lambda: np.ones_like(x),
        lambda: x ** (rng.uniform(0.2, 1) - 1),
        lambda: x ** (rng.uniform(0.3, 1) - 1) * (1 - x) ** between(0.3, 6),
        lambda: (1 - x ** between(0.5, 6)) ** between(0.5, 4),
        lambda: np.exp(-rng.uniform(0.2, 3.5) * z),
        lambda: np.cosh(rng.uniform(1, 3.5) * special.ndtri(x / 2)),
        lambda: np.exp(-((x / between(0.05, 1)) ** rng.uniform(0.5, 2.5))),
        lambda: np.exp(-((x / between(2e-4, 0.05)) ** rng.uniform(0.7, 2.2))),
        lambda: (1 + (x / between(1e-3, 0.6)) ** rng.uniform(1, 2)) ** -between(0.3, 1.5),
        lambda: special.expit((rng.uniform(0.1, 0.8) - x) * between(6, 30)),
        lambda: (-np.log(x)) ** between(0.4, 3),
        lambda: 1 - x + np.sin(2 * np.pi * waves * x + rng.uniform(0, 7)) / (7 * waves) + 0.3,
        lambda: steps @ terms,
        lambda: (steps - steps[-1]) @ terms,
    ]
    return shapes[rng.integers(len(shapes))]()


def random_density(rng, edges):
    """The masses between some edges of a mixture of one to three random shapes."""
    x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    parts = [random_shape(rng, x) * widths for _ in range(rng.choice([1, 2, 2, 3]))]
    masses = rng.dirichlet(np.full(len(parts), 2)) @ [part / part.sum() for part in parts]
    return np.maximum(masses, 1e-6 * widths)


def summarised(masses):
    """What the risks need of one truth."""
    grid, basis = spline_model.grid(), spline_model.basis()
    masses = masses.reshape(spline_model.CELLS, -1).sum(axis=1)
    centred = basis - masses @ basis
    roughness = np.cbrt(masses * np.gradient(np.log(masses / grid.widths)) ** 2).sum()
    grenander = np.cbrt(SIZES) * (roughness + 0.5)
    return masses, centred.T @ (masses[:, None] * centred), grenander


def risk(mean, covariance, masses, information, n):
    """The expected regret of a Gaussian process, less what the best fit gains from noise."""
    misfit = jnp.log(masses) - mean
    misfit -= masses @ misfit
    pull, ones = n * (masses * misfit) @ spline_model.basis(), jnp.eye(len(covariance))
    matrix = ones + n * covariance @ information
    inverse = jnp.linalg.inv(matrix)
    bias = n * masses @ misfit**2 - pull @ inverse @ covariance @ pull
    return (bias + jnp.linalg.slogdet(matrix)[1] - jnp.trace(ones - inverse)) / 2


def ratios(logs, masses, information, grenander):
    moments = jax.vmap(lambda row: spline_model.moments(Prior(*row), jnp))(jnp.exp(logs))
    each = jax.vmap(jax.vmap(risk, (0, 0, None, None, None)), (None, None, None, None, 0))
    risks = jax.vmap(lambda *truth: each(*moments, *truth, SIZES))(masses, information)
    return (np.log(MEMBERS) - jax.nn.logsumexp(-risks, axis=-1)) / grenander


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=2)
    arguments = parser.parse_args()
    rng, edges = np.random.default_rng(arguments.seed), spline_model.grid().edges
    truths = [summarised(random_density(rng, edges)) for _ in range(2000)]
    truths = [np.array(field) for field in zip(*truths, strict=True)]
    middle = Prior(0.15, 0.2, 0.3, 0.2, 0.3, 0.7, 1, 0.03, 0.4, 6, 0.7, 0.01)
    logs = np.log(middle) + rng.normal(0, 0.8, (MEMBERS, len(middle)))
    optimiser = optax.chain(
        optax.clip_by_global_norm(0.1),
        optax.adam(optax.cosine_decay_plain(0.08, arguments.steps)),
    )

    @jax.jit
    def step(logs, state, batch):
        derivatives = jax.grad(lambda logs: jnp.mean((ratios(logs, *batch) / AIMS[None]) ** 3))(
            logs
        )
        moves, state = optimiser.update(derivatives, state)
        # With far larger spreads the risk is lost to rounding.
        return jnp.clip(logs + moves, np.log(1e-5), np.log(15)), state

    state = optimiser.init(logs)
    for _ in range(arguments.steps):
        rows = rng.integers(len(truths[0]), size=16)
        logs, state = jax.block_until_ready(step(logs, state, [field[rows] for field in truths]))
    found = np.asarray(jax.jit(ratios)(logs, *(field[:400] for field in truths)))
    print("Risk over OG's, median and 9th decile:", np.quantile(found, [0.5, 0.9], axis=0).T)
    for row in np.exp(logs):
        print(f"    Prior({', '.join(f'{value:.2g}' for value in row)}),")


if __name__ == "__main__":
    main()
