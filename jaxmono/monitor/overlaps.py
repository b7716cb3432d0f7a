"""Where the start of a table runs alongside earlier rows, judged by the rows' contents alone.

Rows are 64-bit keys. Laying the table beside the earlier rows at some place gives a likelihood
ratio: that these are the same rows, a few of them revised, against that they are new ones.
"""

import math

import numpy as np

_SURE, _LIKELY = 14.0, 4.5  # nats: about a million to one, and a hundred to one
_REVISED = 0.02  # the share of repeated rows that is expected to have a new value
_REVISED_AT_THE_END = 3  # rows that may differ just before the earlier ones end
_LONG_RUN = 20  # rows whose agreement is worth a word, though chance could explain it
_PROBED, _PROBES = 4096, 8  # first rows that vote for places: 8 of each doubling of their number
_TRIED = 32  # places of each kind that are then weighed in full
_MOST_MATCHES = 20  # in one part of a table, after which it is taken for a reordered one
_WRITTEN = 500  # rows whose digits are counted


class Odds:
    """How unlikely a new row is to equal one of the earlier ones by chance."""

    def __init__(self, old: np.ndarray) -> None:
        self._size, (self._known, self._counts) = len(old), np.unique(old, return_counts=True)
        self._stays = float(np.mean(old[1:] == old[:-1])) if len(old) > 1 else 0.0

    def surprises(self, new: np.ndarray, values: np.ndarray, dated: bool) -> np.ndarray:
        """For each row [n], the log of the odds against its equalling a given earlier one."""
        places = self._known.searchsorted(new).clip(max=len(self._known) - 1)
        others = np.where(self._known[places] == new, self._counts[places] - 1, 0)
        by_count = np.log(self._size / np.maximum(others, 1))
        # A value that has not recurred is as surprising as its digits make it.
        mantissas = (f"{value:.14e}".partition("e")[0] for value in values[:_WRITTEN].tolist())
        digits = np.array([len(text.strip("-0.").replace(".", "")) for text in mantissas])
        written = np.append(math.log(10) * (np.maximum(digits, 1) + 8 * dated), by_count[_WRITTEN:])
        surprises = np.where(others > 0, np.minimum(written, by_count), written)
        # In a series that seldom moves, a value that stays says little.
        staying = np.append(False, new[1:] == new[:-1])
        return np.minimum(surprises, np.where(staying, -math.log(self._stays or 1e-300), np.inf))


def evidence(agree: np.ndarray, surprises: np.ndarray) -> np.ndarray:
    """The log-likelihood ratio of each row that is laid beside an earlier one."""
    revised = math.log(_REVISED)
    return np.where(agree, np.logaddexp(math.log(1 - _REVISED) + surprises, revised), revised)


def _voted(old: np.ndarray, new: np.ndarray, surprises: np.ndarray) -> np.ndarray:
    """The places at which the most telling of the first rows agree best."""
    votes, first = np.zeros(len(old), np.float32), 0
    while first < min(len(new), len(old), _PROBED):
        end = min(max(2 * first, _PROBES), len(old))
        for row in first + np.argsort(-surprises[first:end], kind="stable")[:_PROBES]:
            gain, loss = evidence(np.array([True, False]), surprises[row]).astype(np.float32)
            votes[: len(old) - row] += np.where(old[row:] == new[row], gain, loss)
        first = end
    return np.argpartition(-votes, min(_TRIED, len(old) - 1))[:_TRIED]


class Search:
    """For one table, which may come in parts. Earlier tables began after `starts` rows."""

    def __init__(self, starts: np.ndarray) -> None:
        self._starts, self.is_over, self.unsure = starts, False, False
        self._odds: Odds | None = None
        self._tried: set[int] = set()  # the places that were last weighed
        self._reached: int | None = None  # the earlier row after the last that was repeated

    def repeats(
        self, old: np.ndarray, new: np.ndarray, values: np.ndarray, dated: bool
    ) -> tuple[int, int]:
        """How many of the first rows of a part are repeats, and how many of those were revised."""
        count = revised = matches = 0
        while count < len(new) and not self.is_over:
            self._odds, rest = self._odds or Odds(old), new[count:]
            surprises = self._odds.surprises(rest[: len(old)], values[count:][: len(old)], dated)
            margin, place, length = self._best(old, rest, surprises)
            if margin < 0 or matches == _MOST_MATCHES:
                self.is_over, self.unsure = True, self._suspects(old, rest, surprises)
                break
            revised += int((old[place : place + length] != rest[:length]).sum())
            count, matches, self._reached = count + length, matches + 1, place + length
        return count, revised

    def _beside(
        self, old: np.ndarray, new: np.ndarray, surprises: np.ndarray, place: int
    ) -> np.ndarray:
        """The evidence so far at each row, if the table begins at a place."""
        length = min(len(old) - place, len(new))
        return evidence(old[place : place + length] == new[:length], surprises[:length]).cumsum()

    def _best(
        self, old: np.ndarray, new: np.ndarray, surprises: np.ndarray
    ) -> tuple[float, int, int]:
        """The best match: by how many nats it is sure, where it begins, and its length."""
        size, edges, found = len(old), {*self._starts.tolist(), len(old)}, []
        self._tried = {*_voted(old, new, surprises).tolist(), *self._starts[-_TRIED:].tolist()}
        self._tried |= {*range(max(size - _TRIED, 0), size), self._reached or 0} - {size}
        for place in self._tried:
            sums = self._beside(old, new, surprises, place)
            length = len(sums) - int(sums[::-1].argmax())
            agreed = int((old[place : place + length] == new[:length]).sum())
            # The latest rows are the likeliest to have been revised.
            last_revised = place + len(sums) == size and len(sums) - length <= _REVISED_AT_THE_END
            length = len(sums) if last_revised and 3 * agreed >= 2 * len(sums) else length
            if 3 * agreed < 2 * length:
                continue  # However telling a few rows are, most of a repeat must agree.
            # A match is expected to end where a table did. Anywhere else it is one try of many.
            needed = _SURE + (0 if place + length in edges else math.log(size))
            goes_on = place == self._reached and place not in edges
            found.append((float(sums.max()) - (0 if goes_on else needed), place, length))
        return max(found, key=lambda match: (match[0], match[2]), default=(-1, 0, 0))

    def _suspects(self, old: np.ndarray, new: np.ndarray, surprises: np.ndarray) -> bool:
        """Whether rows that are to be counted look like earlier ones all the same."""
        edges = {*self._starts.tolist(), len(old)}
        if self._reached is not None and self._reached not in edges:
            return True  # A match broke off, so the rows after it may be revised ones.
        for place in self._tried if self._reached is None else ():
            sums = self._beside(old, new, surprises, place)
            end = place + len(sums)
            differing = np.count_nonzero(old[place:end] != new[: len(sums)])
            is_long = len(sums) >= _LONG_RUN and differing <= 1 + _REVISED * len(sums)
            if end == len(old) and (sums[-1] > _LIKELY or is_long):
                return True
            if not differing and {place, end} <= edges and len(sums) == len(new):
                return True
        # They may be the same rows in another order.
        telling = new[:_WRITTEN][: len(old)][surprises[:_WRITTEN] > math.log(len(old)) + 3]
        return bool(2 * np.isin(telling, old).sum() > max(len(telling), 8))
