"""JSON and JSON Lines. A column is a dotted path, such as `metrics.loss` or `series.0.raw`."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxmono.cli.reading import text
from jaxmono.cli.reading.cells import as_number, as_text, is_number_like, may_underflow, mostly
from jaxmono.cli.reading.choosing import NoColumnError
from jaxmono.cli.reading.collector import Collector
from jaxmono.cli.reading.column import EMPTY_ROW, NO_VALUE
from jaxmono.cli.reading.layout import SAMPLE, Layout

Path = tuple[str | int, ...]

_LARGEST_DOCUMENT = 2**28  # characters, since one is parsed whole
_MOST_BRANCHES = 200  # items of a list that are looked into by their places
_STARTS = re.compile(
    r'\s*(?:\{\s*(?:["}]|$)|\[\s*(?:[\[{"\]\d-]|null|NaN|(?:true|false)\s*[,\]]|$))'
)


def is_json(head: str) -> bool:
    """Whether a file that begins so is JSON. Text such as "[Results]" or R's "[1] 0.5" is not."""
    return bool(_STARTS.match(head)) and not re.match(r"\s*\[[^\[\]{]*\][^\S\n]*\S", head)


def _loads(document: str) -> Any:
    return json.loads(document, parse_float=as_number if may_underflow(document) else None)


def _parse(document: str, row: int = 1) -> Any:
    try:
        return _loads(document)
    except (ValueError, RecursionError) as error:
        row, reason = row + getattr(error, "lineno", 1) - 1, getattr(error, "msg", error)
        raise ValueError(f"row {row} is not valid JSON ({reason}). Correct or remove it.") from None


def _is_leaf(node: Any) -> bool:
    return not isinstance(node, dict | list)


def _children(node: Any) -> Iterable[tuple[Any, Any]]:
    return node.items() if isinstance(node, dict) else enumerate(node[:_MOST_BRANCHES])


def _leaf_paths(node: Any, path: Path = ()) -> Iterator[Path]:
    if _is_leaf(node):
        yield path
    elif len(path) < 20:
        for key, child in _children(node):
            yield from _leaf_paths(child, (*path, key))


def _at(record: Any, path: Path) -> Any:
    for key in path:
        if isinstance(record, dict):
            record = record.get(str(key))
        else:
            fits = isinstance(record, list) and str(key).isdecimal() and int(key) < len(record)
            record = record[int(key)] if fits else None
    return record


def _paths(records: list[Any]) -> list[Path]:
    return list(dict.fromkeys(path for record in records[:SAMPLE] for path in _leaf_paths(record)))


def _is_keyed_column(node: dict[str, Any]) -> bool:
    """Whether an object's keys are those of rows, as pandas writes them, and not of fields."""
    numbers = {*map(type, node.values())} <= {int, float, type(None)}
    return numbers or len(node) > _MOST_BRANCHES or all(map(str.isdecimal, node))


def _longer_lists(items: list[Any], path: Path) -> list[int]:
    """The depths along a path in the first item at which there is a list longer than `items`."""
    parts = (_at(items[0], path[:depth]) for depth in range(len(path)))
    return [i for i, part in enumerate(parts) if isinstance(part, list) and len(part) > len(items)]


def _columns(node: Any, path: Path = ()) -> Iterator[tuple[Path, list[Any], Path]]:
    """Every way to read a column: its name, some records, and the path within each record."""
    if _is_leaf(node) or len(path) >= 20:
        return
    items = list(node.values()) if isinstance(node, dict) else node
    if isinstance(node, dict):
        if isinstance(names := node.get("columns"), list) and isinstance(node.get("data"), list):
            # What pandas calls "split".
            yield from (((*path, name), node["data"], (i,)) for i, name in enumerate(names))
            return
        if _is_keyed_column(node):
            yield from (((*path, *inner), items, inner) for inner in _paths(items))
            return
    if isinstance(node, list):
        # Items that hold a list longer than theirs are series, and not the rows of one. If that
        # list has lists or records in it, as pairs of a time and a value, they may be either.
        inside = [(inner, _longer_lists(items, inner)) for inner in _paths(items[:1])]
        if not any(len(inner) - 1 in depths for inner, depths in inside):
            yield from (((*path, *inner), items, inner) for inner in _paths(items))
        if not any(depths for _, depths in inside):
            return
    for key, child in _children(node):
        yield from _columns(child, (*path, key))


