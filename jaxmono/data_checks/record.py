"""What is kept of a stream in order to warn about it.

It has a bounded size, and does not depend on how the stream was cut into pieces. So a whole column,
a resumed state and a live feed get the same warnings.
"""

from typing import Any

import numpy as np

from jaxmono.data_checks import diagnostics, times, values
from jaxmono.data_checks.gaps import Gaps
from jaxmono.data_checks.issues import DataIssue

_FEW, _MANY = 4096, 50_000  # items that a sample keeps of each part, for p-values and for scores
_WAITING = 1000  # short pieces that may wait to be joined


class Sample:
    """Keeps a stream's first `size` items, its last `size`, and as many spread evenly."""

    def __init__(self, size: int, items: np.ndarray) -> None:
        self.size, self._places, self._items = size, np.zeros(0, np.int64), items
        self._waiting: list[Any] = []  # consecutive items, which come just before `end`
        self.end = 0

    def add(self, items: Any, first: int, count: int) -> None:
        """Take an array of `count` items, or one number, whose places begin at `first`."""
        if first != self.end or len(self._waiting) > _WAITING or count > _WAITING:
            self.kept()
        self.end = first + count
        if count <= _WAITING:
            self._waiting.append(items.copy() if isinstance(items, np.ndarray) else items)
            return
        head = min(self.size, count)
        tail, evenly = max(count - self.size, head), head + -(first + head) % self.stride
        rows = np.r_[:head, evenly : tail : self.stride, tail:count]
        self._join(first + rows, items[rows])

    @property
    def stride(self) -> int:
        """The distance between the items that are spread evenly, which is a power of two."""
        return 1 << ((self.end - 1) // self.size).bit_length()

    def _join(self, places: np.ndarray, items: np.ndarray) -> None:
        places, items = np.append(self._places, places), np.append(self._items, items)
        ends = (places < self.size) | (places >= self.end - self.size)
        keep = ends | (places & (self.stride - 1) == 0)
        self._places, self._items = places[keep], items[keep]

    def kept(self) -> tuple[np.ndarray, np.ndarray]:
        """The places of the items, counted from 0, and the items."""
        if self._waiting:
            items, self._waiting = np.hstack(self._waiting), []
            self._join(np.arange(self.end - len(items), self.end), items)
        return self._places, self._items

    def forget_from(self, place: int) -> None:
        places, items = self.kept()
        self.restore(places[places < place], items[places < place])

    def restore(self, places: np.ndarray, items: np.ndarray) -> None:
        self._places, self._items, self.end = places, items, int(places.max(initial=-1)) + 1


class Record:
    """The record of one stream of "p-values", "scores" or "pit" values.

    With `of_changes` it is watched for changes, which only scores otherwise are.
    """

    def __init__(self, kind: str, lag: int, of_changes: bool = False) -> None:
        self._kind, self._lag, self._of_changes = kind, lag, of_changes or kind == "scores"
        self.values = Sample(_MANY if self._of_changes else min(_FEW * lag, _MANY), np.zeros(0))
        self.times, self.gaps = Sample(_MANY, np.zeros(0, "S1")), Gaps()
        self.decisive = 0
        self._first_decisive: list[int] = []
        # The least score and the greatest, each with its count and its first observation.
        self._extremes = [(np.inf, 0, 0), (-np.inf, 0, 0)]

    def add(self, stream: np.ndarray, seen: int, rounded: bool) -> None:
        """Take the values [n] that follow `seen` others. If they are `rounded`, 0 is expected."""
        self.values.add(stream, seen, len(stream))
        if self._kind == "scores" and len(stream):
            self._note_extremes(stream, seen)
        elif not rounded and (decisive := values.is_decisive(stream, self._kind)).any():
            found = seen + 1 + np.flatnonzero(decisive)
            self._first_decisive += found[: values.NAMED - len(self._first_decisive)].tolist()
            self.decisive += len(found)

    def _note_extremes(self, block: np.ndarray, seen: int) -> None:
        if len(block) == 1 and self._extremes[0][0] < block[0] < self._extremes[1][0]:
            return
        for end, (sign, place) in enumerate([(-1, int(block.argmin())), (1, int(block.argmax()))]):
            (known, count, first), new = self._extremes[end], float(block[place])
            if sign * new > sign * known:
                known, count, first = new, 0, seen + place + 1
            if new == known:
                self._extremes[end] = known, count + int((block == new).sum()), first

    def add_times(self, labels: Any, taken: np.ndarray, seen: int) -> None:
        """Take the labels of those rows that are `taken` [n], which follow `seen` observations."""
        for first in range(0, len(taken), times.BLOCK):
            rows = slice(first, first + times.BLOCK)
            block = labels[rows][taken[rows]]
            self.times.add(block, seen, len(block))
            seen += len(block)

    def _order(self) -> DataIssue | None:
        (places, sample), size, stride = self.values.kept(), self.values.size, self.values.stride
        if len(places) == 0 or places[-1] - places[0] < len(places):
            return values.order(sample[:: self._lag], self._kind)
        evenly = sample[places % stride == 0][:: -(-self._lag // stride)]
        return values.order(evenly, self._kind) or values.order(
            sample[places < size][:: self._lag], self._kind
        )

    def issues(
        self, rejected: bool = False, fault: str = "", change_times: np.ndarray | None = None
    ) -> dict[str, DataIssue]:
        """Every issue, by its topic.

        Some depend on the outcome: whether the test has `rejected`, the forecasts' `fault` if so,
        and the `change_times` that a search has found.
        """
        sample, n = self.values.kept()[1], self.values.end
        latest, in_time = sample[-self.values.size :], self._kind == "pit" or self._lag > 1
        zeros = self._first_decisive, self.decisive
        codes = (values.code(*extreme, sample) for extreme in self._extremes)
        found = {
            "zeros": values.zeros(*zeros, sample, self._kind) if self.decisive else None,
            "code": next(filter(None, codes), None),
            "gaps": self.gaps.issue(n),
            "times": times.out_of_order(*self.times.kept(), in_time or self._of_changes),
            "order": self._order(),
        }
        if in_time and not found["order"]:
            found["overlap"] = values.overlap(latest, self._lag, rejected)
        found["counts"] = values.counts(fault)
        if self._of_changes:
            cuts = None if change_times is None else change_times - (n - len(latest))
            found["dependence"] = diagnostics.dependence(latest, cuts)
        return {topic: issue for topic, issue in found.items() if issue}

    def arrays(self) -> dict[str, np.ndarray]:
        """The record, for a file."""
        names = "places", "values", "time_places", "times"
        return dict(zip(names, (*self.values.kept(), *self.times.kept()), strict=True)) | {
            "gaps": np.array(self.gaps),
            "decisive": np.array([self.decisive, *self._first_decisive]),
            "extremes": np.array(self._extremes),
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.values.restore(arrays["places"], arrays["values"])
        self.times.restore(arrays["time_places"], arrays["times"])
        self.gaps = Gaps(*arrays["gaps"].tolist())
        self.decisive, *self._first_decisive = arrays["decisive"].tolist()
        self._extremes = [(x, int(n), int(at)) for x, n, at in arrays["extremes"].tolist()]
