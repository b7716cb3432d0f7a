"""The Monte Carlo loop that every study shares. A single study is a grid of one point."""

import contextlib
import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmono.core import checks
from jaxmono.core.containers import warn
from jaxmono.core.progress import progress_bar
from jaxmono.runtime.devices import Devices
from jaxmono.runtime.memory import host_memory
from jaxmono.runtime.threads import in_threads
from jaxmono.storage.archive import PathLike
from jaxmono.studies.checkpoints import Checkpoint
from jaxmono.studies.chunks import Chunks, compile_chunks
from jaxmono.studies.grid import Grid
from jaxmono.studies.jobs import Job, OpenJob, Plan, typed_key
from jaxmono.studies.stopping import Stopping
from jaxmono.studies.totals import Layout, Totals

_MAX_REPLICATIONS = 2**31


class Options(NamedTuple):
    """How many replications to run, and how. The rest changes no result, beyond rounding."""

    replications: int
    chunk_size: int | None
    checkpoint: PathLike | None
    progress: bool
    mesh: Mesh | None
    memory_budget: int | None

    def checked(self) -> "Options":
        replications = checks.whole_number("replications", self.replications, 1)
        if replications > _MAX_REPLICATIONS:
            raise ValueError(
                f"replications is {replications}. Pass at most 2**31, and vary the key."
            )
        sizes: dict[str, Any] = {
            name: checks.whole_number(name, value, 1)
            for name in ("chunk_size", "memory_budget")
            if (value := getattr(self, name)) is not None
        }
        return self._replace(replications=replications, **sizes)


class Block(NamedTuple):
    """Points of a grid that share one compiled step."""

    job: Job | OpenJob
    places: list[int]  # in the grid
    points: np.ndarray | None = None  # [places, settings]: for an `OpenJob`


class _Batch(NamedTuple):
    """Points that go through one call together, having as many replications done."""

    chunks: Chunks
    places: list[int]
    points: np.ndarray | None
    done: int

    def calls(self, replications: int) -> Iterator[tuple[int, "_Batch"]]:
        return ((first, self) for first in range(self.done, replications, self.chunks.size))


def _batches(block: Block, chunks: Chunks, done: list[int]) -> Iterator[_Batch]:
    counts = np.array([done[place] for place in block.places])
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for rows in np.split(alike, range(chunks.points, len(alike), chunks.points)):
            points = None if block.points is None else block.points[rows]
            yield _Batch(chunks, [block.places[row] for row in rows], points, int(count))


class _Tally:
    """The totals of one point so far. Kept values go into room that is set aside for them all."""

    def __init__(self, totals: Totals, layout: Layout, replications: int) -> None:
        self._layout = layout
        self._room = {
            name: np.empty((replications, *values.shape[1:]), values.dtype)
            for name, values in totals.values.items()
        }
        self.totals = totals._replace(values=self._stored(totals, 0))

    def _stored(self, part: Totals, start: int) -> dict[str, np.ndarray]:
        end = start + int(part.replications)
        for name, room in self._room.items():
            room[start:end] = part.values[name][: end - start]
        return {name: room[:end] for name, room in self._room.items()}

    def add(self, part: Totals) -> None:
        values = self._stored(part, int(self.totals.replications))
        self.totals = self.totals.merged(part, self._layout)._replace(values=values)


