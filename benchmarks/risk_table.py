"""The risk of each estimator on eight reference truths and on further smooth ones."""

import argparse

import jax
import numpy as np

import jaxmono as jm
from jaxmono.cli import choices
from timing import header, row

NAMES = "adaptive", "adaptive-fixed", "og", "ea", "recursion", "gradient"
REFERENCE = "uniform", "linear", "quadratic", "steps", "change", "gaussian-shift", "beta", "sparse"
EDGES = np.r_[0, np.geomspace(1e-12, 1e-3, 600), np.linspace(1e-3, 1, 3000)[1:]]
# None of these is a member of adaptive()'s families, or had a part in choosing them.
FURTHER = {
    "log(1/x)²": lambda x: np.log(x) ** 2,
    "exp(-5 sqrt(x))": lambda x: np.exp(-5 * np.sqrt(x)),
    "arccos(x)": np.arccos,
    "1 + (1 - 2x)³": lambda x: 1 + (1 - 2 * x) ** 3,
    "1/sqrt(x) + 4 exp(-20x²)": lambda x: x**-0.5 + 4 * np.exp(-20 * x**2),
}


def finely_binned(shape):
    heights = shape((EDGES[1:] + EDGES[:-1]) / 2)
    return jm.Histogram(EDGES, np.log(heights / (heights @ np.diff(EDGES))))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--estimators", nargs="+", default=NAMES)
    arguments = parser.parse_args()
    n, names = arguments.n, arguments.estimators
    estimators = [choices.estimator(name, n) for name in names]
    truths = {name: choices.truth(name) for name in REFERENCE}
    truths |= {name: finely_binned(shape) for name, shape in FURTHER.items()}
    header("truth", *map(choices.label, names))
    for title, truth in truths.items():
        # Drawing here, not in `simulate`, compiles each estimator once for all the truths.
        x = truth.sample(jax.random.key(0), (arguments.replications, n))
        log_q = np.asarray(truth.log_prob(x), float)
        risks = [(log_q - np.asarray(e.log_likelihoods(x))).sum(axis=1) for e in estimators]
        row(title, *(f"{r.mean():.1f} ± {r.std(ddof=1) / len(r) ** 0.5:.1f}" for r in risks))
