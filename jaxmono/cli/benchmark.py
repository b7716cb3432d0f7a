"""Check, then time, OG and EA on the device at hand."""

import argparse
import json
from pathlib import Path

import jax

import jaxmono as jm
from jaxmono.cli.choices import add_precision, at_least
from jaxmono.studies import throughput

_ROW = "{:<10}{:>8}{:>9}{:>14}{:>13}{:>9}{:>11}{:>10}"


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


def run(arguments: argparse.Namespace) -> None:
    arguments.out.mkdir(parents=True, exist_ok=True)
    report = throughput.environment() | {"precision": arguments.precision}
    print("{devices} × {device} ({platform}), {cpu_cores} CPU cores, {precision}".format(**report))
    print(", ".join(f"{name} {version}" for name, version in report["versions"].items()))
    with jax.enable_x64(arguments.precision == "float64"):
        errors = throughput.check(arguments.precision)
        print("Worst error against float64:", ", ".join(f"{k} {v:.1e}" for k, v in errors.items()))
        titles = (
            "estimator",
            "experts",
            "n",
            "replications",
            "obs/s",
            "ns/obs",
            "compile s",
            "peak MiB",
        )
        print("\n" + _ROW.format(*titles), flush=True)
        timings = []
        for case in _cases(arguments, report["platform"] == "cpu"):
            name, size, n, count, speed, seconds, memory = timing = throughput.measure(*case)
            timings.append(timing._asdict())
            figures = (
                f"{speed:,.0f}",
                f"{1e9 / speed:,.1f}",
                f"{seconds:.1f}",
                f"{memory / 2**20:.1f}",
            )
            print(_ROW.format(name, size or "-", n, count, *figures), flush=True)
    path = arguments.out / "benchmark.json"
    path.write_text(
        json.dumps({"format": 1, **report, "errors": errors, "timings": timings}, indent=1)
    )
    print(f"\nWrote {path}")
