"""Small hard inputs, on which kernels are checked before their first use."""

from typing import Any

import numpy as np

from jaxmono.kernels.plain.bayes import Scores
from jaxmono.kernels.plain.bounded import Bounds

# A batch of operands, and the settings for them.
Example = tuple[tuple[Any, ...], dict[str, Any]]
STEPS = 75


def hard_streams(n: int, dtype: Any) -> np.ndarray:
    """[streams, n]: ties, sorted runs, collinear points, the ends, and thirty orders of size."""
    rng = np.random.default_rng(0)
    u, even = rng.random(n), np.arange(1, n + 1) / n
    streams = [u, u**3, np.sort(u), np.sort(u)[::-1], np.round(8 * u) / 8, rng.permutation(even)]
    streams += [10 ** (-30 * u), rng.choice([0, 1e-30, 0.5, 1], n), np.where(even < 0.5, u / 50, u)]
    streams += [0.25 + rng.integers(0, 20, n) * float(np.finfo(dtype).eps)]
    return np.maximum(np.array(streams, dtype), np.finfo(dtype).tiny)


def bounded_streams(dtype: np.dtype, more_steps: int = 0) -> tuple[np.ndarray, Bounds]:
    """The hard streams with no bounds, with an upper one, with both, and held to the uniform."""
    x = hard_streams(STEPS + more_steps, dtype)
    limits = np.array([[0, 0, 0.5, 1], [np.inf, 4, 2, 4]], dtype).repeat(len(x), axis=1)
    # The plain version is slow on long streams, so those take the bounds in turns.
    chosen = np.arange(0, 4 * len(x), 3 if more_steps else 1)
    return x[chosen % len(x)], Bounds(*limits[:, chosen])


def scored_streams(
    members: int, dtype: np.dtype, streams: int = 35, steps: int = 37
) -> tuple[Any, Any, Any]:
    """Normalised log-weights, members' scores of which some or all are 0, and a share a step."""
    rng, rows = np.random.default_rng(0), 9
    logs: Any = rng.normal(0, 3, (streams, rows, members))
    logs[:, 0], logs[:, 1, 1::2] = -np.inf, -np.inf
    taken: Any = rng.integers(0, rows, (streams, steps), np.int32)
    scores = Scores(logs.astype(dtype), taken)
    log_weights = np.log(rng.dirichlet(np.ones(members), streams)).astype(dtype)
    return log_weights, scores, (rng.random((streams, steps)) ** 8 / 2).astype(dtype)
