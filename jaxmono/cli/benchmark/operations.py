"""The operations that `jaxmono benchmark` checks, each with the plain JAX way to do its job."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxmono as jm
from jaxmono.cli.benchmark import plain
from jaxmono.estimators.builtin import BuiltinEstimator
from jaxmono.kernels.plain.draws import random_bits
from jaxmono.kernels.plain.ranks import count_earlier
from jaxmono.kernels.plain.search import count_below
from jaxmono.kernels.plain.sorting import sort_weighted
from jaxmono.studies.risk import hindsight

Stream = Callable[[Array], Array]
_PLACES = np.array([0.003, 0.11, 0.3, 0.7], np.float32)  # the same in either precision
_SINGLE_STEPS = 8


class Job(NamedTuple):
    ours: Stream
    plain: Stream | None = None  # if the job has a way that is short to write
    quadratic: bool = False  # whether the plain way takes n² steps or more
    long: bool = False  # whether a long stream takes another path, and so is checked too
    drifts: bool = False  # whether rounding builds up along a stream, to ten times one step's


def _rows(experts: jm.Histogram) -> Stream:
    """Every expert's log-height at each observation, from a table on all their breakpoints."""
    edges, logs = np.asarray(experts.breakpoints), np.asarray(experts.log_heights)
    grid = np.unique(edges)[1:]
    table = np.take_along_axis(logs, (edges[:, None, 1:] < grid[None, :, None]).sum(2), 1).T
    return lambda x: jnp.asarray(table, x.dtype)[jnp.searchsorted(grid.astype(x.dtype), x)]


def _steps(x: Array) -> Array:
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def _stepping(estimator: BuiltinEstimator) -> Stream:
    """The scores of a stream's last few points, each by a single `update`."""

    def scores(x: Array) -> Array:
        state = estimator.init(x.size, dtype=x.dtype)
        state, _ = estimator.extend(state, x[:-_SINGLE_STEPS])
        return lax.scan(estimator.update, state, x[-_SINGLE_STEPS:])[1]

    return scores


