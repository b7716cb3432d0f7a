"""Checks that an estimator bets a density, without which no risk or level means anything."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmono.core.containers import warn
from jaxmono.core.numerics import bin_masses, default_float, is_eager
from jaxmono.core.programs import Traced
from jaxmono.core.pytree import has_user_code, is_ours
from jaxmono.densities.foreign import as_density
from jaxmono.densities.quadrature import on_cells
from jaxmono.estimators.interface import Estimator, _Adapter, as_estimator, start
from jaxmono.estimators.parts import parts
from jaxmono.runtime.sharding import compiled, repeat, scan

# A stream from a falling density, in no order.
_STREAM = (np.arange(1, 1001) * (math.sqrt(5) - 1) / 2 % 1) ** 2
_STATES = 0, 3, 10, 30, 100, 300, 1000  # observations, after which the whole density is checked
# Quadrature is this far out at worst, where it does not know of a density's jumps.
_MASS_TOLERANCE = 5e-3
_SCORE_TOLERANCE = 1e-3


class _Bet(NamedTuple):
    """The scores that one state would give to any observation, read as a density."""

    estimator: Estimator
    state: Any
    support: Any

    def log_prob(self, x: Array) -> Array:
        scores = jax.vmap(lambda x: self.estimator.update(self.state, x)[1])(x.ravel())
        return scores.reshape(x.shape)


def _stream(estimator: Estimator) -> tuple[Any, Array]:
    """An empty state, and a stream within the support of its density."""
    state = start(estimator, _STREAM.size + 1, default_float())
    low, high = as_density(estimator.density(state)).support
    x = low + jnp.where(high < jnp.inf, high - low, 1) * _STREAM.astype(default_float())
    return state, x.astype(default_float())


@compiled()
def _cells(estimator: Estimator, seen: np.int32) -> tuple[Array, Array]:
    """After so many observations: each cell's width, and its mass by `update` and by `density`."""
    state, x = _stream(estimator)

    def advance(now: tuple[Any, Array]) -> tuple[Any, Array]:
        return estimator.update(now[0], x[now[1]])[0], now[1] + 1

    state = repeat(seen, advance, (state, jnp.int32(0)))[0]
    density = estimator.density(state)
    bet = _Bet(estimator, state, as_density(density).support)
    edges, views, logs = on_cells(bet, density if hasattr(density, "log_prob") else bet)
    inside = (edges[:-1] >= views[0].ends()[0]) & (edges[1:] <= views[0].ends()[1])
    masses = jnp.stack([bin_masses(edges[None], log).sum(axis=0) for log in logs])
    # No observation is small enough to be scored in the first cell, where a pole may have mass.
    masses = jnp.where(edges[None, 1:] <= jnp.finfo(edges.dtype).tiny, masses[1:], masses)
    rows = jnp.where(inside[None], jnp.vstack([jnp.diff(edges), masses]), 0)
    rows = jnp.where(views[0].stretch < 0, rows[:, ::-1], rows)
    return rows[0], rows[1:]


def _wrong_mass(name: str, seen: int, mass: float) -> str:
    advice = "It must score x by the old state, before it learns from x."
    return (
        f"After {seen} observations, the scores that {name}.update gives make a density that"
        f" integrates to {mass:.4g}, and not to 1. {advice if mass > 1 else 'Normalise it.'}"
    )


def _name(estimator: Estimator) -> str:
    return _kind(estimator).__name__


def _kind(estimator: Estimator) -> type:
    return type(estimator.carrier.value if isinstance(estimator, _Adapter) else estimator)


def _require_one_density(estimator: Estimator, seen: int) -> bool:
    """Require that a state's scores are its density's, and say whether that density rises."""
    widths, (scored, stated) = (
        np.asarray(part, float) for part in _cells(estimator, np.int32(seen))
    )
    if not abs(scored.sum() - 1) <= _MASS_TOLERANCE:
        raise ValueError(_wrong_mass(_name(estimator), seen, scored.sum()))
    if not (distance := abs(scored - stated).sum()) <= _SCORE_TOLERANCE:
        raise ValueError(
            f"After {seen} observations, {_name(estimator)}.density is {distance:.3g} in L1"
            " distance from the scores of update. It must be the density that scores the next x."
        )
    heights, widths = scored[widths > 0] / widths[widths > 0], widths[widths > 0]
    return (np.maximum.accumulate(heights[::-1])[::-1] - heights) @ widths > _SCORE_TOLERANCE


