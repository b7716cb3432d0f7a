"""A sequential test as a small stateful object."""

import math
import sys
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxmono.calibrators.defaults import adaptive, changepoint
from jaxmono.core import checks
from jaxmono.core.containers import along_time, warn
from jaxmono.core.numerics import Values
from jaxmono.data_checks import times as labelling
from jaxmono.data_checks.columns import warn_if_misaligned
from jaxmono.data_checks.gaps import Gaps
from jaxmono.data_checks.issues import DataIssue, DataWarning
from jaxmono.data_checks.record import Record
from jaxmono.estimators.conformance import warn_if_invalid
from jaxmono.monitor import files
from jaxmono.monitor.engine import Engine
from jaxmono.monitor.seen_rows import SeenRows
from jaxmono.monitor.settings import Settings
from jaxmono.runtime.host import on_host
from jaxmono.sequential import draws
from jaxmono.sequential.changes import Changes
from jaxmono.sequential.conformal import require_scores
from jaxmono.sequential.directions import Change, Direction
from jaxmono.sequential.faults import main_fault
from jaxmono.sequential.pit import Diagnosis
from jaxmono.sequential.rising import RISING, rises
from jaxmono.sequential.sorted_scores import History
from jaxmono.sequential.wealth import TestState
from jaxmono.storage import archive, recipes
from jaxmono.storage.archive import PathLike

_Progress = files.PickledProgress  # Pickles from release 2 look for it under this name.
_FIRST_LOOK = 10  # observations at which the data are first examined. Then it is at each doubling.


class _Admitted(NamedTuple):
    """The new rows of the latest table."""

    after: int  # observations before them
    size: int
    order: np.ndarray | None  # in which they are to be taken, if they were shuffled
    gaps: Gaps  # as those were before them


