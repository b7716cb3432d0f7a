"""Which rows a monitor has been fed, so that none is counted twice.

A row is known by its time, if it has one that no other row has. Otherwise the start of a table is
a repeat if it runs alongside earlier rows for longer than chance allows; see `overlaps`. That
covers the same file again, a file that has grown, and the lines that `tail -f` replays.
Steps that start again prove nothing by themselves; see `restarts`.
"""

from typing import Any

import numpy as np

from jaxmono.data_checks import times
from jaxmono.data_checks.issues import DataIssue
from jaxmono.monitor import overlaps, restarts

_NONE = np.zeros(0, np.uint64)
_SIDES: Any = "left", "right"


def _bits(values: np.ndarray) -> np.ndarray:
    return (values.astype(np.float64) + 0.0).view(np.uint64)


def _stamps(labels: Any, count: int) -> np.ndarray:
    return np.zeros(count, np.uint64) if labels is None else times.checksums(labels)


class SeenRows:
    def __init__(self) -> None:
        # Of the rows of earlier tables: the bits of each value, and a checksum of its time or 0.
        # Format version 1 kept one number, the sum of the bits and of a date's checksum.
        self._bits, self._stamps = _NONE, _NONE
        self._starts = np.zeros(0, np.int64)  # how many rows came before each table
        self._new: list[tuple[np.ndarray, np.ndarray]] = []  # the same two, of the present table
        self._unread: tuple[np.ndarray, Any] | None = None  # its last part, with the labels
        self._begin()

    def _begin(self) -> None:
        self._search: overlaps.Search | None = None
        self._runs: restarts.Runs | None = None
        self._by_time: np.ndarray | None = None  # the order that sorts the stamps
        self._repeats = self._revised = 0
        self._evidence, self._unsure, self._distrusted = 0.0, False, False

    def _read(self) -> None:
        """Checksums take time, so a first table gets them only once they are needed."""
        if self._unread:
            (values, labels), self._unread = self._unread, None
            present = values == values
            self._new.append((_bits(values)[present], _stamps(labels, len(values))[present]))

    def arrays(self) -> dict[str, np.ndarray]:
        self._read()
        bits, stamps = (np.concatenate([_NONE, *(new[i] for new in self._new)]) for i in (0, 1))
        self._new = [(bits, stamps)]
        return {
            "earlier": np.concatenate([self._bits, bits]),
            "stamps": np.concatenate([self._stamps, stamps]),
            "runs": np.append(self._starts, len(self._bits)) if len(bits) else self._starts,
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self._bits, self._starts, self._new = arrays["earlier"], arrays["runs"], []
        self._stamps = arrays.get("stamps", np.zeros_like(self._bits))

    def forget(self, places: np.ndarray) -> None:
        """Drop some of the present table's rows, by their places from its end, such as -1."""
        self.arrays()
        self._new = [tuple(np.delete(column, places) for column in self._new[0])]  # type: ignore[list-item]

    def admit(
        self, values: np.ndarray, labels: Any, continued: bool, overlap: bool | None
    ) -> tuple[np.ndarray, ...]:
        """Which of some rows [n] are new, and which are repeats. One that is NaN is neither."""
        self._read()
        if not continued:
            self.restore(self.arrays())
            self._begin()
        new, repeats = values == values, np.zeros(len(values), bool)
        if not len(self._bits):
            self._unread = values.copy(), labels
        elif new.any():
            bits, stamps = _bits(values)[new], _stamps(labels, len(values))[new]
            if overlap is None:
                repeats[new] = self._seen(values[new], bits, stamps, labels)
            elif overlap:
                repeats[new] = np.isin(stamps, self._stamps) & (stamps != 0)
            seen = repeats[new]
            self._new.append((bits[~seen], stamps[~seen]))
            self._repeats += int(seen.sum())
        return new & ~repeats, repeats

    def _seen(self, values: np.ndarray, bits: np.ndarray, stamps: np.ndarray, labels: Any) -> Any:
        if labels is None:
            return self._alongside(self._bits, bits, values, dated=False)
        if self._by_time is None:
            self._by_time = np.argsort(self._stamps, kind="stable")
        first, end = (self._stamps.searchsorted(stamps, side, self._by_time) for side in _SIDES)
        shared = (end > first) & (stamps != 0)
        if self._runs or (shared.any() and not self._repeats and self._may_restart(labels, stamps)):
            self._runs = self._runs or restarts.Runs(self._bits, self._stamps, self._starts)
            seen = np.arange(len(bits)) < self._runs.repeats(values, bits, stamps)
            self._revised = self._runs.revised
            self._unsure |= bool((shared & ~seen).any())
            return seen
        if not shared.any():
            if (self._search and self._search.is_over) or self._stamps.all():
                return shared
            # Some earlier rows came with no times, or were saved as sums.
            dated = bool(np.isin(bits + stamps, self._bits).any())
            old = np.where(self._stamps == 0, self._bits, self._stamps)
            return self._alongside(old, bits + stamps if dated else bits, values, dated)
        if (end - first)[shared].max() > 1 or len(np.unique(stamps[shared])) < shared.sum():
            seen = self._alongside(self._bits + self._stamps, bits + stamps, values, dated=True)
            # More rows of the latest day are to be expected, but not of an earlier one.
            self._unsure |= bool((shared & ~seen & (stamps != self._stamps[-1])).any())
            return seen
        places = self._by_time[first[shared]]
        return self._of_the_same_time(values, bits, shared, places, times.are_moments(labels))

    def _may_restart(self, labels: Any, stamps: np.ndarray) -> bool:
        """Whether the times are steps that have started again, or that begin as a table did."""
        if times.are_moments(labels):
            return False
        known = self._stamps[self._stamps != 0]
        return stamps[0] in self._stamps[self._starts] or len(np.unique(known)) < len(known)

    def _alongside(self, old: np.ndarray, new: np.ndarray, values: np.ndarray, dated: bool) -> Any:
        self._search = self._search or overlaps.Search(self._starts)
        count, revised = self._search.repeats(old, new, values, dated)
        self._revised, self._unsure = self._revised + revised, self._unsure or self._search.unsure
        return np.arange(len(new)) < count

    def _of_the_same_time(
        self, values: Any, bits: Any, shared: Any, places: np.ndarray, moments: bool
    ) -> np.ndarray:
        """Which rows are repeats, where those that are `shared` have the times of these places.

        Steps may have started again, and dates may be another series's. So a row with another
        value counts as revised only if the rest agree, or if it is where an overlap would be.
        """
        agree = self._bits[places] == bits[shared]
        surprises = overlaps.Odds(self._bits).surprises(bits[shared], values[shared], dated=False)
        self._evidence += overlaps.evidence(agree, surprises).sum()
        in_place = shared[: len(places)].all() and (np.diff(places) == 1).all()
        in_place &= moments or (agree.mean() > 0.9 and self._evidence > 0)
        if not self._distrusted and (agree.all() or in_place or self._evidence > restarts.TRUSTED):
            self._revised += int((~agree).sum())
            return shared
        self._unsure = self._distrusted = True
        shared[shared] = agree & moments
        return shared

    def issues(self) -> list[DataIssue]:
        """The warnings about rows of the latest table that were repeated, revised or uncertain."""
        issues, rows = [], "rows were" if self._repeats > 1 else "row was"
        if self._repeats:
            text = f"{self._repeats:,} {rows} already fed to this state, and not counted again."
            issues.append(DataIssue(text))
        if self._revised:
            most = self._revised > max(self._repeats / 2, 3)
            text = (
                f"{self._revised:,} of those rows had another value then. The first value stands:"
                " to use revised ones, or another series, start afresh."
            )
            issues.append(DataIssue(text, "most repeated rows have other values" if most else None))
        if self._unsure:
            text = (
                "Some of these rows may have been fed to this state already. They were counted,"
                " since that is not certain. If they were fed twice, restore a copy of the state or"
                " start afresh. A column that gives each row its own time would settle it, and so"
                " would overlap=False if the rows are all new."
            )
            issues.append(DataIssue(text, "rows may have been counted twice"))
        return issues
