"""How long does a strike last? The lengths of 62 in US manufacturing, from Kennan (1985)."""

import math

import numpy as np
import statsmodels.api as sm

import jaxmono as jm

days = sm.datasets.strikes.load().data["duration"]
# A strike of 1 day ended during its first day, so these are lengths that were rounded down.
x, given = days - 1, {"support": (0, math.inf), "resolution": 1}

fit, test = jm.grenander(x, **given), jm.monotonicity_test(x, **given)
lower, upper = jm.confidence_band(x, 30, **given)
print(f"The test that the density decreases has a p-value of {test.p_value:.2f}.")
print(f"Half of all strikes end within {fit.quantile(0.5):.0f} days.")
print(f"The band at 30 days: {lower:.4f} to {upper:.4f} a day.")

at = np.linspace(0, 220, 441)
ax = jm.confidence_band(x, at, **given).plot(label="95% band, everywhere at once")
jm.confidence_band(x, at, pointwise=True, **given).plot(ax, alpha=0.35, label="95% pointwise")
fit.plot(ax, label="Grenander fit").set(xlabel="days", ylim=(0, 0.12))
ax.legend(frameon=False)
ax.figure.savefig("strike_lengths.png")
