"""The cheapest set of equal cylindrical tanks that holds a volume, for own-objective.toml."""

import jax.numpy as jnp

PRICE = (1.0, 1.3, 2.2)  # of a square metre of each grade of steel
STRENGTH = (2.0, 4.5, 12.0)  # the most radius × height that each grade bears
FITTINGS = 6.0  # for each tank


def cost(x, volume=20.0):
    area = 2 * jnp.pi * x["radius"] * (x["radius"] + x["height"])
    return x["count"] * (area * jnp.array(PRICE)[x["grade"]] + FITTINGS)


def constraints(x, volume=20.0):
    held = x["count"] * jnp.pi * x["radius"] ** 2 * x["height"]
    return jnp.array([1 - held / volume, x["radius"] * x["height"] / jnp.array(STRENGTH)[x["grade"]] - 1])
