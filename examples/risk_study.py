"""How fast does the risk of OG and EA grow when the truth is a straight line?"""

import jax

import jaxmono as jm

estimators = {"OG": jm.OnlineGrenander(), "EA": jm.ExpertAggregation(jm.experts.geometric())}
study = jm.simulate(jax.random.key(0), jm.densities.Linear(1.25), estimators, 1000, 256)

for name, risk in study.risk.items():
    rate = study.rate(name)
    print(f"{name}: risk {risk.mean[-1]:.1f} ± {risk.stderr[-1]:.1f}, rate {rate.exponent:.2f}")
