"""Run a CUDA kernel's H100 machine code on a CPU, and count what it does.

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

from jaxmono.kernels.cuda import nvrtc

_TOOLS = Path(sysconfig.get_path("purelib"), "nvidia/cu13/bin")
_LINE = re.compile(
    r"^(\S+):$|^\s+/\*\w+\*/\s+(?:@(\S+) )?([\w.]+) ?(.*?) ?;\s+/\* 0x(\w+) \*/\s+/\* 0x(\w+) \*/",
    re.MULTILINE,
)
_JUMPS = {"BRA", "CALL", "RET", "EXIT", "BSSY", "BSYNC", "BREAK", "WARPSYNC"}
_LOADS, _STORES = {"LD", "LDG", "LDL", "LDS"}, {"ST", "STG", "STL", "STS"}
_EXCHANGES = {"SHFL", "VOTE", "VOTEU", "REDUX"}
_SPACES = {"L": "LOCAL", "S": "SHARED"}  # by the last letter of a load's or a store's name
_UNITS = {
    "none": "NOP FADD FMUL FFMA HFMA2 LDC S2R S2UR",
    "multiplier": "IMAD",
    "doubles": "DADD DMUL DFMA DSETP",
    "special": "MUFU FCHK I2F F2I F2F FRND POPC FLO BREV REDUX",
    "l1_line": "SHFL",
}
_LINE_BYTES = 128
_WIDTHS = {"bool": 1, "int": 4, "float": 4, "double": 8}
_FLAGS = ["-std=c++17", "-O1", "-march=native", "-ffp-contract=off", "-fwrapv", "-shared", "-fPIC"]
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
        case "POPC":
            return f"__builtin_popcount({ints[0]})"
        case "FLO" if "SH" in modes:
            return f"{ints[0]} ? __builtin_clz({ints[0]}) : -1"
        case "FLO":
            return f"{ints[0]} ? 31 - __builtin_clz({ints[0]}) : -1"
        case "BREV":
            return f"reversed({ints[0]})"
        case "IABS":
            return f"abs({ints[0]})"
        case "VIMNMX":
            return f"({flag} ? min<{kind}> : max<{kind}>)({ints[0]}, {ints[1]})"
        case "VIADDMNMX":
            return f"({flag} ? min<{kind}> : max<{kind}>)({ints[0]} + {ints[1]}, {ints[2]})"
        case "FMNMX" if "NAN" in modes:
            least = f"({flag} ? fminf : fmaxf)({reals[0]}, {reals[1]})"
            return f"std::isunordered({reals[0]}, {reals[1]}) ? NAN : {least}"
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


def _exchange(step):
    """Two statements: every lane offers a word, and then every lane reads those."""
    way, operands = step.modes[0] if step.modes else "OR", step.operands
    if step.name == "SHFL":
        _, target, value, lane, clamp = operands
        source = f"source_lane(t, {int(way == 'BFLY')}, {step.whole(lane)}, {step.whole(clamp)})"
        assert way in ("IDX", "BFLY")
        return f"t.offer = {step.whole(value)};", _set(target, f"all[{source}].offer")
    if step.name == "REDUX":
        kind = "i32" if "S32" in step.modes else "u32"
        join = {"MIN": f"min<{kind}>", "MAX": f"max<{kind}>", "SUM": "std::plus<u32>()"}[way]
        return f"t.offer = {step.whole(operands[1])};", _set(operands[0], f"folded(all, {join})")
    *targets, flag, vote = operands
    if way != "ANY":
        raise NotImplementedError(step)
    bits = "folded(all, std::plus<u32>())"
    reads = "".join(_set(target, "bits") for target in targets) + _set(flag, "bits != 0")
    return f"t.offer = u32({_flag(vote)}) << t.thread % 32;", f"u32 bits = {bits}; {reads}"


def _statement(step, labels):
    name, operands = step.name.removeprefix("U"), step.operands
    match name:
        case "NOP" | "ENDCOLLECTIVE" | "WARPSYNC" | "EXIT" | "BSSY" | "BSYNC" | "BREAK":
            return ""
        case _ if name in _EXCHANGES:
            return _exchange(step)[0]
        case "BRA" | "CALL":
            return f"t.address = {labels[operands[-1][2:-1]]};"
        case "RET":
            return f"t.address = {step.bits(operands[0].split()[0])} / 16;"
        case _ if name in _LOADS | _STORES:
            register, memory = operands if name in _LOADS else reversed(operands)
            address = step.address(memory)
            address = f"joined({address}, {_SPACES[name[-1]]})" if name[-1] in _SPACES else address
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
    """C++ with a function for each run of instructions that ends in a jump or moves data."""
    steps, labels = [], {}
    for label, guard, opcode, operands, low, high in _LINE.findall(listing):
        if label:
            labels[label] = len(steps)
            continue
        (name, *modes), words = opcode.split("."), (int(low, 16) >> 32, int(high, 16) >> 41)
        operands = [text.strip() for text in re.sub(r"\.reuse|\(\*.*", "", operands).split(",")]
        if "DIV" in modes:  # A branch to a slow exchange for lanes that have parted, so they wait.
            name, operands = "WARPSYNC", ["PT"]
        steps.append(_Instruction(guard or "PT", name, modes, operands, *words))
    starts = {0, *labels.values()}
    ending = _JUMPS | _LOADS | _STORES | _EXCHANGES
    starts |= {i + 1 for i, step in enumerate(steps) if step.name in ending}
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
        run, read = f"at{i}" if i in starts else "nullptr", "nullptr"
        if step.name in _EXCHANGES:
            read = f"[](Lane& t, const Lane* all) {{ {_exchange(step)[1]} }}"
        table.append(
            f"{{{run}, {read}, {kind}, {step.unit}, {barrier or step.width}, {step.control}}},"
        )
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


class _Array(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in ("data", "stride", "size")]


class Call(ctypes.Structure):
    """A kernel's parameter, as in `launch.cc`."""

    _fields_ = [
        ("streams", ctypes.c_int64),
        *((name, ctypes.c_int) for name in ("threads", "number")),
        ("arrays", _Array * 24),
    ]


