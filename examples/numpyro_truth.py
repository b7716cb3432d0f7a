"""Any object with `sample` and `log_prob` can be the truth. Needs NumPyro."""

import jax
import numpyro.distributions as dist

import jaxmono as jm

ea = jm.ExpertAggregation(jm.experts.geometric())
study = jm.simulate(jax.random.key(0), dist.Beta(1.0, 3.0), {"EA": ea}, 1000, 256)
print(f"EA: risk {study.risk['EA'].mean[-1]:.1f}")
