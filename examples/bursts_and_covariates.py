"""Catch a short burst of effects, and learn how an effect depends on a covariate."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm

import jaxmono as jm

rng = np.random.default_rng(0)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

# The effect is there for only 30 of 2,000 steps.
p = norm.sf(rng.normal(size=2000) + 1.3 * (np.arange(2000) // 30 == 40))
for name in ("universal", "tracking"):
    test = jm.sequential_test(getattr(jm.calibrators, name)(), p)
    print(f"{name}: " + (f"rejects after {test.stopping_time}" if test.rejected else "misses it"))
    test.plot(left, label=name)
left.set_title("A burst from step 1,200 to 1,230")

# Here the effect grows with a covariate.
covariate = rng.random(2000)
p = norm.sf(rng.normal(size=2000) + covariate**3)
conditional = jm.Conditional(jm.calibrators.adaptive(fixed_size=True))
state, _ = jax.lax.scan(conditional.update, conditional.init(), (p, covariate))
for value in (0.1, 0.9):
    conditional.density(state, value).plot(right, label=f"covariate {value}")
right.set(title="The learned density", xlabel="p-value", ylim=(0, 5))
left.legend()
right.legend()
figure.savefig("bursts_and_covariates.png")
