"""The cheapest insulation of a pipe for each heat loss, in one of three materials, and safe to touch."""

import jax.numpy as jnp

import jaxga

NAMES = ["mineral wool", "foam", "aerogel"]
CONDUCTIVITY = jnp.array([0.045, 0.028, 0.015])  # W/(m·K)
PRICE = jnp.array([150.0, 600.0, 6000.0])  # for a cubic metre
RADIUS, HOT, AIR, FILM = 0.05, 140.0, 20.0, 10.0  # m, °C, °C, W/(m²·K)

space = {"material": jaxga.Categorical(len(NAMES)), "thickness": jaxga.Real(0.002, 0.1)}


def heat_loss(x):
    outer = RADIUS + x["thickness"]
    resistance = jnp.log(outer / RADIUS) / CONDUCTIVITY[x["material"]] + 1 / (FILM * outer)
    return 2 * jnp.pi * (HOT - AIR) / resistance


def cost_and_loss(x):
    area = jnp.pi * ((RADIUS + x["thickness"]) ** 2 - RADIUS**2)
    return area * PRICE[x["material"]], heat_loss(x)


def too_hot(x):
    surface = AIR + heat_loss(x) / (2 * jnp.pi * (RADIUS + x["thickness"]) * FILM)
    return surface - 45


front = jaxga.pareto(cost_and_loss, space, constraints=too_hot)
print(front.message)
for name, weights in {"cheapest": [1, 0], "knee": None, "warmest": [0, 1]}.items():
    x, (cost, loss), _ = front.pick(weights)
    design = f"{1000 * x['thickness']:3.0f} mm of {NAMES[x['material']]}"
    print(f"{name:>8}: {design}, cost {cost:.1f}, {loss:.1f} W/m")
