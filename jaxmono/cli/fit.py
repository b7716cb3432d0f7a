"""Fit a decreasing density to a column, with a confidence band and a test of that shape."""

import argparse
import json
import math
from typing import Any

import numpy as np

import jaxmono as jm
from jaxmono.cli import choices
from jaxmono.cli.samples import Sample, sample_of
from jaxmono.core import plots
from jaxmono.core.containers import warn
from jaxmono.densities.support import Support
from jaxmono.offline.band import band_of_counts
from jaxmono.offline.cells import total
from jaxmono.offline.monotonicity import shape_of_counts
from jaxmono.runtime.host import on_host

_SHOWN = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)  # the quantiles at which the table is printed
_CROSSED = (
    "No decreasing density fits these values, so the band is empty where it has no limits, first at"
    " {:.4g}. The density rises somewhere, or the values were rounded, or are not independent."
)
_COLUMNS = ["at", "fit", "lower", "upper", "smooth"]
_STEEPNESS = 5.0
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
    add(
        "--observed",
        metavar="COLUMN[=VALUE]",
        help="the column that says if a wait ended, and its value if it did (default: 1)",
    )
    add(
        "--watched",
        type=float,
        default=0.5,
        metavar="SHARE",
        help="with --resolution, the share of its last step for which a censored wait was watched"
        " (default: 0.5)",
    )
    add = parser.add_argument_group("the output").add_argument
    add("--alpha", type=float, default=0.05, help="of the band and of the test (default: 0.05)")
    add("--smooth", action="store_true", help="also smooth the fit, and estimate f(0) with limits")
    choices.add_output(add, "draw the fit and its band to this file", "print one JSON object")


def _in_json(values: Any) -> Any:
    """JSON has no infinity and no NaN, so those are written as null."""
    return np.ma.masked_invalid(np.asarray(values)).tolist()


def _report(sample: Sample, arguments: argparse.Namespace) -> dict[str, Any]:
    """What `--json` prints, but for the warnings. This also draws the picture."""
    (_, x, counts, ended, support, _), alpha, step = sample, arguments.alpha, arguments.resolution
    given, is_censored = {"support": support, "resolution": step}, ended is not None
    ends, watched, n = Support(support, step), arguments.watched, total(x, counts)
    if is_censored and arguments.smooth:
        raise ValueError("--smooth cannot take censored waits. Leave it out, or --observed.")

    def band_at(places: np.ndarray) -> Any:
        return band_of_counts(x, counts, places, alpha, is_censored, ends, ended, watched)

    fit = jm.grenander(x, weights=counts, observed=ended, watched=watched, **given)
    each = np.ones(len(x)) if counts is None else counts
    held = each if ended is None else each * ended
    at = np.unique(np.quantile(x, _SHOWN, method="inverted_cdf", weights=held))
    lower, upper = map(np.asarray, band_at(at := (at + step / 2).clip(max=support[1])))
    if (crossed := lower > upper).any():
        lower, upper = np.where(crossed, np.nan, [lower, upper])
        warn(_CROSSED.format(at[crossed][0]))
    report = {"n": n, "alpha": alpha, "rejected": None, "p_value": None, "where": None} | given
    report |= {"breakpoints": fit.breakpoints, "heights": fit.heights}
    report |= {"at": at, "fit": np.exp(fit.log_prob(at)), "lower": lower, "upper": upper}
    if ended is None:
        test = shape_of_counts(x, counts, alpha, ends)
        report |= test._asdict() | ({} if test.rejected else {"where": None})
    else:
        reach = fit.support[1]
        report |= {"censored": int(each[~ended].sum()), "reach": reach, "mass": fit.cdf(reach)}
        report |= {"watched": watched} if step else {}
    if arguments.smooth:
        smooth = fit.smoothed()
        report |= {"smooth": np.exp(smooth.log_prob(at)), "bandwidth": smooth.bandwidth}
        report["start"] = np.exp(smooth.log_prob(support[0]))
        report["start_interval"] = smooth.start_interval(n, alpha, _STEEPNESS)
        report["steepness"] = _STEEPNESS
    if arguments.plot:
        figure, (ax,) = plots.panels(1)
        places = np.linspace(support[0], float(fit.support[1]), _DRAWN)[int(is_censored) :]
        kind = "pointwise" if is_censored else "band"
        fit.plot(band_at(places).plot(ax, label=f"{kind}, alpha {alpha:g}"), label="Grenander fit")
        if ended is None:
            test.plot(ax)
        if arguments.smooth:
            smooth.plot(ax, label="smoothed")
        ax.set_xlabel(plots.literal(sample.name))
        plots.save(figure, arguments.plot)
    return report