def _require_room(settings: list[dict[str, Any]], replications: int) -> None:
    """Resuming, and stacking a grid's values, each make a copy. So they get half the memory."""
    each = sum(
        math.prod(shape) * np.dtype(dtype).itemsize
        for point in settings
        if point.get("keep")
        for shape, dtype in zip(point["shapes"], point["dtypes"], strict=True)
    )
    if each * replications > (room := host_memory() // 2):
        raise ValueError(
            f"With keep=True the values would take {each * replications / 2**30:,.1f} GiB, and"
            f" there is memory for {room / 2**30:,.1f} GiB. Keep fewer or smaller values, or leave"
            " keep out."
        )


def _warn_of_nan(grid: Grid, studies: list[Any]) -> None:
    broken = [(place, names) for place, study in enumerate(studies) if (names := study._broken())]
    if broken:
        (place, names), others = broken[0], len(broken) - 1
        where = f" at {grid.describe(place)}" * bool(grid.axes)
        where += f" and {others} more points" * bool(others)
        warn(
            f"Some replications gave NaN for {', '.join(names)}{where}, {studies[0]._NAN_ADVICE}",
            RuntimeWarning,
        )


def run_grid(
    key: Array, grid: Grid, settings: list[dict[str, Any]], blocks: list[Block], options: Options
) -> Any:
    """Run replications 0, 1, ... at every point, or those that a checkpoint lacks."""
    replications, size, path, progress, mesh, budget = options.checked()
    _require_room(settings, replications)
    devices = Devices.of(mesh)
    checkpoint = Checkpoint(path, grid, settings, writes=devices.leads)
    saved = checkpoint.resume(replications)
    done = [int(totals.replications) for totals in saved] or [0] * len(settings)
    shared = [sum(done) % 2**31, replications - 1, blocks[0].job.n % 2**31, len(settings)]
    if np.ptp(devices.from_each_process(shared), axis=0).any():
        raise ValueError("Every process must run the same study and see the same checkpoint file.")
    batches: list[_Batch] = []
    tallies: dict[int, _Tally] = {}

    def so_far() -> list[Totals]:
        return [tallies[place].totals for place in range(len(settings))]

    with Stopping(devices, worth_catching=path is not None) as stopping:
        # A mesh that the caller has set is in `devices` by now, and must not be applied twice.
        with jax.set_mesh(None):
            for block in blocks:
                with grid.naming(block.places[0]):
                    chunks = compile_chunks(
                        block.job,
                        key,
                        replications,
                        devices,
                        size,
                        budget,
                        block.points,
                        bool(grid.axes),
                    )
                batches += _batches(block, chunks, done)
                for place in block.places:
                    start = saved[place] if done[place] else chunks.empty
                    tallies[place] = _Tally(start, block.job.layout, replications)
                # One call of each compiled step shows whether the user's own code has changed.
                if (last := batches[-1]).done:
                    fresh = chunks.totals(0, replications, last.points)
                    for place, totals in zip(last.places, fresh, strict=True):
                        checkpoint.verify(place, saved[place], totals)
        checkpoint.warn_if_unsure()
        del saved

        def measure(call: tuple[int, _Batch]) -> list[tuple[int, Totals]]:
            first, batch = call
            if stopping.is_agreed():
                return []
            parts = batch.chunks.totals(first, replications, batch.points)
            return list(zip(batch.places, parts, strict=True))

        # All points advance together, so that a study that is cut short is of use as it stands.
        calls = heapq.merge(*(batch.calls(replications) for batch in batches), key=lambda c: c[0])
        made = in_threads(measure, calls, min(batch.chunks.workers for batch in batches))
        shown = progress and devices.leads
        bar = progress_bar(replications * len(settings), " replications", shown, sum(done))
        with contextlib.closing(made), bar as advance:
            try:
                # Once the processes have agreed to stop, every later call makes nothing.
                for parts in itertools.takewhile(bool, made):
                    for place, part in parts:
                        tallies[place].add(part)
                        advance(int(part.replications))
                    if checkpoint.is_due():
                        checkpoint.save(so_far())
            finally:
                checkpoint.save(so_far())
    study = checkpoint.study(so_far())
    _warn_of_nan(grid, study._points)
    return study


def run(plan: Plan, key: Array, options: Options) -> Any:
    """Run a study that has no grid."""
    key = typed_key(key)
    return run_grid(key, Grid({}), [plan.settings(key)], [Block(plan.job, [0])], options)
