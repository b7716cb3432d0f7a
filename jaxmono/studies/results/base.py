"""What the results of every study have in common."""

import abc
import dataclasses
import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxmono.core import tables
from jaxmono.storage import archive
from jaxmono.storage.archive import PathLike
from jaxmono.studies.totals import Layout, Totals

if TYPE_CHECKING:
    import xarray

# For xarray: by name, the dimensions of an array and the array.
Variables = dict[str, tuple[tuple[str, ...], Any]]


class Estimate(NamedTuple):
    """A Monte Carlo mean and its standard error: two numbers, or two arrays of one shape."""

    mean: Any
    stderr: Any


class Curve(Estimate):
    """An `Estimate` whose last axis is a study's `times`."""

    _last: Any = None  # in a sweep, the place of each point's n among the times

    @property
    def final(self) -> Estimate:
        """The estimate at n. In a sweep that is each point's own n, which `[..., -1]` is not."""
        if self._last is None:
            return Estimate(*(part[..., -1][()] for part in self))
        return Estimate(*(np.take_along_axis(a, self._last[..., None], -1)[..., 0] for a in self))


class Rate(NamedTuple):
    """The fitted exponent of a power law, and its standard error."""

    exponent: Any
    stderr: Any


def slope_weights(x: Any) -> np.ndarray:
    """The least-squares slope of anything on log x is its sum with these weights."""
    centred = np.log(x) - np.log(x).mean()
    return centred / (centred @ centred)


def error_from_batches(shares: np.ndarray, replications: int) -> Any:
    """The standard error of an estimate, from each batch's share [batches, ...] of its error."""
    filled = min(len(shares), replications)
    return np.sqrt((shares**2).sum(axis=0) * filled / (filled - 1 or math.nan))


def free_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


class Results(abc.ABC):
    """The ways to look at a study or a sweep, and to keep it."""

    settings: dict[str, Any]
    versions: dict[str, str]

    @abc.abstractmethod
    def _title(self) -> str: ...

    @abc.abstractmethod
    def _summary(self) -> list[list[str]]:
        """A header, then rows of the main results."""

    @abc.abstractmethod
    def _variables(self) -> Variables:
        """The results, and the labels of each dimension under that dimension's name."""

    @abc.abstractmethod
    def _arrays(self) -> dict[str, np.ndarray]:
        """What a file holds."""

    def __repr__(self) -> str:
        return f"{self._title()}\n{tables.as_text(tables.shortened(self._summary()))}"

    def _repr_html_(self) -> str:
        return tables.as_html(tables.shortened(self._summary()), self._title())

    def to_xarray(self) -> "xarray.Dataset":
        """An `xarray.Dataset`, with each mean under its name and its error under `NAME_stderr`.

        Where a statistic of yours has such a name already, ours gets an underscore at its end.
        It needs the `xarray` extra.
        """
        try:
            import xarray
        except ImportError:
            raise ValueError(
                "to_xarray needs xarray, which the 'xarray' extra installs (pip install xarray)."
            ) from None
        return xarray.Dataset(self._variables(), attrs={"study": self._title()})

    def save(self, path: PathLike) -> None:
        """Write a file for `load_study`. It also serves as a checkpoint to extend from."""
        header = {"settings": self.settings, "versions": self.versions}
        archive.write(path, "study", header, self._arrays())


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study(Results):
    """The results at one point."""

    settings: dict[str, Any]  # all that determines a replication
    versions: dict[str, str]  # of the packages that ran it
    _totals: Totals

    # The attributes that a sweep gathers: those whose last axis is `times`, and the others.
    _OVER_TIMES: ClassVar[tuple[str, ...]] = ()
    _OTHERS: ClassVar[tuple[str, ...]] = ()
    _NAN_ADVICE: ClassVar[str]

    @property
    def replications(self) -> int:
        return int(self._totals.replications)

    @property
    def key(self) -> jax.Array:
        """The key that the study was run with."""
        key = self.settings["key"]
        return jax.random.wrap_key_data(jax.numpy.array(key["data"], np.uint32), impl=key["impl"])

    @property
    def _points(self) -> list["Study"]:
        return [self]

    @property
    @abc.abstractmethod
    def _layout(self) -> Layout: ...

    @abc.abstractmethod
    def _broken(self) -> list[str]:
        """The names for which some replication gave NaN."""

    @abc.abstractmethod
    def _headline(self, quantity: str | None) -> tuple[str, dict[str, Estimate]]:
        """What a sweep draws for this point: a label, and estimates of one shape by name."""

    def _curve_name(self, quantity: str | None) -> str | None:
        """The curve that ends in what `_headline` gives, if there is one."""
        return quantity if quantity in self._OVER_TIMES else None

    def _arrays(self) -> dict[str, np.ndarray]:
        return self._totals.arrays(self.settings["names"])

    def _place(self, name: str) -> int:
        names = self.settings["names"]
        if name not in names:
            raise ValueError(f"There is no {name!r} in this study. Choose one of {names}.")
        return names.index(name)

    def _per_mean(self, sums_of_products: Any) -> Any:
        """Turn sums of products of deviations into covariances of means, or NaN if too few."""
        pairs = self.replications * (self.replications - 1)
        return sums_of_products / (pairs or math.nan)

    def _estimate(self, sums: Any, squares: Any) -> Estimate:
        return Estimate(sums / (self.replications or math.nan), np.sqrt(self._per_mean(squares)))

    def _member(self, group: int, member: int) -> Estimate:
        totals = self._totals.sums, self._totals.squares
        return self._estimate(*([*self._layout.members(part)][group][member] for part in totals))

    def _recorded(self, field: str, what: str) -> np.ndarray:
        """A field of the totals that files of earlier releases lack."""
        if (total := getattr(self._totals, field)) is None:
            raise ValueError(
                f"This study was begun by an earlier release, which did not record {what}."
                " Run it again from the start, with no checkpoint or a new one."
            )
        return total

    def _batch_sizes(self, batches: int) -> np.ndarray:
        return -((np.arange(batches) - self.replications) // batches)

    def _end_sums(self) -> np.ndarray:
        return self._recorded("end_sums", "what the error of a rate across a sweep needs")

    @abc.abstractmethod
    def _ratio(self, name: str, quantity: str | None) -> tuple[np.ndarray, np.ndarray]:
        """A mean at n, as sums [batches, ...] over counts [batches]."""

    def _gap(self, group: int, a: int, b: int) -> Estimate:
        gap_squares = self._recorded("gap_squares", "paired errors")
        sums = [*self._layout.members(self._totals.sums)][group]
        squares = self._layout.gap(gap_squares, group, a, b)
        with np.errstate(invalid="ignore"):
            return self._estimate(sums[a] - sums[b], squares)
