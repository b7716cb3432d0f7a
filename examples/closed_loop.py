"""Many experimenters, each choosing which of three sources to test next, inside one `jit`.

Each keeps an estimator for every source, and draws from the one on which it expects its wealth to
grow fastest. The choice depends only on the past, so the test stays valid.
"""

import jax
import jax.numpy as jnp

import jaxmono as jm

shifts = jnp.array([0.0, 0.0, 0.8])  # only the last source has an effect
ea = jm.ExpertAggregation(jm.experts.geometric())


def step(states, key):
    explore_key, draw_key = jax.random.split(key)
    densities = jax.vmap(ea.density)(states)
    growth = (densities.masses * densities.log_heights).sum(axis=-1)
    source = jnp.argmax(growth + 0.02 * jax.random.gumbel(explore_key, (3,)))
    p = jm.densities.GaussianShift(shifts[source]).sample(draw_key)
    state, log_bet = ea.update(jax.tree.map(lambda leaf: leaf[source], states), p)
    states = jax.tree.map(lambda every, one: every.at[source].set(one), states, state)
    return states, (source, log_bet)


@jax.jit
@jax.vmap
def experiment(key):
    states = jax.vmap(lambda _: ea.init())(shifts)
    return jax.lax.scan(step, states, jax.random.split(key, 150))[1]


sources, log_bets = experiment(jax.random.split(jax.random.key(0), 200))
print(
    f"{(sources[:, -50:] == 2).mean():.2f} of the last 50 draws went to the source with an effect"
)
print(f"{(log_bets.cumsum(axis=1).max(axis=1) >= jnp.log(20)).mean():.2f} rejected at level 0.05")
