"""A piece of plain rows through a library's parser. Anything unusual is left to the careful way.

Arrow's parser comes with the `files` extra. NumPy's is several times slower, but is always there.
"""

import functools
import importlib.util
import io
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxmono.cli.reading import delimiters, labels
from jaxmono.cli.reading.layout import Choice
from jaxmono.cli.reading.numbers import may_underflow

SUMMARY = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|mean|average)\s*:?", re.I)
_SUMMARY_STARTS = np.array([b"gra", b"sub", b"tot", b"sum", b"ges", b"mea", b"ave"], "S4").view(
    "<u4"
)
_MISSING = ["", "NA", "N/A", "#N/A", "NULL", "null", "None", ".", "-", ":", "?"]
_CELL, _FIRST_CELL = 40, 16  # bytes that are kept of a number, and of a row's first cell
# Characters of a piece that are worth a parser's while, and worth importing Arrow for.
_FEWEST, _WORTH_ARROW = 2**12, 2**19


class Cells(NamedTuple):
    """The columns that are wanted from one piece of a text table, as a fast parser gave them."""

    values: np.ndarray  # floats with NaN for a missing one, or else bytes
    labels: np.ndarray | None
    firsts: np.ndarray | None  # where a row of totals would say so


def fixed_width(column: Any, most: int) -> np.ndarray:
    """Arrow's strings, with no nulls, as an array of at most so many bytes each."""
    import pyarrow as pa
    import pyarrow.compute as pc

    column = column.cast(pa.binary()).combine_chunks()
    longest = pc.max(pc.binary_length(column)).as_py() or 1
    if longest > most:
        column = pc.binary_slice(column, 0, most)
    padded = pc.ascii_rpad(column.view(pa.string()), width := min(longest, most), "\0")
    return np.frombuffer(padded.buffers()[2], f"S{width}", len(padded))


def _single_spaced(data: bytes) -> bytes:
    """Lines whose cells are parted by one space each."""
    codes = np.frombuffer(b"\n" + data.replace(b"\t", b" "), np.uint8)
    codes = codes[1:][(codes[1:] != ord(" ")) | (codes[:-1] > ord(" "))]
    return codes[np.append((codes[:-1] != ord(" ")) | (codes[1:] != ord("\n")), True)].tobytes()


def _by_arrow(data: bytes, width: int, delimiter: str, choice: Choice, mark: str) -> Cells | None:
    import pyarrow as pa
    from pyarrow import csv

    if delimiter == delimiters.SPACES:
        data = _single_spaced(data)
    names, (_, value, label) = list(map(str, range(width))), choice
    kinds = {names[i]: pa.binary() for i in (0, label) if i is not None} | {
        names[value]: pa.float64()
    }
    options = (
        csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
        csv.ParseOptions(delimiter="\x01" if delimiter == delimiters.NOTHING else delimiter),
        csv.ConvertOptions(
            column_types=kinds,
            include_columns=list(kinds),
            null_values=_MISSING,
            decimal_point=mark,
        ),
    )
    try:
        table = csv.read_csv(pa.py_buffer(data), *options)
    except pa.ArrowException:
        return None
    return Cells(
        table[names[value]].to_numpy(),
        None if label is None else fixed_width(table[names[label]], labels.WIDTH),
        fixed_width(table["0"], _FIRST_CELL) if value else None,
    )


def _by_numpy(data: bytes, width: int, delimiter: str, choice: Choice, kind: str) -> Cells | None:
    # Every column has a field, so that a row of another length fails.
    kinds, (_, value, label) = [f"S{_FIRST_CELL}"] + ["S1"] * (width - 1), choice
    if label is not None:
        kinds[label] = f"S{labels.WIDTH}"
    kinds[value] = kind
    marks = {delimiters.SPACES: None, delimiters.NOTHING: "\x01"}
    options: Any = {"delimiter": marks.get(delimiter, delimiter), "quotechar": '"', "ndmin": 1}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Labels keep their UTF-8 bytes, each of which passes for a character.
            table = np.loadtxt(
                io.StringIO(data.decode("latin-1")), ",".join(kinds) + ",", None, **options
            )
    except (ValueError, TypeError):
        return None
    values = np.ascontiguousarray(table[f"f{value}"])
    codes = values.view(np.uint8).reshape(len(values), -1)
    if kind != "f8" and (codes[:, -1].any() or codes.max(initial=0) > 127):
        return None
    return Cells(
        values, None if label is None else table[f"f{label}"], table["f0"] if value else None
    )


def _holds_a_summary(firsts: np.ndarray) -> bool:
    starts = firsts.astype("S4").view("<u4")
    letters = starts & 0xFFFFFF | 0x202020
    suspects = functools.reduce(np.logical_or, (letters == start for start in _SUMMARY_STARTS))
    suspects |= starts & 0xFF == ord(" ")
    return any(
        SUMMARY.fullmatch(cell.decode("latin-1").strip()) for cell in np.unique(firsts[suspects])
    )


@functools.cache
def _has_arrow() -> bool:
    return importlib.util.find_spec("pyarrow") is not None


def parse(text: str, width: int, delimiter: str, choice: Choice, mark: str | None) -> Cells | None:
    """A cell for each of some whole lines, if they are plain. The decimal `mark` may be open."""
    last_line = text[text.rfind("\n", 0, -1) + 1 :]
    has_comment = "#" in text and re.search("^#(?!N/A)", text, re.M)
    if len(text) < _FEWEST or last_line.count('"') % 2 or has_comment:
        return None
    data = text.encode(errors="replace")
    count = np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    ways: list[tuple[Any, str]] = [(_by_numpy, "f8")] * (mark == ".") + [(_by_numpy, f"S{_CELL}")]
    if mark and len(text) > _WORTH_ARROW and delimiter.isascii() and _has_arrow():
        ways.insert(0, (_by_arrow, mark))
    for way, how in ways:
        cells = way(data, width, delimiter, choice, how)
        if cells is None or len(cells.values) != count:
            continue
        as_floats = cells.values.dtype == np.float64
        if as_floats and (abs(cells.values) >= 2**53).any():
            continue
        if as_floats and not cells.values.all() and may_underflow(text):
            continue
        # A row with nothing in it is not to be counted as a missing value.
        gaps = np.isnan(cells.values) if as_floats else cells.values == b""
        has_gaps = (gaps if cells.firsts is None else cells.firsts[gaps] == b"").any()
        empty = delimiter * (width - 1) + "\n"
        if has_gaps and (text.startswith(empty) or "\n" + empty in text):
            return None
        return None if cells.firsts is not None and _holds_a_summary(cells.firsts) else cells
    return None
