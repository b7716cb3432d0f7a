"""A drift test inside a jitted optax training loop.

The score is a fixed function of the inputs. The training loss would not do: it falls as the
model learns, so it is not exchangeable even when the data are.
"""

import jax
import jax.numpy as jnp
import optax

import jaxmono as jm

STEPS, DRIFT, ALPHA = 600, 400, 0.01
optimizer, calibrator = optax.adam(0.05), jm.calibrators.changepoint()


def train_step(carry, batch):
    weights, optimizer_state, ranks, bets, log_wealth = carry
    inputs, targets = batch
    gradient = jax.grad(lambda w: optax.l2_loss(inputs @ w, targets).mean())(weights)
    updates, optimizer_state = optimizer.update(gradient, optimizer_state)
    ranks, p = ranks.update(inputs.mean())
    bets, log_bet = calibrator.update(bets, p)
    log_wealth += log_bet
    return (
        optax.apply_updates(weights, updates),
        optimizer_state,
        ranks,
        bets,
        log_wealth,
    ), log_wealth


@jax.jit
def train(key):
    data_key, ties_key = jax.random.split(key)
    shift = 0.2 * (jnp.arange(STEPS) >= DRIFT)
    inputs = jax.random.normal(data_key, (STEPS, 32, 3)) + shift[:, None, None]
    weights, ranks = jnp.zeros(3), jm.ConformalStream.init(ties_key, capacity=STEPS)
    carry = weights, optimizer.init(weights), ranks, calibrator.init(), jnp.zeros(())
    return jax.lax.scan(train_step, carry, (inputs, inputs @ jnp.array([1.0, -2.0, 0.5])))[1]


alarms = jnp.flatnonzero(train(jax.random.key(0)) >= -jnp.log(ALPHA))
print(f"Inputs drifted after step {DRIFT}; alarm at step {alarms[0] + 1}")
