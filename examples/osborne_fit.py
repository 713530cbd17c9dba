"""Fit two exponentials to Osborne's 33 measurements from a box alone, with no starting guess."""

import jax
import jax.numpy as jnp

import jaxga

jax.config.update("jax_enable_x64", True)


def squared_error(x, t, y):
    return jnp.sum((x[0] + x[1] * jnp.exp(-t * x[3]) + x[2] * jnp.exp(-t * x[4]) - y) ** 2)


bounds = [(0, 1), (0, 3), (-3, 0), (0, 0.1), (0, 0.1)]
result = jaxga.minimize(squared_error, bounds, args=jaxga.problems.osborne1_data(), runs=8)
print(result)
print(f"The least sum of squares is {result.best.fun:.4e}; the known one is 5.4649e-05.")
