"""Measure the risk of estimators by simulation."""

import argparse
import math
import sys
from pathlib import Path

import jax

import jaxmono as jm
from jaxmono.cli import choices, cluster
from jaxmono.cli.choices import at_least
from jaxmono.core import plots, tables
from jaxmono.studies.results import RiskStudy


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--truth", default="linear", help=f"one of {choices.TRUTHS} (default: linear)")
    names = ", ".join(choices.ESTIMATORS)
    add(
        "--estimators",
        nargs="+",
        default=["og", "ea"],
        metavar="NAME",
        help=f"any of {names} (default: og ea)",
    )
    add("--lower", type=float, help="least height for og, the lattice and the regret's offline fit")
    add("--upper", type=float, help="greatest height for the same")
    add("--n", "-n", type=at_least(1), default=1000, help="length of a stream (default: 1000)")
    add("--replications", type=at_least(1), default=2000, help="streams (default: 2000)")
    add("--seed", type=at_least(0), default=0, help="default: 0")
    choices.add_precision(parser)
    add("--regret", action="store_true", help="also record regret against the offline fit")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    add("--checkpoint", type=Path, metavar="FILE", help="resume from this file and save to it")
    add(
        "--memory-budget",
        type=at_least(1),
        metavar="BYTES",
        help="for each device (default: half of it)",
    )
    cluster.add_arguments(parser)


def _write(study: RiskStudy, folder: Path, title: str) -> None:
    written = [folder / "curves.csv", folder / "study.npz"]
    tables.write_csv(written[0], study.table())
    study.save(written[1])
    if plots.available():
        written.append(folder / "risk.png")
        plots.save(plots.growth_figure({title: (study.times, study.risk)}), written[-1])
    else:
        print(f"No plot: {plots.MISSING}", file=sys.stderr)
    choices.say(f"Wrote {', '.join(map(str, written))}")


def run(arguments: argparse.Namespace) -> None:
    cluster.join(arguments)
    lower, upper, n = arguments.lower, arguments.upper, arguments.n
    names = [name for text in arguments.estimators for name in text.lower().split(",") if name]
    limits = (0.0 if lower is None else lower, math.inf if upper is None else upper)
    with jax.enable_x64(True):
        key = jax.random.key(arguments.seed)  # all 64 bits of the seed, in either precision
    with jax.enable_x64(arguments.precision == "float64"):
        truth = choices.truth(arguments.truth)
        estimators = {
            choices.label(name): choices.estimator(name, n, lower, upper) for name in names
        }
        leads = jax.process_index() == 0
        if leads:
            arguments.out.mkdir(parents=True, exist_ok=True)
        study = jm.simulate(
            key,
            truth,
            estimators,
            n,
            arguments.replications,
            regret=arguments.regret and limits,
            checkpoint=arguments.checkpoint,
            progress=sys.stderr.isatty(),
            memory_budget=arguments.memory_budget,
        )
    if leads:
        choices.say(f"truth {arguments.truth}, n = {n:,}, {study.replications:,} replications", "")
        print(tables.as_text(study._summary()), end="\n\n")
        print(
            "Nats at n, with standard errors."
            " The rate is the slope of log risk on log t from n / 10."
        )
        _write(study, arguments.out, f"truth: {arguments.truth}")