class Kernel(NamedTuple):
    registers: int
    stack: int  # bytes of a thread's own arrays and spilled registers, which lie in memory
    shared: int  # bytes of a block's own memory
    widths: list[int]  # the bytes of an item of each array
    operands: int  # the arrays that it only reads, which come first
    library: ctypes.CDLL

    def run(self, call, block, resident):
        """Run a launch in place, as if so many warps shared each processor."""
        pairs, copies, ends = zip(call.arrays, self.widths, strict=False), [], []
        own = Call.from_buffer_copy(call)
        for moved, (array, width) in zip(own.arrays, pairs, strict=False):
            # A card's buffers start on a cache line, and a CPU's need not.
            size = width * (array.stride * (call.streams - 1) + array.size)
            room = ctypes.create_string_buffer(size + _LINE_BYTES)
            moved.data = -(-ctypes.addressof(room) // _LINE_BYTES) * _LINE_BYTES
            ctypes.memmove(moved.data, array.data, size)
            copies.append((array.data, moved.data, size, room))
            ends += [moved.data, moved.data + size] * (call.streams > 1 and array.stride == 0)
        crowd, tally = _Crowd(resident, max(1, call.threads / 32), (*ends,)), Tally()
        sizes = ctypes.sizeof(call), call.streams * call.threads, block, self.stack
        self.library.run(ctypes.byref(own), *sizes, ctypes.byref(crowd), ctypes.byref(tally))
        for original, copy, size, _ in copies[self.operands :]:
            ctypes.memmove(original, copy, size)
        return tally


def listing(text, name):
    """One kernel's instructions, and what it uses of a processor."""
    with tempfile.NamedTemporaryFile() as cubin:
        Path(cubin.name).write_bytes(nvrtc.cubin(text, "9.0", 13))
        use = subprocess.check_output([_TOOLS / "cuobjdump", "-res-usage", cubin.name], text=True)
        code = subprocess.check_output([_TOOLS / "nvdisasm", "-c", "-hex", cubin.name], text=True)
    figures = re.search(rf"Function {name}:\s+REG:(\d+) STACK:(\d+) SHARED:(\d+)", use).groups()
    return code.split(f"\n.text.{name}:")[1].split("//-----")[0], [*map(int, figures)]


@functools.cache
def compiled(text, name):
    code, figures = listing(text, name)
    widths = [_WIDTHS[kind] for kind in re.findall(r"Batch<(?:const )?(\w+)>", text)]
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernel.cc"), Path(folder, "kernel.so")
        source.write_text(_translated(code))
        flags = [*_FLAGS, "-I", Path(__file__).parent]
        subprocess.run([os.getenv("CXX", "c++"), *flags, source, "-o", library], check=True)
        return Kernel(*figures, widths, text.count("Batch<const"), ctypes.CDLL(str(library)))
