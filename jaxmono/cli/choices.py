"""The arguments that commands share, and the truths and estimators that they know by name."""

import argparse
import contextlib
import math
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jaxmono as jm
from jaxmono import calibrators, densities
from jaxmono.cli.reading import Column, Dialect
from jaxmono.cli.reading.column import NO_VALUE
from jaxmono.core import tables
from jaxmono.core.containers import printable
from jaxmono.data_checks.issues import DataIssue

_TRUTHS: dict[str, tuple[Callable[..., Any], float | None]] = {
    "uniform": (densities.Uniform, None),
    "linear": (densities.Linear, 1.25),
    "quadratic": (densities.Quadratic, None),
    "steps": (densities.four_steps, None),
    "change": (lambda t: jm.ChangePoint(densities.Linear(1.5), densities.Linear(1.25), t), 200),
    "gaussian-shift": (densities.GaussianShift, 1.0),
    "beta": (densities.Beta, 0.3),
    "sparse": (
        lambda share: densities.Mixture(
            [densities.Uniform(), densities.GaussianShift(3.0)], [1 - share, share]
        ),
        0.1,
    ),
}
TRUTHS = ", ".join(name + (f"[:{value}]" if value else "") for name, (_, value) in _TRUTHS.items())

_UNBOUNDED: dict[str, Callable[[], jm.Estimator]] = {
    "ea": lambda: jm.ExpertAggregation(jm.experts.geometric()),
    "universal": calibrators.universal,
    "tracking": calibrators.tracking,
    "spline": jm.OnlineSpline,
    "adaptive": calibrators.adaptive,
    "adaptive-fixed": lambda: calibrators.adaptive(fixed_size=True),
    "changepoint": calibrators.changepoint,
    "recursion": jm.PredictiveRecursion,
    "gradient": jm.OnlineGradient,
    "power": calibrators.power,
    "mixture-power": calibrators.mixture_power,
    "power-martingale": calibrators.power_martingale,
    "step": calibrators.step,
}
ESTIMATORS = ("og", *_UNBOUNDED, "lattice")

_FLAGS = {
    r"\b(resolution|lag)=(?=[\dH])": r"--\1 ",
    r"(?<=as )its resolution|(?<=pass )resolution(?= as)|(?<=Pass no )resolution": "--resolution",
    r"support=\((\S+), (\S+)\)(, without the waits that were cut off sooner)?": r"--support \1 \2",
    "overlap=True": "--overlap yes",
    "overlap=False": "--overlap no",
    r"([Ss]huffle them)\.": r"\1 with --shuffle.",
    r"each row's share\.": "each row's share with --share COLUMN.",
    "Pass the share that": "Pass the --share that",
    "use paired_test": "use --against",
    r"drop every (\S+)\.$": r"pass --missing \1.",
}


def truth(text: str) -> Any:
    """A name, with a parameter after a colon where it takes one."""
    name, colon, given = text.lower().partition(":")
    if name not in _TRUTHS:
        raise ValueError(f"There is no truth called {name!r}. Choose from {TRUTHS}.")
    make, default = _TRUTHS[name]
    if default is None:
        if colon:
            raise ValueError(f"The truth {name} takes no parameter.")
        return make()
    try:
        value = float(given) if colon else default
    except ValueError:
        raise ValueError(
            f"{given!r} is not a number. Write, for example, {name}:{default}."
        ) from None
    return make(value)


def estimator(name: str, n: int, lower: float | None = None, upper: float | None = None) -> Any:
    """Bounds apply to OG and the lattice, which each have their own defaults."""
    bounds = {
        key: value for key, value in {"lower": lower, "upper": upper}.items() if value is not None
    }
    if name == "og":
        return jm.OnlineGrenander(**bounds)
    if name == "lattice":
        return jm.LatticeAggregation.for_horizon(n, **bounds)
    if name not in _UNBOUNDED:
        raise ValueError(
            f"There is no estimator called {name!r}. Choose from {', '.join(ESTIMATORS)}."
        )
    return _UNBOUNDED[name]()


def label(name: str) -> str:
    return name.upper() if name in ("og", "ea") else name


def at_least(least: int) -> Callable[[str], int]:
    """An argument type for whole numbers, written as 1000000, 1_000_000 or 1e6."""

    def number(text: str) -> int:
        value = int(text) if text.isdigit() else float(text)
        if not (math.isfinite(value) and value == int(value) and least <= value < 2**63):
            raise argparse.ArgumentTypeError(f"{text} is not a whole number from {least} to 2^63")
        return int(value)

    return number


def add_input(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    """Add the arguments that say which column to read. Return the function that adds more."""
    add = parser.add_argument_group("the input").add_argument
    add(
        "file",
        metavar="FILE",
        help="a table, JSON, Excel, Parquet, Feather or .npy, compressed or not; - for stdin",
    )
    add("--column", help="a name in any case, a position counted from 1, or a dotted JSON path")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="VALUE",
        help="skip this number or word, such as -9999, as NA is skipped; may be repeated",
    )
    add("--delimiter", metavar="CHAR", help="one character, 'tab' or 'space' (default: detect)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',' (default: detect)")
    return add


def dialect(arguments: argparse.Namespace) -> Dialect:
    """How the arguments of `add_input` say to read the file."""
    return Dialect(arguments.delimiter, arguments.decimal, missing=tuple(arguments.missing))


def add_output(add: Callable[..., Any], plot_help: str, json_help: str) -> None:
    add("--plot", type=Path, metavar="IMAGE", help=plot_help)
    add("--json", action="store_true", help=json_help)


def add_precision(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--precision", choices=("float32", "float64"), default="float32", help="default: float32"
    )


def in_flags(text: str) -> str:
    """The library's advice, which names Python's arguments, in terms of the command's flags."""
    for pattern, replacement in _FLAGS.items():
        text = re.sub(pattern, replacement, text)
    return text


def say(*lines: str) -> None:
    """Print lines that may hold text from a user's file."""
    print(*map(printable, lines), sep="\n", flush=True)


def note(text: str) -> None:
    """Print a remark, a warning or an error, on standard error."""
    print(f"jaxmono: {printable(text)}", file=sys.stderr)


def noted(*remarks: str) -> list[str]:
    """Print each remark once, and return them for the JSON's warnings."""
    for remark in dict.fromkeys(remarks):
        note(remark)
    return [*dict.fromkeys(remarks)]


def account(column: Column) -> dict[str, Any]:
    """For the JSON: the rows that lacked a value, and all that were skipped by their reason."""
    return {"skipped": column.skipped.get(NO_VALUE, 0), "skipped_rows": column.skipped}


@contextlib.contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """A list that gains the library's warnings at the end, when all that it holds are printed."""
    issues: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # which another library may give
        yield issues
    issues += (warning.message.args[0] for warning in caught)  # type: ignore[union-attr]
    issues[:] = {DataIssue(in_flags(str(i)), getattr(i, "reason", None)): 0 for i in issues}
    for issue in issues:
        note(f"warning: {issue}")


def print_table(header: list[str], rows: list[list[str]]) -> None:
    print(tables.as_text([header, *rows]))
