"""Evolve a classifier of 1,218 weights on its error rate, which is noisy and has no gradient."""

import jax
import jax.numpy as jnp

import jaxga


def spirals(key, count):
    """Points on two interlocked arms, and the arm of each."""
    arm_key, turn_key, noise_key = jax.random.split(key, 3)
    arms, turns = jax.random.bernoulli(arm_key, shape=count), jax.random.uniform(turn_key, count, minval=0.2)
    angles = 6 * turns + jnp.pi * arms
    points = 2 * turns[:, None] * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
    return points + 0.05 * jax.random.normal(noise_key, points.shape), arms


def layer(key, inputs, outputs):
    return {"weights": jax.random.normal(key, (inputs, outputs)) / inputs**0.5, "bias": jnp.zeros(outputs)}


def error_rate(network, key, count=128):
    signals, arms = spirals(key, (count,))
    for each in network[:-1]:
        signals = jnp.tanh(signals @ each["weights"] + each["bias"])
    guesses = jnp.argmax(signals @ network[-1]["weights"] + network[-1]["bias"], axis=1)
    return jnp.mean(guesses != arms)


keys = jax.random.split(jax.random.key(0), 4)
network = [layer(keys[0], 2, 32), layer(keys[1], 32, 32), layer(keys[2], 32, 2)]

# There are no bounds and no step size. With `shared`, the members of a generation see the same minibatch.
result = jaxga.minimize(jaxga.noisy(error_rate, shared=True), x0=network, max_evaluations=20_000)

before, after = (error_rate(weights, keys[3], 4096) for weights in (network, result.x))
print(f"The error rate on new points fell from {before:.1%} to {after:.1%}.")
print(f"The search's own estimate is {result.fun:.1%} ± {result.stderr:.1%}. {result.message}")
