"""An estimator of your own needs three methods, and then works everywhere."""

import jax
import jax.numpy as jnp

import jaxmono as jm


class PlugInBeta(jm.Estimator):
    """Beta(a, 1), with a at its maximum-likelihood value after some imagined null points."""

    imagined: float

    def init(self, capacity=None):
        return jnp.full(2, self.imagined)  # the count, and the sum of -log x

    def density(self, state):
        return jm.densities.Beta(jnp.minimum(state[0] / state[1], 1))

    def update(self, state, x):
        return state + jnp.stack([1, -jnp.log(x)]), self.density(state).log_prob(x)


estimators = {"mine": PlugInBeta(imagined=1.0), "recursion": jm.PredictiveRecursion()}
study = jm.simulate(jax.random.key(0), jm.densities.Beta(0.3), estimators, 1000, 256)
for name, risk in study.risk.items():
    print(f"{name}: risk {risk.mean[-1]:.1f}")
