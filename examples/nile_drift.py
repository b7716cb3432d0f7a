"""Watch the Nile's yearly flow at Aswan, which fell around 1898. Needs statsmodels."""

from statsmodels.datasets import nile

import jaxmono as jm

data = nile.load_pandas().data
monitor = jm.Monitor(kind="scores", alpha=0.05)
for year, volume in zip(data.year, data.volume, strict=True):
    if monitor.update(volume):
        print(f"Drift detected in {year:.0f}, with p-value {monitor.p_value:.3f}")
        break
else:
    print("No drift detected")
