"""From pieces of bytes to pieces of text that end where lines do."""

import codecs
import math
from collections.abc import Iterable, Iterator
from typing import Any

from jaxmono.cli.reading.cells import simplified

LONGEST_LINE = 2**24
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "mac_roman", "gbk"]
_ENCODINGS += [f"cp{page}" for page in (1252, 1250, 1251, 1253, 850, 932, 949)]
_BEYOND_ASCII = bytes(range(128, 256))


def _encoding(head: bytes, words: list[str]) -> str:
    """Of those that fit, the likeliest one under which the words that the user typed occur."""
    from charset_normalizer import from_bytes

    def unlikeness(match: Any) -> tuple[bool, int, float]:
        text = str(match)[: 2**16]
        found = sum(simplified(word) in simplified(text) for word in words)
        is_utf_8 = match.encoding == "utf_8" and "\0" not in text.rstrip("\0")
        # A table has few letters, which often fit several code pages. The Western is the commonest.
        is_western = "cp1252" in match.could_be_from_charset
        return not is_utf_8, -found, match.chaos - is_western / 2

    # The head may end in the middle of a character.
    matches = from_bytes(head.rstrip(_BEYOND_ASCII), cp_isolation=_ENCODINGS, threshold=math.inf)
    return min(matches, key=unlikeness).encoding if matches else "utf_8"


def decoded(pieces: Iterable[bytes], words: list[str]) -> Iterator[str]:
    """A byte that fits no character becomes an escape, so it is never lost or read as a digit."""
    decoder = None
    for piece in pieces:
        if piece and not decoder:
            decoder = codecs.getincrementaldecoder(_encoding(piece, words))("backslashreplace")
        yield decoder.decode(piece).replace("\ufeff", "") if decoder else ""
    yield decoder.decode(b"", final=True) if decoder else ""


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
        if len(rest) > LONGEST_LINE:
            _with_plain_ends(rest)
            raise ValueError("A line is over 16 MiB long. Put one observation on each line.")
        yield _with_plain_ends(text[:end])
    if rest := rest.rstrip("\x1a\0\r"):
        yield _with_plain_ends(rest + "\n")
