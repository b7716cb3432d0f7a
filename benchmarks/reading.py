"""Reading one column of a large table, beside pandas. With --whole, the whole command too."""

import argparse
import os
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

from jaxmono.cli.reading import Dialect, read_column
from timing import header, in_turns, print_machine, row


def tables(rows):
    rng = np.random.default_rng(0)
    p = rng.random(rows)
    wide = {"CHROM": 1 + np.arange(rows) * 22 // rows, "POS": np.arange(rows) * 137}
    wide["ID"] = np.strings.add("rs", rng.integers(10**8, size=rows).astype(str))
    wide |= {"BETA": rng.normal(size=rows), "SE": rng.random(rows), "P": p}
    gaps = np.where(rng.random(rows) < 0.1, np.nan, p)
    short = {"sep": "\t", "float_format": "%.6g", "na_rep": "NA"}
    yield "one column, 17 digits", {"P": p}, {}
    yield "six columns", wide, short
    yield "six columns, a tenth NA", wide | {"P": gaps}, short


def read(path):
    return len(read_column(str(path), "P", Dialect(unit_interval=True)).values)


def peak_of_reading(path):
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def repeated(path, copies):
    top, _, body = path.read_bytes().partition(b"\n")
    with open(longer := path.with_name("longer"), "wb") as file:
        file.writelines([top + b"\n"] + [body] * copies)
    return longer


def compare(name, path, separator, rows):
    calls = {
        "all": lambda: len(pd.read_csv(path, sep=separator)),
        "one": lambda: len(pd.read_csv(path, sep=separator, usecols=["P"])),
        "jaxmono": lambda: read(path),
    }
    (every, one, ours), _ = (part.values() for part in in_turns(calls))
    each_row = (peak_of_reading(repeated(path, 4)) - peak_of_reading(repeated(path, 2))) / 2 / rows
    times = (f"{seconds:.2f}" for seconds in (ours, every, one))
    row(name, *times, f"{ours / one:.1f}", f"{each_row:.0f}")


def whole(path, *flags):
    began = perf_counter()
    command = [sys.executable, "-m", "jaxmono", "monitor", path, "--column", "P", *flags]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, use = os.wait4(process.pid, 0)
    assert status == 0
    row(" ".join(flags), f"{perf_counter() - began:.0f}", f"{use.ru_maxrss * 1024 / 1e9:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--whole", action="store_true", help="on ten times as many rows")
    arguments = parser.parse_args()
    print_machine()
    times = "jaxmono s", "pandas s, every column", "pandas s, that column"
    header("table", *times, "ratio to the last", "bytes for each further row")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for place, (name, columns, options) in enumerate(tables(arguments.rows)):
            pd.DataFrame(columns).to_csv(folder / str(place), index=False, **options)
            compare(name, folder / str(place), options.get("sep", ","), arguments.rows)
        if arguments.whole:
            header("flags", "s", "peak GB")
            for flags in ("--kind p-values", "--shuffle", "--kind scores"):
                whole(repeated(folder / "1", 10), *flags.split())


if __name__ == "__main__":
    main()
