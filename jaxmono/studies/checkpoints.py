"""Resuming a study from its own saved results."""

import json
import os
import time
from typing import Any

import numpy as np

from jaxmono.core.containers import warn
from jaxmono.storage import archive, recipes
from jaxmono.storage.archive import PathLike
from jaxmono.storage.recipes import Likeness
from jaxmono.studies.files import load_study, make_study
from jaxmono.studies.grid import Grid
from jaxmono.studies.totals import Totals

# A large file is written less often, so that saving takes at most a tenth of the time.
_SECONDS_BETWEEN_SAVES, _PAUSE_PER_SECOND_SAVING = 2.0, 10


class Checkpoint:
    """The file that a run reads once and then rewrites whole. With no path it does nothing."""

    def __init__(
        self, path: PathLike | None, grid: Grid, settings: list[dict[str, Any]], writes: bool
    ) -> None:
        self._path, self._grid, self._settings = path, grid, settings
        self._writes = writes and path is not None
        self._saved = 0  # replications in the file, over all points
        self._due = 0.0
        self._unverified: set[str] = set()  # settings that only a checksum tells apart

    def _mismatch(self, problem: str, place: int | None = None) -> ValueError:
        where = f" at {self._grid.describe(place)}" if self._grid.axes and place is not None else ""
        return ValueError(
            f"The checkpoint {self._path} is from a run with different settings{where}: {problem}."
            " It was left as it is. Use the same settings, or another path."
        )

    def _compare(self, name: str, before: Any, now: Any, place: int | None = None) -> None:
        old, new = json.dumps(before), json.dumps(now)
        likeness = recipes.likeness(json.loads(old), json.loads(new))
        if likeness == Likeness.BUT_FOR_CHECKSUMS:
            self._unverified.add(name)
        elif likeness == Likeness.DIFFERENT:
            values = f" was {old}, and is now {new}" if len(old + new) < 200 else " differ"
            raise self._mismatch(name + values, place)

    def _compare_programs(self, before: Any, now: Any, place: int) -> None:
        """Earlier releases saved another checksum or none, so the first replication decides."""
        if before is not None and before["sha256"] != now["sha256"]:
            if before.get("traced_in") == now["traced_in"]:
                raise self._mismatch("your own code has changed, or a value that it reads", place)
            self._unverified.add("program")

    def resume(self, replications: int) -> list[Totals]:
        """Each point's totals so far, or an empty list if there is no file yet."""
        if self._path is None or not os.path.exists(self._path):
            return []
        study = load_study(self._path)
        self._compare("the grid", study.settings.get("grid", {}), self._grid.axes)
        for place, (point, settings) in enumerate(zip(study._points, self._settings, strict=True)):
            for name, value in settings.items():
                if name == "program":
                    self._compare_programs(point.settings.get(name), value, place)
                else:
                    self._compare(name, point.settings.get(name), value, place)
            if point.replications > replications:
                raise self._mismatch(
                    f"it holds {point.replications} replications, and {replications} were asked for"
                )
        self._saved = sum(point.replications for point in study._points)
        return [point._totals for point in study._points]

    def verify(self, place: int, saved: Totals, fresh: Totals) -> None:
        """Where checksums cannot tell a change from other rounding, replication 0 may."""
        settings = self._settings[place]
        scale = abs(np.nan_to_num(saved.first, posinf=0, neginf=0))
        # Rounding builds up along a curve. Unrelated statistics each have a scale of their own.
        scale = 1 + (scale.max(axis=1, keepdims=True) if "times" in settings else scale)
        single = "float32" in (settings["dtype"], *settings.get("dtypes", ()))
        tolerance = 1e-4 if single else 1e-9
        if not np.allclose(fresh.first / scale, saved.first / scale, 0, tolerance, equal_nan=True):
            raise self._mismatch("its first replication now gives other numbers", place)

    def warn_if_unsure(self) -> None:
        if self._unverified:
            warn(
                f"Something in the {' and the '.join(sorted(self._unverified))} is not bit for bit"
                f" what it was in {self._path}. The first replication agrees, so the study goes"
                " on. That is right if it has moved to another processor or release, and wrong if"
                " you changed it.",
                RuntimeWarning,
            )

    def study(self, totals: list[Totals]) -> Any:
        return make_study(self._grid, self._settings, archive.versions(), totals)

    def is_due(self) -> bool:
        return self._writes and time.monotonic() >= self._due

    def save(self, totals: list[Totals]) -> None:
        count = sum(int(point.replications) for point in totals)
        if self._writes and count > self._saved:
            began = time.monotonic()
            self.study(totals).save(self._path)
            ended = time.monotonic()
            pause = max(_SECONDS_BETWEEN_SAVES, _PAUSE_PER_SECOND_SAVING * (ended - began))
            self._saved, self._due = count, ended + pause
