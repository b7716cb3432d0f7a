"""Stop an experiment as soon as its p-values show a weak effect."""

import jax

import jaxmono as jm

calibrator = jm.calibrators.adaptive(fixed_size=True)
for name, truth in {
    "null": jm.densities.Uniform(),
    "effect": jm.densities.GaussianShift(0.3),
}.items():
    test = jm.sequential_test(calibrator, truth.sample(jax.random.key(1), (500,)), alpha=0.05)
    print(
        f"{name}: " + (f"rejected after {test.stopping_time}" if test.rejected else "not rejected")
    )