def _fits() -> dict[str, Job]:
    og, bounded = jm.OnlineGrenander(), jm.OnlineGrenander(0.5, 2.0)
    plain_og = partial(plain.online_grenander, lower=0, upper=math.inf)
    decreasing = partial(jm.isotonic_regression, increasing=False)

    def weights(x: Array) -> Array:
        return 1 + _steps(x) % 7

    def times(x: Array) -> tuple[int, ...]:
        return tuple(sorted({math.ceil(x.size * part) for part in (0.01, 0.3, 1)}))

    def plain_regret(x: Array) -> Array:
        return jnp.stack([plain.grenander(x, t, x[:t], 0.5, 2).sum() / t for t in times(x)])

    def intervals(x: Array) -> Array:
        """Their width depends on where a step ends, which rounding decides for evenly spaced x."""
        uneven = jnp.square(x.astype(jnp.float32)).astype(x.dtype)
        return jnp.stack(jm.confidence_band(uneven, _PLACES, pointwise=True))

    return {
        "OG": Job(og.log_likelihoods, plain_og, True, long=True),
        "bounded OG": Job(bounded.log_likelihoods, partial(plain_og, lower=0.5, upper=2), True),
        "OG's update": Job(_stepping(og), lambda x: plain_og(x)[-_SINGLE_STEPS:], True),
        "regret's fits": Job(
            lambda x: hindsight(bounded, x, times(x), None) / np.array(times(x), x.dtype),
            plain_regret,
            True,
        ),
        "Grenander fit": Job(
            lambda x: jm.grenander(x, 0.5, 2.0).log_prob(x),
            lambda x: plain.grenander(x, x.size, x, 0.5, 2),
            True,
            long=True,
        ),
        "weighted fit": Job(lambda x: jm.grenander(x, weights=weights(x)).log_prob(x)),
        "censored fit": Job(lambda x: jm.grenander(x, observed=weights(x) > 1).cdf(x)),
        "isotonic": Job(decreasing, plain.decreasing_fit, True, long=True),
        "weighted isotonic": Job(
            lambda x: decreasing(x, weights(x)), lambda x: plain.decreasing_fit(x, weights(x)), True
        ),
        "isotonic with ties": Job(lambda x: decreasing(x, x=jnp.arange(x.size) // 3)),
        "local FDR": Job(lambda x: jm.local_fdr(x, 1.0).local_fdr),
        "band": Job(lambda x: jnp.stack(jm.confidence_band(x, _PLACES))),
        "pointwise band": Job(intervals),
        # Around the tiniest points, float64 has room for more pairs of cells than float32 has.
        "shape test": Job(lambda x: jm.monotonicity_test(jnp.maximum(x, 2.0**-60)).p_value),
    }


def _learners() -> dict[str, Job]:
    many, uniforms = jm.experts.geometric(), jm.experts.uniforms()
    few, net = jm.experts.log_spaced(8, shares=(0.1, 0.5)), jm.LatticeAggregation(8, 4)
    of_many, of_few, of_net, of_uniforms = map(_rows, (many, few, net.members(), uniforms))
    size, ea = few.batch_shape[0], jm.ExpertAggregation(many)

    def fixed_share(x: Array) -> Array:
        prior = jnp.full(size, -math.log(size), x.dtype)
        return plain.fixed_share(of_few(x), prior, jnp.full_like(x, 2**-7), prior, slice(None))

    def sleeping(x: Array) -> Array:
        prior = jnp.array([-math.log(size)] * size + [-math.inf], x.dtype)
        first = (prior + math.log(1 / 16)).at[-1].set(math.log(15 / 16))
        rows = jnp.pad(of_few(x), ((0, 0), (0, 1)))
        return plain.fixed_share(rows, first, 1 / (_steps(x) + 16), prior, slice(size, None))

    def phases(x: Array) -> Array:
        return _steps(x) % 7 / 8 + 1 / 16

    def gradients(x: Array) -> Array:
        """In the prior, by reverse mode, and along that gradient by forward mode."""

        def mean_score(log_prior: Array) -> Array:
            return jm.ExpertAggregation(many, log_prior).log_likelihoods(x).mean()

        flat = jnp.zeros(many.batch_shape, x.dtype)
        gradient = x.size * jax.grad(mean_score)(flat)
        return jnp.append(gradient, jax.jvp(mean_score, (flat,), (x.size * gradient,))[1])

    plain_ea = partial(plain.aggregation, of_many)

    return {
        "EA": Job(ea.log_likelihoods, plain_ea),
        "EA's update": Job(_stepping(ea), lambda x: plain_ea(x)[-_SINGLE_STEPS:]),
        "EA's gradient": Job(gradients, drifts=True),
        "mixture": Job(
            jm.Mixture(few).log_likelihoods, partial(plain.aggregation, of_few), long=True
        ),
        "lattice": Job(net.log_likelihoods, partial(plain.aggregation, of_net)),
        "fixed share": Job(jm.FixedShare(few, 2**-7).log_likelihoods, fixed_share),
        "tracking": Job(jm.calibrators.tracking().log_likelihoods),
        "covariate": Job(
            lambda x: jm.Conditional(jm.Mixture(few), 2).log_likelihoods(x, phases(x)),
            lambda x: plain.context_tree(of_few(x), phases(x), 2),
        ),
        "sleeping": Job(jm.SleepingStart(few, 1.0, 15.0).log_likelihoods, sleeping, drifts=True),
        "recursion": Job(
            jm.PredictiveRecursion(1.0, 3.0, 1.0, uniforms).log_likelihoods,
            lambda x: plain.recursion(of_uniforms(x), 1 / (_steps(x) + 3)),
        ),
        "online gradient": Job(jm.OnlineGradient().log_likelihoods, drifts=True),
        "spline": Job(jm.OnlineSpline().log_likelihoods, drifts=True),
    }


def _tests() -> dict[str, Job]:
    half, key = jm.calibrators.power(0.5), jax.random.key(0)

    def bets(x: Array) -> Array:
        return math.log(0.5) - jnp.log(x) / 2

    def draws(bits: Callable[..., Array]) -> Stream:
        return lambda x: x * (bits(key, x.shape).astype(jnp.uint32) >> 24)

    def detector(ours: Callable[..., Any], summed: bool) -> Job:
        return Job(
            lambda x: ours(half, x)[0], lambda x: plain.detector(bets(x), summed), drifts=True
        )

    return {
        "wealth": Job(
            lambda x: jm.sequential_test(half, x).log_wealth, lambda x: jnp.cumsum(bets(x))
        ),
        "cusum": detector(jm.cusum, summed=False),
        "Shiryaev–Roberts": detector(jm.shiryaev_roberts, summed=True),
        "one search": Job(lambda x: count_below(jnp.sort(x), x[0]), lambda x: jnp.sum(x < x[0])),
        "weighted sort": Job(lambda x: jnp.stack(sort_weighted(x, _steps(x) % 7))),
        "ranks": Job(lambda x: count_earlier(x)[0], plain.earlier_above, True),
        "draws": Job(draws(random_bits), draws(partial(jax.random.bits, dtype=jnp.uint32))),
    }


def jobs() -> dict[str, Job]:
    return _fits() | _learners() | _tests()
