"""Running moments over replications, in float64 on the host."""

from typing import NamedTuple

import numpy as np

# A stopping time's code for a stream whose statistic was NaN.
BROKEN = -2
# Covariances along a path are kept for at most this many recorded times.
_COVARIANCE_TIMES = 128


def covariance_columns(times: np.ndarray) -> np.ndarray:
    """Which recorded times a rate is fitted on: all, or a log-spaced choice of them."""
    if len(times) <= _COVARIANCE_TIMES:
        return np.arange(len(times))
    wanted = np.geomspace(times[0], times[-1], _COVARIANCE_TIMES)
    return np.unique(np.minimum(np.searchsorted(times, wanted), len(times) - 1))


class Totals(NamedTuple):
    """All that a study keeps of its replications. Its size does not depend on their number."""

    replications: np.ndarray  # []
    sums: np.ndarray  # [curves, times]
    squares: np.ndarray  # [curves, times]: squared deviations from the mean, summed
    products: np.ndarray  # [curves, columns, columns]: likewise products of deviations
    stops: np.ndarray  # [tests, n + 2]: how many stopped at 1 ... n, were NaN, or never did
    first: np.ndarray  # [curves, times]: replication 0, by which a resumed run knows itself

    @classmethod
    def of(cls, curves: np.ndarray, stops: np.ndarray, times: np.ndarray) -> "Totals":
        """The totals of curves [replications, curves, times] and stops [replications, tests]."""
        curves, bins = curves.astype(np.float64), int(times[-1]) + 2
        with np.errstate(invalid="ignore"):
            sums = curves.sum(axis=0)
            deviations = curves - sums / len(curves)
            chosen = np.ascontiguousarray(deviations[..., covariance_columns(times)].swapaxes(0, 1))
            products = chosen.swapaxes(1, 2) @ chosen
        places = np.where(stops > 0, stops - 1, stops + bins)
        counts = np.array([np.bincount(test, minlength=bins) for test in places.T], np.int64)
        squares = (deviations**2).sum(axis=0)
        return cls(
            np.array(len(curves)), sums, squares, products, counts.reshape(-1, bins), curves[0]
        )

    def merged(self, later: "Totals", times: np.ndarray) -> "Totals":
        """The pairwise update of Chan, Golub and LeVeque."""
        a, b = float(self.replications), float(later.replications)
        with np.errstate(invalid="ignore"):
            shift = (later.sums / b - self.sums / a) * np.sqrt(a * b / (a + b))
            chosen = shift[:, covariance_columns(times)]
            return Totals(
                self.replications + later.replications,
                self.sums + later.sums,
                self.squares + later.squares + shift**2,
                self.products + later.products + chosen[:, :, None] * chosen[:, None],
                self.stops + later.stops,
                self.first,
            )
