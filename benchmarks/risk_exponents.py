"""How risk grows from n = 10,000 to 1,000,000 on smooth truths. Writes results/exponents.png."""

from pathlib import Path

import jax
import numpy as np

import jaxmono as jm
from jaxmono.core import plots
from jaxmono.studies.results.base import Estimate
from timing import header, row
from truths import truths

SHOWN = "quadratic", "gaussian-shift", "beta", "sparse", "1 + (1 - 2x)³", "exp(cos(πx))"
TIMES, REPLICATIONS = np.geomspace(100, 10**6, 17).round().astype(int), 16
FITTED = TIMES >= 10_000
ESTIMATORS = {
    "universal()": jm.calibrators.universal(),
    "OG": jm.OnlineGrenander(),
    "adaptive()": jm.calibrators.adaptive(),
}


def risks(truth):
    """By estimator, [replications, times]."""
    x = truth.sample(jax.random.key(0), (REPLICATIONS, TIMES[-1]))
    log_q = np.asarray(truth.log_prob(x), float)
    losses = {name: log_q - np.asarray(e.log_likelihoods(x)) for name, e in ESTIMATORS.items()}
    return {name: loss.cumsum(axis=1)[:, TIMES - 1] for name, loss in losses.items()}


def exponent(paths):
    """The slope of the mean on log-log axes, and its standard error by the jackknife."""
    others = (paths.sum(axis=0) - paths) / (len(paths) - 1)
    slopes = np.polyfit(np.log(TIMES[FITTED]), np.log(others[:, FITTED]).T, 1)[0]
    return f"{slopes.mean():.2f} ± {slopes.std() * np.sqrt(len(paths) - 1):.2f}"


if __name__ == "__main__":
    figure, axes = plots.panels(len(SHOWN), rows=2)
    header("exponent; risk at 1,000,000", *ESTIMATORS)
    for panel, title in zip(axes, SHOWN, strict=True):
        found = risks(truths()[title])
        row(title, *(f"{exponent(paths)}; {paths[:, -1].mean():.0f}" for paths in found.values()))
        errors = {name: r.std(axis=0, ddof=1) / np.sqrt(len(r)) for name, r in found.items()}
        curves = {name: Estimate(r.mean(axis=0), errors[name]) for name, r in found.items()}
        plots.draw_growth(panel, TIMES, curves)
        panel.set(title=title, ylabel="risk (nats)")
    Path("results").mkdir(exist_ok=True)
    plots.save(figure, Path("results/exponents.png"))