def _chosen(paths: list[Path], samples: list[list[Any]], collector: Collector) -> list[int]:
    cells = [[*map(as_text, sample)] for sample in samples]
    numeric = [i for i, column in enumerate(cells) if mostly(is_number_like, column)]
    rows = [*map(list, itertools.zip_longest(*cells, fillvalue=""))]
    names = [".".join(map(str, path)) for path in paths]
    return collector.choose(Layout(names, numeric, rows), "field").places


def _cells(records: list[Any], path: Path) -> np.ndarray:
    return np.fromiter((_at(record, path) for record in records), object, len(records))


def _read_document(document: Any, collector: Collector) -> None:
    columns = list(itertools.islice(_columns(document), 10_000))
    columns = [column for column in columns if len(column[1]) > 1] or columns
    if not columns:
        raise ValueError("The JSON holds no list of numbers or of records.")
    samples = [[*_cells(records[:SAMPLE], inner)] for _, records, inner in columns]
    places = _chosen([column[0] for column in columns], samples, collector)
    cells = [_cells(*columns[place][1:]) for place in places]
    # Ids and labels are only found, so those of another length belong to something else.
    needed = len(collector.wanted) + len(collector.dialect.words)
    fitting = [*itertools.takewhile(lambda column: len(column) == len(cells[0]), cells)]
    if len(fitting) < needed:
        raise ValueError("The fields are lists of different lengths. Give each row all of them.")
    collector.add(1 + np.arange(len(cells[0])), fitting)


def _records(piece: str, first_row: int) -> tuple[list[Any], list[int]]:
    lines = {row: line for row, line in enumerate(piece.split("\n"), first_row) if line.strip()}
    try:
        records = _loads(f"[{','.join(lines.values())}]")
    except (ValueError, RecursionError):
        records = []
    if len(records) != len(lines):
        records = [_parse(line, row) for row, line in lines.items()]
    return records, list(lines)


def _read_lines(pieces: Iterable[str], collector: Collector) -> Iterator[None]:
    done, failure, paths = 0, None, list[Path]()
    for piece in pieces:
        records, rows = _records(piece, done + 1)
        collector.skipped[EMPTY_ROW] += (lines := piece.count("\n")) - len(rows)
        collector.require_few_enough(done := done + lines)
        if records and not paths:
            # A log may go on for a while before the wanted field first appears.
            found = list(dict.fromkeys(path for record in records for path in _leaf_paths(record)))
            samples = [[c for c in _cells(records, p) if c is not None][:SAMPLE] for p in found]
            try:
                paths = [found[place] for place in _chosen(found, samples, collector)]
            except NoColumnError as error:
                failure = failure or error
                collector.skipped[NO_VALUE] += len(records)
        if records and paths:
            collector.add(np.array(rows), [_cells(records, path) for path in paths])
        yield
    if failure and not paths:
        raise failure


def read(head: str, pieces: Iterator[str], collector: Collector) -> Iterator[None]:
    """Add JSON to a collector, pausing after each piece. The `pieces` follow the `head`."""
    first, _, rest = head.lstrip().partition("\n")
    pieces = itertools.chain([head], pieces)
    try:
        record = json.loads(first)
    except (ValueError, RecursionError):
        record = None
    is_flat = isinstance(record, dict) and all(map(_is_leaf, record.values()))
    if collector.is_live or is_flat or (record is not None and rest.strip()):
        yield from _read_lines(text.whole_lines(pieces), collector)
        return
    parts, size = [], 0
    for piece in pieces:
        parts.append(piece)
        if (size := size + len(piece)) > _LARGEST_DOCUMENT:
            raise ValueError(
                f"The JSON document is over {_LARGEST_DOCUMENT >> 20} MiB. Save it as JSON Lines."
            )
    _read_document(_parse("".join(parts).rstrip("\x1a\0")), collector)
