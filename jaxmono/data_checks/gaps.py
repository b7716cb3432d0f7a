"""Runs of missing values among a stream's observations."""

from typing import NamedTuple

import numpy as np

from jaxmono.data_checks.issues import DataIssue

# A run is long from this many values, if so many would seldom be missing together by chance.
_LONG, _LONG_AT_THE_END, _CHANCE = 20, 3, 1e-3


class Gaps(NamedTuple):
    missing: int = 0  # in all
    longest: int = 0  # of the runs that an observation follows
    before: int = 0  # that observation, counted from 1
    trailing: int = 0  # missing since the last observation

    def after(self, places: np.ndarray, seen: int, more: int) -> "Gaps":
        """With `more` observations after `seen`. Each missing value follows `places` of those."""
        if not self.trailing and not len(places):
            return self
        starts, runs = np.unique(np.append(places, [0, more]), return_counts=True)
        runs[0] += self.trailing - 1
        runs[-1] -= 1
        longest, before = self.longest, self.before
        if more and runs[best := runs[:-1].argmax()] > longest:
            longest, before = int(runs[best]), seen + int(starts[best]) + 1
        return Gaps(self.missing + len(places), longest, before, int(runs[-1]))

    def _chance(self, run: int, present: int) -> float:
        """The chance of so long a run of missing values here, given their share elsewhere."""
        return ((self.missing - run + 1) / (self.missing - run + present + 2)) ** run

    def issue(self, present: int) -> DataIssue | None:
        advice = (
            "and the verdict says nothing of them. If a run diverged or a sensor failed, that is"
            " itself a change."
        )
        if self.trailing >= _LONG_AT_THE_END and self._chance(self.trailing, present) < _CHANCE:
            return DataIssue(f"The last {self.trailing:,} rows are missing, {advice}")
        if self.longest >= _LONG and self._chance(self.longest, present) * (present + 1) < _CHANCE:
            place = f"{self.longest:,} rows in a row are missing before observation {self.before}"
            return DataIssue(f"{place}, {advice}", at=[self.before])
        return None
