"""Every estimator and public array function, as a function of a setting and of data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmono as jm

c, d = jm.calibrators, jm.densities
EDGES = np.array([0, 0.05, 0.3, 1])
SGD = optax.sgd(0.3, momentum=0.5)


def experts(tilt=1.0):
    logs = -tilt * jnp.array([[0, 0, 0], [0, 0.3, 0.6], [0, 1, 2.5]])
    total = jnp.sum(jnp.exp(logs) * jnp.array(np.diff(EDGES))[None], axis=1, keepdims=True)
    return jm.Histogram(EDGES, logs - jnp.log(total))


class Shrinking(jm.Estimator):
    """A user's estimator: a line whose slope follows the running mean."""

    memory: float

    def init(self, capacity=None):
        return jnp.asarray(0.5, float)

    def density(self, state):
        return d.Linear(jnp.clip(1.5 - state / 2, 1, 2))

    def update(self, state, x):
        return self.memory * state + (1 - self.memory) * x, self.density(state).log_prob(x)


# Each is a function of one setting in (0, 1).
TUNABLE = {
    "og": lambda s: jm.OnlineGrenander(s, 3.0),
    "ea": lambda s: jm.ExpertAggregation(experts(s), jnp.arange(3.0) * s),
    "mixture": lambda s: jm.Mixture([c.power(s), Shrinking(0.8)], jnp.arange(2.0) * s),
    "fixed share": lambda s: jm.FixedShare(experts(), s / 10),
    "sleeping": lambda s: jm.SleepingStart([c.step(1 + s), c.mixture_power()], s, 3.0),
    "recursion": lambda s: jm.PredictiveRecursion(s, 2.0, 0.7),
    "gradient": lambda s: jm.OnlineGradient(SGD, jm.experts.uniforms(EDGES), jnp.arange(3.0) * s),
    "power": c.power,
    "own": Shrinking,
}
OTHERS = {
    "lattice": lambda: jm.LatticeAggregation(6, 4, 0.25, 2.0),
    "rescaled": lambda: jm.Rescaled(jm.ExpertAggregation(experts()), 0.0, 1.0),
    "power martingale": c.power_martingale,
    "spline": jm.OnlineSpline,
    "universal": c.universal,
    "adaptive": c.adaptive,
    "changepoint": c.changepoint,
    "tracking": c.tracking,
}


class Case(NamedTuple):
    function: Callable  # of a setting and a stream [n], to an array
    takes_batch: bool = True  # it takes streams [..., n] too


def _scores(make):
    return Case(lambda s, x: make(s).log_likelihoods(x))


def _in_steps(make):
    def function(s, x):
        estimator = make(s)
        state, first = estimator.extend(estimator.init(x.size), x[:-1])
        state, last = estimator.update(state, x[-1])
        return jnp.concatenate([first, last[None], estimator.density(state).log_prob(x)])

    return Case(function, False)


def _weights(s, x):
    ea, mixture = TUNABLE["ea"](s), TUNABLE["fixed share"](s)
    return jnp.concatenate([e.weights(e.update(e.init(), x[0])[0]) for e in (ea, mixture)])


def _with_times(path, *times):
    return path + sum(times)[..., None].astype(path.dtype)


def _test(s, x):
    test = jm.sequential_test(c.power(s), x, alpha=0.5)
    return _with_times(test.log_wealth + test.p_value, test.stopping_time)


def _forecasts(s, x):
    test = jm.pit_test(c.power(s), x, lag=3)
    family = test._replace(log_wealth=3 + test.log_wealth[..., None])
    return _with_times(
        test.log_wealth + jm.discoveries(family, s).astype(x.dtype),
        *jm.pit_diagnosis(c.power(s), x),
    )


def _detector(detect):
    def function(s, x):
        alarm = detect(c.power(s), x, run_length=2.0)
        return _with_times(alarm.log_statistic, alarm.stopping_time, alarm.change_time)

    return Case(function)


def _grenander(s, x):
    fit = jm.grenander(x, s, 3.0)
    return (fit.masses * fit.log_heights).sum(axis=-1, keepdims=True)


def _in_own_units(s, x):
    fit = jm.grenander(9 * x - 1, support=(-1, np.inf), weights=s + x, resolution=s)
    return (fit.masses * fit.heights * fit.breakpoints[..., 1:]).sum(axis=-1, keepdims=True)


def _censored(s, x):
    given = {"support": (0, np.inf), "observed": x != x[..., 1:2]}
    fit = jm.grenander(9 * x, weights=s + x, resolution=s, **given)
    lower = jm.confidence_band(x, np.array([0.01]), s, True, **given).lower
    return lower + (fit.masses * fit.breakpoints[..., 1:]).sum(axis=-1, keepdims=True)


def _smoothed(s, x):
    smooth = jm.grenander(x).smoothed(s)
    return (
        smooth.start_interval(900, s, s / 9) + (smooth.log_prob(0.1) + smooth.cdf(0.2))[..., None]
    )


