"""From a path to text or an array: size limits, formats and encodings."""

import codecs
import io
import os
import sys

import numpy as np

from jaxmono.cli.reading import tables
from jaxmono.cli.reading.column import MAX_BYTES, MAX_ROWS, Column, Dialect, too_large

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "gzip-compressed",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF",
}
# Digits are the same in all of these. The choice matters only to match a column's name.
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "mac_roman",
    "cp850",
    "cp1253",
    "cp932",
    "gbk",
    "cp949",
)


def _load(path: str) -> bytes:
    if path == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_BYTES:
                raise too_large(f"{MAX_BYTES >> 20} MiB")
            data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise too_large(f"{MAX_BYTES >> 20} MiB")
    return data


def _unicode_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that zero bytes give away."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if max(even, odd) > len(data[:4000]) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(data: bytes, wanted: str | None) -> str:
    encoding = _unicode_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"The input is {encoding} but damaged at byte {error.start}. Save it again."
            ) from None
    name = tables.plain(wanted or "")
    heads = ((page, tables.plain(data[:65536].decode(page, "replace"))) for page in _CODE_PAGES)
    return data.decode(next((page for page, head in heads if name in head), "cp1252"), "replace")


def _from_array(data: bytes, wanted: str | None) -> Column:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # A damaged header can fail in any of several parsers.
        raise ValueError(f"The .npy file is damaged, or holds objects: {error}") from None
    name = "the array"
    if array.dtype.names:
        index = tables.choose(list(array.dtype.names), wanted, list(range(len(array.dtype.names))))
        array, name = array[array.dtype.names[index]], f'field "{array.dtype.names[index]}"'
    elif array.ndim == 2 and (wanted is not None or 1 not in array.shape):
        index = tables.choose([""] * array.shape[1], wanted, list(range(array.shape[1])))
        array, name = array[:, index], f"column {index + 1}"
    elif wanted is not None:
        tables.choose([""], wanted, [0])
    if array.dtype.kind not in "biuf" or array.size != max(array.shape, default=1):
        raise ValueError(
            f"The array is {array.dtype} of shape {array.shape}. Save a list of real numbers."
        )
    if array.size > MAX_ROWS:
        raise too_large(f"{MAX_ROWS:,} rows")
    array = array.ravel().astype(
        np.float64 if array.dtype.kind in "bf" else array.dtype.newbyteorder("=")
    )
    present = np.flatnonzero(array == array)
    return Column(name, array[present], present + 1, array.size - present.size)


def _from_text(data: bytes, wanted: str | None, dialect: Dialect) -> Column:
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"The input is {what}. Save or unpack it as CSV, TSV or .npy.")
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_ROWS + 1000:
        raise too_large(f"{MAX_ROWS:,} rows")
    text = _decode(data, wanted).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("The input is binary, not text. Pass CSV, TSV, one number a line or .npy.")
    return tables.read(text, wanted, dialect)


def read_column(path: str, wanted: str | None, dialect: Dialect) -> Column:
    """The wanted column of a file, or its only column of numbers. `-` is standard input."""
    data = _load(path)
    is_array = data.startswith(b"\x93NUMPY")
    if not data.strip():
        raise ValueError("The input is empty.")
    column = _from_array(data, wanted) if is_array else _from_text(data, wanted, dialect)
    if column.values.size == 0:
        raise ValueError(f"There are no numbers in {column.name}: it is empty or all NA.")
    return column
