"""Map the risk of OG and universal() over a family of truths. Needs matplotlib."""

import jax
import jax.numpy as jnp

import jaxmono as jm

estimators = {"OG": jm.OnlineGrenander(), "universal": jm.calibrators.universal()}


def design(decay, pole):
    truth = jm.densities.from_function(lambda x: x**-pole * jnp.exp(-decay * x))
    return truth, estimators


grid = {"decay": [0.0, 1.0, 2.0, 4.0, 6.0, 8.0], "pole": [0.0, 0.3, 0.6]}
study = jm.sweep(jm.simulate, jax.random.key(0), design, grid, n=1000, replications=100)
print(study)
og, universal = (study.risk[name].final.mean for name in estimators)
print(f"universal() has at most {(universal / og).max():.2f} of OG's risk")
study.plot().figure.savefig("risk_map.png")
