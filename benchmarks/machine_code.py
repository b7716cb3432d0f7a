"""Run a Warp kernel's H100 machine code on a CPU, and count what it does.

NVIDIA's disassembler lists the instructions. Each becomes a statement of C++ for one lane, and
`processor.h` runs those 32 lanes at a time. An instruction that is not listed here is refused.
"""

import ctypes
import functools
import os
import re
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple

import warp as wp

_TOOLS = Path(sysconfig.get_path("purelib"), "nvidia/cu13/bin")
_LINE = re.compile(
    r"^(\S+):$|^\s+/\*\w+\*/\s+(?:@(\S+) )?([\w.]+) ?(.*?) ?;\s+/\* 0x(\w+) \*/\s+/\* 0x(\w+) \*/",
    re.MULTILINE,
)
_JUMPS = {"BRA", "CALL", "RET", "EXIT", "BSSY", "BSYNC", "BREAK"}
_LOADS, _STORES = {"LD", "LDG", "LDL"}, {"ST", "STG", "STL"}
_UNITS = {
    "none": "NOP WARPSYNC FADD FMUL FFMA HFMA2 LDC S2R S2UR",
    "multiplier": "IMAD",
    "doubles": "DADD DMUL DFMA DSETP",
    "special": "MUFU FCHK I2F F2I F2F FRND",
}
_ORDERS = {"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!="}
_ROUNDINGS = {"RM": "FE_DOWNWARD", "RP": "FE_UPWARD", "RZ": "FE_TOWARDZERO"}
_TYPES = {"F32": "float", "F64": "double", "S32": "i32", "U32": "u32", "S64": "i64", "U64": "u64"}
_FUNCTIONS = {"EX2": "exp2", "LG2": "log2", "RCP": "1 / ", "RSQ": "1 / sqrt", "SQRT": "sqrt"}


def _flag(text):
    return re.sub(r"(U?)P(\w)", lambda m: "true" if m[2] == "T" else f"t.{m[1]}P[{m[2]}]", text)


def _is_flag(text):
    return re.fullmatch(r"!?U?P[\dT]", text)


def _place(text):
    """Of a register in a lane's file. Each lane has its own copy of the uniform ones."""
    if text.endswith("Z"):
        return 320
    return int(text.lstrip("UR")) + 256 * text.startswith("U")


class _Instruction(NamedTuple):
    guard: str
    name: str
    modes: list[str]
    operands: list[str]
    literal: int  # its 32 bits, since the listing leaves out a NaN's
    control: int  # the compiler's schedule: a stall, and the loads to wait for

    def bits(self, text, wide=False):
        """An operand's bits, without its sign."""
        text = text.strip("-~|")
        if re.fullmatch(r"U?R(\d+|Z)", text):
            return f"t.{'pair' if wide else 'word'}({_place(text)})"
        if text.startswith("c[0x0]"):
            return f"constant<{'u64' if wide else 'u32'}>({self.address(text)})"
        return f"(u64({self.literal}) << 32)" if wide else f"{self.literal}u"

    def whole(self, text, wide=False):
        """As 64 bits, so that a sum of these holds its carries."""
        if re.fullmatch(r"-?0x\w+", text):
            return f"u64({int(text, 16) % 2 ** (64 if wide else 32)}u)"
        bits = self.bits(text, wide)
        return {"-": f"(u64(~{bits}) + 1)", "~": f"u64(~{bits})"}.get(text[0], f"u64({bits})")

    def real(self, text, wide=False):
        value = f"as<{'double' if wide else 'float'}>({self.bits(text, wide)})"
        if "R" in text or "c[" in text:
            value = "-" * text.startswith("-") + (f"fabs({value})" if "|" in text else value)
        return f"flushed({value})" if "FTZ" in self.modes and not wide else value

    def address(self, text):
        parts = text.rpartition("[")[2].rstrip("]").split("+")
        return " + ".join(
            part if "0x" in part else self.bits(part.partition(".")[0], part.endswith(".64"))
            for part in parts
        )

    @property
    def width(self):
        """The bytes that a load or a store moves for each lane."""
        sizes = {"U8": 1, "64": 8, "128": 16}
        return next((sizes[mode] for mode in self.modes if mode in sizes), 4)

    @property
    def unit(self):
        if self.name[0] == "U" or self.name in _JUMPS | _LOADS | _STORES:
            return "none"
        return next((unit for unit, names in _UNITS.items() if self.name in names.split()), "logic")


