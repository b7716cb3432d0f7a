"""From a path to pieces of bytes: compression, archives, and files that are still growing."""

import contextlib
import gzip
import io
import os
import re
import select
import stat
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from jaxmono.cli.reading.libraries import library, or_damaged
from jaxmono.core.progress import progress_bar

PIECE = 2**21
_POLL_SECONDS = 0.1
# A format that is read out of order is first copied from a pipe or an archive, up to this size.
_MOST_COPIED = 2**33
_MOST_LAYERS = 3

_ZIP = rb"PK(?:\x03\x04|\x05\x06)"


_READ = 2**18  # compressed bytes at once


class _Streams(io.RawIOBase):
    """One stream after another, with any zeros that pad them.

    Python's own `bz2.open` and `lzma.open` stop without a word at a later stream that they cannot
    start, whether it is damaged or only padded.
    """

    def __init__(self, source: IO[bytes], make: Callable[[], Any]) -> None:
        self._source, self._make, self._decoder = source, make, make()

    def _next_input(self) -> bytes | None:
        """What to decode next, or None once the last stream has ended."""
        if self._decoder.eof:
            data = self._decoder.unused_data.lstrip(b"\0")
            while not data:
                if not (more := self._source.read(_READ)):
                    return None
                data = more.lstrip(b"\0")
            self._decoder = self._make()
            return data
        data = self._source.read(_READ) if self._decoder.needs_input else b""
        if self._decoder.needs_input and not data:
            raise EOFError("it ends in the middle of a stream")
        return data

    def read(self, size: int = -1) -> bytes:
        """As many bytes as were asked for, unless the input ends first."""
        parts, length = [], 0
        while length != size and (data := self._next_input()) is not None:
            parts.append(self._decoder.decompress(data, size - length if size > 0 else -1))
            length += len(parts[-1])
        return b"".join(parts)


def _standard(module: str, decoder: str, name: str) -> Callable[[IO[bytes]], Any]:
    """A Python that was built from source may lack either of these modules."""
    what = f"compressed by {name}"
    need = f"a Python with the {module} module. Unpack it into a pipe: {name} -dc FILE | jaxmono"
    return lambda source: _Streams(source, getattr(library(module, what, need), decoder))


def _zstd(source: IO[bytes]) -> Any:
    arrow = library("pyarrow", "compressed by zstd")
    return arrow.CompressedInputStream(arrow.PythonFile(source, mode="r"), "zstd")


# By a pattern for a file's first bytes, what opens it.
OPENERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)": _standard("bz2", "BZ2Decompressor", "bzip2"),
    rb"\xfd7zXZ\x00": _standard("lzma", "LZMADecompressor", "xz"),
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _zstd,  # the second is a frame to skip
}


class _Reader(io.RawIOBase):
    """A stream whose first bytes can be looked at, and that reports what is read from it."""

    def __init__(self, stream: IO[bytes], report: Callable[[int], Any] = lambda _: None) -> None:
        self._stream, self._report = stream, report
        self.head = self._unread = self._next(PIECE)

    def _next(self, size: int) -> bytes:
        try:
            data = self._stream.read(size)
        except Exception as error:  # Each decoder has errors of its own.
            # The system's errors have a number, and an inner layer's have been put in words.
            if getattr(error, "errno", None) or type(error) is ValueError:
                raise
            raise ValueError(
                f"The compressed input is damaged or cut short ({error}). Get it again."
            ) from None
        self._report(len(data))
        return data

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        if not self._unread:
            return self._next(size)
        size = len(self._unread) if size < 0 else size
        data, self._unread = self._unread[:size], self._unread[size:]
        return data


class Source(NamedTuple):
    """The input, once it is unpacked."""

    head: bytes
    pieces: Iterator[bytes]  # all of it, the head included
    path: Callable[[], str]  # or else a file that holds it


def _on_disk(reader: _Reader, stack: contextlib.ExitStack) -> str:
    path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "input")
    with open(path, "wb") as copy:
        while piece := reader.read(PIECE):
            if copy.write(piece) and copy.tell() > _MOST_COPIED:
                raise ValueError("The input is too large to copy. Unpack it, and pass its path.")
    return path


def _only_member(path: str, stack: contextlib.ExitStack) -> IO[bytes] | None:
    """The one file in a zip archive, or None if the archive is a workbook."""
    with or_damaged("zip archive or spreadsheet is damaged or encrypted"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        names = archive.namelist()
        if any(name.startswith("xl/") or name == "content.xml" for name in names):
            return None
        names = [name for name in names if not re.search(r"^__MACOSX/|/$|\.DS_Store$", name)]
        if len(names) == 1:
            return stack.enter_context(archive.open(names[0]))
    raise ValueError(f"The zip archive holds {len(names)} files. Unpack it, and pass one of them.")


@contextlib.contextmanager
def opened(path: str, progress: bool) -> Iterator[Source]:
    """Open a file, or standard input for `-`, and unpack each layer of compression."""
    with contextlib.ExitStack() as stack:
        stream = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        on_disk = path if path != "-" and os.path.isfile(path) else None
        size = os.path.getsize(on_disk) if on_disk else None
        shown = progress and (size is None or size > 4 * PIECE)
        bar = progress_bar(
            size, "B", shown, unit_scale=True, delay=0.5, leave=False, desc="reading"
        )
        reader = _Reader(stream, stack.enter_context(bar))
        for _ in range(_MOST_LAYERS):
            if re.match(_ZIP, reader.head):
                on_disk = on_disk or _on_disk(reader, stack)
                inner = _only_member(on_disk, stack)
            else:
                openers = (f for magic, f in OPENERS.items() if re.match(magic, reader.head))
                inner = next((stack.enter_context(unpack(reader)) for unpack in openers), None)
            if inner is None:
                break
            reader, on_disk = _Reader(inner), None
        pieces = iter(lambda: reader.read(PIECE), b"")
        yield Source(reader.head, pieces, lambda: on_disk or _on_disk(reader, stack))


def is_packed(head: bytes) -> bool:
    return any(re.match(magic, head) for magic in (*OPENERS, _ZIP))


def _from_pipe(file: Any) -> Iterator[bytes]:
    try:
        waits = os.name == "posix" and file.fileno() >= 0
    except OSError:
        waits = False
    while True:
        if waits and not select.select([file], [], [], _POLL_SECONDS)[0]:
            yield b""
        elif piece := os.read(file.fileno(), PIECE) if waits else file.read1(PIECE):
            yield piece
        else:
            return


def _was_replaced(path: str, file: IO[bytes]) -> bool:
    try:
        now = os.stat(path)
    except FileNotFoundError:
        return False
    return not os.path.samestat(now, os.fstat(file.fileno())) or now.st_size < file.tell()


def followed(path: str) -> Iterator[bytes]:
    """What a pipe brings until it is closed, or a file for ever. While waiting, empty pieces.

    A file that is replaced or emptied, as a rotated log is, is read again from its start.
    """
    if path == "-":
        yield from _from_pipe(sys.stdin.buffer)
        return
    while True:
        with open(path, "rb") as file:
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                yield from _from_pipe(file)
                return
            last = b"\n"
            while True:
                replaced = _was_replaced(path, file)
                if piece := file.read(PIECE):
                    last = piece[-1:]
                elif replaced:
                    break
                else:
                    time.sleep(_POLL_SECONDS)
                yield piece
            if last not in b"\r\n\0":
                yield b"\n"
