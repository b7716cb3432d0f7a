"""Results of every kind, made from their totals or opened from a file.

A file has the settings in its header, and the fields of `Totals` as arrays. A sweep's arrays are
named `place/field`. Format 2 added sweeps, `monte_carlo` and the totals for paired errors, and
format 3 those for the errors of paired stopping times and of rates across a sweep.
"""

import collections
import math
from typing import Any

import numpy as np

from jaxmono.storage import archive
from jaxmono.storage.archive import PathLike
from jaxmono.studies.grid import Grid
from jaxmono.studies.results import RiskStudy, TestStudy
from jaxmono.studies.results.monte_carlo import MonteCarloStudy
from jaxmono.studies.results.sweep import Sweep
from jaxmono.studies.totals import Totals

_KINDS: dict[str, Any] = {"risk": RiskStudy, "tests": TestStudy, "monte_carlo": MonteCarloStudy}


def make_study(
    grid: Grid, settings: list[dict[str, Any]], versions: dict[str, str], totals: list[Totals]
) -> Any:
    points = [
        _KINDS[own["study"]](own, versions, part)
        for own, part in zip(settings, totals, strict=True)
    ]
    return Sweep(grid, points) if grid.axes else points[0]


def load_study(path: PathLike) -> RiskStudy | TestStudy | MonteCarloStudy | Sweep:
    """Open a saved study or a checkpoint, as the kind of study that wrote it.

    Args:
        path: a file that `save` or a study's `checkpoint` wrote, in this or an earlier release.

    Returns:
        The study, with its `settings`, `key` and the `versions` of the packages that ran it.

    Examples:
        >>> import tempfile
        >>> replicate = lambda key: {"z": jax.random.normal(key)}
        >>> study = jm.monte_carlo(jax.random.key(0), replicate, 100)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study.save(f"{folder}/study.npz")
        ...     print(jm.load_study(f"{folder}/study.npz").replications)
        100
    """
    header, arrays = archive.read(path, "study")
    with archive.reading(path):
        grid = Grid(header["settings"].get("grid", {}))
        settings = header["settings"]["points"] if grid.axes else [header["settings"]]
        by_place = collections.defaultdict[int, dict[str, np.ndarray]](dict)
        for name, array in arrays.items():
            place, _, field = name.rpartition("/")
            by_place[int(place or 0)][field] = array
        totals = [
            Totals.from_arrays(by_place[place], own["names"], own.get("keep", False))
            for place, own in enumerate(settings)
        ]
        study = make_study(grid, settings, header["versions"], totals)
        entries = [sum(map(math.prod, point._layout.groups)) for point in study._points]
        if entries != [part.sums.size for part in totals] or len(totals) != math.prod(grid.shape):
            raise IndexError("the totals do not match the settings")
        return study
