"""The six functions of Islam, Akhand and Murase's Precise GA, corrected. All are maximised."""

from functools import partial
from math import pi

import jax.numpy as jnp
from jax import Array

from jaxga.problems.recipe import fixed
from jaxga.problems.scalable import rastrigin, rosenbrock


def f1(x: Array) -> Array:
    return f6(x[:1]) + x[1] * jnp.cos(10 * pi * x[1])


def f2(x: Array) -> Array:
    return rastrigin(x, amplitude=12.5, frequency=2 / pi)  # x² + 25 sin² x


def f3(x: Array) -> Array:
    a, b = x
    return 15.5 + a * jnp.sin(4 * pi * a) + b * jnp.sin(20 * pi * b)


def f6(x: Array) -> Array:
    return x[0] * jnp.sin(10 * pi * x[0]) + 2


_maximized = partial(fixed, maximize=True)

SUITE = {
    "pga-f1": _maximized(
        "Growing waves, best on an edge", f1, [(-1, 3), (-1, 2)], [2.8503554538, 2], 6.85017773614188, wall=10
    ),
    "pga-f2": _maximized("Egg crate", f2, (-1, 3), [1.6364424603] * 2, 55.1407264493514, wall=50),
    "pga-f3": _maximized(
        "Michalewicz's growing waves",
        f3,
        [(-3, 12.1), (4.1, 5.8)],
        [11.625544704, 5.7250442446],
        32.8502944794474,
        wall=30,
    ),
    "pga-f4": _maximized(
        "Rastrigin's highest peak",
        rastrigin,
        [(-1, 3), (-1, 2)],
        [2.5127433182, 1.5076407319],
        48.5433000623182,
        wall=50,
    ),
    "pga-f5": _maximized(
        "Rosenbrock's highest corner", rosenbrock, (-2.048, 2.048), [-2.048] * 2, 3905.9262268416, wall=4000
    ),
    "pga-f6": _maximized(
        "Growing waves in one variable", f6, (-1, 3), [2.8503554538], 4.85017773614188, wall=6
    ),
}
