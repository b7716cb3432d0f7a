"""Streams that are hard on a solver."""

import numpy as np


def hostile(n, dtype):
    """[streams, n]."""
    rng = np.random.default_rng(n)
    u = rng.random(n)
    grid = 1 - (1 - (np.arange(n) + 0.5) / n) ** (1 / 3)  # every point is a hull vertex
    tiny, eps = np.finfo(dtype).tiny, np.finfo(dtype).eps
    streams = [
        u,
        rng.beta(0.3, 1, n),
        rng.beta(3, 1, n),
        np.round(u, 1),
        np.round(8 * u**2) / 8,
        np.full(n, 0.3),
        np.zeros(n),
        np.ones(n),
        np.sort(u),
        np.sort(u)[::-1],
        grid,
        grid[::-1],
        rng.permutation(grid),
        rng.permutation(np.arange(1, n + 1) / n),
        rng.choice([0, 1, 0.5, 1e-30], n),
        10 ** (-30 * u),
        np.where(rng.random(n) < 0.5, 10 ** (-30 * u), u),
        float(tiny) * (1 + rng.integers(0, 50, n) * float(eps)),
        0.25 + rng.integers(0, 20, n) * float(eps),
        np.where(np.arange(n) % 2, 0.9 + u / 10, u / 10),
    ]
    return np.array(streams).astype(dtype)
