"""Compare the two arms of an experiment, or two columns of paired scores, and say when to stop."""

import argparse
import contextlib
import json
import math
import sys
from typing import Any, NamedTuple

import numpy as np

import jaxmono as jm
from jaxmono.cli import choices
from jaxmono.cli.reading import Column, read_column, read_columns
from jaxmono.cli.reading.arms import arms_of
from jaxmono.core import plots
from jaxmono.kernels.native import library
from jaxmono.kernels.runtime.host import compiling_quickly, on_host
from jaxmono.live import draws
from jaxmono.safeguards.values import codes_among
from jaxmono.sequential.comparisons import DIRECTIONS, Comparison

_BRIEF = 2**22  # rows, which the kernels get through in less time than optimising the rest takes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = choices.add_input(parser)
    add("--shuffle", action="store_true", help="take the rows of a sorted table in a random order")
    add("--seed", type=choices.at_least(0), help="of that order (default: taken from the data)")
    add = parser.add_argument_group("what to compare: pass --group or --against").add_argument
    add("--group", metavar="COLUMN", help="the column that names each row's arm")
    add("--control", metavar="ARM", help="the control's name (default: one such as control or 0)")
    add("--share", type=float, help="the chance with which a row was treated (default: 0.5)")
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


class _Table(NamedTuple):
    data: tuple[np.ndarray, ...]  # [n] each: the outcomes and the arms, or the differences
    rows: np.ndarray  # [n]: in the file
    skipped: int
    treated: str  # the name of that arm, or of the first column
    control: str
    contents: str  # in words
    scores: tuple[np.ndarray, ...]  # [n] each: the outcomes, or both columns of the pairs


def _noted(*columns: Column, remarks: Any = ()) -> None:
    for remark in dict.fromkeys([*(note for each in columns for note in each.notes()), *remarks]):
        choices.note(remark)


def _two_arms(arguments: argparse.Namespace) -> _Table:
    dialect = choices.dialect(arguments)._replace(label=arguments.group)
    column = read_column(arguments.file, arguments.column, dialect, sys.stderr.isatty())
    matters = arguments.direction != "either" or arguments.share not in (None, 0.5)
    arms = arms_of(column, arguments.control, matters)
    _noted(column, remarks=arms.notes)
    data = column.values[arms.is_known], arms.is_treated[arms.is_known]
    n, treated = len(data[1]), int(data[1].sum())
    contents = (
        f'{n:,} outcomes from {column.name}: {treated:,} in "{arms.treated}" and {n - treated:,} in'
        f' "{arms.control}", the control'
    )
    skipped = column.skipped + len(column.values) - n
    rows = column.rows[arms.is_known]
    return _Table(data, rows, skipped, arms.treated, arms.control, contents, data[:1])


def _pairs(arguments: argparse.Namespace) -> _Table:
    if arguments.control is not None or arguments.share is not None:
        raise ValueError("--control and --share go with --group. Pairs need neither.")
    wanted, dialect = [arguments.column, arguments.against], choices.dialect(arguments)
    first, second = read_columns(arguments.file, wanted, dialect, sys.stderr.isatty())
    _noted(first, second)
    rows, *places = np.intersect1d(first.rows, second.rows, True, return_indices=True)
    if not len(rows):
        raise ValueError(f"No row has a number in both {first.name} and {second.name}.")
    # This type holds any 64-bit integer. Two equal infinities are a tie.
    a, b = first.values[places[0]].astype(np.longdouble), second.values[places[1]]
    differences = np.subtract(a, b, out=np.zeros_like(a), where=a != b).astype(float)
    skipped = max(len(each.values) + each.skipped for each in (first, second)) - len(rows)
    names = first.heading.title or first.name, second.heading.title or second.name
    contents = f"{len(rows):,} pairs from {first.name} and {second.name}"
    return _Table((differences,), rows, skipped, *names, contents, (first.values[places[0]], b))


def _draw(test: Comparison, table: _Table, arguments: argparse.Namespace) -> None:
    figure, (ax,) = plots.panels(1)
    test.plot(ax).set_title(plots.literal(f"{table.treated} against {table.control}"))
    ax.axhline(-math.log(arguments.alpha), color="red", linewidth=1, label="log(1 / alpha)")
    plots.save(figure, arguments.plot)


def _say(report: dict[str, Any], table: _Table, reasons: list[str]) -> None:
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
    table = _pairs(arguments) if arguments.group is None else _two_arms(arguments)
    order = draws.shuffled(table.data[0], arguments.seed) if arguments.shuffle else slice(None)
    settings = {"alpha": arguments.alpha, "direction": arguments.direction}
    if arguments.group is not None:
        settings["share"] = 0.5 if arguments.share is None else arguments.share
    function: Any = jm.paired_test if arguments.group is None else jm.two_sample_test
    is_brief = len(table.rows) <= _BRIEF and library.is_ready()
    compiling = compiling_quickly() if is_brief else contextlib.nullcontext()
    with on_host(), compiling, choices.gathered_warnings() as doubts:
        test = function(*(column[order] for column in table.data), **settings)
        doubts += [doubt for scores in table.scores for doubt in codes_among(scores)]
        if table.skipped:
            doubts.append(
                f"Left out {table.skipped:,} row{'s' * (table.skipped > 1)} with a missing value."
                " That is safe only if values go missing alike on both sides. If an empty cell"
                " means 0, write 0."
            )
        if arguments.plot:
            _draw(test, table, arguments)
    stop = int(test.stopping_time)
    report = {
        "n": len(table.rows),
        "skipped": table.skipped,
        "rejected": stop > 0,
        "p_value": float(np.asarray(test.p_value)[-1]),
        "stopping_time": stop,
        "row": int(table.rows[order][stop - 1]) if stop > 0 else None,
        "log_wealth": float(np.asarray(test.log_wealth)[-1]),
        "win_share": float(test.win_share),
        "win_interval": test.win_interval.tolist(),
        "treated": table.treated,
        "control": table.control,
        **settings,
        "warnings": doubts,
    }
    if arguments.json:
        print(json.dumps(report))
    else:
        _say(report, table, [*filter(None, (getattr(doubt, "reason", None) for doubt in doubts))])