def _say_start(report: dict[str, Any], low: float) -> None:
    (lower, upper), name = report["start_interval"].tolist(), f"f({low:g})"
    condition = f"the height falls by at most {report['steepness']:g}% for each 1% of the mass"
    most = f"It is also at most {upper:.4g}, if from the start {condition} (a steepness of"
    most += f" {report['steepness']:g}).\nThe data cannot confirm that condition."
    if upper < lower:
        most = f"It has no upper limit, since the data refute the condition that {condition}."
    elif upper == math.inf:
        most = f"These data give it no upper limit, even if {condition}."
    print(
        f"Smoothed with a bandwidth of {report['bandwidth']:.4g}, {name} is {report['start']:.4g}."
        f"\nWith a chance of at least {1 - report['alpha']:g}, {name} is at least {lower:.4g}."
        f"\n{most}"
    )
    if float(report["start"]) < lower:
        print("The smooth estimate lies below those limits, since smoothing blunts a steep start.")


def _say(sample: Sample, report: dict[str, Any]) -> None:
    (low, high), sure = sample.support, f"{1 - report['alpha']:g}"
    choices.say(
        f"Read {report['n']:,} values from {sample.name}, on a support from {low:g} to {high:g}."
    )
    if step := report["resolution"]:
        print(f"The values are taken as rounded down, so each x stands for [x, x + {step:g}).")
    if "watched" in report:
        print(f"A censored wait is taken as watched for {report['watched']:g} of its last step.")
    print(f"The fit has {len(report['heights']):,} pieces. If the density decreases,", end=" ")
    if sample.ended is None:
        print(f"the band holds it everywhere\nwith a chance of at least {sure}.\n")
    else:
        print(f"each interval holds it at\nthat one place, with a chance of about {sure}.\n")
    names = [name for name in _COLUMNS if name in report]
    rows = np.transpose([report[name] for name in names])
    choices.print_table(names, [[f"{x:.4g}".replace("nan", "-") for x in row] for row in rows])
    if sample.ended is None:
        verdict = "There is no evidence that the density rises anywhere"
        if report["rejected"]:
            verdict = "The density does not decrease: it rises between {:.4g} and {:.4g}"
            verdict = verdict.format(*report["where"])
        print(f"\n{verdict} (p-value {report['p_value']:.3g}).")
    else:
        print(
            f"\n{report['censored']:,} waits are censored, so there is no band and no test of the"
            f" shape.\nThe data reach to {report['reach']:.4g}, by when {report['mass']:.1%} of"
            " waits have ended. They say nothing of later times."
        )
    if "start" in report:
        _say_start(report, low)
    elif not report["resolution"]:
        remedy = ": for that, pass --smooth" * (sample.ended is None)
        print(f"The fit's height at {low:g} is too high, and is no estimate of f({low:g}){remedy}.")


def run(arguments: argparse.Namespace) -> None:
    if arguments.plot:
        plots.require_matplotlib()
    with on_host(), choices.gathered_warnings() as issues:
        sample = sample_of(arguments)
        notes = choices.noted(*sample.column.notes(), *sample.notes)
        report = _report(sample, arguments)
    if arguments.json:
        listed = {key: None if value is None else _in_json(value) for key, value in report.items()}
        print(json.dumps(listed | choices.account(sample.column) | {"warnings": issues + notes}))
    else:
        _say(sample, report)
