"""The usual problems with any number of variables.

`1 - cos 2a` is written as `2 sin² a` where that keeps float32 accurate near the optimum.
"""

from math import e, pi

import jax.numpy as jnp
from jax import Array

from jaxga.problems.recipe import any_dim

SCHWEFEL_AT, SCHWEFEL_DEPTH = 420.968746359982, 418.9828872724338
STYBLINSKI_TANG_AT, STYBLINSKI_TANG_DEPTH = -2.903534027771177, 39.16616570377141


def safe_sqrt(x: Array) -> Array:
    """The square root, with a gradient of zero at zero instead of NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def positions(x: Array) -> Array:
    """1, 2, ... n in the dtype of `x`."""
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def ellipsoid(x: Array) -> Array:
    return jnp.sum(10 ** jnp.linspace(0, 6, x.size, dtype=x.dtype) * x**2)


def bent_cigar(x: Array) -> Array:
    return x[0] ** 2 + 1e6 * sphere(x[1:])


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def rastrigin(x: Array, amplitude: Array | float = 10, frequency: Array | float = 2) -> Array:
    return jnp.sum(x**2 + 2 * amplitude * jnp.sin(pi / 2 * frequency * x) ** 2)


def ackley(x: Array) -> Array:
    funnel = jnp.expm1(-0.2 * safe_sqrt(jnp.mean(x**2)))
    ripples = jnp.expm1(-2 * jnp.mean(jnp.sin(pi * x) ** 2))
    return 0 - 20 * funnel - e * ripples


def griewank(x: Array, divisor: Array | float = 4000) -> Array:
    return sphere(x) / divisor + (1 - jnp.prod(jnp.cos(x / jnp.sqrt(positions(x)))))


def schwefel(x: Array, level: Array | float = SCHWEFEL_DEPTH) -> Array:
    return jnp.sum(level - x * jnp.sin(safe_sqrt(jnp.abs(x))))


def levy(x: Array) -> Array:
    v = (x - 1) / 4  # the textbook's w - 1, since sin² has period π
    middle = jnp.sum(v[:-1] ** 2 * (1 + 10 * jnp.sin(pi * v[:-1] + 1) ** 2))
    return jnp.sin(pi * v[0]) ** 2 + middle + v[-1] ** 2 * (1 + jnp.sin(2 * pi * v[-1]) ** 2)


def styblinski_tang(x: Array) -> Array:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def zakharov(x: Array) -> Array:
    weighted = jnp.sum(positions(x) * x) / 2
    return sphere(x) + weighted**2 + weighted**4


def salomon(x: Array) -> Array:
    radius = safe_sqrt(sphere(x))
    return 2 * jnp.sin(pi * radius) ** 2 + radius / 10


SUITE = {
    "sphere": any_dim("Sum of squares", sphere, 5.12),
    "ellipsoid": any_dim("Axis-parallel quadratic with condition number 1e6", ellipsoid, 5),
    "bent-cigar": any_dim("Quadratic with one direction 1e6 times flatter", bent_cigar, 100, min_dim=2),
    "rosenbrock": any_dim("Narrow curved valley", rosenbrock, 30, at=1, min_dim=2),
    "rastrigin": any_dim("Bowl with a regular grid of local minima", rastrigin, 5.12),
    "ackley": any_dim("Rippled plateau with one funnel", ackley, 32.768),
    "griewank": any_dim("Wide bowl with fine ripples that couple the variables", griewank, 600),
    "schwefel": any_dim("Best minimum far from the second best", schwefel, 500, SCHWEFEL_AT, wall=1000),
    "levy": any_dim("Bowl with ripples that grow outwards", levy, 10, at=1),
    "styblinski-tang": any_dim(
        "Quartic with two wells per variable", styblinski_tang, 5, STYBLINSKI_TANG_AT, -STYBLINSKI_TANG_DEPTH
    ),
    "zakharov": any_dim("Bowl with steep walls across one diagonal", zakharov, 10),
    "salomon": any_dim("Concentric rings of local minima", salomon, 100),
}