def _set(target, value):
    if _is_flag(target):
        return "" if target.endswith("T") else f"{_flag(target)} = {value};"
    return "" if target.endswith("Z") else f"t.set({_place(target)}, {value});"


def _sum(step, name, target, operands):
    """Sums of whole numbers, whose carries come in and go out as flags."""
    modes, whole, cut = step.modes, step.whole, "u32(sum)"
    first = next(place for place, text in enumerate(operands) if not _is_flag(text))
    values = [text for text in operands[first:] if not _is_flag(text)]
    terms, carry = list(map(whole, values)), 32
    if name == "IMAD" and {"WIDE", "HI"} & set(modes):
        a, b = (f"{'u32' if 'U32' in modes else 'i32'}({term})" for term in terms[:2])
        terms, carry = [f"u128(u64({a}) * u64({b}))", whole(values[2], wide=True)], 64
        cut = "u64(sum)" if "WIDE" in modes else "u32(sum >> 32)"
    elif name == "IMAD":
        terms = [f"u64(u32({terms[0]} * {terms[1]}))", terms[2]]
    elif name == "LEA":
        high = terms[2] if len(terms) == 4 else f"u64(i32({terms[0]}) >> 31)"
        shifted = f"(({high} << 32 | u32({terms[0]})) << {values[-1]})"
        terms = [f"({shifted} >> 32)" if "HI" in modes else f"u64(u32{shifted})", terms[1]]
    terms += map(_flag, operands[first + len(values) :])
    flags = (_set(flag, f"sum >> {carry} > {i}") for i, flag in enumerate(operands[:first]))
    return f"auto sum = {' + '.join(terms)}; {_set(target, cut)} {' '.join(flags)}"


def _comparison(step, name, first, second, a, b, given, earlier=None):
    order, join = step.modes[0], {"AND": "&", "OR": "|", "XOR": "^"}
    join = next(join[mode] for mode in step.modes if mode in join)
    if name == "ISETP":
        a, b = (f"{'u32' if 'U32' in step.modes else 'i32'}({step.whole(x)})" for x in (a, b))
    else:
        a, b = (step.real(x, name == "DSETP") for x in (a, b))
    tests = {"NAN": "odd", "NUM": "!odd", "MAX": "a > b || b != b", "MIN": "a < b || b != b"}
    test = tests.get(order) or f"odd ? {int(order[-1] == 'U')} : a {_ORDERS[order[:2]]} b"
    test = f"a == b ? {_flag(earlier)} : {test}" if earlier else test
    other = "(a != a && b != b)" if order in ("MAX", "MIN") else "!holds"
    return (
        f"auto a = {a}, b = {b}; bool odd = a != a || b != b, holds = {test}, c = {_flag(given)};"
        f" {_set(first, f'holds {join} c')} {_set(second, f'{other} {join} c')}"
    )


def _conversion(step, name, source):
    kinds = [_TYPES[mode] for mode in step.modes if mode in _TYPES]
    real = next((kind for kind in kinds if kind in ("float", "double")), "float")
    whole = next((kind for kind in kinds if kind not in ("float", "double")), "i32")
    if name == "F2F":
        return f"{kinds[0]}({step.real(source, kinds[1] == 'double')})"
    if name.startswith("I2F"):
        return f"{real}(held({whole}({step.whole(source, whole.endswith('64'))})))"
    roundings = {"TRUNC": "trunc", "FLOOR": "floor", "CEIL": "ceil"}
    rounding = next((roundings[mode] for mode in step.modes if mode in roundings), "rint")
    value = f"{rounding}({step.real(source, real == 'double')})"
    return f"saturated<{whole}>({value})" if name == "F2I" else value


