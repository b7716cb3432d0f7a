"""Simulate the critical values of pointwise intervals, which `offline/pointwise.py` holds.

The limit of sqrt(n w / f) times the fit's error is the slope at 0 of the greatest convex minorant
of Brownian motion plus t², times the root of the length over which that slope holds.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmono as jm
from jaxmono.offline.pointwise import NORMAL_QUANTILES

STEPS, REACH = 4001, 3.0


def replicate(key):
    t, step = np.linspace(-REACH, REACH, STEPS, retstep=True)
    slopes = jm.isotonic_regression(2 * t + jax.random.normal(key, (STEPS,)) / np.sqrt(step))
    slope = slopes[STEPS // 2]
    return {"pivot": abs(slope) * jnp.sqrt(step * (slopes == slope).sum())}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1_000_000)
    study = jm.monte_carlo(
        jax.random.key(0), replicate, parser.parse_args().replications, keep=True
    )
    levels = 2 * stats.norm.sf([*NORMAL_QUANTILES, stats.norm.isf(0.025)])
    for alpha, c in zip(levels, np.quantile(study.values["pivot"], 1 - levels), strict=True):
        print(f"alpha {alpha:.2g}: {c:.3f}")
