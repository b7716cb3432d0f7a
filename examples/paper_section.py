"""A paper's simulation section: one figure and one table. Needs matplotlib."""

import jax
import jax.numpy as jnp

import jaxmono as jm

d = jm.densities
waits = d.from_function(lambda x: jnp.exp(-x), support=(0, jnp.inf))
truths = {"linear": d.Linear(1.5), "steps": d.four_steps(), "pole": d.Beta(0.5), "waits": waits}


class PlugIn(jm.Estimator):  # our own: the power law that fits best so far
    def init(self, capacity=None):
        return jnp.ones(2)  # a count, and the sum of -log x

    def density(self, state):
        return d.Beta(jnp.minimum(state[0] / state[1], 1))

    def update(self, state, x):
        return state + jnp.array([1, -jnp.log(x)]), self.density(state).log_prob(x)


def design(truth):
    rivals = {"OG": jm.OnlineGrenander(), "spline": jm.OnlineSpline()}
    rivals |= {"universal": jm.calibrators.universal(), "plug-in": PlugIn()}
    end = 30.0 if truth == "waits" else 1.0
    return truths[truth], {name: jm.Rescaled(rival, 0.0, end) for name, rival in rivals.items()}


options = {"n": 100_000, "times": jnp.geomspace(100, 100_000, 10).round(), "replications": 40}
study = jm.sweep(jm.simulate, jax.random.key(0), design, {"truth": list(truths)}, **options)
study.plot().figure.savefig("risks.png", dpi=200)
ROW = "{:>8}{:>11}: risk {:7.1f} ± {:4.1f}, less OG's {:7.1f} ± {:4.1f}, exponent {:.2f} ± {:.2f}"
for truth in truths:
    for name, risk in (one := study.sel(truth=truth)).risk.items():
        gap, rate = one.difference(name, "OG").final, one.rate(name, start=100)
        print(ROW.format(truth, name, *risk.final, *gap, *rate))
