"""OG and EA through `simulate`, beside their baselines. Writes results/scaling.png."""

import resource
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import isotonic_regression

import jaxmono as jm
from jaxmono.cli.benchmark.throughput import aggregation
from jaxmono.core import plots
from timing import header, in_turns, print_machine, row

KEY = jax.random.key(0)
TRUTHS = {"uniform": jm.densities.Uniform(), "linear": jm.densities.Linear(1.25)}


def refit_score(ordered, x):
    """OG's score by one SciPy fit. With no ties, it can regress the gaps without weights."""
    gaps = ordered.copy()
    gaps[1:] -= ordered[:-1]
    pooled, t = isotonic_regression(gaps).x, len(ordered)
    place = ordered.searchsorted(x)
    return -np.log(pooled[min(place, t - 1)] * (t + (1 - ordered[-1]) / pooled[-1])), place


def scipy_refit(x):
    ordered, scores = x.copy(), np.zeros(len(x))
    for t in range(1, len(x)):
        scores[t], place = refit_score(ordered[:t], x[t])
        ordered[place + 1 : t + 1] = ordered[place:t]
        ordered[place] = x[t]
    return scores


class PlainAggregation(jm.Estimator):
    """A logsumexp at every step, over the same table of experts. `simulate` vmaps its scan."""

    cuts: jax.Array
    table: jax.Array

    @classmethod
    def of(cls, ea):
        return cls(ea.table.grid[1:-1], ea.table.rows(jnp.float32))

    def init(self, capacity=None):
        return jnp.full(self.table.shape[1], -np.log(self.table.shape[1]), jnp.float32)

    def update(self, state, x):
        joint = state + self.table[jnp.sum(self.cuts < x)]
        log_f = jax.nn.logsumexp(joint)
        return joint - log_f, log_f

    def density(self, state):
        heights = jax.nn.logsumexp(self.table + state, axis=1)
        return jm.Histogram(jnp.pad(self.cuts, 1, constant_values=(0, 1)), heights)


def study(truth, estimator, n, replications):
    return lambda: jm.simulate(KEY, truth, {"it": estimator}, n, replications).risk["it"].mean


def long_stream():
    x = TRUTHS["linear"].sample(KEY, (10**6,))
    run = partial(jm.OnlineGrenander().log_likelihoods, x)
    times, compiling = in_turns({"og": run}, rounds=1)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    wide, scores = np.asarray(x, float), np.asarray(run())
    steps = np.geomspace(1, 10**6 - 1, 30).astype(int)
    error = max(abs(scores[t] - refit_score(np.sort(wide[:t]), wide[t])[0]) for t in steps)
    print(
        f"One OG stream of 1,000,000: {times['og']:.2f} s, compile {compiling['og']:.1f} s,",
        end=" ",
    )
    print(f"process peak {memory:.2f} GiB, worst error at 30 steps {error:.1e}")


def grenander(panel):
    header("truth", "n", "SciPy µs", "OG µs", "times faster", "OG µs, one core", "times faster")
    for name, truth in TRUTHS.items():
        points = []
        for n in (1000, 10_000, 100_000)[: 3 if name == "linear" else 2]:
            count = 2**21 // n // 4 * 4 if n > 1000 else 2048
            x = np.asarray(truth.sample(KEY, (10 if n == 1000 else 1, n)), float)
            og = jm.OnlineGrenander()
            # A kernel gives one stream one core, as SciPy has.
            candidates = {
                "og": study(truth, og, n, count),
                "alone": lambda og=og, x=x: [og.log_likelihoods(s) for s in x.astype("f")],
            }
            if n < 100_000:
                candidates["scipy"] = lambda x=x: list(map(scipy_refit, x))
            times, _ = in_turns(candidates)
            ours, alone = 1e6 * times["og"] / (n * count), 1e6 * times["alone"] / x.size
            theirs = 1e6 * times.get("scipy", np.nan) / x.size
            cells = [(f"{time:.3f}", f"{theirs / time:.0f}") for time in (ours, alone)]
            row(name, f"{n:,}", f"{theirs:.0f}", *cells[0], *cells[1])
            points.append((n, theirs, ours))
    lengths, theirs, ours = np.transpose(points)
    panel.loglog(lengths, ours, "o-", label="jaxmono, all cores")
    panel.loglog(lengths, theirs, "o-", label="baseline")
    panel.set(
        title="OG, against a SciPy refit on one core", xlabel="n", ylabel="µs per observation"
    )


def aggregations(panel):
    header("experts", "baseline µs", "EA µs", "times faster", "compile s")
    points = []
    for size, count in ((123, 4096), (1230, 2048), (12_300, 128)):
        ea = aggregation(size)
        plain = PlainAggregation.of(ea)
        candidates = {
            "ea": study(TRUTHS["linear"], ea, 1000, count),
            "plain": study(TRUTHS["linear"], plain, 1000, count // 2),
        }
        times, compiling = in_turns(candidates)
        ours, theirs = 1e3 * times["ea"] / count, 2e3 * times["plain"] / count
        figures = f"{theirs / ours:.1f}", f"{compiling['ea']:.1f}"
        row(f"{size:,}", f"{theirs:.2f}", f"{ours:.3f}", *figures)
        points.append((size, theirs, ours))
    sizes, theirs, ours = np.transpose(points)
    panel.loglog(sizes, ours, "o-", sizes, theirs, "o-")
    panel.set(title="EA, against a logsumexp scan", xlabel="experts")


if __name__ == "__main__":
    print_machine()
    long_stream()
    figure, axes = plots.panels(2)
    grenander(axes[0])
    aggregations(axes[1])
    Path("results").mkdir(exist_ok=True)
    plots.save(figure, Path("results/scaling.png"))
