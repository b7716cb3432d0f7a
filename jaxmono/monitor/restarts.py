"""Tables whose steps start again, so that only their values can tell a new run from an old one."""

import math

import numpy as np

from jaxmono.monitor import overlaps

TRUSTED = 7.0  # nats, that rows of the same step which mostly agree are the same rows
_MOST_TRIED = 1024  # of the latest places at which a step came before


class Runs:
    """For one table, which may come in parts. Earlier tables began after `starts` rows."""

    def __init__(self, bits: np.ndarray, stamps: np.ndarray, starts: np.ndarray) -> None:
        self._bits, self._stamps, self._ends = bits, stamps, np.append(starts[1:], len(bits))
        self._odds, self._reached, self.is_over = overlaps.Odds(bits), -1, False
        self.revised = 0

    def _beside(self, stamps: np.ndarray, place: int) -> int:
        """For how many rows the steps are those from a place on, within one earlier table."""
        old = self._stamps[place : self._ends[self._ends.searchsorted(place, "right")]]
        return int(np.append(old[: len(stamps)] == stamps[: len(old)], False).argmin())

    def _next(self, values: np.ndarray, bits: np.ndarray, stamps: np.ndarray) -> tuple[int, int]:
        """The place and the length of the earlier rows that some first rows repeat."""
        places = np.flatnonzero(self._stamps == stamps[0])[-_MOST_TRIED:].tolist()
        lengths = [self._beside(stamps, place) for place in places]
        longest, found = max(lengths, default=0), []
        surprises = self._odds.surprises(bits[:longest], values[:longest], dated=False)
        for place, length in zip(places, lengths, strict=True):
            agree = self._bits[place : place + length] == bits[:length]
            if place == self._reached and (agree.all() or place not in self._ends):
                return place, length
            found.append((overlaps.evidence(agree, surprises[:length]).sum(), place, length))
            if agree.all() and found[-1][0] <= TRUSTED + math.log(len(places)):
                found[-1] = (0.0, -1, length)
        evidence, place, length = max(found, default=(-math.inf, 0, 0))
        if place >= 0 and evidence > TRUSTED + math.log(len(places) or 1):
            return place, length
        if (same := max((length for _, place, length in found if place < 0), default=0)) > 0:
            raise ValueError(
                f"{same:,} rows have the steps and the values of earlier ones, but two runs can"
                " log such values by chance. None was taken. Pass overlap=False if"
                " the rows are all new, or overlap=True if no step comes twice."
            )
        return 0, 0

    def repeats(self, values: np.ndarray, bits: np.ndarray, stamps: np.ndarray) -> int:
        """How many of the first rows of a part are repeats. If that cannot be told, it raises."""
        count = 0
        while count < len(bits) and not self.is_over:
            place, length = self._next(values[count:], bits[count:], stamps[count:])
            self.revised += int((self._bits[place:][:length] != bits[count:][:length]).sum())
            count, self._reached, self.is_over = count + length, place + length, not length
        return count
