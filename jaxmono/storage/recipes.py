"""Estimators and densities as JSON: a stable name and the arguments that make them."""

import enum
import hashlib
import inspect
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxmono import densities
from jaxmono.calibrators.fixed_bets import Fixed, MixturePower
from jaxmono.calibrators.power_mixture import PowerMartingale
from jaxmono.core.pytree import Carrier, Module
from jaxmono.densities.histogram import RoundedHistogram
from jaxmono.densities.smoothed import Smoothed
from jaxmono.densities.tabulated import HalfLineTable, Tabulated
from jaxmono.estimators import combinators
from jaxmono.estimators.aggregation import ExpertAggregation
from jaxmono.estimators.conditional import Conditional, GivenLast
from jaxmono.estimators.lattice import LatticeAggregation
from jaxmono.estimators.online_gradient import OnlineGradient
from jaxmono.estimators.online_grenander import OnlineGrenander
from jaxmono.estimators.online_spline import OnlineSpline
from jaxmono.estimators.predictive_recursion import PredictiveRecursion
from jaxmono.estimators.rescaled import Rescaled
from jaxmono.estimators.switching import Switching

# These names are in users' files, so they never change.
_CLASSES: dict[str, type[Module]] = {
    "Beta": densities.Beta,
    "GaussianShift": densities.GaussianShift,
    "HalfLineTable": HalfLineTable,
    "Histogram": densities.Histogram,
    "Linear": densities.Linear,
    "MixtureDensity": densities.Mixture,
    "MixturePower": MixturePower,
    "Quadratic": densities.Quadratic,
    "RescaledDensity": densities.Rescaled,
    "RoundedHistogram": RoundedHistogram,
    "Smoothed": Smoothed,
    "Tabulated": Tabulated,
    "Uniform": densities.Uniform,
    "Conditional": Conditional,
    "ExpertAggregation": ExpertAggregation,
    "Fixed": Fixed,
    "FixedShare": combinators.FixedShare,
    "GivenLast": GivenLast,
    "LatticeAggregation": LatticeAggregation,
    "Mixture": combinators.Mixture,
    "OnlineGradient": OnlineGradient,
    "OnlineGrenander": OnlineGrenander,
    "OnlineSpline": OnlineSpline,
    "PowerMartingale": PowerMartingale,
    "PredictiveRecursion": PredictiveRecursion,
    "Rescaled": Rescaled,
    "SleepingStart": combinators.SleepingStart,
    "Switching": Switching,
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}
_MOST_OPENED = 100  # objects to look into, of those that cannot be rebuilt
_ROUNDING = 3e-7  # by which two processors may differ in a float32


class Likeness(enum.IntEnum):
    DIFFERENT, BUT_FOR_CHECKSUMS, SAME = range(3)


class NotRebuildableError(ValueError):
    """A recipe names something that only its owner can make."""


def _contents(value: Any) -> Mapping[str, Any]:
    """Whatever can be seen of a user's object or function."""
    if isinstance(value, Module):
        return vars(value)
    if isinstance(value, Mapping):
        return {str(name): item for name, item in value.items()}
    leaves = jax.tree.leaves(value)
    if not (len(leaves) == 1 and leaves[0] is value):
        return {str(index): leaf for index, leaf in enumerate(leaves)}
    cells = getattr(value, "__closure__", None) or ()
    seen = {str(index): cell.cell_contents for index, cell in enumerate(cells)}
    attributes = {} if callable(value) else getattr(value, "__dict__", {})
    return seen | {name: item for name, item in attributes.items() if not name.startswith("_")}


def _describe(value: Any, store: Callable[[np.ndarray], Any], opened: list[Any] | None) -> Any:
    """`opened` lists the foreign objects looked into so far; with None, none is."""

    def each(items: Mapping[str, Any]) -> dict[str, Any]:
        return {name: _describe(item, store, opened) for name, item in items.items()}

    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Carrier):
        return _describe(value.value, store, opened)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, jax.Array | np.ndarray | np.number):
        array = np.asarray(value)
        return array.item() if array.ndim == 0 else store(array)
    if type(value) in (list, tuple):
        return [_describe(item, store, opened) for item in value]
    if type(value) in _NAMES:
        return {"type": _NAMES[type(value)], "arguments": each(value._arguments())}
    contents = {}
    if opened is not None and len(opened) < _MOST_OPENED and not inspect.ismodule(value):
        opened.append(value)
        contents = each(_contents(value))
    return {"object": str(getattr(value, "__name__", type(value).__name__)), "contents": contents}


def _digest(array: np.ndarray) -> Any:
    if array.size <= 16:
        return array.tolist()
    return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}


def summary(value: Any) -> Any:
    """A description to show and to compare, with large arrays as checksums."""
    return _describe(value, _digest, [])


def likeness(old: Any, new: Any) -> Likeness:
    """How far two summaries agree. Another processor may round an array to another checksum."""
    if isinstance(old, dict) and isinstance(new, dict) and list(old) == list(new):
        if list(old) == ["shape", "sha256"] and old["shape"] == new["shape"] and old != new:
            return Likeness.BUT_FOR_CHECKSUMS
        old, new = list(old.values()), list(new.values())
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return min(map(likeness, old, new), default=Likeness.SAME)
    rounded = type(old) is type(new) is float and math.isclose(old, new, rel_tol=_ROUNDING)
    return Likeness.SAME if rounded or json.dumps(old) == json.dumps(new) else Likeness.DIFFERENT


def is_as_saved(value: Any, saved_summary: Any, arrays: Mapping[str, np.ndarray]) -> bool:
    """Whether a value is, but for rounding, the one whose summary and recipe were saved."""
    own: dict[str, np.ndarray] = {}
    recipe(value, own)
    # A recipe's arrays are numbered in order, from wherever the numbering had got to.
    saved = [array for name, array in arrays.items() if name.startswith("array_")]
    text = json.dumps(summary(value))
    for new, old in zip(own.values(), saved, strict=False):
        if new.shape == old.shape and np.allclose(new, old, _ROUNDING, _ROUNDING, equal_nan=True):
            text = text.replace(json.dumps(_digest(new)), json.dumps(_digest(old)))
    return likeness(saved_summary, json.loads(text)) == Likeness.SAME


def recipe(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A description to `rebuild` from. Its arrays are added to `arrays`."""

    def store(array: np.ndarray) -> dict[str, str]:
        name = f"array_{len(arrays)}"
        arrays[name] = array
        return {"array": name}

    return _describe(value, store, None)


def rebuild(description: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(description, list):
        return [rebuild(item, arrays) for item in description]
    if not isinstance(description, dict):
        return description
    if "array" in description:
        return arrays[description["array"]]
    if "object" in description:
        raise NotRebuildableError(description["object"])
    arguments = {name: rebuild(item, arrays) for name, item in description["arguments"].items()}
    return _CLASSES[description["type"]](**arguments)