def _value(step, name, operands):
    """What an instruction with one result gives, as an expression."""
    modes, doubles = step.modes, name[0] == "D"
    kind = "u32" if "U32" in modes else "i32"
    ints = [f"{kind}({step.whole(text)})" for text in operands]
    reals = [step.real(text, doubles) for text in operands]
    flag = _flag(operands[-1])
    match name:
        case "MOV" | "R2UR":
            return ints[0]
        case "HFMA2" if operands[:2] == ["-RZ", "RZ"]:
            return f"{step.literal}u"
        case "CS2R" if operands == ["SRZ"]:
            return "u32(0)" if "32" in modes else "u64(0)"
        case "S2R" | "S2UR":
            return {"SR_TID.X": "t.thread", "SR_CTAID.X": "t.block"}.get(operands[0], "0u")
        case "LDC":
            return step.bits(operands[0], "64" in modes)
        case "SEL":
            return f"{flag} ? {ints[0]} : {ints[1]}"
        case "FSEL":
            return f"{flag} ? {reals[0]} : {reals[1]}"
        case "IABS":
            return f"abs({ints[0]})"
        case "VIMNMX":
            return f"({flag} ? min<{kind}> : max<{kind}>)({ints[0]}, {ints[1]})"
        case "VIADDMNMX":
            return f"({flag} ? min<{kind}> : max<{kind}>)({ints[0]} + {ints[1]}, {ints[2]})"
        case "FMNMX":
            return f"({flag} ? fminf : fmaxf)({reals[0]}, {reals[1]})"
        case "SHF":
            wide = f"{modes[1][0].replace('S', 'i').lower()}64(joined({ints[0]}, {ints[2]}))"
            shift = f"min<u32>({ints[1]}{' & 31' * ('W' in modes)}, {min(int(modes[1][1:]), 63)})"
            return (
                f"u32({wide} {'<<' if modes[0] == 'L' else '>>'} {shift} >> {32 * ('HI' in modes)})"
            )
        case "PRMT":
            return f"permuted(joined({ints[0]}, {ints[2]}), {ints[1]})"
        case "P2R":
            return f"(t.flags() & {ints[2]}) | ({ints[1]} & ~{ints[2]})"
        case "FADD" | "DADD" | "FMUL" | "DMUL" | "FFMA" | "DFMA":
            a, b, c = f"held({reals[0]})", reals[1], reals[-1]
            value = {"ADD": f"{a} + {b}", "MUL": f"{a} * {b}", "FMA": f"fma({a}, {b}, {c})"}[
                name[1:]
            ]
            value = f"fminf(fmaxf({value}, 0), 1)" if "SAT" in modes else value
            return f"flushed({value})" if "FTZ" in modes else value
        case "FCHK":
            return f"divides_slowly({reals[0]}, {reals[1]})"
        case "MUFU" if modes[0].endswith("64H"):
            value = f"{_FUNCTIONS[modes[0][:3]]}(as<double>(joined(0, {ints[0]})))"
            return f"u32(as<u64>({value}) >> 32)"
        case "MUFU":
            return f"flushed({_FUNCTIONS[modes[0]]}(flushed({reals[0]})))"
        case "I2F" | "I2FP" | "F2I" | "F2F" | "FRND":
            return _conversion(step, name, operands[0])
    raise NotImplementedError(step)


def _statement(step, labels):
    name, operands = step.name.removeprefix("U"), step.operands
    match name:
        case "NOP" | "WARPSYNC" | "EXIT" | "BSSY" | "BSYNC" | "BREAK":
            return ""
        case "BRA" | "CALL":
            return f"t.address = {labels[operands[-1][2:-1]]};"
        case "RET":
            return f"t.address = {step.bits(operands[0].split()[0])} / 16;"
        case _ if name in _LOADS | _STORES:
            register, memory = operands if name in _LOADS else reversed(operands)
            address = step.address(memory)
            address = f"joined({address}, LOCAL)" if name.endswith("L") else address
            verb = "load" if name in _LOADS else "store"
            return f"t.{verb}({_place(register)}, {address}, {step.width});"
        case "IADD3" | "VIADD" | "IMAD" | "LEA":
            return _sum(step, name, operands[0], operands[1:])
        case "ISETP" | "FSETP" | "DSETP":
            return _comparison(step, name, *operands)
        case "LOP3":
            *flag, target, a, b, c, table, _ = operands
            value = f"u32 v = by_table({', '.join(map(step.whole, (a, b, c)))}, {table});"
            return value + _set(target, "v") + "".join(_set(each, "v != 0") for each in flag)
        case "PLOP3":
            index = "".join(f"{_flag(x)} * {4 >> i} + " for i, x in enumerate(operands[2:5]))
            tables = zip(operands[:2], operands[5:], strict=True)
            return f"int i = {index}0;" + "".join(_set(p, f"{t} >> i & 1") for p, t in tables)
        case "R2P":
            return f"t.set_flags({step.whole(operands[1])}, {step.whole(operands[2])});"
    value = _value(step, name, operands[1:])
    if rounding := next((_ROUNDINGS[mode] for mode in step.modes if mode in _ROUNDINGS), None):
        value = f"rounded({rounding}, [&] {{ return {value}; }})"
    return _set(operands[0], value)


