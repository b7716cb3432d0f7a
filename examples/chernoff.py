"""Recover Chernoff's law: the limit of the Grenander fit's error at a point, suitably scaled."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmono as jm

truth, n, x = jm.densities.Quadratic(), 4000, 0.5
height, slope = 3 * (1 - x) ** 2, -6 * (1 - x)


def replicate(key):
    fit = jm.grenander(truth.sample(key, (n,)))
    return {"error": (n / abs(4 * height * slope)) ** (1 / 3) * (jnp.exp(fit.log_prob(x)) - height)}


study = jm.monte_carlo(jax.random.key(0), replicate, replications=100_000, keep=True)
errors = study.values["error"]
# The limits are from Groeneboom and Wellner, "Computing Chernoff's distribution" (2001).
print(f"standard deviation {errors.std():.3f} (in the limit 0.513)")
print(f"97.5% point {np.quantile(errors, 0.975):.3f} (in the limit 0.998)")
