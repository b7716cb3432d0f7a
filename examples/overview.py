"""Learn the density of some p-values, and stop as soon as they show an effect. Needs matplotlib."""

import jax
import numpy as np
from matplotlib import pyplot

import jaxmono as jm

key, truth = jax.random.key(0), jm.densities.GaussianShift(0.3)
p, null = truth.sample(key, (2000,)), jm.densities.Uniform().sample(key, (400,))
figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3), layout="constrained")

jm.confidence_band(p, np.linspace(0, 1, 500)).plot(left, label="95% band")
jm.grenander(p).plot(left, color="#0072B2", label="fit to 2,000 points")
truth.plot(left, color="black", linestyle=":", label="truth")
left.set(title="Learn a density that only falls", ylim=(0, 3.5))

test = jm.sequential_test(jm.calibrators.universal(), p[:400])
test.plot(right, color="#D55E00", label="a weak effect")
jm.sequential_test(jm.calibrators.universal(), null).plot(right, color="grey", label="no effect")
right.axhline(np.log(20), color="black", linewidth=0.6)
right.set(title="Stop as soon as the evidence is in", ylabel="log-evidence")

for panel in (left, right):
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False)
figure.savefig("overview.png", dpi=110)
print(f"The effect was found after {test.stopping_time} p-values.")
