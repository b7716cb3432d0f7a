"""Fit a decreasing density to a column, with a confidence band and a test of that shape."""

import argparse
import json
import math
import re
import sys
import warnings
from typing import Any

import numpy as np

import jaxmono as jm
from jaxmono.cli import choices
from jaxmono.cli.reading import Column, Dialect, read_columns
from jaxmono.cli.reading.column import MAX_ROWS
from jaxmono.cli.reading.layout import plain
from jaxmono.core import plots
from jaxmono.kernels.runtime.host import on_host
from jaxmono.safeguards import times

_SHOWN = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)  # the quantiles at which the table is printed
_CROSSED = (
    "No decreasing density fits these values, so the band is empty where it has no limits, first at"
    " {:.4g}. The density rises somewhere, or the values were rounded, or are not independent."
)
_DRAWN = 1001  # places of the band in a picture


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = choices.add_input(parser)
    add(
        "--support",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the range of the values (default: 0 1 if that holds all their steps, or else 0 inf)",
    )
    add(
        "--resolution",
        type=float,
        default=0.0,
        metavar="R",
        help="the step to which the values were rounded down, such as 1 for whole days",
    )
    add("--weights", metavar="COLUMN", help="a column that says how many times each value came")
    add = parser.add_argument_group("the output").add_argument
    add("--alpha", type=float, default=0.05, help="of the band and of the test (default: 0.05)")
    choices.add_output(add, "draw the fit and its band to this file", "print one JSON object")


def _counts(column: Column, weights: Column) -> np.ndarray:
    """How many times each of a column's values came."""
    places = weights.rows.searchsorted(column.rows).clip(max=len(weights.rows) - 1)
    counts = np.where(weights.rows[places] == column.rows, weights.values[places], np.nan)
    if (bad := ~((counts >= 0) & (counts == np.floor(counts)))).any():
        raise ValueError(
            f"row {column.rows[bad.argmax()]}: its weight is {counts[bad.argmax()]:g}. The band and"
            " the test need counts, so each must be a whole number of at least 0."
        )
    if not 0 < counts.sum() <= MAX_ROWS:
        raise ValueError(f"The weights add up to {counts.sum():g}. Pass 1 to {MAX_ROWS:,} in all.")
    return counts.astype(np.int64)


def _sample(arguments: argparse.Namespace) -> tuple[str, np.ndarray, tuple[float, float]]:
    """The column's name, its values and their support."""
    dialect = Dialect(arguments.delimiter, arguments.decimal, missing=tuple(arguments.missing))
    names = [arguments.column, *filter(None, [arguments.weights])]
    column, *weights = read_columns(arguments.file, names, dialect, sys.stderr.isatty())
    for remark in column.notes():
        choices.note(remark)
    if column.labels.are_times(plain(column.heading.label or "")):
        times.warn_of_several_series(column.labels)
    x, counts = column.values.astype(float), _counts(column, *weights) if weights else None
    fits_unit = x.max() + arguments.resolution <= 1 + 1e-9 and arguments.resolution < 1
    low, high = arguments.support or (0.0, 1.0 if fits_unit else math.inf)
    if low < high and (outside := ~((x >= low) & (x <= high) & np.isfinite(x))).any():
        raise ValueError(
            f"row {column.rows[outside.argmax()]}: {x[outside.argmax()]:g} is not a finite number"
            f" from {low:g} to {high:g}. Correct it, or pass --support or --missing."
        )
    name = column.name + " in seconds" * column.heading.in_seconds
    return name, x if counts is None else np.repeat(x, counts), (low, high)


def _in_json(values: Any) -> Any:
    """JSON has no infinity and no NaN, so those are written as null."""
    return np.ma.masked_invalid(values).tolist()


def run(arguments: argparse.Namespace) -> None:
    if arguments.plot:
        plots.require_matplotlib()
    with on_host(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        name, x, support = _sample(arguments)
        alpha, given = arguments.alpha, {"support": support, "resolution": arguments.resolution}
        fit, test = jm.grenander(x, **given), jm.monotonicity_test(x, alpha, **given)
        at = np.unique(np.quantile(x, _SHOWN, method="inverted_cdf")) + arguments.resolution / 2
        band = jm.confidence_band(x, at := at.clip(max=support[1]), alpha, **given)
        table = {"at": at, "fit": np.exp(fit.log_prob(at)), "lower": band[0], "upper": band[1]}
        if (crossed := np.asarray(band.lower > band.upper)).any():
            table |= {side: np.where(crossed, np.nan, table[side]) for side in ("lower", "upper")}
            warnings.warn(_CROSSED.format(at[crossed][0]), stacklevel=1)
        pieces = {"breakpoints": np.asarray(fit.breakpoints), "heights": np.asarray(fit.heights)}
        if arguments.plot:
            figure, (ax,) = plots.panels(1)
            places = np.linspace(support[0], pieces["breakpoints"][-1], _DRAWN)
            jm.confidence_band(x, places, alpha, **given).plot(ax, label=f"band, alpha {alpha:g}")
            test.plot(fit.plot(ax, label="Grenander fit")).set_xlabel(plots.literal(name))
            plots.save(figure, arguments.plot)
    doubts = list(dict.fromkeys(str(warning.message) for warning in caught))
    doubts = [text.replace("as its resolution", "as --resolution") for text in doubts]
    doubts = [re.sub(r"support=\((\S+), (\S+)\)", r"--support \1 \2", text) for text in doubts]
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
    choices.print_table(
        [*table], [[f"{value:.4g}".replace("nan", "-") for value in row] for row in rows]
    )
    verdict = "There is no evidence that the density rises anywhere"
    if rejected:
        verdict = "The density does not decrease: it rises between {:.4g} and {:.4g}".format(*where)
    print(f"\n{verdict} (p-value {p_value:.3g}).")
