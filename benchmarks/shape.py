"""The band, the shape test and the support line: their error rates, widths and times."""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxmono as jm
from timing import header, print_machine, row

d, KEY = jm.densities, jax.random.key(0)
SIZES = (100, 1000, 10_000, 100_000)
MIDDLE = np.linspace(0.1, 0.9, 81)
EVERYWHERE = np.r_[np.geomspace(1e-30, 1e-3, 100), np.linspace(0.002, 0.998, 499)]


class Exponential:
    """Waits with a mean of 300."""

    def sample(self, key, shape):
        return 300 * jax.random.exponential(key, shape)

    def log_prob(self, x):
        return -x / 300 - math.log(300)

    def quantile(self, u):
        return -300 * np.log1p(-u)


TRUTHS = {
    "flat": d.Uniform(),
    "line of height 1.5": d.Linear(1.5),
    "quadratic": d.Quadratic(),
    "four steps": d.four_steps(),
    "Beta(0.3, 1)": d.Beta(0.3),
    "exponential, on the half-line": Exponential(),
}


def band_of(truth, x, at, **options):
    """The band's limits, and whether they hold the truth at each place."""
    support = (0, math.inf if isinstance(truth, Exponential) else 1)
    lower, upper = jm.confidence_band(x, at, support=support, **options)
    f = jnp.exp(truth.log_prob(at))
    return lower, upper, (lower <= f) & (f <= upper)


def means(replicate, replications):
    return {k: e.mean for k, e in jm.monte_carlo(KEY, replicate, replications).estimates.items()}


def coverage(replications):
    doublings = [100 * 2**k for k in range(11)]
    header("held everywhere", "least over n", "at every n at once")
    for name, truth in TRUTHS.items():
        at = truth.quantile(EVERYWHERE) if isinstance(truth, Exponential) else EVERYWHERE

        def replicate(key, truth=truth, at=at):
            x = truth.sample(key, (doublings[-1],))
            held = jnp.stack([band_of(truth, x[:n], at)[2].all() for n in doublings])
            return {"each": held, "all": held.all()}

        found = means(replicate, replications)
        row(name, f"{found['each'].min():.3f}", f"{found['all']:.3f}")


def widths_and_pointwise(replications):
    header("n", "band's width", "pointwise width", "pointwise coverage")
    for n in SIZES:

        def replicate(key, n=n):
            line, held = d.Linear(1.5), []
            x = line.sample(key, (n,))
            bands = [band_of(line, x, MIDDLE, pointwise=flag) for flag in (False, True)]
            for truth in (line, d.Quadratic(), d.Beta(0.3), Exponential()):
                at = truth.quantile(np.array([0.25, 0.5, 0.75]))
                held += [band_of(truth, truth.sample(key, (n,)), at, pointwise=True)[2]]
            widths = [(upper - lower).mean() for lower, upper, _ in bands]
            return {"widths": jnp.stack(widths), "held": jnp.stack(held)}

        found = means(replicate, 4 * replications)
        held = f"{found['held'].min():.3f} to {found['held'].max():.3f}"
        row(f"{n:,}", *(f"{width:.3f}" for width in found["widths"]), held)


def tests(replications):
    null = np.arange(100) < 80

    def replicate(key):
        draw, choose, place = jax.random.split(key, 3)
        flat, p = d.Uniform().sample(draw, (32_000,)), d.GaussianShift(1.0).sample(draw, (1000,))
        moved = (p > 0.05) & (p < 0.15) & jax.random.bernoulli(choose, 0.4, p.shape)
        p = jnp.where(moved, jax.random.uniform(place, p.shape, minval=0.04, maxval=0.05), p)
        looks = [jm.monotonicity_test(flat[: 125 * 4**k]).rejected for k in range(5)]
        rising = 1 - d.Linear(1.25).sample(draw, (2000,))
        return {
            "level on the uniform, at five looks": jnp.stack(looks).any(),
            "power on a heap under 0.05": jm.monotonicity_test(p).rejected,
            "power on a rising line": jm.monotonicity_test(rising).rejected,
        }

    def last_is_null(key):
        p = d.GaussianShift(np.where(null, 0, 2.5)).sample(key)
        found = {"1": jm.support_line(p, 0.1, 1.0), "estimated": jm.support_line(p, 0.1)}
        return {
            f"last discovery null, share {name}": taken.any()
            & jnp.array(null)[(p * taken).argmax()]
            for name, taken in found.items()
        }

    header("rate", "")
    for name, rate in (means(replicate, 4 * replications) | means(last_is_null, 10**6)).items():
        row(name, f"{rate:.4f}")


def no_upper_end():
    header("risk at n = 1,000; upper end over the mean", "OG", "universal()")
    for times in (20, 1000, 10**6):
        both = {"OG": jm.OnlineGrenander(), "universal": jm.calibrators.universal()}
        both = {name: jm.Rescaled(one, 0.0, 300.0 * times) for name, one in both.items()}
        study = jm.simulate(KEY, Exponential(), both, n=1000, replications=200)
        row(f"{times:,}", *(f"{study.risk[name].mean[-1]:,.0f}" for name in both))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    replications = parser.parse_args().replications
    print_machine()
    no_upper_end()
    tests(replications)
    widths_and_pointwise(replications)
    coverage(replications)
