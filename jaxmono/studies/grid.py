"""The points of a sweep: every combination of some named settings."""

import contextlib
import itertools
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmono.core.numerics import is_concrete
from jaxmono.studies.jobs import NOT_UNDER_TRANSFORMATIONS


def _axis(name: str, given: Any) -> list[Any]:
    if not is_concrete(given):
        raise ValueError(NOT_UNDER_TRANSFORMATIONS)
    listed = isinstance(given, list | tuple | range) or np.ndim(given) == 1
    items = (
        (list(given) if isinstance(given, list | tuple) else np.asarray(given)) if listed else []
    )
    # The shortest decimal for a float32 is the number that was meant, such as 0.1.
    values: list[Any] = [
        float(str(item)) if getattr(item, "dtype", None) == np.float32 and not item.ndim else item
        for item in items
    ]
    kinds = str, numbers.Real
    scalars = [value.item() if getattr(value, "ndim", 1) == 0 else value for value in values]
    if not any(all(isinstance(value, kind) for value in scalars) for kind in kinds) or not values:
        raise ValueError(
            f"The axis {name!r} is {given!r:.80}. Pass a list of numbers or of strings, which is"
            " not empty. To vary anything else, give each choice a name and look it up in design."
        )
    return np.array(scalars).tolist()


def _is_near(value: Any, *others: Any) -> bool:
    """Whether a setting is one of some others, as the 0.30000000000000004 of `linspace` is 0.3."""
    numeric = [
        other for other in others if not isinstance(other, str) and not isinstance(value, str)
    ]
    return value in others or any(math.isclose(value, other, rel_tol=1e-14) for other in numeric)


class Grid(NamedTuple):
    """Points are counted in row-major order. With no axes there is one point."""

    axes: dict[str, list[Any]]

    @classmethod
    def of(cls, axes: Any) -> "Grid":
        if not (isinstance(axes, Mapping) and axes and all(isinstance(k, str) for k in axes)):
            raise ValueError(
                f"grid is {axes!r:.80}. Pass a dict from the names of design's arguments to their"
                ' values, such as {"shift": [0.5, 1.0]}.'
            )
        return cls({name: _axis(name, values) for name, values in axes.items()})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def points(self) -> list[dict[str, Any]]:
        combinations = itertools.product(*self.axes.values())
        return [dict(zip(self.axes, values, strict=True)) for values in combinations]

    def values(self, axis: Any) -> list[Any]:
        if axis not in self.axes:
            raise ValueError(f"The grid has no axis {axis!r}. Name one of {list(self.axes)}.")
        return self.axes[axis]

    def places(self, axis: str, wanted: Any) -> int | list[int]:
        """Where on an axis one value is, or a list of them, or all within a slice of numbers."""
        values = self.values(axis)
        if isinstance(wanted, slice):
            if wanted.step is not None or isinstance(values[0], str):
                raise ValueError(f"A slice takes numbers and no step. List the values of {axis!r}.")
            ends = (-math.inf, wanted.start), (math.inf, wanted.stop)
            low, high = (default if end is None else _axis(axis, [end])[0] for default, end in ends)
            found = [i for i, v in enumerate(values) if low <= v <= high or _is_near(v, low, high)]
        else:
            each = _axis(axis, wanted if np.ndim(wanted) else [wanted])
            matches = [[i for i, value in enumerate(values) if _is_near(value, w)] for w in each]
            found = [match[0] for match in matches] if all(matches) else []
        if not found:
            raise ValueError(f"The axis {axis!r} has no {wanted!r}. It has {values}.")
        return found if isinstance(wanted, slice) or np.ndim(wanted) else found[0]

    def describe(self, place: int) -> str:
        indices = zip(self.axes.items(), np.unravel_index(place, self.shape), strict=True)
        return ", ".join(f"{name}={values[i]!r}" for (name, values), i in indices)

    @contextlib.contextmanager
    def naming(self, place: int) -> Iterator[None]:
        """Say at which point an error arose."""
        try:
            yield
        except Exception as error:
            if self.axes and type(error) is ValueError:
                raise ValueError(f"At {self.describe(place)}: {error}") from error
            if self.axes:
                error.add_note(f"This was at {self.describe(place)}.")
            raise
