"""What the CUDA kernels of a program cost on an H100, from a run of their machine code."""

import contextlib
import ctypes
import functools
import math
from typing import NamedTuple
from unittest import mock

from gpu_model import machine_code
from jaxmono.kernels.cuda import backend, compilers

PROCESSORS, MOST_WARPS, MOST_BLOCKS, REGISTERS, SHARED_BYTES = 132, 64, 32, 65536, 233_472
CYCLE, BYTE = 1 / 1.98e9, 1 / 3.35e12
LAUNCH = 3e-6  # which is assumed, for XLA's own launches too
_STAND_IN = ctypes.CFUNCTYPE(None, ctypes.c_uint, ctypes.c_uint, ctypes.POINTER(machine_code.Call))
_faults = {}


class Cost(NamedTuple):
    """Of one launch on the whole batch."""

    kernel: str
    registers: int
    stack: int
    shared: int
    fill: float  # the share of the card's places for warps that it holds at once
    instructions: float  # that warps issue, times their 32 lanes
    read: float  # bytes from the card's memory
    written: float
    busy: float  # seconds for which a processor's busiest unit works
    waiting: float  # seconds that its warps take, if they never get in each other's way

    @property
    def seconds(self):
        return LAUNCH + max(self.busy, self.waiting) + BYTE * (self.read + self.written)


def _warps(threads, block, kernel):
    """On the busiest processor: in all, and at once."""
    each = -(-min(threads, block) // 32)
    total = each * math.ceil(threads / block / PROCESSORS)
    # Each quarter of a processor has its own registers, and gives them out in eights.
    by_registers = 4 * (REGISTERS // 4 // (32 * 8 * -(-kernel.registers // 8)))
    blocks = min(MOST_BLOCKS, SHARED_BYTES // max(kernel.shared, 1))
    return total, min(total, MOST_WARPS, by_registers, each * blocks)


def _cost(name, kernel, block, call, scale):
    """Run a launch on a sample of streams, and count it for a batch `scale` times as large."""
    threads = call.streams * call.threads * scale
    total, resident = _warps(threads, block, kernel)
    tally, warps = kernel.run(call, block, resident), -(-threads // 32)
    return Cost(
        name,
        kernel.registers,
        kernel.stack,
        kernel.shared,
        min(warps / PROCESSORS, resident) / MOST_WARPS,
        32 * tally.instructions * warps / tally.warps,
        tally.read * scale,
        tally.written * scale,
        CYCLE * max(tally.busy) / tally.warps * total,
        CYCLE * max(tally.slowest, tally.cycles / tally.warps * total / resident),
    )


@contextlib.contextmanager
def counting(sample, streams):
    """Have CPU programs run the machine code, in place of the emulator's build of the kernels.

    A batch of `sample` streams stands for one of so many `streams`, and gets the kernels that such
    a batch would get on a card. This gives a list, to which each launch adds its cost.
    """
    costs, choose = [], backend.streams_on_card

    def scale(count):
        return streams // sample if count % sample == 0 else 1

    def as_on_card(context, call, _):
        whole = mock.Mock(wraps=call, streams=call.streams * scale(call.streams))
        whole.operation = call.operation
        return choose(context, whole, "cuda")

    @functools.cache
    def stand_in(text, name):
        kernel = machine_code.compiled(text, name)

        def launch(_, block, call):
            costs.append(_cost(name, kernel, block, call[0], scale(call[0].streams)))

        return _STAND_IN(launch)

    with (
        # The checks on first use then hold the machine code to the hard examples too.
        mock.patch.multiple(backend, streams_on_card=as_on_card, _faults=_faults),
        mock.patch.object(
            compilers, "emulated", lambda t, names: {n: stand_in(t, n) for n in names}
        ),
    ):
        yield costs
