"""Compressed input. Every stream of a file is read, and anything else in it counts as damage."""

import gzip
import io
from collections.abc import Callable
from typing import IO, Any

from jaxmono.cli.reading.libraries import library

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
