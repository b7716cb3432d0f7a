"""Median delays of `changepoint()` and of crepes's martingales, on the same p-values.

SleeperDrifter wakes its wealth at multiples of 100, so a change at such a time is the case
that it bets on. The row at 530 shows the times in between.
"""

import argparse

import jax
import numpy as np
from crepes.martingales import SimpleJumper, SleeperDrifter, SleeperStayer

import jaxmono as jm
from timing import header, row

ALPHA = 0.1
HORIZONS = {0.5: 390, 1: 160, 2: 90}  # steps after the change, by shift
PEERS = SimpleJumper, SleeperStayer, SleeperDrifter
RNG = np.random.default_rng(0)
NOISES = {
    "normal": RNG.standard_normal,
    "Laplace": lambda shape: RNG.laplace(size=shape),
    "t(3)": lambda shape: RNG.standard_t(3, shape),
}
CASES = [(500, noise) for noise in NOISES] + [(time, "normal") for time in (100, 530, 5000)]


def median_delay(stops, change):
    """Among streams with no alarm before the change. One that never stops counts as longest."""
    return f"{np.median([stop - change for stop in stops if stop > change]):g}"


def delays(change, noise, shift, replications):
    scores = NOISES[noise]((replications, change + HORIZONS[shift]))
    scores[:, change:] += shift
    p = jm.conformal_p_values(jax.random.key(change), scores)
    test = jm.sequential_test(jm.calibrators.changepoint(), p, ALPHA)
    results = [np.where(test.rejected, test.stopping_time, np.inf)]
    for peer in PEERS:
        index = np.array([peer().apply(stream, c=1 / ALPHA) for stream in np.asarray(p, float)])
        results.append(np.where(index < p.shape[1], index + 1, np.inf))
    return [median_delay(stops, change) for stops in results]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100, help="a tenth of it at 5,000")
    count = parser.parse_args().replications
    header("change after", "noise", "changepoint()", *(peer.__name__ for peer in PEERS))
    for change, noise in CASES:
        replications = count if change < 1000 else max(1, count // 10)
        table = [delays(change, noise, shift, replications) for shift in HORIZONS]
        row(f"{change:,}", noise, *(", ".join(column) for column in zip(*table, strict=True)))
