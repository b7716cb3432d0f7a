"""The table of a fit: its values, how often each came, and which waits had not ended."""

import argparse
import math
import re
import sys
from typing import NamedTuple

import numpy as np

from jaxmono.cli import choices
from jaxmono.cli.categories import Category, categories, listed, standard
from jaxmono.cli.reading import Column, read_columns
from jaxmono.cli.reading.cells import ANSWERS, TRUTHS, is_missing, simplified
from jaxmono.core.containers import warn
from jaxmono.data_checks import samples, times

_MOST_COUNTED = 10**12  # beyond which float64 would blur the band's likelihoods
_FLAGS = {word: str(flag) for word, flag in (TRUTHS | ANSWERS).items()}
_SAYS_CENSORED = re.compile(r"(?<!un)(?<!not )censor|\b(?:cnsr|cens|alive|ongoing|still)\b")
_SAYS_ENDED = re.compile(r"dead|died|death|deceased|event|ended|failed|failure|churned|relapsed?")


class Sample(NamedTuple):
    column: Column
    x: np.ndarray  # [n]
    counts: np.ndarray | None  # [n]: how many times each came, if not once
    ended: np.ndarray | None  # [n] booleans, if some waits were cut off
    support: tuple[float, float]
    notes: list[str]

    @property
    def name(self) -> str:
        return self.column.name + " in seconds" * self.column.heading.in_seconds


def _flag(category: Category) -> str:
    return _FLAGS.get(category.key, category.key)


def _value_that_ends(words: Column, found: list[Category], given: str) -> str:
    """From `--observed COLUMN` or `--observed COLUMN=VALUE`, the flag of a wait that ended."""
    if given.count("=") > words.heading.title.count("="):
        value = standard(given.rpartition("=")[2])
        if _FLAGS.get(value, value) not in map(_flag, found):
            raise ValueError(f'No row of {words.name} is "{value}". It has {listed(found)}.')
        return _FLAGS.get(value, value)
    if odd := [category for category in found if _flag(category) not in ("0", "1")]:
        likely = [category for category in found if _SAYS_ENDED.fullmatch(category.key)] or found
        options = " or ".join(f"--observed {given}={category.name}" for category in likely[:4])
        raise ValueError(
            f"row {odd[0].row}: {words.name} is {odd[0].name}, and not 0 or 1. Say which value"
            f" means that a wait ended, as in {options}."
        )
    if _SAYS_CENSORED.search(simplified(words.heading.title)):
        warn(
            f"In {words.name}, 1 was read as a wait that ended, but the heading suggests that it"
            f" means censored. If it does, pass --observed {given}=0."
        )
    return "1"


def _ended(column: Column, words: Column, given: str, missing: list[str]) -> np.ndarray:
    """Whether each of a column's waits ended."""
    found, places = categories(words, words.rows)
    has_time = np.isin(words.rows, column.rows)
    is_known = np.array([not (is_missing(c.key) or c.name in missing) for c in found])
    if (unknown := has_time & ~is_known[places]).any():
        raise ValueError(
            f"row {words.rows[unknown.argmax()]}: {words.name} is missing. --observed needs to know"
            " of each wait whether it ended."
        )
    known = [found[place] for place in np.flatnonzero(is_known)]
    value = _value_that_ends(words, known, given)
    if len({*map(_flag, known)}) > 2:
        others = [category for category in known if _flag(category) != value]
        warn(f"All of these count as waits that were cut off: {listed(others)}.")
    ended = np.array([_flag(category) == value for category in found])[places]
    cut_off = is_known[places] & ~ended
    if (lost := cut_off & ~has_time).any():
        text = (
            f"{lost.sum():,} of the {cut_off.sum():,} censored rows have no time in {column.name},"
            f" first row {words.rows[lost.argmax()]}. Those rows need their time so far, since"
            " leaving them out makes the waits look too short."
        )
        # Times that go missing whether or not a wait ended do less harm.
        if 2 * lost.sum() > cut_off.sum() and 2 * (ended & ~has_time).sum() <= ended.sum():
            raise ValueError(text)
        warn(text)
    return ended[has_time]


def _counts(column: Column, weights: Column) -> np.ndarray:
    """How many times each of a column's values came."""
    counts = column.beside(weights)
    if (bad := ~((counts >= 0) & (counts == np.floor(counts)))).any():
        raise ValueError(
            f"row {column.rows[bad.argmax()]}: its weight is {counts[bad.argmax()]:g}. The band and"
            " the test need counts, so each must be a whole number of at least 0."
        )
    if not 0 < counts.sum() <= _MOST_COUNTED:
        raise ValueError(
            f"The weights add up to {counts.sum():g}. Pass 1 to {_MOST_COUNTED:,} in all."
        )
    return counts


def sample_of(arguments: argparse.Namespace) -> Sample:
    observed, step, notes = arguments.observed, arguments.resolution, []
    dialect = choices.dialect(arguments)._replace(waits=True, words=(observed,) if observed else ())
    wanted = [arguments.column, *filter(None, [arguments.weights])]
    column, *others = read_columns(arguments.file, wanted, dialect, sys.stderr.isatty())
    if column.labels.are_times(column.heading.label):
        times.warn_of_several_series(column.labels)
    ended = np.ones(len(column.rows), bool)
    if observed:
        ended = _ended(column, others[-1], observed, arguments.missing)
    if arguments.support:
        # Every wait lasts until the support's start, so one that was cut off sooner says nothing.
        is_telling = ended | ~((column.values >= 0) & (column.values < arguments.support[0]))
        column, ended = column.only(is_telling, "early cut-off"), ended[is_telling]
        if not len(ended):
            raise ValueError("Every wait was cut off before the support's start.")
    x = column.values.astype(float)
    if samples.are_middles(x, arguments.support[0] if arguments.support else 0, step):
        notes.append(f"took values such as {x[0]:g} for the middles of their steps of {step:g}")
        x = x - step / 2
    fits_unit = x.max() + step <= 1 + 1e-9 and step < 1
    low, high = arguments.support or (0.0, 1.0 if fits_unit else math.inf)
    x = np.maximum(x, low) if notes and x.min() > low - step / 2 else x
    if low < high and (outside := ~((x >= low) & (x <= high) & np.isfinite(x))).any():
        raise ValueError(
            f"row {column.rows[outside.argmax()]}: {column.values[outside.argmax()]:g} is not a"
            f" finite number from {low:g} to {high:g}. Correct it, or pass --support or --missing."
        )
    counts = _counts(column, others[0]) if arguments.weights else None
    if counts is not None:
        x, counts, ended = (each[counts > 0] for each in (x, counts, ended))
    return Sample(column, x, counts, None if ended.all() else ended, (low, high), notes)