def _comparisons(s, x):
    both = (
        jm.two_sample_test(x, jnp.sin(99 * x) > 0, 0.5, 0.93 * s),
        jm.two_sample_test(x, jnp.sin(99 * x) > 0, 0.5, s * (0.5 + x / 2), "larger"),
        jm.paired_test(x - s, 0.5, "larger"),
    )
    return sum(_with_times(t.log_wealth, t.win_share, t.win_interval[..., 1]) for t in both)


def _null(s, x):
    bell = jnp.tensordot(s + x[..., 0], np.sinh(np.linspace(-2, 2, 10, dtype=x.dtype)), 0)
    return jm.empirical_null(jnp.concatenate([x, bell], axis=-1)).p_values


def _shape(s, x):
    band = jm.confidence_band(x, np.array([0.3, 0.7]), s)
    return band.lower + band.upper + jm.monotonicity_test(x, s).where


def _conformal_stream(s, x):
    stream = jm.ConformalStream.init(jax.random.key(0), 2)
    return stream.update(x[0])[0].update(x[1])[1][None]


def _densities(s, x):
    steps = jax.tree.map(lambda leaf: leaf[2], experts(s))
    some = [d.Mixture([d.Beta(s), steps]), d.Rescaled(d.Linear(1 + s), 0.0, 1 + s)]
    return sum(one.log_prob(x) + one.cdf(x) + one.quantile(x) for one in some)


def _batch_of_densities(s, x):
    lines, other = d.Linear(1 + x), d.Linear(1 + s)
    draws = lines.log_prob(0.3) + jm.experts.from_density(lines, EDGES).log_prob(0.2)
    return draws + d.kl_divergence(lines, other) + d.l1_distance(lines, other)


def _fitted(s, x):
    return jm.fit_experts(experts(s), x, steps=1, optimizer=SGD).estimator.log_prior


def _many_experts(s):
    """So many that the derivative in their prior takes its own rule."""
    heights = np.linspace(1, 0.2, 40)[:, None] ** np.arange(3)
    many = jm.Histogram(EDGES, np.log(heights / (heights @ np.diff(EDGES))[:, None]))
    return jm.ExpertAggregation(many, jnp.arange(40.0) * s / 9)


def _given_a_covariate(s, x):
    conditional = jm.Conditional(TUNABLE["ea"](s), 1)
    return jm.sequential_test(conditional, x, covariate=jnp.sin(99 * x)).log_wealth


def _given_a_covariate_in_steps(s, x):
    conditional = jm.Conditional(TUNABLE["ea"](s), 1)
    state, first = conditional.update(conditional.init(), (x[0], x[1]))
    return first + conditional.density(state, x[2]).log_prob(x)


CASES = {
    **{name: _scores(make) for name, make in TUNABLE.items()},
    # The defaults are made of the others.
    **{name: _scores(lambda s, name=name: OTHERS[name]()) for name in list(OTHERS)[:4]},
    "many experts": _scores(_many_experts),
    "nested": _scores(lambda s: jm.Mixture([TUNABLE["og"](s), TUNABLE["ea"](s)])),
    **{f"{name} in steps": _in_steps(TUNABLE[name]) for name in ("og", "ea", "mixture")},
    "covariate": Case(_given_a_covariate),
    "covariate in steps": Case(_given_a_covariate_in_steps, False),
    "weights": Case(_weights, False),
    "isotonic": Case(lambda s, x: jm.isotonic_regression(x, s + x**2, increasing=False)),
    "isotonic in x": Case(
        lambda s, x: jm.isotonic_regression(x, s + x, x=jnp.round(jnp.sin(9 * x)))
    ),
    "grenander": Case(_grenander),
    "own units": Case(_in_own_units),
    "censored": Case(_censored),
    "smoothed": Case(_smoothed),
    "comparisons": Case(_comparisons),
    "empirical null": Case(_null),
    "shape": Case(_shape),
    "support line": Case(lambda s, x: jnp.where(jm.support_line(x**4, s), x, 0)),
    "average": Case(lambda s, x: jm.average_density(TUNABLE["ea"](s), x).log_prob(x), False),
    "best member": Case(lambda s, x: OTHERS["lattice"]().best_member(x).log_prob(x), False),
    "fit": Case(_fitted, False),
    "test": Case(_test),
    "forecasts": Case(_forecasts),
    "local fdr": Case(lambda s, x: sum(jm.local_fdr(x, s)[:2])),
    "cusum": _detector(jm.cusum),
    "shiryaev-roberts": _detector(jm.shiryaev_roberts),
    "conformal": Case(
        lambda s, x: jm.conformal_test(jax.random.key(0), c.power(s), x).log_wealth, False
    ),
    "conformal stream": Case(_conformal_stream, False),
    "densities": Case(_densities),
    "batch of densities": Case(_batch_of_densities),
}
