"""The 13 scalable functions of Yao, Liu and Lin (1999), on which Hedar tests GAGLM."""

from math import pi

import jax.numpy as jnp
from jax import Array

from jaxga.problems import scalable
from jaxga.problems.recipe import any_dim


def sum_and_product(x: Array) -> Array:
    return jnp.sum(jnp.abs(x)) + jnp.prod(jnp.abs(x))


def running_sums(x: Array) -> Array:
    return scalable.sphere(jnp.cumsum(x))


def largest_magnitude(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def step(x: Array) -> Array:
    return scalable.sphere(jnp.floor(x + 0.5))


def quartic(x: Array) -> Array:
    return jnp.sum(scalable.positions(x) * x**4)


def penalty(x: Array, beyond: float) -> Array:
    return 100 * jnp.sum(jnp.maximum(jnp.abs(x) - beyond, 0) ** 4)


def penalized1(x: Array) -> Array:
    v = (x + 1) / 4  # the paper's y - 1, since sin² has period π
    ripples = 10 * jnp.sin(pi * v) ** 2
    return pi / x.size * (ripples[0] + jnp.sum(v[:-1] ** 2 * (1 + ripples[1:])) + v[-1] ** 2) + penalty(x, 10)


def ripple_terms(x: Array) -> tuple[Array, Array, Array]:
    """The first, the n - 1 middle and the last terms of f13, from which Tsoulos's TEST30N is made too."""
    v = x - 1
    ripples = jnp.sin(3 * pi * v) ** 2
    return ripples[0], v[:-1] ** 2 * (1 + ripples[1:]), v[-1] ** 2 * (1 + jnp.sin(2 * pi * v[-1]) ** 2)


def penalized2(x: Array) -> Array:
    first, middle, last = ripple_terms(x)
    return (first + jnp.sum(middle) + last) / 10 + penalty(x, 5)


SUITE = {
    "gaglm-f1": any_dim("Sphere on a wide box", scalable.sphere, 100),
    "gaglm-f2": any_dim("Schwefel 2.22: sum plus product of magnitudes", sum_and_product, 10),
    "gaglm-f3": any_dim("Schwefel 1.2: squares of running sums", running_sums, 100),
    "gaglm-f4": any_dim("Schwefel 2.21: the largest magnitude", largest_magnitude, 100),
    "gaglm-f5": scalable.SUITE["rosenbrock"],
    "gaglm-f6": any_dim("Step function: a sphere made of plateaus", step, 100),
    "gaglm-f7": any_dim("Quartic with uniform noise", quartic, 1.28, noisy=True),
    "gaglm-f8": any_dim(
        "Schwefel 2.26, without the constant",
        scalable.schwefel,
        500,
        scalable.SCHWEFEL_AT,
        -scalable.SCHWEFEL_DEPTH,
        data={"level": 0},
        wall=1000,
    ),
    "gaglm-f9": scalable.SUITE["rastrigin"],
    "gaglm-f10": any_dim("Ackley: rippled plateau with one funnel", scalable.ackley, 32),
    "gaglm-f11": scalable.SUITE["griewank"],
    "gaglm-f12": any_dim("First penalized function", penalized1, 50, at=-1),
    "gaglm-f13": any_dim("Second penalized function", penalized2, 50, at=1),
}