def _translated(listing):
    """C++ with a function for each run of instructions that ends in a jump, a load or a store."""
    steps, labels = [], {}
    for label, guard, opcode, operands, low, high in _LINE.findall(listing):
        if label:
            labels[label] = len(steps)
            continue
        (name, *modes), words = opcode.split("."), (int(low, 16) >> 32, int(high, 16) >> 41)
        operands = [text.strip() for text in re.sub(r"\.reuse|\(\*.*", "", operands).split(",")]
        steps.append(_Instruction(guard or "PT", name, modes, operands, *words))
    starts = {0, *labels.values()}
    starts |= {i + 1 for i, step in enumerate(steps) if step.name in _JUMPS | _LOADS | _STORES}
    functions, table = [], []
    for i, step in enumerate(steps):
        guard, first = _flag(step.guard), step.operands[0]
        guard += f" && {_flag(first)}" if step.name in _JUMPS and _is_flag(first) else ""
        ends = i + 1 in starts or i + 1 == len(steps)
        text = f"if ({guard}) {{ {_statement(step, labels)} {'return true;' * ends} }}"
        functions.append(
            f"bool at{i}(Lane& t) {{" * (i in starts) + text + "return false; }" * ends
        )
        kind = "load" if step.name in _LOADS else "store" if step.name in _STORES else "other"
        kind = step.name if step.name in _JUMPS else kind
        barrier = next((text[1:] for text in step.operands if re.fullmatch(r"B\d+", text)), None)
        run = f"at{i}" if i in starts else "nullptr"
        table.append(f"{{{run}, {kind}, {step.unit}, {barrier or step.width}, {step.control}}},")
    return "\n".join(
        ['#include "processor.h"', *functions, "const Step PROGRAM[] = {", *table, "};"]
    )


class Tally(ctypes.Structure):
    """Totals over a launch's warps, as in `processor.h`."""

    _fields_ = [
        *((name, ctypes.c_double) for name in ("warps", "instructions", "cycles", "slowest")),
        *((name, ctypes.c_double) for name in ("read", "written")),
        ("busy", ctypes.c_double * 7),
    ]


class _Crowd(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_double) for name in ("resident", "sharing")),
        ("tables", ctypes.c_uint64 * 32),
    ]


class Kernel(NamedTuple):
    registers: int
    stack: int  # bytes of a thread's own arrays and spilled registers, which lie in memory
    spills: int  # instructions that move a register there or back
    library: ctypes.CDLL

    def run(self, launch, block, resident):
        """Run a recorded launch in place, as if so many warps shared each processor."""
        fields = [(f"_{place}", type(each)) for place, each in enumerate(launch.params)]
        given = type("Parameters", (ctypes.Structure,), {"_fields_": fields})(*launch.params)
        tally, sizes = Tally(), (ctypes.sizeof(given), launch.bounds.size, block, self.stack)
        streams, threads = launch.bounds.shape
        tables = [a for a in launch.params if streams > 1 and getattr(a, "strides", [1])[0] == 0]
        ends = [a.data + side * a.shape[1] * a.strides[1] for a in tables for side in (0, 1)]
        crowd = _Crowd(resident, max(1, threads / 32), (*ends,))
        self.library.run(ctypes.byref(given), *sizes, ctypes.byref(crowd), ctypes.byref(tally))
        return tally


@functools.cache
def compiled(kernel):
    with tempfile.TemporaryDirectory() as folder:
        (cubin,) = wp.compile_aot_module(kernel.module, arch=90, use_ptx=False)
        use = subprocess.check_output([_TOOLS / "cuobjdump", "-res-usage", cubin], text=True)
        listing = subprocess.check_output([_TOOLS / "nvdisasm", "-c", "-hex", cubin], text=True)
        source, library = Path(folder, "kernel.cc"), Path(folder, "kernel.so")
        source.write_text(_translated(listing))
        flags = [
            "-std=c++17",
            "-O1",
            "-march=native",
            "-ffp-contract=off",
            "-fwrapv",
            "-shared",
            "-fPIC",
        ]
        here = Path(__file__).parent
        subprocess.run(
            [os.getenv("CXX", "c++"), *flags, "-I", here, source, "-o", library], check=True
        )
        figures = re.search(r"REG:(\d+) STACK:(\d+)", use).groups()
        return Kernel(*map(int, figures), listing.count("SpillRefill"), ctypes.CDLL(str(library)))