class Monitor:
    """Watch a live stream of p-values, scores or PIT values, one value or many at a time.

    It computes in float64 and changes none of JAX's settings. It uses the CPU, unless
    `JAX_PLATFORMS` leaves that out.

    Args:
        calibrator: any estimator. The default is `calibrators.changepoint()` for scores, and
            otherwise `calibrators.adaptive(fixed_size=True)`.
        alpha: the level, in (0, 1).
        kind: "p-values", "scores", or "pit" as for `pit_test`. A monitor of scores keeps them
            all, 16 bytes each.
        direction: for scores, as for `conformal_test`.
        seed: seeds the draws that break ties among scores, and a shuffle. By default they come
            from the data, so the same data always get the same verdict.
        lag: except for scores, as for `sequential_test`.
        resolution: except for scores, as for `sequential_test`.
        run_length: also find every change, as `changes` does with this run length.

    Examples:
        >>> monitor = jm.Monitor(jm.calibrators.power(0.5), alpha=0.05)
        >>> monitor.update(0.01), monitor.update([0.5, 0.001])
        (False, True)
        >>> monitor.stopping_time
        3
    """

    metadata: dict[str, Any]
    """Notes of your own, which are saved with the monitor as JSON."""

    def __init__(
        self,
        calibrator: Any = None,
        alpha: float = 0.05,
        *,
        kind: Literal["p-values", "scores", "pit"] = "p-values",
        direction: Direction = "either",
        seed: int | None = None,
        lag: int = 1,
        resolution: float = 0.0,
        run_length: float | None = None,
    ) -> None:
        others = {*vars(self)}
        settings = Settings(alpha, kind, direction, seed, lag, resolution, run_length).checked()
        with on_host():
            if calibrator is None:
                calibrator = changepoint() if settings.sides else adaptive(fixed_size=True)
            kind_of_key = jax.config.jax_default_prng_impl  # type: ignore[attr-defined]
            self._calibrator, self._engine = calibrator, Engine(calibrator, settings, kind_of_key)
            warn_if_invalid(calibrator)
        self._record, self._seen_rows = Record(kind, settings.lag, bool(run_length)), SeenRows()
        self._whole: np.ndarray | None = None  # values that were taken with no state kept
        self._path: np.ndarray | None = np.zeros(0)  # or None after a single value
        self._issues: dict[str, DataIssue] | None = None  # until more data come
        self._admitted: _Admitted | None = None
        self._was_refused, self._table_start = False, 0
        self._warned, self.metadata = set[str](), {}
        self._look()
        self._own = {*vars(self), "_own"} - others  # Any other attribute is pickled as it is.

    def __repr__(self) -> str:
        return f"Monitor(n={self.n}, log_wealth={self.log_wealth:.4g}, rejected={self.rejected})"

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, but for the calibrator."""
        return self._engine.settings._asdict()

    @property
    def resolution(self) -> float:
        """The one setting that you may change, for values that are yet to come."""
        return self._engine.settings.resolution

    @resolution.setter
    def resolution(self, resolution: float) -> None:
        if resolution != self.resolution:
            with on_host():
                engine = self._resumable()
            engine.settings = engine.settings._replace(resolution=resolution).checked()

    @property
    def n(self) -> int:
        """Observations so far."""
        return self._engine.test_state.n

    @property
    def log_wealth(self) -> float:
        """The log of the evidence against the null."""
        return self._engine.test_state.log_wealth(self._engine.settings.lag)

    @property
    def path(self) -> np.ndarray:
        """The log-wealth after each value of the latest `update`."""
        return np.array([self.log_wealth]) if self._path is None else self._path

    @property
    def log_p_value(self) -> float:
        """The log of `p_value`, which is exact where that is too small for a float."""
        return -self._engine.test_state.peak

    @property
    def p_value(self) -> float:
        """The anytime-valid p-value: 1 over the greatest wealth so far."""
        return max(math.exp(self.log_p_value), sys.float_info.min)

    @property
    def rejected(self) -> bool:
        """Whether the wealth has ever reached 1 / alpha."""
        return self.stopping_time > 0

    @property
    def stopping_time(self) -> int:
        """Observations seen when it first did, or -1."""
        return self._engine.test_state.stopping_time

    @property
    def diagnosis(self) -> Diagnosis | Change | None:
        """What is wrong, where that can be said.

        For PIT values it is what `pit_diagnosis` gives. For scores in "any" direction it has the
        `kind` and the `direction` of the change with the most evidence.
        """
        test_state, settings = self._engine.test_state, self._engine.settings
        if test_state.side_peaks:
            return Change.of(np.argmax(test_state.side_peaks))
        if settings.kind != "pit":
            return None
        places, pit = self._record.values.kept()
        fault = main_fault(pit, places % self._record.values.stride == 0, settings.resolution)
        return Diagnosis.of(
            *(test_state.log_wealth(settings.lag, side) for side in range(4)), fault
        )

    @property
    def changes(self) -> Changes | None:
        """With a run length, the changes that have been found, as `changes` gives them."""
        return None if self._engine.finder is None else self._engine.finder.changes()

    @property
    def warnings(self) -> list[str]:
        """Reasons to distrust the verdict: from the latest table, and then the whole stream."""
        stop, rows = self.stopping_time if self.rejected else math.inf, self._table_start + 1
        # An issue about later rows is no reason to distrust a verdict that came before them.
        starts = [(issue, rows) for issue in self._seen_rows.issues()]
        starts += [(each, min(each.observations, default=0)) for each in self._examined().values()]
        return [DataIssue(d, None, d.observations) if first > stop else d for d, first in starts]

    def _examined(self) -> dict[str, DataIssue]:
        if self._issues is None:
            changes, kind = self.changes, self._engine.settings.kind
            fault = getattr(self.diagnosis, "fault", "") if self.rejected else ""
            cuts = None if changes is None else changes.change_times
            rising = (
                {"calibrator": RISING} if kind == "p-values" and rises(self._calibrator) else {}
            )
            self._issues = rising | self._record.issues(self.rejected, fault, cuts)
        return self._issues

    def _look(self) -> None:
        """Raise a Python warning for each kind of issue that has not had one."""
        self._next_look = max(2 * self.n, _FIRST_LOOK)
        for topic, issue in self._examined().items():
            if topic not in self._warned:
                self._warned.add(topic)
                warn(str(issue), DataWarning)

    def update(self, values: Values, *, last: bool = False) -> bool:
        """Take one value or a sequence.

        A bad value raises `ValueError`, and then none of the values is taken.

        Args:
            values: one number, or [n] of them.
            last: say that no more values are likely to come. A whole stream in one call is then
                quicker, but is gone through again if you do go on or save.

        Returns:
            `rejected`.
        """
        seen, record, self._was_refused = self._engine.test_state.n, self._record, True
        if isinstance(values, float) and 0 < values <= 1 and self._engine.take_one(values):
            record.values.add(values, seen, 1)
            self._path = None
        else:
            array, rejected, decisive = self._checked(values), self.rejected, record.decisive
            with on_host():
                if last and not seen and len(array):
                    self._engine = self._new_engine()
                    self._path, self._whole = self._engine.take_whole(array), array.copy()
                else:
                    self._path = self._resumable().take(array)
            record.add(array, seen, rounded=bool(self.resolution))
            urgent = (record.decisive and not decisive) or self.rejected != rejected
            if self._note_index(values, seen) or urgent:
                self._next_look = 0
        self._issues, self._was_refused, now = None, False, self._engine.test_state
        if now.n >= self._next_look:
            self._look()
        return now.stopping_time > 0

    def _note_index(self, values: Any, seen: int) -> bool:
        """Record the times of a pandas column that was not admitted, and say if they go back."""
        times, index = self._record.times, labelling.time_index(values)
        if index is None or not len(index) or times.end > seen:
            return False
        labels, latest = labelling.labels_of(values, None, len(index)), times.kept()[1][-1:]
        self._record.add_times(labels, np.ones(len(index), bool), seen)
        in_order = index.is_monotonic_increasing and (latest < labels[:1]).all()
        return not in_order and "times" not in self._warned

    def _checked(self, values: Values) -> np.ndarray:
        array = _one_stream(values)
        if self._engine.settings.kind == "scores":
            if (array != array).any():
                require_scores(array)
            return array
        if not checks.in_unit_interval(array).all():
            remedy = "It must lie in [0, 1]. For other numbers, use kind='scores'."
            checks.require("values", array, checks.in_unit_interval, remedy)
        return array.astype(np.float64, copy=False)

    def _new_engine(self) -> Engine:
        return Engine(self._calibrator, self._engine.settings, self._engine.kind_of_key)

    def _resumable(self) -> Engine:
        if self._whole is not None:
            engine = self._new_engine()
            engine.take(self._whole)
            self._engine, self._whole = engine, None
        return self._engine

    def admit(
        self,
        values: Values,
        times: Any = None,
        *,
        missing: Values = (),
        shuffle: bool = False,
        continued: bool = False,
        overlap: bool | None = None,
    ) -> np.ndarray:
        """Note a table's rows as seen, and say which of them to pass to `update`.

        Rows that an earlier table had are left out, and so are NaN. `warnings` says what was left
        out, and where that was not certain. If `update` then refuses the rows, they can be
        admitted again. The monitor keeps 16 bytes for each row.

        Args:
            values: [n], the table's column.
            times: [n] dates, times or steps. The default is the column's `DatetimeIndex`, if any.
            missing: if you have dropped missing values, how many `values` came before each.
            shuffle: give the rows in a random order, as a sorted table needs.
            continued: these are more rows of the table that was last admitted.
            overlap: False if every row is new, or True if a row whose time has come before is a
                repeat. By default the rows themselves decide. If their steps start again and their
                values cannot tell a new run from an old one, that raises `ValueError`.

        Returns:
            The indices of the new rows, in the order in which to take them.

        Examples:
            >>> monitor = jm.Monitor(kind="scores")
            >>> for days, counts in [([1, 2, 3], [5, 7, 6]), ([2, 3, 4], [7, 6, 9])]:
            ...     new = monitor.admit(counts, times=days)
            ...     rejected = monitor.update(np.array(counts)[new])
            >>> monitor.n
            4
        """
        warn_if_misaligned(values=values, times=times)
        array = _one_stream(values)
        labels = labelling.labels_of(values, times, len(array))
        if overlap and labels is None:
            raise ValueError("overlap=True matches rows by their times, but there are none.")
        self._forget_refused()
        places, record = np.asarray(missing, np.int64), self._record
        new, repeats = self._seen_rows.admit(array, labels, continued, overlap)
        gaps, self._table_start = record.gaps, self._table_start if continued else self.n
        if len(absent := np.flatnonzero(array != array)) or len(places):
            # A gap is new unless a repeated row follows it, or it ended the table before this.
            places = np.sort(np.concatenate([places, absent]))
            follows = np.append(np.flatnonzero(new | repeats), len(array))
            places = places[~np.append(repeats, False)[follows[follows.searchsorted(places)]]]
            places = np.flatnonzero(new).searchsorted(places)
            places = places[min(record.gaps.trailing * repeats.any(), (places == 0).sum()) :]
        order = np.arange(len(array), dtype=np.int32 if len(array) < 2**31 else np.int64)[new]
        record.gaps, self._issues = record.gaps.after(places, self.n, len(order)), None
        shuffled = draws.shuffled(array[order], self._engine.settings.seed) if shuffle else None
        self._admitted, self._was_refused = _Admitted(self.n, len(order), shuffled, gaps), False
        if labels is not None and not shuffle:
            record.add_times(labels, new, self.n)
        return order if shuffled is None else order[shuffled]

    def _forget_refused(self) -> None:
        """If the last `update` raised, take back those rows that were admitted and never taken."""
        if self._was_refused and (rows := self._admitted):
            taken = self.n - rows.after
            places = np.arange(rows.size) if rows.order is None else rows.order
            self._seen_rows.forget(places[taken:] - rows.size)
            self._record.times.forget_from(self.n)
            self._record.gaps = self._record.gaps if taken else rows.gaps
            self._admitted = None

    def save(self, path: PathLike) -> None:
        """Write the settings, the calibrator and the state to one file, atomically."""
        header, arrays = self._contents()
        header["calibrator"] = recipes.recipe(self._calibrator, arrays)
        header["summary"] = recipes.summary(self._calibrator)
        archive.write(path, "monitor", header, arrays)

    @classmethod
    def load(cls, path: PathLike, calibrator: Any = None) -> "Monitor":
        """Resume a saved monitor, or the state of `jaxmono monitor`.

        A file holds no code. So if the calibrator has a part of your own or an optax
        optimiser, pass the same `calibrator` again.

        Args:
            path: a file from this or an earlier release.
            calibrator: the one that it was saved with, if the file cannot hold that.

        Returns:
            The monitor, ready for more values.
        """
        header, arrays = archive.read(path, "monitor")
        with archive.reading(path), on_host():
            if header["format"] == 1:
                header, arrays = files.from_version_1(header, arrays)
            monitor = cls(
                files.calibrator_of(header, arrays, calibrator, path), **header["settings"]
            )
            monitor._restore(header, arrays)
        return monitor

    def _contents(self) -> tuple[dict[str, Any], files.Arrays]:
        self._forget_refused()
        with on_host():
            engine = self._resumable()
            leaves = [leaf for bettor in engine.bettors for leaf in bettor.arrays()]
        arrays = {f"state_{i}": leaf for i, leaf in enumerate(leaves)}
        for prefix, part in self._parts().items():
            arrays |= {prefix + name: array for name, array in part.arrays().items()}
        progress = engine.test_state._asdict() | {"capacity": engine.bettors[0].capacity}
        progress |= engine.past._asdict() | {"kind_of_key": engine.kind_of_key}
        header = {"settings": self.settings, "progress": progress, "metadata": self.metadata}
        return header, arrays | {"scores": engine.history.ordered()}

    def _parts(self) -> dict[str, Any]:
        """Those that have arrays of their own, by the prefix of their names."""
        parts = {"record_": self._record, "fed_": self._seen_rows, "changes_": self._engine.finder}
        return {prefix: part for prefix, part in parts.items() if part is not None}

    def _restore(self, header: dict[str, Any], arrays: files.Arrays) -> None:
        progress, leaves = dict(header["progress"]), files.part(arrays, "state_")
        how = progress.pop("kind_of_key", "threefry2x32"), progress.pop("capacity")
        self._engine = Engine(self._calibrator, self._engine.settings, *how)
        listed = [leaves[str(i)] for i in range(len(leaves))]
        for bettor in self._engine.bettors:
            bettor.restore(listed)
        entropy = progress.pop("entropy", None if progress["n"] else 0.0)
        self._engine.past = draws.Past(progress.pop("digest", 0), entropy)
        self._engine.test_state, self._engine.history = (
            TestState(**progress),
            History.of(arrays["scores"]),
        )
        for prefix, part in self._parts().items():
            if saved := files.part(arrays, prefix):
                part.restore(saved)
        self.metadata, self._issues = dict(header["metadata"]), None

    def __getstate__(self) -> dict[str, Any]:
        # NumPy arrays, since JAX's own would come back in its default precision.
        with on_host():
            calibrator = jax.device_get(self._calibrator)
        header, arrays = self._contents()
        added = {name: value for name, value in vars(self).items() if name not in self._own}
        return {"calibrator": calibrator, **header, "arrays": arrays, "added": added}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        saved = files.from_release_2(saved) if "now" in saved else saved
        Monitor.__init__(self, saved["calibrator"], **saved["settings"])
        with on_host():
            self._restore(saved, saved["arrays"])
        vars(self).update(saved.get("added", {}))


def _one_stream(values: Values) -> np.ndarray:
    if isinstance(values, float):
        return np.array([values])
    array = checks.real_array("values", along_time("values", values))
    if array.ndim > 1:
        raise ValueError(f"values has shape {array.shape}. Pass one value or one sequence.")
    return array.reshape(-1)
