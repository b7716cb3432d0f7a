"""Tuning an expert class and its prior by gradients through the scan."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core import checks
from jaxmono.core.numerics import Values, is_concrete
from jaxmono.core.printing import described
from jaxmono.core.pytree import Carrier
from jaxmono.densities.histogram import Histogram
from jaxmono.estimators import weights
from jaxmono.estimators.aggregation import ExpertAggregation
from jaxmono.estimators.builtin import log_bets
from jaxmono.runtime.sharding import compiled, scan

if TYPE_CHECKING:
    import optax

# A step of no height starts with this weight, since a weight of 0 has no gradient.
_LEAST_WEIGHT = 1e-6


class FitResult(NamedTuple):
    """The outcome of `fit_experts`."""

    estimator: ExpertAggregation
    losses: Array  # [steps]: mean negative log-likelihood per observation, before each step

    def __repr__(self) -> str:
        return described(self, self._asdict())


class _Parameters(NamedTuple):
    """Each expert as a mixture of Uniform(0, s) over its own breakpoints, and the prior."""

    logits: Array  # [experts, bins]
    log_prior: Array  # [experts]


def _parameters(estimator: ExpertAggregation) -> _Parameters:
    edges = estimator.experts.breakpoints
    heights = jnp.exp(jnp.where(jnp.diff(edges) > 0, estimator.experts.log_heights, -jnp.inf))
    drops = -jnp.diff(lax.cummax(heights, axis=1, reverse=True), append=0)
    mass = drops * edges[:, 1:].astype(drops.dtype)
    return _Parameters(jnp.log(jnp.maximum(mass, _LEAST_WEIGHT)), estimator.log_prior)


def _rebuilt(estimator: ExpertAggregation, parameters: _Parameters) -> ExpertAggregation:
    """The estimator with experts that decrease and integrate to 1 for any parameters."""
    edges = estimator.experts.breakpoints
    real = jnp.diff(edges) > 0
    # Far below any weight, but finite, so that gradients are too.
    log_weights = weights.normalised(jnp.where(real, parameters.logits, -1e4))
    terms = log_weights - jnp.log(jnp.where(real, edges[:, 1:], 1)).astype(log_weights.dtype)
    table = estimator.table.with_heights(lax.cumlogsumexp(terms, axis=1, reverse=True))
    return estimator._with(table=table, log_prior=parameters.log_prior)


@compiled()
def _descend(
    estimator: ExpertAggregation, streams: Array, batches: Array, carrier: Carrier
) -> FitResult:
    import optax

    optimizer = carrier.value

    def loss(parameters: _Parameters, batch: Array) -> Array:
        return -log_bets(_rebuilt(estimator, parameters), streams[batch]).mean()

    def step(carry: tuple[_Parameters, Any], batch: Array) -> tuple[tuple[_Parameters, Any], Array]:
        parameters, state = carry
        value, gradient = jax.value_and_grad(loss)(parameters, batch)
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient,
            state,
            parameters,
            value=value,
            grad=gradient,
            value_fn=lambda p: loss(p, batch),
        )
        return (optax.apply_updates(parameters, updates), state), value

    first = _parameters(estimator)
    (parameters, _), losses = scan(step, (first, optimizer.init(first)), batches)
    return FitResult(_rebuilt(estimator, parameters), losses)


def fit_experts(
    experts: Histogram,
    streams: Values,
    log_prior: Values | None = None,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 200,
    batch_size: int = 32,
) -> FitResult:
    """Tune the heights and the prior of a class to maximise EA's likelihood on some streams.

    Breakpoints stay where they are, and every expert stays decreasing and normalised. For a
    valid test, fit on other data than you test.

    Args:
        experts: the class to start from.
        streams: [..., n], past or simulated observations.
        log_prior: [experts], the prior to start from.
        optimizer: any optax optimiser. The default is Adam at rate 0.05.
        steps: gradient steps to take.
        batch_size: streams for each step, taken in turn.

    Returns:
        The tuned `estimator`, and the `losses` on the way.

    Examples:
        >>> streams = jm.densities.Linear(1.8).sample(jax.random.key(0), (8, 50))
        >>> experts = jm.Histogram([0, 0.5, 1], np.log([[1.1, 0.9], [1.2, 0.8]]))
        >>> tuned = jm.fit_experts(experts, streams, steps=20)
        >>> bool(tuned.losses[-1] < tuned.losses[0])
        True
    """
    import chex
    import optax

    estimator = ExpertAggregation(experts, log_prior)
    streams = checks.observed_streams(streams, "streams")
    if streams.size == 0:
        raise ValueError("streams is empty. Pass at least one observation to fit to.")
    streams = streams.reshape(-1, streams.shape[-1])
    size = min(checks.whole_number("batch_size", batch_size, 1), len(streams))
    batches = np.arange(checks.whole_number("steps", steps, 1) * size).reshape(-1, size)
    optimizer = optax.adam(0.05) if optimizer is None else optimizer
    result = _descend(estimator, streams, batches % len(streams), Carrier(optimizer))
    chex.assert_trees_all_equal_shapes(result.estimator.experts, estimator.experts)
    logs = result.estimator.experts.log_heights
    if is_concrete(result) and not np.isfinite(np.asarray(logs)).all():
        raise ValueError("The fit diverged. Pass an optimizer with a lower learning rate.")
    # Only now are the heights concrete, so that the table can choose its quickest method.
    table = estimator.table.with_heights(result.estimator.experts.log_heights)
    return result._replace(estimator=result.estimator._with(table=table))
