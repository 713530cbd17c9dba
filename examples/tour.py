"""The shortest round trip through 30 cities. They lie on a 5 × 6 grid, so the shortest has length 30."""

import jax.numpy as jnp
import numpy as np

import jaxga

cities = np.random.default_rng(0).permutation([(row, column) for row in range(5) for column in range(6)])
distances = np.linalg.norm(cities[:, None] - cities, axis=-1)


def length(order, distances):
    return jnp.sum(distances[order, jnp.roll(order, 1)])


result = jaxga.minimize(length, jaxga.Permutation(30), args=(distances,))
print(result)
