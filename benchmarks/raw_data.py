"""Censored waits, smoothed fits and the empirical null: their errors, coverage and times."""

import math

import jax
import numpy as np
from scipy import optimize, stats

import jaxmono as jm
from timing import duration, header, in_turns, print_machine, row


class TwoScales(stats.rv_continuous):
    def _pdf(self, x):
        return 0.8 * np.exp(-x) + 2 * np.exp(-10 * x)

    def rvs(self, size, random_state):
        return random_state.exponential(np.where(random_state.random(size) < 0.8, 1, 0.1))


RNG, HALF_LINE, SAMPLES = np.random.default_rng(0), (0, math.inf), 1000
# Each with the step to which its draws are rounded down.
TRUTHS = {
    "half-normal": (stats.halfnorm(), 0),
    "exponential": (stats.expon(), 0),
    "the same, rounded down to tenths": (stats.expon(), 0.1),
    "Lomax(3), a heavy tail": (stats.lomax(3), 0),
    "exp(-x⁴), a wide shoulder": (stats.halfgennorm(4), 0),
    "0.8 Exp(mean 1) + 0.2 Exp(mean 0.1)": (TwoScales(a=0), 0),
}


def waits(shape):
    wait, cut = RNG.exponential(size=shape), RNG.uniform(0, 3, shape)
    return np.minimum(wait, cut).astype("f4"), wait <= cut


def l1(fit, truth, low, high):
    grid = (low + (high - low) * (np.arange(800) + 0.5) / 800)[:, None]
    return (high - low) * np.nanmean(abs(np.exp(fit.log_prob(grid)) - truth.pdf(grid)))


def censored():
    header("censored: n", "L1 error", "ignoring the censoring", "coverage at 0.25, 1 and 2")
    at = np.array([0.25, 1, 2])
    for n in (200, 2000, 20_000):
        x, ended = waits((SAMPLES, n))
        fits = (jm.grenander(x, support=HALF_LINE, observed=flags) for flags in (ended, None))
        lower, upper = jm.confidence_band(x, at, 0.05, True, HALF_LINE, observed=ended)
        held = ((lower <= np.exp(-at)) & (np.exp(-at) <= upper)).mean(axis=0)
        errors = (f"{l1(fit, stats.expon(), 0.05, 2.5):.3f}" for fit in fits)
        row(f"{n:,}", *errors, ", ".join(f"{share:.3f}" for share in held))


def heavily_censored():
    header("mean wait 30, mean cut-off 1: n", "rounded to", "mean fit over truth", "coverage")
    at = np.array([0.5, 1, 2])
    for n, step in ((20_000, 0), (200_000, 0), (200_000, 0.25), (200_000, 0.5)):
        fits, held = [], []
        for _ in range(SAMPLES // 100):
            wait, cut = RNG.exponential([[[30]], [[1]]], (2, 100, n))
            x, truth = np.minimum(wait, cut), np.exp(-at / 30) / 30
            x, given = (
                x // step * step if step else x,
                {"observed": wait <= cut, "resolution": step},
            )
            fit = jm.grenander(x, support=HALF_LINE, **given)
            lower, upper = jm.confidence_band(x, at, 0.05, True, HALF_LINE, **given)
            fits += [np.exp(fit.log_prob(at[:, None])).T / truth]
            held += [(lower <= truth) & (truth <= upper)]
        means = (np.concatenate(rows).mean(axis=0) for rows in (fits, held))
        row(f"{n:,}", step, *(", ".join(f"{mean:.3f}" for mean in each) for each in means))


def smoothed():
    titles = (
        "fit's f(0) over the truth",
        "error of f(0)",
        "coverage",
        "upper over lower",
        "L1 ratio",
    )
    header("smoothed", "n", *titles)
    for name, (truth, step) in TRUTHS.items():
        for n in (300, 3000, 30_000):
            x = truth.rvs((SAMPLES, n), random_state=RNG)
            fit = jm.grenander(x // step * step if step else x, support=HALF_LINE, resolution=step)
            smooth, start = fit.smoothed(), truth.pdf(0)
            lower, upper = np.asarray(smooth.start_interval(n)).T
            errors = [l1(each, truth, 0, truth.ppf(0.999)) for each in (smooth, fit)]
            figures = (
                np.median(fit.heights[:, 0]) / start,
                np.mean((np.exp(smooth.log_prob(0.0)) / start - 1) ** 2) ** 0.5,
                np.mean((lower <= start) & (start <= upper)),
                np.median(upper / lower),
                errors[0] / errors[1],
            )
            row(name, f"{n:,}", *(f"{figure:.3f}" for figure in figures))


def null():
    header("false share of q < 0.1: n", "effects", "standard null", "empirical null", "found")
    for n, share in ((10_000, 0.05), (1000, 0.05), (10_000, 0.2), (10_000, 0)):
        is_null = np.arange(n) >= share * n
        z = RNG.normal(4 * ~is_null * RNG.choice([-1, 1], n), 1.2, (SAMPLES, n))
        each = 2 * stats.norm.sf(abs(z)), jm.empirical_null(z).p_values
        found = [np.asarray(jm.local_fdr(p).q_values) < 0.1 for p in each]
        rates = (np.mean((f & is_null).sum(1) / f.sum(1).clip(1)) for f in found)
        power = f"{found[1][:, ~is_null].mean():.2f}" if share else ""
        row(f"{n:,}", f"{share:.0%}", *(f"{rate:.3f}" for rate in rates), power)


def speed(n=10**6):
    (x, ended), z, at = waits(n), RNG.normal(size=n).astype("f4"), np.linspace(0, 3, 1000)
    fit = jm.grenander(x, support=HALF_LINE)

    def censored_by_scipy():
        curve = stats.ecdf(stats.CensoredData.right_censored(x, ~ended)).cdf
        gaps, jumps = np.diff(curve.quantiles, prepend=0), np.diff(curve.probabilities, prepend=0)
        return optimize.isotonic_regression(jumps / gaps, weights=gaps, increasing=False).x

    def null_by_scipy():
        centre, scale = np.median(z), stats.iqr(z, scale="normal")
        for _ in range(2):
            ends = centre + np.array([-scale, scale])
            inside = z[(z >= ends[0]) & (z <= ends[1])]

            mean, variance = float(inside.mean()), float(inside.var())

            def loss(fit, ends=ends, mean=mean, variance=variance):
                mass = np.diff(stats.norm.cdf(ends, *fit))[0]
                return np.log(fit[1] * mass) + (variance + (mean - fit[0]) ** 2) / 2 / fit[1] ** 2

            centre, scale = optimize.minimize(loss, [centre, scale]).x
        return 2 * stats.norm.sf(abs(z - centre) / scale)

    jobs = {
        "censored fit": lambda: jm.grenander(x, support=HALF_LINE, observed=ended),
        "the same by SciPy": censored_by_scipy,
        "smoothing a fit, at 1,000 places": lambda: fit.smoothed().log_prob(at),
        "empirical null": lambda: jm.empirical_null(z),
        "that by SciPy": null_by_scipy,
    }
    times, compiling = in_turns(jobs, rounds=7)
    header("a million points", "time", "compile s")
    for name, time in times.items():
        row(name, duration(time), f"{compiling[name]:.1f}")


if __name__ == "__main__":
    print_machine()
    speed()
    with jax.enable_x64(True):  # in which a large sample has no ties
        censored()
        heavily_censored()
        smoothed()
    null()
