"""What a program costs, counted from the text that XLA's GPU compiler makes of it."""

import math
import re
from typing import NamedTuple

_HEADING = re.compile(r"(ENTRY )?%?([\w.\-]+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(ROOT )?%?([\w.\-]+) = (\(.*?\)|\S+) ([a-z][\w\-]*)\((.*?)\)(,.*|$)")
_ARRAY = re.compile(r"(pred|[a-z]+(\d+))\[([\d,]*)\]")

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_FREE |= {"after-all", "partition-id", "replica-id", "copy-done", "async-done", "fusion-done"}
_MOVES = _FREE | {"broadcast", "concatenate", "copy", "dynamic-slice", "dynamic-update-slice"}
_MOVES |= {"iota", "pad", "reshape", "reverse", "slice", "transpose", "bitcast-convert"}


class Counts(NamedTuple):
    launches: int = 0
    waits: int = 0  # entries into a loop of unknown length, or a branch; such a loop counts once
    written: int = 0  # bytes, with only the changed part of an array that is updated in place
    arithmetic: int = 0  # results of arithmetic, comparisons and look-ups

    def __add__(self, other):
        return Counts(*(a + b for a, b in zip(self, other, strict=True)))

    def __mul__(self, times):
        return Counts(*(times * count for count in self))


class _Instruction(NamedTuple):
    shape: str
    kind: str
    operands: list[str]
    attributes: str

    @property
    def arrays(self):
        """The dimensions of each result, and the bytes of one item."""
        return [
            ([int(size) for size in sizes.split(",") if size], int(bits or 8) // 8)
            for _, bits, sizes in _ARRAY.findall(self.shape)
        ]

    @property
    def items(self):
        return sum(math.prod(sizes) for sizes, _ in self.arrays)

    @property
    def size(self):
        return sum(math.prod(sizes) * width for sizes, width in self.arrays)

    @property
    def kernels(self):
        """How many launches it makes, if it is a call of our CUDA kernels."""
        found = re.search(r'custom_call_target="jaxmono_cuda.*?kernels = "([^"]*)', self.attributes)
        return len(found[1].split()) if found else 0

    def called(self, role):
        return re.search(rf"\b{role}=%?([\w.\-]+)", self.attributes)[1]


class Program:
    def __init__(self, text):
        self.bodies, self.named, self.roots = {}, {}, {}
        for line in text.splitlines():
            if found := _HEADING.match(line):
                body = self.bodies[name := found[2]] = []
                self.entry = name if found[1] else getattr(self, "entry", None)
            elif found := _INSTRUCTION.match(line):
                operands = re.findall(r"%([\w.\-]+)", found[5])
                body.append(_Instruction(found[3], found[4], operands, found[6]))
                self.named[found[2]] = body[-1]
                if found[1]:
                    self.roots[name] = body[-1]

    def written(self, step):
        operands = [self.named[name] for name in step.operands]
        if step.kind == "fusion":
            return self.written(self.roots[step.called("calls")])
        if step.kind in ("tuple", "bitcast"):
            return sum(
                self.written(o) if o.kind in ("dynamic-update-slice", "scatter") else o.size
                for o in operands
            )
        if step.kind == "dynamic-update-slice":
            return operands[1].size
        if step.kind == "scatter":
            return sum(operand.size for operand in operands[len(operands) // 2 + 1 :])
        return step.size

    def arithmetic(self, step):
        operands = [self.named[name] for name in step.operands]
        if step.kind == "fusion":
            return sum(map(self.arithmetic, self.bodies[step.called("calls")]))
        if step.kind in ("reduce", "scatter"):
            return sum(operand.items for operand in operands[step.kind == "scatter" :])
        if step.kind == "reduce-window":
            window = re.search(r"size=([\dx]+)", step.attributes)[1]
            return step.items * math.prod(map(int, window.split("x")))
        if step.kind == "sort":
            length = step.arrays[0][0][int(re.search(r"dimensions=\{(\d+)", step.attributes)[1])]
            return step.items * length.bit_length() ** 2 // 2
        if found := re.search(r'lhs_contracting_dimensions":\["(\d+)|lhs_contracting_dims=\{(\d+)',
                              step.attributes):  # fmt: skip
            length = operands[0].arrays[0][0][int(found[1] or found[2])]
            return 2 * math.prod(step.arrays[0][0]) * length
        return 0 if step.kind in _MOVES else step.items

    def launches(self, name=None, times=1):
        """Each launch or wait, with the number of times that it happens."""
        for step in self.bodies[name or self.entry]:
            if step.kind == "while":
                iterations = re.search(r'known_trip_count":\{"n":"(\d+)', step.attributes)
                if not iterations:
                    yield step, times
                    yield from self.launches(step.called("condition"), times)
                yield from self.launches(
                    step.called("body"), times * int(iterations[1] if iterations else 1)
                )
            elif step.kind == "conditional":
                yield step, times
                if found := re.search(r"branch_computations=\{(.*?)\}", step.attributes):
                    for branch in re.findall(r"[\w.\-]+", found[1]):
                        yield from self.launches(branch, times)
                else:  # The loops of `Conditional` take their branch once, for an even covariate.
                    for role in ("true_computation", "false_computation"):
                        yield from self.launches(step.called(role))
            elif step.kind in ("call", "async-start"):
                role = "to_apply" if step.kind == "call" else "calls"
                yield from self.launches(step.called(role), times)
            elif step.kind not in _FREE:
                yield step, times

    def cost(self, step):
        if step.kind in ("while", "conditional"):
            return Counts(waits=1)
        return Counts(1, 0, self.written(step), self.arithmetic(step))

    def counts(self):
        """Of everything but our CUDA kernels."""
        steps = ((step, times) for step, times in self.launches() if not step.kernels)
        return sum((self.cost(step) * times for step, times in steps), Counts())

    def kernel_launches(self):
        return sum(step.kernels * times for step, times in self.launches())
