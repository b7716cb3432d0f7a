"""Running moments over replications, in float64: a chunk's on its devices, then on the host."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# A stopping time's code for a stream whose statistic was NaN.
BROKEN = -2
# Covariances along a path are kept for at most this many recorded times.
_COVARIANCE_TIMES = 128


class Measured(NamedTuple):
    """What one replication gives."""

    curves: Array  # [curves, times]; a study that has no times gives one long row
    stops: Array  # [tests]: each one's stopping time, -1 for never, or `BROKEN`
    values: dict[str, Array]  # to be kept as they are


class Layout(NamedTuple):
    """How a replication's curves are arranged, once they are laid end to end.

    They fall into consecutive *groups*, such as every estimator's risk. The members of a group
    have one shape, and any two of them can be compared.
    """

    times: tuple[int, ...]
    groups: tuple[tuple[int, int], ...]  # each one's members, and the entries of one member

    @classmethod
    def of_curves(cls, times: tuple[int, ...], names: int, quantities: int) -> "Layout":
        return cls(times, ((names, len(times)),) * quantities)

    @property
    def covariance_columns(self) -> np.ndarray:
        """Which recorded times a rate is fitted on: all, or a log-spaced choice of them."""
        times = self.times
        if len(times) <= _COVARIANCE_TIMES:
            return np.arange(len(times))
        wanted = np.geomspace(times[0], times[-1], _COVARIANCE_TIMES)
        return np.unique(np.minimum(np.searchsorted(times, wanted), len(times) - 1))

    def members(self, curves: Any) -> Iterator[Any]:
        """Each group of [..., curves, times], as [..., members, entries]."""
        batch, start = curves.shape[:-2], 0
        flat = curves.reshape(*batch, -1)
        for shape in self.groups:
            yield flat[..., start : start + math.prod(shape)].reshape(batch + shape)
            start += math.prod(shape)

    def gaps(self, curves: Any) -> Any:
        """[..., gaps]: the differences of all pairs of members in each group, laid end to end."""
        parts = [_pairwise(group).reshape(*curves.shape[:-2], -1) for group in self.members(curves)]
        return curves.__array_namespace__().concatenate(parts, axis=-1)

    def gap(self, gaps: np.ndarray, group: int, a: int, b: int) -> np.ndarray:
        """The entries of `gaps` that belong to two members of a group."""
        start = sum(math.comb(members, 2) * size for members, size in self.groups[:group])
        members, size = self.groups[group]
        if a == b:
            return np.zeros(size)
        pair = [*itertools.combinations(range(members), 2)].index((min(a, b), max(a, b)))
        return gaps[start + pair * size :][:size]


def _pairwise(group: Any) -> Any:
    first, second = np.triu_indices(group.shape[-2], 1)
    return group[..., first, :] - group[..., second, :]


class Totals(NamedTuple):
    """All that a study keeps of its replications. Only `values` grows with their number."""

    replications: Any  # []
    sums: Any  # [curves, times]
    squares: Any  # [curves, times]: squared deviations from the mean, summed
    products: Any  # [curves, columns, columns]: likewise products of deviations
    stops: Any  # [tests, n + 2]: how many stopped at 1 ... n, were NaN, or never did
    first: Any  # [curves, times]: replication 0, by which a resumed run knows itself
    # Files of format 1 lack these two, and so then does a study that goes on from one.
    gap_squares: Any = None  # [gaps]: as `squares`, for `Layout.gaps`
    disagreements: Any = None  # [pairs of tests × times]: in how many just one test had stopped
    values: Any = None  # by name, [replications, ...]

    @classmethod
    def of(
        cls,
        measured: Measured,
        wanted: Array,
        leading: Array,
        layout: Layout,
        total: Callable[[Any], Any],
    ) -> "Totals":
        """The totals of a chunk, from one device's part of it.

        Args:
            measured: with a first axis of replications. Its values are passed on.
            wanted: [replications], false for any that only pad the chunk.
            leading: [], whether this device's part comes first.
            layout: of the curves.
            total: sums a pytree over the devices.
        """
        curves, stops, values = measured
        times, ones = np.array(layout.times, np.int32), wanted.astype(jnp.int32)
        bins, tests = int(times.max(initial=0)) + 2, np.arange(stops.shape[1], dtype=np.int32)[None]
        places = jnp.where(stops > 0, stops - 1, stops + bins)
        counts = jnp.zeros((tests.size, bins), jnp.int32).at[tests, places].add(ones[:, None])
        stopped = jnp.where(places[..., None] < times[None, None], ones[:, None, None], 0)
        disagreements = abs(_pairwise(stopped)).sum(axis=0, dtype=jnp.int32).ravel()
        count, counts, disagreements = total((ones.sum(dtype=jnp.int32), counts, disagreements))
        with jax.enable_x64(True):
            curves, real = curves.astype(jnp.float64), wanted[:, None, None]
            first = jnp.where(leading, curves[0], 0)
            sums, first = total((jnp.where(real, curves, 0).sum(axis=0), first))
            deviations = jnp.where(real, curves - sums[None] / count.astype(jnp.float64), 0)
            columns = layout.covariance_columns
            chosen = deviations if len(columns) == curves.shape[2] else deviations[..., columns]
            products = jnp.einsum("rci,rcj->cij", chosen, chosen, precision="highest")
            squares, products, gap_squares = total(
                ((deviations**2).sum(axis=0), products, (layout.gaps(deviations) ** 2).sum(axis=0))
            )
        return cls(
            count, sums, squares, products, counts, first, gap_squares, disagreements, values
        )

    def on_host(self) -> "Totals":
        """As NumPy arrays, with the totals in 64 bits."""
        *arrays, values = jax.device_get(tuple(self))
        wide = [a.astype(np.int64 if a.dtype.kind == "i" else np.float64) for a in arrays]
        return Totals._make([*wide, values])

    def merged(self, later: "Totals", layout: Layout) -> "Totals":
        """The pairwise update of Chan, Golub and LeVeque. The caller joins any values."""
        a, b = float(self.replications), float(later.replications)
        if not a:
            return later
        paired = self.gap_squares is not None
        with np.errstate(invalid="ignore"):
            shift = (later.sums / b - self.sums / a) * np.sqrt(a * b / (a + b))
            chosen = shift[:, layout.covariance_columns]
            return Totals(
                self.replications + later.replications,
                self.sums + later.sums,
                self.squares + later.squares + shift**2,
                self.products + later.products + chosen[:, :, None] * chosen[:, None],
                self.stops + later.stops,
                self.first,
                self.gap_squares + later.gap_squares + layout.gaps(shift) ** 2 if paired else None,
                self.disagreements + later.disagreements if paired else None,
            )

    def arrays(self, names: list[str]) -> dict[str, np.ndarray]:
        """The totals as arrays for a file. Values are numbered in the order of their names."""
        fields = self._replace(values=None)._asdict()
        arrays = {field: array for field, array in fields.items() if array is not None}
        return arrays | {f"values_{i}": self.values[n] for i, n in enumerate(names) if self.values}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], names: list[str], kept: bool) -> "Totals":
        values = {name: arrays[f"values_{i}"] for i, name in enumerate(names) if kept}
        fields = {field: arrays[field] for field in cls._fields if field in arrays}
        return cls(**fields, values=values)
