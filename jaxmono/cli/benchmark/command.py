"""Check and time every operation on the device at hand, and write a report."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import jax

import jaxmono as jm
from jaxmono.cli.benchmark import audit, throughput
from jaxmono.cli.choices import add_precision, at_least

_CHECK_ROW = "{:<18}{:>16}{:>9}{:>7}{:>10}{:>10}{:>11}{:>11}"
_STUDY_ROW = "{:<10}{:>8}{:>9}{:>14}{:>13}{:>9}{:>11}{:>10}"
# The hard streams are checked at no greater lengths than these, in a batch and on their own.
_LONGEST_IN_BATCH, _LONGEST_ALONE = 1000, 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def sizes(flag: str, default: list[int] | None, text: str) -> None:
        parser.add_argument(flag, type=at_least(1), nargs="+", default=default, help=text)

    sizes("--n", [1000, 10_000, 100_000], "stream lengths (default: 1000 10000 100000)")
    sizes("--replications", None, "default: as many as make 2^19 and 2^22 observations on a CPU")
    sizes("--experts", [123, 1230, 12_300], "sizes of EA's class (default: 123 1230 12300)")
    add_precision(parser)
    parser.add_argument(
        "--out", type=Path, default=Path("results"), metavar="DIR", help="default: results"
    )


def _cases(arguments: argparse.Namespace, on_cpu: bool) -> list[tuple[str, jm.Estimator, int, int]]:
    """Both estimators at every size, then the other classes at the first n."""
    totals = (2**19, 2**22) if on_cpu else (2**22, 2**27)
    sizes = [
        (n, replications)
        for n in arguments.n
        for replications in arguments.replications or sorted({max(1, t // n) for t in totals})
    ]
    classes = sorted(set(arguments.experts))
    usual = classes.pop(len(classes) // 2)
    both = {"OG": jm.OnlineGrenander(), "EA": throughput.aggregation(usual)}
    widest = max(size for size in sizes if size[0] == arguments.n[0])
    return [(name, estimator, *size) for name, estimator in both.items() for size in sizes] + [
        ("EA", throughput.aggregation(size), *widest) for size in classes
    ]


def _check(arguments: argparse.Namespace, on_cpu: bool, report: dict[str, Any]) -> None:
    # On a GPU the streams fill 64 blocks of threads, and begin another.
    n, copies = min(*arguments.n, _LONGEST_IN_BATCH), 2 if on_cpu else 410
    print(
        "\nHard streams, against float64. Times are ns an observation, and plain JAX's fits and"
        f" ranks are timed at n = {min(n, audit.LONGEST_QUADRATIC)}."
    )
    titles = "operation", "input", "error", "", "kernel", "no kernel", "plain way", "compile s"
    print(_CHECK_ROW.format(*titles))
    for found in audit.audit(n, copies, min(max(arguments.n), _LONGEST_ALONE), arguments.precision):
        error = found.error if math.isfinite(found.error) else None
        report.setdefault("checked", {"n": found.n, "streams": found.streams})
        report["errors"][found.operation] = error
        report["operations"].append(found._asdict() | {"error": error})
        verdict = f"{found.error:.1e}", "ok" if found.correct else "WRONG"
        kernel = found.nanoseconds if found.has_kernel else None
        times = kernel, found.no_kernel_nanoseconds, found.plain_nanoseconds, found.compile_seconds
        figures = ("-" if time is None else f"{time:,.1f}" for time in times)
        size = f"{found.streams:,} × {found.n:,}"
        print(_CHECK_ROW.format(found.operation, size, *verdict, *figures), flush=True)
    if wrong := [row["operation"] for row in report["operations"] if not row["correct"]]:
        raise ValueError(
            f"This device gives wrong answers for {', '.join(wrong)}, so no study was timed."
            " Do not rely on its results; please send us the report."
        )


def _time_studies(arguments: argparse.Namespace, on_cpu: bool, report: dict[str, Any]) -> None:
    titles = "estimator", "experts", "n", "replications", "obs/s", "ns/obs", "compile s", "peak MiB"
    print("\nWhole studies:\n" + _STUDY_ROW.format(*titles), flush=True)
    for case in _cases(arguments, on_cpu):
        name, size, n, count, speed, seconds, memory = timing = throughput.measure(*case)
        report["timings"].append(timing._asdict())
        figures = (f"{figure:,.1f}" for figure in (1e9 / speed, seconds, memory / 2**20))
        print(_STUDY_ROW.format(name, size or "-", n, count, f"{speed:,.0f}", *figures), flush=True)


def run(arguments: argparse.Namespace) -> None:
    arguments.out.mkdir(parents=True, exist_ok=True)
    report = {"format": 1, **throughput.environment(), "precision": arguments.precision}
    print("{devices} × {device} ({platform}), {cpu_cores} CPU cores, {precision}".format(**report))
    print(", ".join(f"{name} {version}" for name, version in report["versions"].items()))
    report |= {"errors": {}, "operations": [], "timings": [], "failure": None}
    try:
        with jax.enable_x64(arguments.precision == "float64"):
            for stage in (_check, _time_studies):
                stage(arguments, report["platform"] == "cpu", report)
    except BaseException as error:
        report["failure"] = repr(error)
        raise
    finally:
        path = arguments.out / "benchmark.json"
        path.write_text(json.dumps(report, indent=1))
        print(f"\nWrote {path}, which is the report to send.")
