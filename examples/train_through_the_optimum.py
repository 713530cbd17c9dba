"""Train an outer parameter with optax, through the optimum of an inner problem with many minima.

A particle settles in the deepest well of a rippled trap. Which force holds it at the target?
"""

import jax
import jax.numpy as jnp
import optax

import jaxga

target = jnp.array([2.1, -1.05])


def energy(x, force):
    return jnp.sum(x**2 / 2 - 0.1 * jnp.cos(2 * jnp.pi * x) - force * x)


def miss(force):
    resting = jaxga.minimize(energy, [(-5, 5), (-5, 5)], args=(force,)).x
    return jnp.sum((resting - target) ** 2)


optimizer = optax.sgd(learning_rate=2.0)


@jax.jit
def update(force, state):
    loss, gradient = jax.value_and_grad(miss)(force)
    change, state = optimizer.update(gradient, state)
    return optax.apply_updates(force, change), state, loss


force = jnp.zeros(2)
state = optimizer.init(force)
for step in range(60):
    force, state, loss = update(force, state)
    if step % 10 == 9:
        print(f"step {step + 1}: force {force}, squared miss {loss:.1e}")
