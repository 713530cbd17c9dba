"""Fit two exponentials to Osborne's 33 measurements from a box alone, with no starting guess."""

import jax
import jax.numpy as jnp

import jaxga

jax.config.update("jax_enable_x64", True)


def residuals(x, t, y):
    return x[0] + x[1] * jnp.exp(-t * x[3]) + x[2] * jnp.exp(-t * x[4]) - y


bounds = [(0, 1), (0, 3), (-3, 0), (0, 0.1), (0, 0.1)]
result = jaxga.least_squares(residuals, bounds, args=jaxga.problems.osborne1_data())
print(result)
print(f"The least sum of squares is {result.fun:.4e}; the known one is 5.4649e-05.")
