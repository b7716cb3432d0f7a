"""What is most wrong with forecasts, judged from their outcomes.

The bet that wins need not say. Outcomes with a long left tail reward the bet on low ones, though
most lie high. So each PIT value becomes a normal score, and each fault is weighed by about how many
nats an observation it would cost if it were the only one.
"""

import math
from typing import Any

import jax.scipy.special
import numpy as np

FAULTS = ("too high", "too low", "too wide", "too narrow")
SHAPES = ("heavy tails", "light tails", "left skew", "right skew")
# For normal scores, Geary's ratio of the mean deviation to the standard deviation has this mean,
# and this standard deviation for one observation.
_GEARY, _GEARY_SPREAD = math.sqrt(2 / math.pi), math.sqrt(1 - 3 / math.pi)
_NATS_OF_CHANCE = 3  # by which a fault of shape must lead, since few outcomes show none reliably


def main_fault(pit: Any, counted: Any, resolution: Any) -> Any:
    """[...]: a place in `FAULTS + SHAPES`, from the PIT values [..., n] that are `counted`.

    The arrays are NumPy's or JAX's.
    """
    from scipy.special import ndtri  # type: ignore[import-untyped]

    xp = pit.__array_namespace__()
    margin = xp.maximum(resolution / 4, 1e-7)
    z = (ndtri if xp is np else jax.scipy.special.ndtri)(xp.clip(pit, margin, 1 - margin))
    n = xp.maximum(xp.astype(xp.sum(counted), z.dtype), 1)

    def mean(values: Any) -> Any:
        return xp.sum(xp.where(counted, values, 0), axis=-1) / n

    centred = z - (centre := mean(z))[..., None]
    variance = xp.maximum(mean(centred**2), 0.01)
    tails = (mean(abs(centred)) / xp.sqrt(variance) - _GEARY) / _GEARY_SPREAD
    skew = mean(centred**3) / variance**1.5
    # It is a bias only if the median is off the same way as the mean.
    bias = xp.where(mean(xp.sign(z)) * centre > 0, centre**2 / 2, -xp.inf)
    spread, chance = (variance - 1 - xp.log(variance)) / 2, _NATS_OF_CHANCE / n
    # The spread of a few scores says little, so it is discounted too.
    spread -= xp.where(variance < 1, 2 / n, 0)
    costs = [bias, spread, tails**2 / 2 - chance, skew**2 / 12 - chance]
    pairs = zip(costs, (centre, variance - 1, tails, skew), strict=True)
    each = [
        xp.where((way > 0) == side, cost, -xp.inf) for cost, way in pairs for side in (False, True)
    ]
    return xp.argmax(xp.stack(each, axis=-1), axis=-1)
