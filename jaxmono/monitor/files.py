"""A monitor's calibrator as a file holds it, and what earlier releases stored."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmono.estimators.online_gradient import OnlineGradient
from jaxmono.storage import recipes
from jaxmono.storage.archive import PathLike

Arrays = dict[str, np.ndarray]


def part(arrays: Arrays, prefix: str) -> Arrays:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def calibrator_of(header: dict[str, Any], arrays: Arrays, given: Any, path: PathLike) -> Any:
    """The calibrator that a file describes, which must be the one `given`, if one is."""
    if given is not None:
        if not recipes.is_as_saved(given, header["summary"], arrays):
            raise ValueError(f"{path} was saved with another calibrator. Pass that one.")
        return given
    try:
        return recipes.rebuild(header["calibrator"], arrays)
    except recipes.NotRebuildableError as error:
        if recipes.is_as_saved(default := OnlineGradient(), header["summary"], arrays):
            return default
        raise ValueError(
            f"The calibrator in {path} uses {error}, which a file cannot hold."
            " Pass the same calibrator to load."
        ) from None


def from_version_1(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """That version kept the command's settings apart, and a search for changes its own scores."""
    command = header.get("command", {})
    added = {"resolution": command.get("resolution") or 0, "run_length": command.get("run_length")}
    metadata = {name: command[name] for name in ("kind", "calibrator") if name in command}
    header = header | {"settings": header["settings"] | added, "metadata": metadata}
    return header, arrays | {"scores": arrays.get("changes_everything", arrays["scores"])}


class PickledProgress(NamedTuple):
    """What release 2 pickled of a monitor's state."""

    n: int
    capacity: int
    stepper: None
    states: list[Any]
    log_wealths: list[float]
    peak: float
    stopping_time: int
    history: Any


def from_release_2(pickled: dict[str, Any]) -> dict[str, Any]:
    """Convert the fields that release 2 pickled for a monitor into those `__setstate__` takes."""
    progress = pickled["now"]._asdict()
    _, states, history = map(progress.pop, ("stepper", "states", "history"))
    arrays = {f"state_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(states))}
    arrays["scores"] = history.ordered()
    return pickled | {"progress": progress, "arrays": arrays, "metadata": {}}
