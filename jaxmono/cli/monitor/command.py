"""Test a file of p-values, scores or PIT values, and say where the evidence crossed."""

import argparse
import contextlib
import sys
import warnings
from pathlib import Path

import jaxmono as jm
from jaxmono.cli import choices
from jaxmono.cli.monitor import session
from jaxmono.cli.monitor.settings import KINDS, Settings
from jaxmono.cli.reading import follow_column, read_column
from jaxmono.core import plots
from jaxmono.data_checks.issues import DataWarning
from jaxmono.storage import archive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = choices.add_input(parser)
    add("--kind", choices=KINDS, help="default: p-values, or scores with --run-length")
    add(
        "--resolution",
        type=float,
        metavar="R",
        help="add R to rounded or b / B p-values, and read <0.001 as 0.001",
    )
    add("--shuffle", action="store_true", help="take the rows of a sorted table in a random order")
    add = parser.add_argument_group("the test").add_argument
    add("--alpha", type=float, help="the level (default: 0.05)")
    add(
        "--direction",
        choices=("either", "larger", "smaller", "any"),
        help="for scores: any also watches the spread and rare events (default: either)",
    )
    add(
        "--lag",
        type=choices.at_least(1),
        metavar="H",
        help="for p-values or PITs of windows or forecasts that span H rows (default: 1)",
    )
    add(
        "--run-length",
        type=choices.at_least(2),
        metavar="N",
        help="find every change, with at most one false alarm in N observations on average",
    )
    add(
        "--calibrator",
        type=str.lower,
        choices=choices.ESTIMATORS,
        metavar="NAME",
        help=f"one of {', '.join(choices.ESTIMATORS)}"
        " (default: adaptive, or for scores changepoint)",
    )
    add(
        "--seed",
        type=choices.at_least(0),
        help="breaks ties, and shuffles (default: taken from the data)",
    )
    add = parser.add_argument_group("live streams").add_argument
    add("--follow", action="store_true", help="wait for more rows, and report each alarm at once")
    add("--state", type=Path, metavar="FILE", help="resume from this file, and save to it")
    add(
        "--overlap",
        choices=("yes", "no"),
        help="whether a row whose time the state has seen is a repeat (default: the rows decide)",
    )
    choices.add_output(
        parser.add_argument_group("the output").add_argument,
        "draw the data and the evidence to this file",
        "print JSON, an object a line, instead of sentences",
    )


def run(arguments: argparse.Namespace) -> None:
    arguments.notes = []

    def waiting() -> None:
        arguments.notes += choices.noted(f"waiting for another run that is using {arguments.state}")

    with archive.locked(arguments.state, waiting) if arguments.state else contextlib.nullcontext():
        _run(arguments)


def _run(arguments: argparse.Namespace) -> None:
    state = arguments.state
    resumed = jm.Monitor.load(state) if state and state.exists() else None
    settings = Settings.of(arguments, resumed)
    if resumed is not None:
        resumed.resolution = settings.resolution
        resumed.metadata["kind"] = settings.kind
    if arguments.shuffle and (arguments.follow or settings.run_length or settings.lag > 1):
        raise ValueError("--shuffle destroys the order that --follow, --run-length and --lag need.")
    if arguments.plot:
        plots.require_matplotlib()
    unit_interval = settings.kind in ("p-values", "pit")
    bounds = settings.kind == "p-values" and settings.resolution > 0
    dialect = choices.dialect(arguments)._replace(unit_interval=unit_interval, bounds=bounds)
    source = arguments.file, arguments.column, dialect
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The report has them.
        if arguments.follow:
            session.follow(follow_column(*source), settings, resumed, arguments)
        else:
            session.whole(read_column(*source, sys.stderr.isatty()), settings, resumed, arguments)
