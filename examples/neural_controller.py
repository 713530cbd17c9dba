"""Evolve a small neural network, a pytree of weights, that balances a pole on a cart."""

import jax
import jax.numpy as jnp

import jaxga

STEPS, TICK = 300, 0.02
network = {
    "hidden": {"weights": jaxga.Real(-3, 3, shape=(4, 4)), "bias": jaxga.Real(-1, 1, shape=4)},
    "output": jaxga.Real(-3, 3, shape=4),
}


def push(net, state):
    """Full force to the left or to the right, so the objective has no gradient."""
    hidden = jnp.tanh(net["hidden"]["weights"] @ state + net["hidden"]["bias"])
    return 10 * jnp.sign(net["output"] @ hidden)


def move(state, force):
    _, speed, angle, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    thrust = (force + 0.05 * spin**2 * sin) / 1.1
    swing = (9.8 * sin - cos * thrust) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
    return state + TICK * jnp.stack([speed, thrust - 0.05 * swing * cos / 1.1, spin, swing])


def time_upright(net, start):
    def step(carry, _):
        state, upright = carry
        state = move(state, push(net, state))
        upright &= (abs(state[0]) < 2.4) & (abs(state[2]) < 0.21)
        return (state, upright), upright

    return jnp.sum(jax.lax.scan(step, (start, True), length=STEPS)[1])


def score(net, starts):
    return jnp.mean(jax.vmap(time_upright, (None, 0))(net, starts))


starts, unseen = jax.random.uniform(jax.random.key(0), (2, 16, 4), minval=-0.1, maxval=0.1)
result = jaxga.maximize(score, network, args=(starts,), stop=jaxga.stop.Target(STEPS))
held = score(result.x, unseen)
print(f"{result.message} It took {result.nfev} evaluations.")
print(f"From new starts, the pole stays up for {held:.0f} of {STEPS} steps.")
