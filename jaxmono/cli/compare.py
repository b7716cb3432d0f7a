"""Compare the two arms of an experiment, or two columns of paired scores, and say when to stop."""

import argparse
import contextlib
import functools
import json
import math
import re
import warnings
from typing import Any

import numpy as np

import jaxmono as jm
from jaxmono.cli import choices, experiments
from jaxmono.cli.reading.column import NO_VALUE
from jaxmono.core import plots
from jaxmono.data_checks import coins
from jaxmono.kernels.cpu import library
from jaxmono.runtime.host import compiling_quickly, on_host
from jaxmono.sequential import draws
from jaxmono.sequential.comparisons import DIRECTIONS, Comparison

_BRIEF = 2**22  # rows, which the kernels get through in less time than optimising the rest takes
_LACKING = NO_VALUE, "missing arm", "unpaired score"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = choices.add_input(parser)
    add("--shuffle", action="store_true", help="take the rows of a sorted table in a random order")
    add("--seed", type=choices.at_least(0), help="of that order (default: taken from the data)")
    add = parser.add_argument_group("what to compare: pass --group or --against").add_argument
    add("--group", metavar="COLUMN", help="the column that names each row's arm")
    add("--control", metavar="ARM", help="the control's name (default: one such as control or 0)")
    add(
        "--share",
        help="the chance with which a row was treated, or a column of each row's (default: 0.5)",
    )
    add("--against", metavar="COLUMN", help="the other score of each row's pair")
    add = parser.add_argument_group("the test").add_argument
    add("--alpha", type=float, default=0.05, help="of the test and the interval (default: 0.05)")
    add(
        "--direction",
        choices=DIRECTIONS,
        default="either",
        help="look for a treated arm, or a --column, that is larger or smaller (default: either)",
    )
    choices.add_output(add, "draw the evidence to this file", "print one JSON object")


def _draw(test: Comparison, table: experiments.Experiment, arguments: argparse.Namespace) -> None:
    figure, (ax,) = plots.panels(1)
    test.plot(ax).set_title(plots.literal(f"{table.treated} against {table.control}"))
    ax.axhline(-math.log(arguments.alpha), color="red", linewidth=1, label="log(1 / alpha)")
    plots.save(figure, arguments.plot)


def _say(report: dict[str, Any], table: experiments.Experiment, reasons: list[str]) -> None:
    alpha, direction, stop = report["alpha"], report["direction"], report["stopping_time"]
    treated, control, goal = f'"{table.treated}"', f'"{table.control}"', f"1/alpha = {1 / alpha:g}"
    evidence = f"The evidence never crossed {goal}."
    if stop > 0:
        evidence = f"The evidence crossed {goal} at observation {stop:,} (row {report['row']})."
    null = f"{treated} and {control} are alike"
    if direction != "either":
        null = f"{treated} is no {direction} than {control}"
    caveat = f", but do not trust this verdict: {' and '.join(reasons)}" if reasons else ""
    lower, upper = report["win_interval"]
    p_value = f"{report['p_value']:.3g}" if report["p_value"] >= 1e-300 else "below 1e-300"
    choices.say(
        f"Read {table.contents}; alpha {alpha:g}.",
        evidence,
        f"{'Reject' if stop > 0 else 'Do not reject'} the hypothesis that {null}{caveat}.",
        f"The chance that {treated} is larger than {control}, with a tie as a half, is"
        f" {report['win_share']:.4f}, between {lower:.4f} and {upper:.4f}.",
        f"At the end: log-wealth {report['log_wealth']:.2f}, anytime-valid p-value {p_value}.",
        "This compares distributions by their ranks, and says nothing of means."
        + " It needs independent pairs." * ("share" not in report),
    )


def run(arguments: argparse.Namespace) -> None:
    arguments.group = arguments.group or None
    if bool(arguments.group) == bool(arguments.against):
        raise ValueError("Pass either --group, for two arms, or --against, for paired columns.")
    if arguments.plot:
        plots.require_matplotlib()
    table = experiments.two_arms(arguments) if arguments.group else experiments.pairs(arguments)
    rows, skipped = table.column.rows, table.column.skipped
    notes = choices.noted(*table.column.notes(), *table.notes)
    order = draws.shuffled(table.data[0], arguments.seed) if arguments.shuffle else slice(None)
    settings = {"alpha": arguments.alpha, "direction": arguments.direction}
    function: Any = jm.paired_test
    if arguments.group:
        share = table.share[order] if np.ndim(table.share) else table.share
        function = functools.partial(jm.two_sample_test, share=share)
    is_brief = len(rows) <= _BRIEF and library.is_ready()
    compiling = compiling_quickly() if is_brief else contextlib.nullcontext()
    with on_host(), compiling, choices.gathered_warnings() as issues:
        issues += filter(None, table.issues)
        if lacking := sum(skipped.get(reason, 0) for reason in _LACKING):
            issues.append(
                f"Left out {lacking:,} row{'s' * (lacking > 1)} with a missing value. That is safe"
                " only if values go missing alike on both sides. If an empty cell means 0, write 0."
            )
        if any(issue == coins.RAMP for issue in issues):
            # The rows may be grouped as well, but shuffling them would only hide the ramp.
            warnings.filterwarnings("ignore", re.escape(coins.GROUPED))
        test = function(*(column[order] for column in table.data), **settings)
        if arguments.plot:
            _draw(test, table, arguments)
    if arguments.group:
        settings["share"] = arguments.share if np.ndim(table.share) else table.share
    stop = int(test.stopping_time)
    report = {
        "n": len(rows),
        "skipped": lacking,
        "skipped_rows": skipped,
        "rejected": stop > 0,
        "p_value": float(np.asarray(test.p_value)[-1]),
        "stopping_time": stop,
        "row": int(rows[order][stop - 1]) if stop > 0 else None,
        "log_wealth": float(np.asarray(test.log_wealth)[-1]),
        "win_share": float(test.win_share),
        "win_interval": test.win_interval.tolist(),
        "treated": table.treated,
        "control": table.control,
        **settings,
        "warnings": issues + notes,
    }
    if arguments.json:
        print(json.dumps(report))
    else:
        _say(report, table, [*filter(None, (getattr(issue, "reason", None) for issue in issues))])
