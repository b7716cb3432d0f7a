"""What the Warp kernels of a program cost on an H100, from a run of their machine code."""

import contextlib
import math
from collections import defaultdict
from typing import NamedTuple
from unittest import mock

import warp as wp

import machine_code
from jaxmono.kernels.warp import calls

PROCESSORS, MOST_WARPS, REGISTERS = 132, 64, 65536
CYCLE, BYTE = 1 / 1.98e9, 1 / 3.35e12
LAUNCH = 30e-6  # Warp launches from Python, under one lock


class Cost(NamedTuple):
    """Of one launch on the whole batch."""

    kernel: str
    registers: int
    stack: int
    spills: int
    fill: float  # the share of the card's places for warps that it holds at once
    instructions: float  # that warps issue, times their 32 lanes
    read: float  # bytes from the card's memory
    written: float
    busy: float  # seconds for which a processor's busiest unit works
    waiting: float  # seconds that its warps take, if they never get in each other's way

    @property
    def seconds(self):
        return LAUNCH + max(self.busy, self.waiting) + BYTE * (self.read + self.written)


def _warps(threads, registers):
    """On the busiest processor: in all, and at once."""
    each = -(-min(threads, calls.BLOCK) // 32)
    total = each * math.ceil(threads / calls.BLOCK / PROCESSORS)
    # Each quarter of a processor has its own registers, and gives them out in eights.
    return total, min(total, MOST_WARPS, 4 * (REGISTERS // 4 // (32 * 8 * -(-registers // 8))))


def _cost(launch, scale):
    """Run a launch on a sample of streams, and count it for a batch `scale` times as large."""
    kernel, threads = machine_code.compiled(launch.kernel), launch.bounds.size * scale
    total, resident = _warps(threads, kernel.registers)
    tally, warps = kernel.run(launch, calls.BLOCK, resident), -(-threads // 32)
    return Cost(
        f"{launch.kernel.func.__module__.rpartition('.')[2]}: {launch.kernel.func.__name__}",
        kernel.registers,
        kernel.stack,
        kernel.spills,
        min(warps / PROCESSORS, resident) / MOST_WARPS,
        32 * tally.instructions * warps / tally.warps,
        tally.read * scale,
        tally.written * scale,
        CYCLE * max(tally.busy) / tally.warps * total,
        CYCLE * max(tally.slowest, tally.cycles / tally.warps * total / resident),
    )


@contextlib.contextmanager
def counting(scale):
    """Have CPU programs run the machine code in place of Warp's own build for a CPU.

    It gives the costs of each call that they make, by the name of its target.
    """
    costs, names, current = defaultdict(list), {}, []
    launch, target, run = wp.launch, calls._target, calls._run

    def named(launches, operands, results, markers):
        found = target(launches, operands, results, markers)
        names[launches, operands + results] = found[0]
        return found

    def counted(launches, arrays, buffers):
        current.clear()
        run(launches, arrays, buffers)
        costs[names[launches, arrays]].append(list(current))

    def emulated(*arguments, **options):
        current.append(_cost(launch(*arguments, **options, record_cmd=True), scale))

    with (
        mock.patch.multiple(calls, _target=named, _run=counted),
        mock.patch.object(wp, "launch", emulated),
    ):
        yield costs
