"""Timing that holds up on a noisy machine: candidates take turns, and medians are compared."""

import statistics
import time

import jax

from jaxmono.cli.benchmark.throughput import environment


def seconds(function):
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def in_turns(functions, rounds=3):
    """By name: the median time of a call, and how much longer the first one took to compile."""
    first = {name: seconds(function) for name, function in functions.items()}
    times = [
        {name: seconds(function) for name, function in functions.items()} for _ in range(rounds)
    ]
    medians = {name: statistics.median(row[name] for row in times) for name in functions}
    return medians, {name: max(0.0, first[name] - medians[name]) for name in functions}


def duration(time):
    unit, size = next(
        u
        for u in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9))
        if time >= u[1] or u[0] == "ns"
    )
    return f"{float(f'{time / size:.3g}'):g} {unit}"


def print_machine():
    report = environment()
    versions = report["versions"]
    print("{devices} × {device}, {cpu_cores} cores".format(**report), end=", ")
    print(f"Python {versions['python']}, JAX {versions['jax']}, {report['kernels']}\n")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))
