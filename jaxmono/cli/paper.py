"""Redraw the paper's two figures, and plot the growth of risk."""

import argparse
import math
from pathlib import Path

import jax
import numpy as np

from jaxmono.cli.choices import at_least, print_table
from jaxmono.core import plots
from jaxmono.studies import paper
from jaxmono.studies.results.base import Estimate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    add("--seed", type=at_least(0), default=0, help="default: 0")
    add("--n", type=at_least(1), default=100_000, help="for the risk plot (default: 100000)")
    add("--replications", type=at_least(1), default=100, help="for the risk plot (default: 100)")


def _last(curve: Estimate) -> str:
    return f"{curve.mean[-1]:.1f} ± {curve.stderr[-1]:.1f}"


def _likelihoods(key: jax.Array, path: Path) -> None:
    results, rows = paper.likelihood_paths(key), []
    figure, axes = plots.panels(len(results))
    for panel, (title, paths) in zip(axes, results.items(), strict=True):
        curves = {name: paper.averaged(values) for name, values in paths.items()}
        plots.draw_curves(panel, np.arange(1, 1001), curves)
        panel.set(title=title, xlabel="t")
        lead = paper.averaged(paths["EA"] - paths["OG"])
        rows.append([title, *map(_last, curves.values()), _last(lead)])
    axes[-1].axvline(paper.DENSITY_CHANGE, color="grey", linestyle="--", label="change")
    axes[0].set_ylabel("cumulative log-likelihood")
    plots.save(figure, path)
    print("Log-likelihood at n = 1,000, over 50 replications")
    print_table(["truth", *curves, "EA - OG"], rows)


def _changepoints(key: jax.Array, path: Path) -> None:
    studies, rows = paper.changepoint_studies(key), []
    figure, axes = plots.panels(len(studies))
    for panel, (shift, study) in zip(axes, studies.items(), strict=True):
        plots.draw_curves(panel, study.times, study.log_wealth)
        panel.axvline(paper.MEAN_CHANGE, color="grey", linestyle="--", label="change")
        panel.axhline(-math.log(paper.ALPHA), color="red", linewidth=1, label="log(1 / alpha)")
        # Mixture-power falls by hundreds of nats, which would flatten the rest.
        panel.set_yscale("symlog", linthresh=10)
        panel.set(title=f"shift {shift:g}", xlabel="t")
        for name, curve in study.log_wealth.items():
            power, delay = study.power[name].mean, study.median_delay[name]
            rows.append([f"{name}, shift {shift:g}", _last(curve), f"{power:.2f}", f"{delay:g}"])
    axes[0].set_ylabel("mean log-wealth (linear within ±10)")
    plots.save(figure, path)
    print("\nA change after 500 of 2,000 scores, alpha = 0.1, over 100 replications")
    print_table(["calibrator", "final log-wealth", "power", "median delay"], rows)


def _rates(key: jax.Array, n: int, replications: int, path: Path) -> None:
    studies = paper.rate_studies(key, n, replications)
    plots.save(
        plots.growth_figure({title: (s.times, s.risk) for title, s in studies.items()}), path
    )
    rows = [
        [f"{name}, {title}", _last(curve), "{:.3f} ± {:.3f}".format(*study.rate(name))]
        for title, study in studies.items()
        for name, curve in study.risk.items()
    ]
    print(f"\nRisk at n = {n:,}, over {replications} replications")
    print_table(["estimator", "risk", "rate from n / 10"], rows)


def run(arguments: argparse.Namespace) -> None:
    plots.require_matplotlib()
    arguments.out.mkdir(parents=True, exist_ok=True)
    paths = [
        arguments.out / f"{name}.png" for name in ("likelihoods", "changepoints", "risk_rates")
    ]
    key = jax.random.key(arguments.seed)
    _likelihoods(key, paths[0])
    _changepoints(key, paths[1])
    _rates(key, arguments.n, arguments.replications, paths[2])
    print("\nWrote", ", ".join(map(str, paths)))
