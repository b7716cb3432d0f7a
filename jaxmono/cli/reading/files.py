"""From a path to its columns, whatever the file's format. Its first bytes say which that is."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

from jaxmono.cli.reading import documents, sources, tables, text, typed
from jaxmono.cli.reading.collector import Collector
from jaxmono.cli.reading.column import Column, Dialect

_TYPED = {
    b"\x93NUMPY": typed.read_array,
    b"PAR1": typed.read_parquet,
    b"ARROW1": typed.read_feather,
    b"PK\x03\x04": typed.read_workbook,
    b"\xd0\xcf\x11\xe0": typed.read_workbook,
}
_UNREAD = {b"%PDF": "a PDF", b"FEA1": "a Feather file of version 1"}


def _read_text(pieces: Iterable[bytes], collector: Collector) -> Iterator[None]:
    decoded, head = text.decoded(pieces, [*collector.named, *collector.dialect.hints]), ""
    for piece in decoded:
        head += piece
        has_begun = "\n" in head.lstrip() if collector.is_live else head.strip()
        if has_begun or len(head) > sources.PIECE:
            break
        yield
    if documents.is_json(head):
        yield from documents.read(head, decoded, collector)
    else:
        yield from tables.read(text.whole_lines(itertools.chain([head], decoded)), collector)


def read_columns(
    path: str, wanted: Sequence[str | None], dialect: Dialect, progress: bool = False
) -> list[Column]:
    """The wanted columns of numbers, and then the dialect's of text. `-` is standard input.

    The first need not be named, if it is the only other column of numbers.
    """
    collector = Collector(wanted, dialect)
    with sources.opened(path, progress) as source:
        for signature, what in _UNREAD.items():
            if source.head.startswith(signature):
                raise ValueError(f"The input is {what}. Save or unpack it as a table or JSON.")
        reader = next((f for magic, f in _TYPED.items() if source.head.startswith(magic)), None)
        if reader is not None:
            reader(source.path(), collector)
        else:
            for _ in _read_text(source.pieces, collector):
                pass
    columns = collector.take()
    for column in columns[: len(wanted)]:
        if column.values.size == 0:
            raise ValueError(f"There are no numbers in {column.name}: it is empty or all NA.")
    return columns


def read_column(path: str, wanted: str | None, dialect: Dialect, progress: bool = False) -> Column:
    return read_columns(path, [wanted], dialect, progress)[0]


def follow_column(path: str, wanted: str | None, dialect: Dialect) -> Iterator[Column]:
    """Yield a column in parts as its rows arrive, and several empty ones a second meanwhile."""

    def checked(pieces: Iterator[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            if sources.is_packed(piece) or piece.startswith((*_TYPED, *_UNREAD)):
                raise ValueError("--follow reads plain text and JSON Lines. Unpack into a pipe.")
            yield piece
            if piece:
                yield from pieces

    collector = Collector([wanted], dialect, is_live=True)
    for _ in _read_text(checked(sources.followed(path)), collector):
        yield collector.take()[0]
    yield collector.take()[0]
