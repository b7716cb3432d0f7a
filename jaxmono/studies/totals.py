"""Running moments over replications, in float64: a chunk's on its devices, then on the host."""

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
# Up to this many members, a group's gaps are taken pair by pair, which loses no digits.
_FEW_MEMBERS = 8
# Replication i belongs to batch i mod B. Sums by batch give an error for any function of means,
# good to 1 part in sqrt(2 B). These are the batches of a path, and the numbers kept for a sweep.
_PATH_BATCHES, MOST_BATCHED = 64, 2**14
# What is summed of each test's stopping time. The first is always 1.
STOP_FACTS = "streams", "time", "stopped", "after change", "not before change", "delay"


class Measured(NamedTuple):
    """What one replication gives."""

    curves: Array  # [curves, times]; a study that has no times gives one long row
    stops: Array  # [tests]: each one's stopping time, -1 for never, or `BROKEN`
    values: dict[str, Array]  # to be kept as they are
    change_time: Any = None  # from which delays are counted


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
        a, b = sorted((a, b))
        pair = math.comb(members, 2) - math.comb(members - a, 2) + b - a - 1
        return gaps[start + pair * size :][:size]


def _pairwise(group: Any) -> Any:
    first, second = np.triu_indices(group.shape[-2], 1)
    return group[..., first, :] - group[..., second, :]


def _gap_squares(group: Array) -> Array:
    """From deviations [replications, members, entries], the summed squares of each pair's gaps."""
    if group.shape[1] <= _FEW_MEMBERS:
        return (_pairwise(group) ** 2).sum(axis=0).ravel()
    # This holds nothing for each replication of each pair.
    products = jnp.einsum("rae,rbe->abe", group, group, precision="highest")
    a, b = np.triu_indices(group.shape[1], 1)
    return jnp.maximum(products[a, a] + products[b, b] - 2 * products[a, b], 0).ravel()


def _stop_facts(stops: Array, change_time: Array, n: int) -> Array:
    """[replications, tests × facts], in the order of `STOP_FACTS`."""
    delay = jnp.maximum(stops - change_time[:, None], 0)
    time, stopped = jnp.where(stops > 0, stops, n), stops > 0
    facts = time > 0, time, stopped, delay > 0, (delay > 0) | ~stopped, delay
    return jnp.stack([fact.astype(jnp.float64) for fact in facts], -1).reshape(len(stops), -1)


def _by_batch(rows: Array, first: Array, batches: int) -> Array:
    """[batches, ...]: the sums of consecutive replications' rows, which begin at `first`."""
    rows = jnp.pad(rows, [(0, -len(rows) % batches)] + [(0, 0)] * (rows.ndim - 1))
    sums = rows.reshape(-1, batches, *rows.shape[1:]).sum(axis=0)
    return jnp.roll(sums, (first % np.uint32(batches)).astype(jnp.int32), axis=0)


def _end_sums(ends: Array, first: Array) -> Array | None:
    """Sum [replications, entries] in a power of two of batches, from 32 to 1,024 as size allows."""
    if not (fitting := MOST_BATCHED // ends.shape[1]):
        return None
    return _by_batch(ends, first, 1 << min(max(fitting.bit_length() - 1, 5), 10))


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
    # Files of formats 1 and 2 lack these three. So does any study that has no use for one.
    stop_products: Any = None  # [tests × facts, tests × facts]: summed products of `STOP_FACTS`
    path_sums: Any = None  # [batches, estimators, columns]: of a risk study's first quantity
    end_sums: Any = None  # [batches, entries]: in a sweep, each curve's last value, then the facts

    @classmethod
    def of(
        cls,
        measured: Measured,
        indices: Array,
        span: Array,
        layout: Layout,
        total: Callable[[Any], Any],
        in_sweep: bool,
    ) -> "Totals":
        """The totals of a chunk, from one device's part of it.

        Args:
            measured: with a first axis of replications. Its values are passed on.
            indices: [replications], consecutive.
            span: where the whole chunk begins, and from where indices only pad it.
            layout: of the curves.
            total: sums a pytree over the devices.
            in_sweep: whether the study is one point of a grid.
        """
        (curves, stops, values, change_time), wanted = measured, indices < span[1]
        times, ones = np.array(layout.times, np.int32), wanted.astype(jnp.int32)
        bins, tests = int(times.max(initial=0)) + 2, np.arange(stops.shape[1], dtype=np.int32)[None]
        places = jnp.where(stops > 0, stops - 1, stops + bins)
        counts = jnp.zeros((tests.size, bins), jnp.int32).at[tests, places].add(ones[:, None])
        stopped = jnp.where(places[..., None] < times[None, None], ones[:, None, None], 0)
        disagreements = abs(_pairwise(stopped)).sum(axis=0, dtype=jnp.int32).ravel()
        count, counts, disagreements = total((ones.sum(dtype=jnp.int32), counts, disagreements))
        with jax.enable_x64(True):
            curves, real = curves.astype(jnp.float64), wanted[:, None, None]
            first = jnp.where(indices[0] == span[0], curves[0], 0)
            curves = jnp.where(real, curves, 0)
            sums, first = total((curves.sum(axis=0), first))
            deviations = jnp.where(real, curves - sums[None] / count.astype(jnp.float64), 0)
            columns = layout.covariance_columns
            chosen = deviations if len(columns) == curves.shape[2] else deviations[..., columns]
            products = jnp.einsum("rci,rcj->cij", chosen, chosen, precision="highest")
            gap_squares = jnp.concatenate([*map(_gap_squares, layout.members(deviations))])
            parts = {"squares": (deviations**2).sum(axis=0), "products": products}
            ends = curves[..., -1] if layout.times else curves[:, 0]
            if tests.size:
                facts = jnp.where(real[:, 0], _stop_facts(stops, change_time, bins - 2), 0)
                parts["stop_products"] = jnp.matmul(facts.T, facts, precision="highest")
                ends = jnp.concatenate([ends, facts], axis=1)
            elif layout.times and (estimators := layout.groups[0][0]) > 1:
                paths = curves[:, :estimators][..., columns]
                parts["path_sums"] = _by_batch(paths, indices[0], _PATH_BATCHES)
            if in_sweep and (end_sums := _end_sums(ends, indices[0])) is not None:
                parts["end_sums"] = end_sums
            parts = total(parts | {"gap_squares": gap_squares})
        return cls(
            count,
            sums,
            stops=counts,
            first=first,
            disagreements=disagreements,
            values=values,
            **parts,
        )

    def on_host(self) -> "Totals":
        """As NumPy arrays, with the totals in 64 bits."""
        host = jax.device_get(self)
        return jax.tree.map(
            lambda array: array.astype(np.int64 if array.dtype.kind == "i" else np.float64),
            host._replace(values=None),
        )._replace(values=host.values)

    def merged(self, later: "Totals", layout: Layout) -> "Totals":
        """The pairwise update of Chan, Golub and LeVeque. The caller joins any values."""
        a, b = float(self.replications), float(later.replications)
        if not a:
            return later
        with np.errstate(invalid="ignore"):
            shift = (later.sums / b - self.sums / a) * np.sqrt(a * b / (a + b))
            chosen = shift[:, layout.covariance_columns]
            more = {"squares": shift**2, "products": chosen[:, :, None] * chosen[:, None]}
            more["gap_squares"] = layout.gaps(shift) ** 2
            added = {
                name: before + getattr(later, name) + more.get(name, 0)
                for name, before in self._asdict().items()
                if before is not None and name not in ("first", "values")
            }
        return self._replace(**added)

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