def _first_difference(scores: Any, others: Any) -> int | None:
    """The first place at which two ways of scoring a stream disagree, if they do."""
    agree = np.isclose(scores, others, _SCORE_TOLERANCE, _SCORE_TOLERANCE)
    return None if agree.all() else int(agree.argmin())


def _require_one_answer(estimator: Estimator) -> None:
    empty, x = _stream(estimator)
    if not hasattr(estimator.density(empty), "log_prob"):
        raise ValueError(f"{_name(estimator)}.density must give an object with log_prob.")
    steps = np.asarray(scan(lambda state, x: estimator.update(state, x), empty, x)[1])
    if steps.shape != x.shape:
        raise ValueError(f"{_name(estimator)}.update must give one score, not {steps.shape[1:]}.")
    state, early = estimator.extend(_stream(estimator)[0], x[:7])
    others = {
        "extend, in two pieces,": jnp.concatenate([early, estimator.extend(state, x[7:])[1]]),
        "log_likelihoods": estimator.log_likelihoods(x),
        "log_likelihoods, in a batch,": estimator.log_likelihoods(jnp.stack([x[::-1], x]))[1],
    }
    for method, scores in others.items():
        if (place := _first_difference(scores, steps)) is not None:
            raise ValueError(
                f"{_name(estimator)}.{method} scores observation {place + 1} as"
                f" {scores[place]:.6g}, but update scores it as {steps[place]:.6g}."
                " Every way of scoring a stream must agree, and none may be NaN."
            )


def _require_no_peeking(estimator: Estimator) -> None:
    """At every step, and not only at the few whose whole density is checked."""

    def step(state: Any, x: Array) -> tuple[Any, Array]:
        after, score = estimator.update(state, x)
        return after, jnp.stack([score, estimator.density(state).log_prob(x)])

    scores, stated = np.asarray(scan(step, *_stream(estimator))[1]).T
    if (place := _first_difference(scores, stated)) is not None:
        raise ValueError(
            f"{_name(estimator)}.update scores observation {place + 1} as {scores[place]:.6g}, but"
            f" the density before it gives {stated[place]:.6g}. It must score x by the old state,"
            " before it learns from x."
        )


def check_estimator(estimator: Any) -> None:
    """Check an estimator of your own on 1,000 points, and raise `ValueError` if it is wrong.

    At several states, the scores of `update` must make a density that integrates to 1, and that
    must be the one that `density` gives. `update`, `extend` and `log_likelihoods` must agree. It
    warns if the density rises, since a test on conservative p-values then loses its level.

    Args:
        estimator: anything with `init`, `update` and `density`.

    Returns:
        None, if it finds nothing wrong.

    Examples:
        >>> jm.check_estimator(jm.OnlineGrenander())
    """
    estimator = as_estimator(estimator)
    try:
        _require_one_answer(estimator)
        rising = [seen for seen in _STATES if _require_one_density(estimator, seen)]
        _require_no_peeking(estimator)
    except TypeError as error:
        raise ValueError(
            f"{_name(estimator)} cannot run under jit, vmap and scan: {str(error).splitlines()[0]}"
            " Use jax.numpy, and keep the state's shapes and dtypes from one step to the next."
        ) from error
    if rising:
        warn(
            f"After {rising[0]} observations, the density of {_name(estimator)} rises. A test with"
            " it rejects true nulls whose p-values are discrete or conservative."
        )


def _first_step(estimator: Estimator, x: Array) -> Any:
    return estimator.update(start(estimator, _STREAM.size + 1, x.dtype), x)


@functools.lru_cache(maxsize=256)
def _mass(step: Any) -> float:
    """The mass of an estimator's scores. Its traced first step tells one setting from another."""
    return float(np.asarray(_cells(step.function.args[0], np.int32(3))[1][0]).sum())


def warn_if_invalid(estimator: Any, may_lose_mass: bool = True) -> None:
    """Run the cheapest check on each part that is a user's.

    A test stays valid with a calibrator that has too little mass, but a risk is then wrong.
    """
    if not has_user_code(estimator):
        return
    for part in parts(as_estimator(estimator)):
        kind = _kind(part)
        if is_ours(kind) or not is_eager(part):
            continue
        mass = 1.0
        with contextlib.suppress(Exception):  # If it matters, the caller will meet it too.
            mass = _mass(
                Traced(functools.partial(_first_step, part), np.zeros((), default_float()))
            )
        if mass > 1 + _MASS_TOLERANCE or (mass < 1 - _MASS_TOLERANCE and not may_lose_mass):
            warn(f"{_wrong_mass(kind.__name__, 3, mass)} Until then no risk or level is right.")
