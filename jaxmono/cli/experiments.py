"""The table of an experiment: outcomes with their arms, or two columns of paired scores."""

import argparse
import sys
from typing import Any, NamedTuple

import numpy as np

from jaxmono.cli import choices
from jaxmono.cli.categories import Category, categories, listed, standard
from jaxmono.cli.reading import Column, read_columns
from jaxmono.cli.reading.cells import is_decimal, is_missing
from jaxmono.data_checks import coins, columns
from jaxmono.data_checks.values import codes_among

_CONTROLS = {"0", "false", "no", "off", "none", "control", "ctrl", "placebo", "baseline", "holdout"}
_CONTROLS |= {"f", "n"}  # which name no control unless the other arm is t or y


class Experiment(NamedTuple):
    data: tuple[np.ndarray, ...]  # [n] each: the outcomes and the arms, or the differences
    share: Any  # a number, one for each row, or None for pairs
    column: Column  # the outcomes, or the first scores, in the rows that are used
    treated: str  # the name of that arm, or of the first column
    control: str
    contents: str  # in words
    notes: list[str]
    issues: list[Any]  # with None for each check that found nothing


def _control_of(arms: list[Category], wanted: str | None, matters: bool) -> tuple[int, list[str]]:
    """Which of two arms is the control, and a note if that was a choice."""
    keys, both = [arm.key for arm in arms], f'"{arms[0].name}" and "{arms[1].name}"'
    if wanted is not None:
        # A number may be written in another way, as 0.50 for 0.5, if that leaves no doubt.
        alike = [
            is_decimal(wanted) and is_decimal(key) and float(key) == float(wanted) for key in keys
        ]
        for matches in ([key == standard(wanted) for key in keys], alike):
            if sum(matches) == 1:
                return matches.index(True), []
        raise ValueError(f'There is no arm "{wanted}". The arms are {both}.')
    known = _CONTROLS if {*keys} in ({"t", "f"}, {"y", "n"}) else _CONTROLS - {"f", "n"}
    if len(usual := [place for place, key in enumerate(keys) if key in known]) == 1:
        return usual[0], []
    if matters:
        raise ValueError(f"The arms are {both}. Say which is the control, with --control.")
    first = keys.index(min(keys))
    return first, [f'took "{arms[first].name}" for the control. Or pass --control']


def _read(arguments: argparse.Namespace, other: str | None, *words: str) -> list[Column]:
    hints = (arguments.control,) if arguments.control else ()
    dialect = choices.dialect(arguments)._replace(words=words, ids=True, hints=hints)
    wanted = [arguments.column, *filter(None, [other])]
    return read_columns(arguments.file, wanted, dialect, sys.stderr.isatty())


def _repeats(column: Column, ids: list[Column]) -> list[Any]:
    return [
        columns.repeats(each.values[each.rows.searchsorted(column.rows)], each.name) for each in ids
    ]


def _shares(column: Column, given: Column) -> np.ndarray:
    shares = column.beside(given)
    if (bad := ~((shares > 0) & (shares < 1))).any():
        value = f"{shares[bad.argmax()]:g}".replace("nan", "missing")
        raise ValueError(
            f"row {column.rows[bad.argmax()]}: {given.name} is {value}. --share needs each row's"
            " chance of treatment, above 0 and below 1. Leave out any period that had only one arm."
        )
    return shares


def two_arms(arguments: argparse.Namespace) -> Experiment:
    given, control = arguments.share or "0.5", arguments.control
    column, *others = _read(arguments, None if is_decimal(given) else given, arguments.group)
    stated = float(given) if is_decimal(given) else others.pop(0)
    found, places = categories(words := others.pop(0), column.rows)
    named = {"none", standard(control or "none")}
    arms = [arm for arm in found if not is_missing(arm.key) or arm.key in named]
    if len(arms) != 2:
        raise ValueError(
            f"The {words.name} has {len(arms):,} arm{'s' * (len(arms) != 1)} among the rows with an"
            f" outcome ({listed(arms) or 'it is empty'}), and a comparison needs two. Keep the rows"
            " of two arms, whose names differ by more than their case."
        )
    matters = arguments.direction != "either" or not (isinstance(stated, float) and stated == 0.5)
    place, notes = _control_of(arms, control, matters)
    for spellings in (arm.spellings for arm in arms if len(arm.spellings) > 1):
        notes.append('read "{}" as one arm'.format('" and "'.join(spellings)))
    control, treated = arms[place], arms[1 - place]
    is_known = np.isin(places, [*map(found.index, arms)])
    times = column.labels[:][is_known] if column.labels.are_times(column.heading.label) else None
    column = column.only(is_known, "missing arm")
    is_treated = places[is_known] == found.index(treated)
    share = stated if isinstance(stated, float) else _shares(column, stated)
    issues = [*codes_among(column.values), *_repeats(column, others)]
    if not np.ndim(share):
        issues.append(coins.ramp(is_treated, column.values, times))
    n, count = len(is_treated), int(is_treated.sum())
    contents = (
        f'{n:,} outcomes from {column.name}: {count:,} in "{treated.name}" and {n - count:,} in'
        f' "{control.name}", the control'
    )
    data = column.values, is_treated
    return Experiment(data, share, column, treated.name, control.name, contents, notes, issues)


def pairs(arguments: argparse.Namespace) -> Experiment:
    if arguments.control is not None or arguments.share is not None:
        raise ValueError("--control and --share go with --group. Pairs need neither.")
    first, second, *ids = _read(arguments, arguments.against)
    first = first.only(np.isin(first.rows, second.rows), "unpaired score")
    if not len(first.rows):
        raise ValueError(f"No row has a number in both {first.name} and {second.name}.")
    # This type holds any 64-bit integer. Two equal infinities are a tie.
    a, b = first.values.astype(np.longdouble), second.values[second.rows.searchsorted(first.rows)]
    differences = np.subtract(a, b, out=np.zeros_like(a), where=a != b).astype(float)
    issues = [*codes_among(first.values), *codes_among(b), *_repeats(first, ids)]
    issues.append(columns.rounding(first.values, b))
    names = first.heading.title or first.name, second.heading.title or second.name
    contents = f"{len(b):,} pairs from {first.name} and {second.name}"
    notes = second._replace(skipped={}).notes()
    return Experiment((differences,), None, first, *names, contents, notes, issues)
