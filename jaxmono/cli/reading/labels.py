"""The dates, indices or names by which a file's rows are known."""

import itertools
import os
import re
import tempfile
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxmono.cli.reading.cells import as_text, simplified
from jaxmono.data_checks.times import WIDTH, Stored

_TIME = re.compile(
    r"(?:.* )?(?:date|datum|time|timestamp|datetime|day|week|month|year|period)|ts|ds"
)
_INDEX = re.compile(r"(?:.* )?(?:index|step|epoch|iteration|iter|id)|t|unnamed: 0|index level 0")
_STEP = re.compile(r"(?:.* )?(?:step|epoch|iteration|iter)|t")
_UNIX = re.compile(r"1\d{9}(?:\d{3}){0,3}(?:\.\d+)?")
_DATE = re.compile(r"\d{4}(?:[-/.]\d\d?[-/.]\d|-\d\d$|-?[MQW]\d)|\d\d?([-/.])\d\d?\1\d\d|\d\d:\d\d")


def is_index(name: str) -> bool:
    """Whether a heading is that of a time or a running number."""
    return bool(_TIME.fullmatch(simplified(name)) or _INDEX.fullmatch(simplified(name)))


def choose(samples: Mapping[int, tuple[str, Sequence[str], bool]]) -> int | None:
    """The column that best names rows, by heading, first cells and whether those are numbers."""

    def merit(index: int) -> int:
        (_, cells, numeric), name = samples[index], simplified(samples[index][0])
        if not any(cells):
            return 0
        if 2 * sum(bool(_DATE.match(cell)) for cell in cells) > len(cells):
            return 4
        whole = all(cell.isdecimal() for cell in cells)
        if _TIME.fullmatch(name) and (whole or not numeric or index == 0):
            return 3
        in_order = len(cells) > 1 and sorted(cells) in (list(cells), list(cells)[::-1])
        if in_order and all(map(_UNIX.fullmatch, cells)):
            return 3
        if _INDEX.fullmatch(name) and (whole or not numeric):
            return 2
        distinct = len(set(cells)) == len(cells)
        return int(index == 0 and distinct and (not numeric or (whole and not name)))

    best = max(samples, key=merit, default=None)
    return best if best is not None and merit(best) else None


def encoded(cells: np.ndarray) -> np.ndarray:
    """Cells of any type as the bytes of their text, in an array that is no wider than needed."""
    if cells.dtype.kind != "S":
        texts = cells.tolist() if cells.dtype.kind in "OU" else cells
        texts = [(c if type(c) is str else as_text(c)).encode(errors="replace") for c in texts]
        cells = np.array(texts, f"S{WIDTH}")
    words = cells.astype(f"S{WIDTH}", copy=False).view(np.uint64).reshape(-1, WIDTH // 8)
    unused = next((i for i in range(1, WIDTH // 8) if not words[:, i].any()), WIDTH // 8)
    return cells.astype(f"S{8 * unused}")


class _Store:
    """Bytes that are written once and seldom read. Past a megabyte they go to a temporary file."""

    def __init__(self) -> None:
        self.file = tempfile.SpooledTemporaryFile(2**20)  # noqa: SIM115
        weakref.finalize(self, self.file.close)


class _Part(NamedTuple):
    size: int
    width: int
    store: _Store
    offset: int

    def array(self) -> np.ndarray:
        self.store.file.seek(self.offset)
        return np.frombuffer(self.store.file.read(self.size * self.width), f"S{self.width}")


class Labels(Stored):
    """Kept out of memory, since there may be very many and few are ever shown."""

    def __init__(self) -> None:
        self._parts: list[_Part] = []

    def append(self, labels: np.ndarray) -> None:
        store = self._parts[-1].store if self._parts else _Store()
        offset = store.file.seek(0, os.SEEK_END)
        self._parts.append(_Part(len(labels), labels.itemsize, store, offset))
        store.file.write(labels.tobytes())

    @classmethod
    def joined(cls, several: Iterable["Labels"]) -> "Labels":
        whole = cls()
        for is_small, parts in itertools.groupby(
            (part for labels in several for part in labels._parts), lambda part: part.size < 4096
        ):
            if is_small:
                whole.append(np.concatenate([part.array() for part in parts]))
            else:
                whole._parts.extend(parts)
        return whole

    def __len__(self) -> int:
        return sum(part.size for part in self._parts)

    def __getitem__(self, rows: slice) -> np.ndarray:
        (first, end, _), arrays, start = rows.indices(len(self)), [np.zeros(0, "S1")], 0
        for part in self._parts:
            if start < end and start + part.size > first:
                arrays.append(part.array()[max(first - start, 0) : end - start])
            start += part.size
        return np.concatenate(arrays)

    def at(self, index: int) -> str | None:
        return b"".join(self[index : index + 1]).decode(errors="ignore").strip() or None

    def are_times(self, heading: str | None) -> bool:
        """Whether they are dates, times or steps. An id is no time."""
        first, name = self.at(0) or "", simplified(heading or "")
        named = _TIME.fullmatch(name) or _STEP.fullmatch(name)
        return bool(len(self) and (named or _DATE.match(first) or _UNIX.fullmatch(first)))
