"""The evidence that `tracking()` and a covariate earn on p-values that are not iid, and its cost.

Each stream has 2,000 values p = Φ(-z), where z is a mean μ plus standard normal noise.
"""

import argparse
from functools import partial

import jax
import numpy as np
from scipy import signal, special

import jaxmono as jm
from timing import header, in_turns, print_machine, row

N, STEPS = 2000, np.arange(2000)


def switch(rng, shape, share, length):
    """Whether a hidden switch is on, as it is for a share of the time, in runs of some length."""
    draws, on = rng.random(shape), np.zeros(shape, bool)
    on[:, 0] = draws[:, 0] < share
    for t in range(1, N):
        on[:, t] = draws[:, t] < np.where(
            on[:, t - 1], 1 - 1 / length, share / (1 - share) / length
        )
    return on


def hidden(rng, shape, coefficient):
    """A standard normal AR(1)."""
    shocks = rng.normal(size=shape) * np.where(STEPS, (1 - coefficient**2) ** 0.5, 1)
    return signal.lfilter([1], [1, -coefficient], shocks)


def following(noise, mean_after):
    """The means of a stream in which each is a function of the z before it."""
    means = np.zeros_like(noise)
    for t in range(1, N):
        means[:, t] = mean_after(means[:, t - 1] + noise[:, t - 1])
    return means


def streams(rng, noise):
    """For each kind of stream: its name, its means, and any covariate and target."""
    shape = noise.shape
    c = rng.random(shape)
    yield "iid", 0.1**0.5, None, 92
    yield "iid, with a useless covariate", 0.1**0.5, c, 92
    yield "ramp", 0.3**0.5 * (STEPS + 1) / N, None, 84
    yield "bursts", switch(rng, shape, 0.1, 20), None, 43
    yield "drifting", 0.2**0.5 * hidden(rng, shape, 0.98).clip(0), None, 53
    yield "Markov", following(noise, lambda z: 0.368 * z.clip(0)), None, 73
    yield "covariate", 0.7**0.5 * c**3, c, 80
    yield "periodic", 2 * 0.1**0.5 * np.sin(2 * np.pi * STEPS / 24).clip(0), STEPS % 24, 75
    # No constant of the methods was chosen with the streams below in view.
    yield "an effect that fades", np.exp(-STEPS / 400), None, None
    yield "one late burst of 50", 2.0 * (abs(STEPS - 1500.5) < 25), None, None
    yield "rare bursts of 3", 3.0 * switch(rng, shape, 0.011, 3), None, None
    yield "sparse and iid", 3.0 * (rng.random(shape) < 0.02), None, None
    yield "an effect after a large p", following(noise, lambda z: 0.8 * (z < -1)), None, None
    yield "every second step", 0.45 * (STEPS % 2), None, None
    yield "a narrow band of a covariate", 1.4 * (abs(c - 0.3) < 0.025), c, None
    yield "one of three groups", 0.55 * (c < 1 / 3), (3 * c).astype(int) * 7 % 5, None
    yield "a covariate that trends", 0.7**0.5 * c**3, c + STEPS / 1000, None


def evidence(replications):
    rng, c = np.random.default_rng(0), jm.calibrators
    noise = rng.normal(size=(replications, N))

    @partial(jax.jit, static_argnums=0)
    def wealth(make, p, covariate):
        return jm.sequential_test(make(), p, covariate=covariate).log_wealth[:, -1]

    header("stream", "oracle", "`universal()`", "method", "its log-wealth", "target")
    for name, means, covariate, target in streams(rng, noise):
        p = special.ndtr(-(means + noise)).astype(np.float32)
        if covariate is None:
            method, found = "`tracking()`", wealth(c.tracking, p, None)
        else:
            covariate = np.broadcast_to(covariate, p.shape).astype(np.float32)
            method, found = "`adaptive()` with it", wealth(c.adaptive, p, covariate)
        oracle = np.broadcast_to(means**2 / 2, p.shape).sum(1).mean()
        mean = f"{found.mean():.1f} ± {found.std() / replications**0.5:.1f}"
        row(
            name,
            f"{oracle:.0f}",
            f"{wealth(c.universal, p, None).mean():.0f}",
            method,
            mean,
            target or "",
        )


def cost():
    c, keys = jm.calibrators, jax.random.split(jax.random.key(0))
    p, covariate = (jm.densities.Linear(1.25).sample(key, (512, 1000)) for key in keys)
    test = jax.jit(lambda calibrator, p, c: jm.sequential_test(calibrator, p, covariate=c).rejected)
    pairs = {
        "`tracking()`, beside `universal()`": ((c.tracking(), p, None), (c.universal(), p, None)),
        "`adaptive()`, with a covariate and without": (c.adaptive(), covariate),
        "the same, with a covariate of three values": (c.adaptive(), (3 * covariate) // 1),
        "`universal()`, with a covariate and without": (c.universal(), covariate),
    }
    header("512 streams of 1,000", "ns a p-value", "baseline's ns", "ratio", "seconds to compile")
    for name, (first, second) in pairs.items():
        if not isinstance(first, tuple):
            first, second = (first, p, second), (first, p, None)
        times, firsts = in_turns({"ours": partial(test, *first), "other": partial(test, *second)})
        ours, other = (1e9 * time / p.size for time in times.values())
        row(name, f"{ours:.0f}", f"{other:.0f}", f"{ours / other:.2f}", f"{firsts['ours']:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000, help="or 0, for the cost alone")
    print_machine()
    if replications := parser.parse_args().replications:
        evidence(replications)
    cost()
