"""The delays of `changes` beside those of FOCuS, at the same rate of false alarms.

A change comes after 300 points, and counts as found if there is an alarm within 300 more. Each
FOCuS gets the threshold at which it alarms on as many streams with no change as "any" does.

The model's FOCuS is told the family and which parameter changes, and all the others. NP-FOCuS
takes five quantiles from the first 100 points. `changes` is told nothing.

Reference: Romano, Eckley, Fearnhead and Rigaill, "Fast online changepoint detection via functional
pruning CUSUM statistics".
"""

import argparse
import warnings

import changepoint_online as focus
import jax
import numpy as np

import jaxmono as jm
from timing import header, row

BEFORE, RUN_LENGTH = 300, 10_000
RNG = np.random.default_rng(0)
AFTER = np.arange(2 * BEFORE) >= BEFORE


def normal(count, shift=0.0, scale=1.0):
    return RNG.normal(np.where(AFTER, shift, 0), np.where(AFTER, scale, 1), (count, AFTER.size))


def heavy(count, shift=0.0):
    return RNG.standard_t(3, (count, AFTER.size)) / 3**0.5 + shift * AFTER


def events(count, chance=0.01):
    return (RNG.random((count, AFTER.size)) < np.where(AFTER, chance, 0.01)).astype(float)


# Each model is a FOCuS and what it is fed.
MEAN = focus.Gaussian, lambda x: x
VARIANCE = lambda: focus.Gamma(shape=0.5), lambda x: x**2 + 1e-12
CHANCE = focus.Bernoulli, lambda x: x
CASES = {
    "shift of 1": (normal, {"shift": 1}, MEAN, "level"),
    "shift of 0.5": (normal, {"shift": 0.5}, MEAN, "level"),
    "shift of 1, t(3) noise": (heavy, {"shift": 1}, MEAN, "level"),
    "spread doubled": (normal, {"scale": 2}, VARIANCE, "spread"),
    "spread cut to a third": (normal, {"scale": 1 / 3}, VARIANCE, "spread"),
    "stuck at the mean": (normal, {"scale": 0}, VARIANCE, "spread"),
    "an event's chance from 0.01 to 0.1": (events, {"chance": 0.1}, CHANCE, "rare events"),
}


def ours(streams, direction):
    """Each stream's first alarm, or infinity, and the kind that it named."""
    found = [jm.changes(jax.random.key(i), x, RUN_LENGTH, direction) for i, x in enumerate(streams)]
    firsts = [(f.alarm_times[0], f.kinds[0]) if len(f.kinds) else (np.inf, "") for f in found]
    return tuple(map(np.array, zip(*firsts, strict=True)))


def paths(streams, model):
    """FOCuS's statistic after each point. With no model it is NP-FOCuS's sum."""

    def path(x):
        levels = np.unique(np.quantile(x[:100], [0.05, 0.25, 0.5, 0.75, 0.95])).tolist()
        detector = (
            focus.Focus(model[0]()) if model else focus.NPFocus(levels, ["both"] * len(levels))
        )
        for value in (model[1](x) if model else x).tolist():
            detector.update(value)
            yield detector.statistic() if model else sum(detector.statistic())

    return np.array([list(path(x)) for x in streams])


def summary(alarms):
    delays = alarms[alarms > BEFORE] - BEFORE
    median = np.median(delays)
    return f"{np.isfinite(delays).mean():.2f}" + f" ({median:g})" * int(np.isfinite(median))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--replications", type=int, default=400, help="twice it with no change")
    count, nulls, thresholds = parser.parse_args().replications, {}, {}
    warnings.simplefilter("ignore")
    header("share found (median delay)", "either", "any", "kind right", "FOCuS, model", "NP-FOCuS")
    for name, (draw, change, model, kind) in CASES.items():
        if draw not in nulls:
            nulls[draw] = (quiet := draw(2 * count)), np.isfinite(ours(quiet, "any")[0]).mean()
        streams, (quiet, rate) = draw(count, **change), nulls[draw]
        alarms, kinds = ours(streams, "any")
        right = np.mean(kinds[np.isfinite(alarms) & (alarms > BEFORE)] == kind)
        cells = [summary(ours(streams, "either")[0]), summary(alarms), f"{right:.2f}"]
        for peer in (model, None):
            if (draw, peer) not in thresholds:
                thresholds[draw, peer] = np.quantile(paths(quiet, peer).max(axis=1), 1 - rate)
            crossed = paths(streams, peer) > thresholds[draw, peer]
            cells.append(summary(np.where(crossed.any(axis=1), crossed.argmax(axis=1) + 1, np.inf)))
        row(name, *cells)
    rates = ", ".join(f"{draw.__name__} {rate:.3f}" for draw, (_, rate) in nulls.items())
    print(f"\nStreams of {AFTER.size} with no change that had an alarm: {rates}.")
