"""The two arms of an experiment, from a column that names each row's."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxmono.cli.reading.column import Column
from jaxmono.cli.reading.numbers import is_missing, is_plain, tidy
from jaxmono.safeguards.times import WIDTH

_CONTROLS = {"0", "false", "no", "off", "none", "control", "ctrl", "placebo", "baseline", "holdout"}
_MOST_LISTED = 6


class Arms(NamedTuple):
    control: str
    treated: str
    is_treated: np.ndarray  # [n] booleans
    is_known: np.ndarray  # [n] booleans: false where a row names no arm
    notes: list[str]


def _standard(name: str) -> str:
    """The same for every way to write one arm, such as Control and control, or 1 and 1.0.

    Other numbers are names like any other, since the versions 2.1 and 2.10 differ.
    """
    name = unicodedata.normalize("NFKC", name)
    whole = re.fullmatch(r"([-+]?\d+)(?:\.0*)?(?:e\+?0+)?", name)
    return str(int(whole[1])) if whole else " ".join(name.casefold().split())


def _control_of(names: list[str], wanted: str | None, matters: bool) -> tuple[int, list[str]]:
    """Which of two arms is the control, and a note if that was a choice."""
    keys, both = [*map(_standard, names)], '"{}" and "{}"'.format(*names)
    if wanted is not None:
        # A number may be written in another way, as 0.50 for 0.5, if that leaves no doubt.
        alike = [is_plain(wanted) and is_plain(key) and float(key) == float(wanted) for key in keys]
        for matches in ([key == _standard(wanted) for key in keys], alike):
            if sum(matches) == 1:
                return matches.index(True), []
        raise ValueError(f'There is no arm "{wanted}". The arms are {both}.')
    if len(usual := [place for place, key in enumerate(keys) if key in _CONTROLS]) == 1:
        return usual[0], []
    if matters:
        raise ValueError(f"The arms are {both}. Say which is the control, with --control.")
    first = keys.index(min(keys))
    return first, [f'took "{names[first]}" for the control. Or pass --control']


def arms_of(column: Column, control: str | None, matters: bool) -> Arms:
    """Read a column's labels as arms. If it `matters` which is the control, that is no guess."""
    where = f'Column "{column.heading.label}"' if column.heading.label else "The column of arms"
    if len(column.labels) != len(column.values):
        raise ValueError(f"The column of arms is not as long as {column.name}. Give each row both.")
    cells, firsts, codes = np.unique(column.labels[:], return_index=True, return_inverse=True)
    if max(map(len, cells)) >= WIDTH:
        raise ValueError(
            f"{where} has a name of {WIDTH} bytes or more. Give the arms shorter ones."
        )
    texts, found = [tidy(cell.decode(errors="replace")) for cell in cells], dict[str, list[int]]()
    for code in firsts.argsort().tolist():
        key = _standard(texts[code])
        if not is_missing(key) or key in _CONTROLS or (control and key == _standard(control)):
            found.setdefault(key, []).append(code)
    groups = [*found.values()]
    names = [texts[group[0]] for group in groups]
    if len(groups) != 2:
        listed = (f'"{texts[g[0]]}" from row {column.rows[firsts[g[0]]]}' for g in groups)
        shown = ", ".join([*listed][:_MOST_LISTED]) + ", ..." * (len(groups) > _MOST_LISTED)
        raise ValueError(
            f"{where} has {len(groups):,} arm{'s' * (len(groups) != 1)} among the rows with an"
            f" outcome ({shown or 'it is empty'}), and a comparison needs two. Keep the rows of two"
            " arms, whose names differ by more than their case."
        )
    place, notes = _control_of(names, control, matters)
    for group in groups:
        if len(spellings := dict.fromkeys(f'"{texts[code]}"' for code in group)) > 1:
            notes.append(f"read {' and '.join(spellings)} as one arm")
    is_control, is_treated = (np.isin(codes, groups[side]) for side in (place, 1 - place))
    return Arms(names[place], names[1 - place], is_treated, is_control | is_treated, notes)
