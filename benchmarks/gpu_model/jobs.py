"""The jobs that are modelled, and that `on_card.py` measures.

Each makes a function of some settings and some data, the settings, the data's shape, and perhaps a
function that arranges the data.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmono as jm
from jaxmono.core.pytree import Carrier
from jaxmono.runtime.devices import Devices
from jaxmono.studies import chunks
from jaxmono.studies.jobs import recorded_times
from jaxmono.studies.risk import RiskJob, hindsight

BATCH, LONG = (16_384, 1000), (1_000_000,)
c = jm.calibrators


def scores(make, shape=BATCH, arrange=np.asarray):
    return lambda: (lambda estimator, x: estimator.log_likelihoods(x), make(), shape, arrange)


def function(call, shape):
    return lambda: (lambda _, x: call(x), None, shape)


def evenly(x):
    """Each stream's ranks in (0, 1), since `Conditional` is modelled for an even covariate."""
    return ((x.argsort().argsort() + 0.5) / x.shape[-1]).astype(x.dtype)


def geometric():
    return jm.ExpertAggregation(jm.experts.geometric())


def update():
    def step(og, x):
        return og.update(og.init(x.size - 1)._replace(memory=x, seen=jnp.int32(x.size - 2)), x[0])

    return step, jm.OnlineGrenander(), (100_000,), np.sort


def regret():
    times = recorded_times(BATCH[1], None)
    return (
        jax.vmap(lambda og, x: hindsight(og, x, times, None), (None, 0)),
        jm.OnlineGrenander(),
        BATCH,
    )


def study():
    times, both = recorded_times(BATCH[1], None), (jm.OnlineGrenander(), geometric())
    job = RiskJob(times, Carrier(jm.densities.Linear(1.25)), both, None, False)

    def step(arguments, x):
        return chunks.step(*arguments, len(x), Devices(None))

    return step, (job, jax.random.key(0), jnp.zeros(2, jnp.uint32)), BATCH


JOBS = {
    "EA, 1,230 experts": scores(geometric),
    "OG": scores(jm.OnlineGrenander),
    "OG within bounds": scores(lambda: jm.OnlineGrenander(0.8, 1.2)),
    "OG, sorted streams": scores(jm.OnlineGrenander, arrange=np.sort),
    "OG, n = 4,000": scores(jm.OnlineGrenander, (4096, 4000)),
    "OG, n = 100,000": scores(jm.OnlineGrenander, (160, 100_000)),
    "OG, 256 streams": scores(jm.OnlineGrenander, (256, 1000)),
    "OG, float64": scores(jm.OnlineGrenander),
    "EA, 256 streams": scores(geometric, (256, 1000)),
    "EA, float64": scores(geometric),
    "changepoint()": scores(c.changepoint),
    "adaptive()": scores(c.adaptive),
    "spline": scores(jm.OnlineSpline),
    "universal()": scores(c.universal),
    "tracking()": scores(c.tracking, arrange=evenly),
    "adaptive() with a covariate": lambda: (
        lambda conditional, x: conditional.log_likelihoods(x, x[::-1]),
        jm.Conditional(c.adaptive()),
        BATCH,
        evenly,
    ),
    "predictive recursion": scores(jm.PredictiveRecursion),
    "online gradient": scores(jm.OnlineGradient),
    "fixed share, 123 experts": scores(
        lambda: jm.FixedShare(jax.tree.map(lambda a: a[::10], jm.experts.geometric()))
    ),
    "power martingale": scores(c.power_martingale),
    "lattice": scores(jm.LatticeAggregation, (16, 1000)),
    "OG, one stream": scores(jm.OnlineGrenander, LONG),
    "EA, one stream": scores(geometric, LONG),
    "spline, one stream": scores(jm.OnlineSpline, LONG),
    "isotonic regression": function(jm.isotonic_regression, LONG),
    "Grenander fit": function(jm.grenander, LONG),
    "local FDR": function(jm.local_fdr, LONG),
    "OG's update": update,
    "regret's offline fits": regret,
    "cusum": function(lambda p: jm.cusum(c.power(0.5), p), LONG),
    "Shiryaev–Roberts": function(lambda p: jm.shiryaev_roberts(c.power(0.5), p), LONG),
    "conformal p-values": function(lambda x: jm.conformal_p_values(jax.random.key(0), x), LONG),
    "study step, OG and EA": study,
}


def draws(shape, arrange=np.asarray):
    """The data of a job, from a falling density."""
    return arrange(jm.densities.Linear(1.25).sample(jax.random.key(1), shape))
