"""The eight functions of LotfiKatooli and Shahsavand (2016), corrected. All are maximised."""

from functools import partial
from math import e, pi

import jax.numpy as jnp
from jax import Array

from jaxga.problems.recipe import fixed
from jaxga.problems.scalable import ackley, sphere

TRAP = {
    "knots": [0, 2.5, 5, 7.5, 12.5, 17.5, 22.5, 27.5, 30],
    "heights": [200, 0, 160, 0, 140, 0, 160, 0, 200],
}


def f1(x: Array) -> Array:
    return 100 * jnp.prod((1 - 3.3 * x + 2.9 * x**2) * jnp.exp(-(((x - 0.5) / 0.25) ** 2)))


def f2(x: Array) -> Array:
    return 10 * jnp.cos(x[0]) * jnp.sin(x[1]) + 10


def f3(x: Array) -> Array:
    a, b = x
    return -(a**3) + b**3 + 3 * a - 3 * b + 4


def f4(x: Array) -> Array:
    a, b = x
    return 1 + jnp.exp(-(a**3) / 3 + a - b**2)


def f5(x: Array) -> Array:
    return 20 - 5 * sphere(x)


def f6(x: Array) -> Array:
    return 1 + 1 / (1 + sphere(x))


def f7(x: Array, knots: Array, heights: Array) -> Array:
    beyond = x - jnp.clip(x, knots[0], knots[-1])
    return 4600 + jnp.sum(jnp.interp(x, knots, heights) - beyond**2)


def f8(x: Array) -> Array:
    return 20 + e - ackley(x)


_maximized = partial(fixed, maximize=True)

SUITE = {
    "andi-f1": _maximized("Four unequal hills", f1, (0, 1), [0.3146926501] * 2, 2.06134053496368),
    "andi-f2": _maximized("Waves with six equal peaks", f2, (-5, 5), [0, pi / 2], 20),
    "andi-f3": _maximized("Cubic with four equal maxima, three on the edge", f3, (-2, 2), [1, -1], 8, wall=8),
    "andi-f4": _maximized(
        "One hill, and an equal maximum on the edge", f4, (-2, 2), [1, 0], 1 + e ** (2 / 3), wall=2
    ),
    "andi-f5": _maximized("Paraboloid", f5, (-1, 1), [0, 0], 20),
    "andi-f6": _maximized("One peak on a plain", f6, (-5, 5), [0, 0], 2),
    "andi-f7": _maximized("Five-peak trap in each variable", f7, (-50, 50), [30, 30], 5000, TRAP),
    "andi-f8": _maximized("Ackley upside down", f8, (-10, 10), [0, 0], 20 + e),
}
