"""Fit a decreasing density to a column, with a confidence band and a test of that shape."""

import argparse
import json
import math
import sys
import warnings
from typing import Any

import numpy as np

import jaxmono as jm
from jaxmono.cli import choices
from jaxmono.cli.reading import Dialect, read_column
from jaxmono.core import plots
from jaxmono.kernels.runtime.host import on_host

_SHOWN = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)  # the quantiles at which the table is printed
_DRAWN = 1001  # places of the band in a picture


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = choices.add_input(parser)
    add(
        "--support",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the range of the values (default: 0 1 if that holds them all, or else 0 inf)",
    )
    add(
        "--resolution",
        type=float,
        default=0.0,
        metavar="R",
        help="the step to which the values were rounded down, such as 1 for whole days",
    )
    add = parser.add_argument_group("the output").add_argument
    add("--alpha", type=float, default=0.05, help="of the band and of the test (default: 0.05)")
    choices.add_output(add, "draw the fit and its band to this file", "print one JSON object")


def _sample(arguments: argparse.Namespace) -> tuple[str, np.ndarray, tuple[float, float]]:
    """The column's name, its values and their support."""
    dialect = Dialect(arguments.delimiter, arguments.decimal, missing=tuple(arguments.missing))
    column = read_column(arguments.file, arguments.column, dialect, sys.stderr.isatty())
    for remark in column.notes():
        choices.note(remark)
    x = column.values.astype(float)
    if not x.size:
        raise ValueError(f"There are no numbers in {column.name}.")
    low, high = arguments.support or (0.0, 1.0 if x.max() <= 1 else math.inf)
    if low < high and (outside := ~((x >= low) & (x <= high) & np.isfinite(x))).any():
        raise ValueError(
            f"row {column.rows[outside.argmax()]}: {x[outside.argmax()]:g} is not a finite number"
            f" from {low:g} to {high:g}. Correct it, or pass --support or --missing."
        )
    return column.name, x, (low, high)


def _in_json(values: Any) -> Any:
    """JSON has no infinity, so that is written as null."""
    return np.ma.masked_invalid(values).tolist()


def run(arguments: argparse.Namespace) -> None:
    if arguments.plot:
        plots.require_matplotlib()
    name, x, support = _sample(arguments)
    alpha, given = arguments.alpha, {"support": support, "resolution": arguments.resolution}
    with on_host(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit, test = jm.grenander(x, **given), jm.monotonicity_test(x, alpha, **given)
        at = np.unique(np.quantile(x, _SHOWN, method="inverted_cdf")) + arguments.resolution / 2
        band = jm.confidence_band(x, at := at.clip(max=support[1]), alpha, **given)
        table = {"at": at, "fit": np.exp(fit.log_prob(at)), "lower": band[0], "upper": band[1]}
        pieces = {"breakpoints": np.asarray(fit.breakpoints), "heights": np.asarray(fit.heights)}
        if arguments.plot:
            figure, (ax,) = plots.panels(1)
            places = np.linspace(support[0], pieces["breakpoints"][-1], _DRAWN)
            jm.confidence_band(x, places, alpha, **given).plot(ax, label=f"band, alpha {alpha:g}")
            test.plot(fit.plot(ax, label="Grenander fit")).set_xlabel(plots.literal(name))
            plots.save(figure, arguments.plot)
    doubts = list(dict.fromkeys(str(warning.message) for warning in caught))
    doubts = [text.replace("as its resolution", "as --resolution") for text in doubts]
    for doubt in doubts:
        choices.note(f"warning: {doubt}")
    rejected, p_value, where = bool(test.rejected), float(test.p_value), test.where.tolist()
    if arguments.json:
        report = {"n": len(x), "alpha": alpha, "rejected": rejected, "p_value": p_value}
        report |= {key: _in_json(np.asarray(v)) for key, v in (given | pieces | table).items()}
        print(json.dumps(report | {"where": where if rejected else None, "warnings": doubts}))
        return
    choices.say(
        f"Read {len(x):,} values from {name}, on a support from {support[0]:g} to {support[1]:g}."
    )
    print(
        f"The fit has {len(pieces['heights']):,} pieces. If the density decreases, the band", end=""
    )
    print(f" holds it everywhere\nwith a chance of at least {1 - alpha:g}.\n")
    rows = np.transpose([*table.values()])
    choices.print_table([*table], [[f"{value:.4g}" for value in row] for row in rows])
    verdict = "There is no evidence that the density rises anywhere"
    if rejected:
        verdict = "The density does not decrease: it rises between {:.4g} and {:.4g}".format(*where)
    print(f"\n{verdict} (p-value {p_value:.3g}).")
