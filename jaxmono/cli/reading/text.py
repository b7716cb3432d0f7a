"""From pieces of bytes to pieces of text that end where lines do."""

import codecs
from collections.abc import Iterable, Iterator
from typing import Any

from jaxmono.cli.reading.layout import plain

_LONGEST_LINE = 2**24
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Digits are the same in all of these. The choice matters only to match a column's name.
_CODE_PAGES = "cp1252 cp1250 cp1251 mac_roman cp850 cp1253 cp932 gbk cp949".split()  # noqa: SIM905


def _as_western(error: Any) -> tuple[str, int]:
    """Decode as Windows-1252 the bytes that are not UTF-8, in a file that began as plain ASCII."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("jaxmono-western", _as_western)


def _unicode_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that zero bytes give away."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:4000:2].count(0), head[1:4000:2].count(0)
    if max(even, odd) > len(head[:4000]) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decoder(head: bytes, wanted: str | None) -> codecs.IncrementalDecoder:
    if encoding := _unicode_encoding(head):
        return codecs.getincrementaldecoder(encoding)()
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        heads = ((page, plain(head[:65536].decode(page, "replace"))) for page in _CODE_PAGES)
        page = next((page for page, text in heads if plain(wanted or "") in text), "cp1252")
        return codecs.getincrementaldecoder(page)("replace")
    return codecs.getincrementaldecoder("utf-8")("jaxmono-western")


def decoded(pieces: Iterable[bytes], wanted: str | None) -> Iterator[str]:
    decoder = None
    try:
        for piece in pieces:
            decoder = decoder or (_decoder(piece, wanted) if piece else None)
            yield decoder.decode(piece).replace("\ufeff", "") if decoder else ""
        yield decoder.decode(b"", final=True) if decoder else ""
    except UnicodeError as error:
        encoding = getattr(error, "encoding", "Unicode")
        raise ValueError(f"The input is {encoding}, but damaged. Save it again.") from None


def _with_plain_ends(text: str) -> str:
    if "\0" in text:
        raise ValueError("The input is binary, and of no known format. Pass a table or JSON.")
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def whole_lines(pieces: Iterable[str]) -> Iterator[str]:
    """A piece for each one given, perhaps empty, in which every line ends in a line feed."""
    rest = ""
    for piece in pieces:
        text = rest + piece
        # A last carriage return may be half of a line's end.
        end = max(text.rfind("\n"), text.rstrip("\r").rfind("\r")) + 1
        rest = text[end:]
        if len(rest) > _LONGEST_LINE:
            _with_plain_ends(rest)
            raise ValueError(
                f"A line is over {_LONGEST_LINE >> 20} MiB long. Put one observation on each line."
            )
        yield _with_plain_ends(text[:end])
    if rest := rest.rstrip("\x1a\0\r"):
        yield _with_plain_ends(rest + "\n")
