"""A column of words, such as the arms of an experiment, as a few categories."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxmono.cli.reading import Column
from jaxmono.cli.reading.cells import tidy
from jaxmono.data_checks.times import WIDTH

_MOST_LISTED = 6


def standard(name: str) -> str:
    """The same for every way to write one category, such as Control and control, or 1 and 1.0.

    Other numbers are names like any other, since the versions 2.1 and 2.10 differ.
    """
    name = unicodedata.normalize("NFKC", name)
    whole = re.fullmatch(r"([-+]?\d+)(?:[.,]0*)?(?:e\+?0+)?", name)
    return str(int(whole[1])) if whole else " ".join(name.casefold().split())


class Category(NamedTuple):
    key: str  # its `standard` name
    spellings: list[str]
    row: int  # the first that has it

    @property
    def name(self) -> str:
        return self.spellings[0]


def categories(words: Column, rows: np.ndarray) -> tuple[list[Category], np.ndarray]:
    """The categories in some rows [n], in the order in which they come, and each row's place."""
    given = words.values[words.rows.searchsorted(rows)]
    cells, firsts, codes = np.unique(given, return_index=True, return_inverse=True)
    if max(map(len, cells), default=0) >= WIDTH:
        raise ValueError(f"The {words.name} has a name of {WIDTH} bytes or more. Shorten it.")
    found: dict[str, tuple[int, Category]] = {}
    places = np.zeros(len(cells), int)
    for code in firsts.argsort().tolist():
        key = standard(text := tidy(cells[code].decode(errors="replace")))
        new = len(found), Category(key, [], int(rows[firsts[code]]))
        places[code], category = found.setdefault(key, new)
        category.spellings.extend({text} - {*category.spellings})
    return [category for _, category in found.values()], places[codes]


def listed(found: list[Category]) -> str:
    shown = (f'"{category.name}" from row {category.row}' for category in found[:_MOST_LISTED])
    return ", ".join(shown) + ", ..." * (len(found) > _MOST_LISTED)
