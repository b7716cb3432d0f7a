"""How fast does the risk of OG and EA grow when the truth is a straight line?"""

import jax

import jaxmono as jm

estimators = {"OG": jm.OnlineGrenander(), "EA": jm.ExpertAggregation(jm.experts.geometric())}
study = jm.simulate(jax.random.key(0), jm.densities.Linear(1.25), estimators, 1000, 256)

print(study)
gap = study.difference("OG", "EA")
print(f"OG's risk exceeds EA's by {gap.mean[-1]:.2f} ± {gap.stderr[-1]:.2f} nats")
