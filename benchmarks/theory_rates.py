"""Risk and regret beside the paper's rates. Writes results/theory_rates.png.

Every horizon gets its own stream, and its own lattice from `for_horizon`. All estimators but
the practical EA keep within the bounds, as does the offline fit that regret is measured from.
"""

from pathlib import Path

import jax
import numpy as np

import jaxmono as jm
from jaxmono.core import plots
from jaxmono.studies.results.base import Estimate
from timing import header, row

BOUNDS, TRUTH = (0.5, 2.0), jm.densities.Linear(1.5)
HORIZONS = np.array([100, 300, 1000, 3000])
INDEPENDENT, HOSTILE = 32, 4  # replications


def orders(x):
    """The same draws in hostile orders, and with the last quarter moved to near 1."""
    ordered, n = np.sort(x[:HOSTILE]), x.shape[1]
    ends_first = np.stack([np.arange(n), np.arange(n)[::-1]], axis=1).ravel()[:n]
    late = np.where(np.arange(n) < 0.75 * n, x[:HOSTILE] ** 3, 1 - x[:HOSTILE] / 10)
    hostile = {
        "sorted": ordered,
        "reversed": ordered[:, ::-1],
        "alternating": ordered[:, ends_first],
    }
    return {"independent": x, **hostile, "late switch": late}


def measure(n):
    """By quantity and then by estimator, the value on each replication."""
    streams = orders(np.asarray(TRUTH.sample(jax.random.key(n), (INDEPENDENT, n))))
    x, cuts = np.concatenate(list(streams.values())), np.cumsum([len(s) for s in streams.values()])
    best = np.asarray(jm.grenander(x, *BOUNDS).log_prob(x.T), float).sum(axis=0)
    true = np.asarray(TRUTH.log_prob(x[:INDEPENDENT]), float).sum(axis=1)
    estimators = {
        "OG": jm.OnlineGrenander(*BOUNDS),
        "practical EA": jm.ExpertAggregation(jm.experts.geometric()),
        "lattice": jm.LatticeAggregation.for_horizon(n, *BOUNDS),
    }
    results = {}
    for name, estimator in estimators.items():
        own = np.asarray(estimator.log_likelihoods(x), float).sum(axis=1)
        results.setdefault("risk, independent", {})[name] = true - own[:INDEPENDENT]
        for kind, regrets in zip(streams, np.split(best - own, cuts[:-1]), strict=True):
            results.setdefault(f"regret, {kind}", {})[name] = regrets
    return results


def estimate(samples):
    errors = [values.std(ddof=1) / np.sqrt(len(values)) for values in samples]
    return Estimate(np.array([values.mean() for values in samples]), np.array(errors))


def summary(curve):
    """The value at the last horizon, and the slope over all of them, which are independent."""
    if curve.mean.min() <= 0:
        return f"{curve.mean[-1]:.1f}; none"
    centred = np.log(HORIZONS) - np.log(HORIZONS).mean()
    weights = centred / (centred @ centred)
    error = np.linalg.norm(weights * curve.stderr / curve.mean)
    return f"{curve.mean[-1]:.1f}; {weights @ np.log(curve.mean):.2f} ± {error:.2f}"


if __name__ == "__main__":
    results = [measure(int(n)) for n in HORIZONS]
    figure, axes = plots.panels(6, rows=2)
    header("at n = 3,000; exponent", *results[0]["risk, independent"])
    for panel, (title, names) in zip(axes, results[0].items(), strict=True):
        curves = {name: estimate([result[title][name] for result in results]) for name in names}
        row(title, *map(summary, curves.values()))
        plots.draw_curves(panel, HORIZONS, curves)
        panel.plot(HORIZONS, HORIZONS ** (1 / 3), ":", color="grey", label="$n^{1/3}$")
        panel.plot(
            HORIZONS,
            np.sqrt(HORIZONS * np.log(HORIZONS)),
            "--",
            color="grey",
            label=r"$\sqrt{n \log n}$",
        )
        panel.set(title=title, xscale="log", yscale="log", xlabel="n", ylabel="nats")
    Path("results").mkdir(exist_ok=True)
    plots.save(figure, Path("results/theory_rates.png"))
