"""The lines of a text table that hold no observation: comments, repeated headers and gaps."""

import re
from collections import Counter

import numpy as np

from jaxmono.cli.reading import cells
from jaxmono.cli.reading.column import EMPTY_ROW
from jaxmono.cli.reading.delimiters import Piece, cells_of
from jaxmono.cli.reading.layout import Layout

COMMENT = r"(?!#[A-Z/0]+[!?]|#N/A|#NV|#+$|#[,;\t])#.*"  # which a spreadsheet's errors are not
_SUMMARY = r"(?i:(?:grand |sub)?(?:totals?|sum|summe|gesamt|mean|average) *:?)"


class Sieve:
    def __init__(self, layout: Layout, delimiter: str, wanted: int) -> None:
        self._names, self._delimiter, self._wanted = layout.names, delimiter, wanted
        firsts = [row[0] for row in layout.rows if not row[0].startswith("#")]
        self._begins_with_text = wanted > 0 and not any(map(cells.is_number, firsts))
        self.has_read_hashes = False  # whether a row that begins with # was taken for data
        names, mark = [*filter(None, layout.names)], re.escape(delimiter)
        gap, kinds = rf'[ \t"{mark}]*+', {}
        # In a single column, a blank line is an empty cell, and a heading such as 0 is a value.
        if len(layout.names) > 1:
            kinds["empty"] = gap
        if names and (len(layout.names) > 1 or (layout.numeric and cells.is_text(names[0]))):
            kinds["header"] = "#*" + gap + gap.join(map(re.escape, names)) + gap
        kinds["comment"] = COMMENT
        if wanted > 0:
            kinds["summary"] = rf'[ "]*{_SUMMARY}"? *[\t{mark}].*'
        either = "|".join(f"(?P<{kind}>{pattern})" for kind, pattern in kinds.items())
        # Most lines can be passed over at their first character.
        firsts_of_kinds = ('#"\n\t gstamGSTAM' + delimiter + "".join(names)[:1]).encode()
        self._is_suspect = np.isin(np.arange(256), [*firsts_of_kinds])
        start = b"\n(?=[" + re.escape(firsts_of_kinds) + b"])"
        self._pattern = re.compile(start + f"(?:{either})$".encode(), re.M)

    def _reason_to_skip(self, line: str, kind: str | None, row: int) -> str | None:
        if kind == "empty":
            return EMPTY_ROW
        found = cells_of(line, self._delimiter) or [""]
        if kind == "summary":
            raise ValueError(
                f"row {row} is a summary ({found[0]!r}), not an observation. Remove it."
            )
        if kind == "header" and all(map(cells.is_number, self._names)):
            raise ValueError(f"row {row} could be the header again, or data. Name the columns.")
        if kind == "header":
            # pandas heads an unnamed column with 0. So ",0" is its header, but "0," is a row.
            is_header = cells.is_text(found[0]) or found[0] == self._names[0]
            return "repeated header" if is_header else None
        fits = self._begins_with_text and len(found) == len(self._names) and found[0] != "#"
        value = found[self._wanted].lower() if fits else "#"
        if cells.is_text(value) and value not in cells.TRUTHS | cells.ANSWERS:
            return "comment"
        if line.startswith("# "):
            raise ValueError(
                f"row {row} begins with '# ' and fills the table's columns, so it could be a"
                " comment or data. Delete it, or put its first cell in quotes."
            )
        self.has_read_hashes = True
        return None

    def sifted(self, piece: Piece) -> tuple[Piece, Counter[str]]:
        """A piece with only its observations, and the reasons for the rows that were skipped."""
        codes, skipped = np.frombuffer(piece.data, np.uint8), Counter[str]()
        if not self._is_suspect[codes[piece.starts[:-1]]].any():
            return piece, skipped
        kept = np.ones(len(piece.rows), bool)
        for found in self._pattern.finditer(b"\n" + piece.data):
            place, line = piece.starts.searchsorted(found.start()), found[0][1:].decode()
            if reason := self._reason_to_skip(line, found.lastgroup, piece.rows[place]):
                skipped[reason], kept[place] = skipped[reason] + 1, False
        data = codes[kept.repeat(np.diff(piece.starts))].tobytes() if skipped else piece.data
        return piece._replace(data=data, rows=piece.rows[kept]), skipped
