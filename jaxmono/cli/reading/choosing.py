"""Choosing the wanted columns, and the one that names the rows."""

import contextlib
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxmono.cli.reading import durations, labels
from jaxmono.cli.reading.cells import is_truth, mostly, simplified
from jaxmono.cli.reading.column import Dialect, Heading
from jaxmono.cli.reading.layout import Layout

NO_NUMBERS = "No column holds numbers. Pass a table, or one number a line."
_MOST_LISTED = 30
_ID = re.compile(r"(?:.*[ _.-])?(?i:id)|.*[a-z]I[dD]")


class NoColumnError(ValueError):
    """A wanted column is not there, though a later sheet or a later line of a log may have it."""


class Choice(NamedTuple):
    headings: list[Heading]  # of the columns of numbers, and then of those of text
    places: list[int]  # of the same, and last of the column that names the rows, if one does
    remarks: list[str]


def _listed(names: list[str], places: Sequence[int]) -> str:
    shown = [f'"{names[i]:.40}"' if names[i] else str(i + 1) for i in places[:_MOST_LISTED]]
    return ", ".join(shown) + ", ..." * (len(places) > _MOST_LISTED)


def _paths(name: str) -> list[str]:
    return [" " + simplified(form) for form in (name, re.sub(r"(^|\.)\d+(?=\.|$)", ".", name))]


def _place(names: list[str], wanted: str, kind: str) -> int:
    """The place of the column with a name, or else at a position."""
    tests: list[Callable[[str], bool]] = [
        lambda name: name.strip() == wanted.strip(),
        lambda name: simplified(name) == simplified(wanted) != "",
    ]
    if kind == "field":  # A dotted path may leave out its list places, or its first keys.
        path = " " + simplified(re.sub(r"\[(\d*)\]", r".\1", wanted.removeprefix("$")))
        tests += [
            lambda name: path in _paths(name),
            lambda name: any(form.endswith(path) for form in _paths(name)),
        ]
    for test in tests:
        if len(matches := [i for i, name in enumerate(names) if name and test(name)]) == 1:
            return matches[0]
        if matches:
            places = " and ".join(str(i + 1) for i in matches)
            raise ValueError(
                f'Columns {places} could all be "{wanted}" ({_listed(names, matches)}). Pass a'
                " fuller name, or a position."
            )
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    listed = _listed(names, range(len(names)))
    raise NoColumnError(f'There is no column "{wanted}". The columns are {listed}.')


def _place_of_words(names: list[str], wanted: str, kind: str) -> int:
    """A heading may itself hold the sign of COLUMN=VALUE."""
    with contextlib.suppress(ValueError):
        return _place(names, wanted, kind)
    return _place(names, wanted.rpartition("=")[0] or wanted, kind)


def _counts_rows(name: str, cells: list[str]) -> bool:
    fewest = 2 if not name or labels.is_index(name) else 10
    counts = ([*map(str, range(first, first + len(cells)))] for first in (0, 1))
    return len(cells) >= fewest and cells in counts


def _only_column(
    layout: Layout, columns: list[list[str]], free: list[int], kind: str
) -> tuple[int, list[int]]:
    """The one column that can be meant, and any others that were passed over."""
    names, numeric = layout.names, [i for i in layout.numeric if i in free]
    spans = [i for i in free if mostly(durations.is_duration, columns[i])]
    # Times such as 09:30:00 may say when each row was, and not how long it took.
    indexes = [i for i in free if not names[i] or labels.is_index(names[i])]
    clocks = [i for i in spans if i in indexes and durations.are_in_order(columns[i])]
    found = sorted({*numeric, *spans} - {*clocks}) or clocks
    measured = [i for i in found if i in spans or not labels.is_index(names[i])]
    flags = [i for i in free if any(map(is_truth, columns[i]))]
    if not measured and len(found) < 2 and len(flags) == 1:
        found = flags  # beside which a step or an index is not the one that is wanted
    elif kind == "field" and len(measured) == 1:
        found = measured  # A log always has its steps and times.
    if not found:
        raise NoColumnError(NO_NUMBERS)
    if len(found) == 1 and _counts_rows(names[found[0]], [*filter(None, columns[found[0]])]):
        if not clocks:
            raise NoColumnError(
                f"The only column of numbers, column {found[0] + 1}, just counts the rows. Choose"
                " one with --column."
            )
        found = clocks
    if len(found) > 1:
        raise ValueError(
            f"Several columns hold numbers ({_listed(names, found)}). Choose one with --column."
        )
    return found[0], [i for i in (*clocks, *numeric) if i != found[0] and names[i]]


def select(layout: Layout, wanted: Sequence[str | None], dialect: Dialect, kind: str) -> Choice:
    names, passed = layout.names, list[int]()
    columns = [[row[i] for row in layout.rows[:50]] for i in range(len(names))]
    places = [_place(names, name, kind) for name in wanted if name]
    places += [_place_of_words(names, name, kind) for name in dialect.words]
    if wanted[0] is None and len(names) == 1:
        places.insert(0, 0)
    elif wanted[0] is None:
        free = [i for i in range(len(names)) if i not in places]
        first, passed = _only_column(layout, columns, free, kind)
        places.insert(0, first)

    def called(place: int) -> str:
        return f'{kind} "{names[place]}"' if names[place] else f"{kind} {place + 1}"

    if twice := [place for place in places if places.count(place) > 1]:
        raise ValueError(f"The {called(twice[0])} is given for two things. Name a column for each.")
    free = [i for i in range(len(names)) if i not in places]
    numeric = [i for i in layout.numeric if not mostly(durations.is_duration, columns[i])]
    label = labels.choose({i: (names[i], columns[i], i in numeric) for i in free})
    # An id with few values, such as that of the experiment, is not the id of a row.
    ids = [i for i in free if _ID.fullmatch(names[i]) and 5 * len({*columns[i]}) >= len(columns[i])]
    if dialect.ids and ids:
        places.append(max(ids, key=lambda i: len({*columns[i]})))
    headings = [
        Heading(called(i), names[i], None if label is None else names[label]) for i in places
    ]
    remarks = [
        f"took {called(places[0])}, since {called(other)} names the rows. Or pass --column"
        for other in passed[: kind != "field"]
    ]
    return Choice(headings, places if label is None else [*places, label], remarks)
