"""Error rates over 20,000 null replications at a level of 0.05, and power beside them."""

from functools import partial

import numpy as np
from scipy.special import ndtr

import jaxmono as jm
from timing import header, row

RNG, NULLS, OTHERS, N = np.random.default_rng(0), 20_000, 1000, 500
UNIVERSAL = jm.calibrators.universal()


def noise(size, window=1):
    """Standard normal moving sums."""
    sums = RNG.standard_normal((size, N + window)).cumsum(axis=1)
    return (sums[:, window:] - sums[:, :-window]) / np.sqrt(window)


def rejections(test, calibrator=UNIVERSAL, window=1, lag=1, shift=0.0, spread=1.0):
    def outcomes(size, null):
        z = noise(size, window)
        return test(calibrator, ndtr(z if null else spread * z - shift), lag=lag).rejected

    return outcomes


def discoveries(size, null):
    """Twenty streams with a correlation of 0.9, of which five are shifted unless all are null."""
    z = RNG.standard_normal((size, 21, 50))
    z = 0.9**0.5 * z[:, :1] + 0.1**0.5 * z[:, 1:]
    z[:, :5] -= 0 if null else 0.7
    found = np.asarray(jm.discoveries(jm.sequential_test(UNIVERSAL, ndtr(z))))
    return found.any(axis=1) if null else found[:, :5].mean(axis=1)


def q_values(size, null, correlation=0.0):
    """The false share of q-values below 0.05, where a fifth of the effects are 3."""
    z = noise(size)
    if correlation:
        z = (1 - correlation) ** 0.5 * z + correlation**0.5 * RNG.standard_normal((size, 1))
    z[:, : N // 5] -= 3
    found = np.asarray(jm.local_fdr(ndtr(z)).q_values) <= 0.05
    false = found[:, N // 5 :].sum(axis=1) / found.sum(axis=1).clip(1)
    return false if null else found[:, : N // 5].mean(axis=1)


JOBS = {
    "spline; shift 0.2": rejections(jm.sequential_test, jm.OnlineSpline(), shift=0.2),
    "universal(); shift 0.2": rejections(jm.sequential_test, shift=0.2),
    "sums of 5 with lag 5; shift 0.5": rejections(jm.sequential_test, window=5, lag=5, shift=0.5),
    "the same with no lag": rejections(jm.sequential_test, window=5, shift=0.5),
    "PIT; bias 0.25": rejections(jm.pit_test, shift=0.25),
    "PIT; spread 1.2": rejections(jm.pit_test, spread=1.2),
    "PIT, sums of 5 with lag 5; bias 0.5": rejections(jm.pit_test, window=5, lag=5, shift=0.5),
    "discoveries; shift 0.7": discoveries,
    "q-values, independent; shift 3": q_values,
    "the same with a correlation of 0.5": partial(q_values, correlation=0.5),
}

if __name__ == "__main__":
    header("test; alternative", "error rate", "power")
    for name, outcomes in JOBS.items():
        errors = np.concatenate([outcomes(OTHERS, True) for _ in range(NULLS // OTHERS)])
        rate = f"{errors.mean():.4f} ± {errors.std() / np.sqrt(NULLS):.4f}"
        row(name, rate, f"{np.mean(outcomes(OTHERS, False)):.2f}")
