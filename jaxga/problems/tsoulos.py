"""The 42 problems of Tsoulos (2008), in the order of his Table 1 and with its misprints corrected."""

from math import pi, sqrt

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.problems import gkls
from jaxga.problems.gaglm import ripple_terms
from jaxga.problems.recipe import Builder, fixed
from jaxga.problems.scalable import (
    STYBLINSKI_TANG_AT,
    STYBLINSKI_TANG_DEPTH,
    griewank,
    rosenbrock,
    sphere,
    styblinski_tang,
)


def aluffi_pentini(x: Array) -> Array:
    a, b = x
    return a**4 / 4 - a**2 / 2 + a / 10 + b**2 / 2


def bohachevsky1(x: Array) -> Array:
    a, b = x
    return a**2 + 2 * b**2 + 0.3 * (1 - jnp.cos(3 * pi * a)) + 0.4 * (1 - jnp.cos(4 * pi * b))


def bohachevsky2(x: Array) -> Array:
    a, b = x
    return a**2 + 2 * b**2 + 0.3 * (1 - jnp.cos(3 * pi * a) * jnp.cos(4 * pi * b))


def becker_lago(x: Array) -> Array:
    return sphere(jnp.abs(x) - 5)


def branin(x: Array) -> Array:
    a, b = x
    return (b - 5.1 * a**2 / (4 * pi**2) + 5 * a / pi - 6) ** 2 + 10 * (1 - 1 / (8 * pi)) * jnp.cos(a) + 10


def six_hump_camel(x: Array) -> Array:
    a, b = x
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def three_hump_camel(x: Array) -> Array:
    a, b = x
    return 2 * a**2 - 1.05 * a**4 + a**6 / 6 + a * b + b**2


def cosine_mixture(x: Array, amplitude: Array, frequency: Array) -> Array:
    return jnp.sum(x**2 - amplitude * jnp.cos(frequency * x))


def easom(x: Array) -> Array:
    return -jnp.prod(jnp.cos(x)) * jnp.exp(-sphere(x - pi))


def exponential(x: Array) -> Array:
    return -jnp.exp(-sphere(x) / 2)


def goldstein_price(x: Array) -> Array:
    # The usual polynomial, regrouped in two linear forms. Expanded, it loses three digits at the optimum.
    a, b = x
    s, t = a + b + 1, 2 * a - 3 * b - 3
    return (1 + s**2 * (36 - 20 * s + 3 * s**2)) * (3 + t**2 * (36 + 20 * t + 3 * t**2))


def hansen(x: Array) -> Array:
    a, b = x
    j = jnp.arange(1, 6, dtype=x.dtype)
    return jnp.sum(j * jnp.cos((j - 1) * a + j)) * jnp.sum(j * jnp.cos((j + 1) * b + j))


def hartman(x: Array, depths: Array, sharpness: Array, centres: Array) -> Array:
    return -jnp.sum(depths * jnp.exp(-jnp.sum(sharpness * (x - centres) ** 2, axis=1)))


def shekel(x: Array, centres: Array, widths: Array) -> Array:
    return -jnp.sum(1 / (jnp.sum((x - centres) ** 2, axis=1) + widths))


def shubert(x: Array) -> Array:
    j = jnp.arange(1, 6, dtype=x.dtype)
    return -jnp.sum(j * jnp.sin((j + 1) * x[:, None] + j))


def sinusoidal(x: Array) -> Array:
    z = x - pi / 6
    return -2.5 * jnp.prod(jnp.sin(z)) - jnp.prod(jnp.sin(5 * z))


def thirty_n(x: Array) -> Array:
    # As printed: the first term multiplies the sum, where the textbook adds it.
    first, middle, last = ripple_terms(x)
    return first * jnp.sum(middle[1:]) / 10 + last


def lennard_jones(x: Array) -> Array:
    atoms = x.reshape(-1, 3)
    # Slices, since the gradient of a gather would be added up in an order that a GPU does not fix.
    gaps = jnp.concatenate([atoms[first] - atoms[first + 1 :] for first in range(len(atoms) - 1)])
    # The floor keeps value and gradient finite in float32 when atoms coincide, as in a corner of the box.
    attraction = jnp.maximum(jnp.sum(gaps**2, axis=1), 1e-3) ** -3
    return 4 * jnp.sum(attraction * (attraction - 1))


HARTMAN3 = {
    "depths": [1, 1.2, 3, 3.2],
    "sharpness": [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    "centres": [
        [0.3689, 0.117, 0.2673],
        [0.4699, 0.4387, 0.747],
        [0.1091, 0.8732, 0.5547],
        [0.03815, 0.5743, 0.8828],
    ],
}
HARTMAN6 = {
    "depths": [1, 1.2, 3, 3.2],
    "sharpness": [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    "centres": [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ],
}
SHEKEL_CENTRES = [
    [4, 4, 4, 4],
    [1, 1, 1, 1],
    [8, 8, 8, 8],
    [6, 6, 6, 6],
    [3, 7, 3, 7],
    [2, 9, 2, 9],
    [5, 5, 3, 3],
    [8, 1, 8, 1],
    [6, 2, 6, 2],
    [7, 3.6, 7, 3.6],
]
SHEKEL_WIDTHS = [0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5]


def _shekel(wells: int, solution: list[float], optimum: float) -> Builder:
    data = {"centres": SHEKEL_CENTRES[:wells], "widths": SHEKEL_WIDTHS[:wells]}
    return fixed(f"Shekel: {wells} narrow wells", shekel, (0, 10), solution, optimum, data)


def _cluster(side: float, heights: list[float], optimum: float) -> Builder:
    """An equilateral triangle of atoms, and more atoms at the given heights on its axis."""
    radius = side / sqrt(3)
    atoms = [[radius, 0, 0], [-radius / 2, side / 2, 0], [-radius / 2, -side / 2, 0]]
    atoms += [[0, 0, height] for height in heights]
    description = f"Lennard-Jones energy of {len(atoms)} atoms"
    return fixed(description, lennard_jones, (-2, 2), np.ravel(atoms), optimum)


SUITE: dict[str, Builder] = {
    "ap": fixed(
        "Aluffi-Pentini: two wells", aluffi_pentini, (-10, 10), [-1.0466805318, 0], -0.352386073800036
    ),
    "bf1": fixed("Bohachevsky 1: bowl with added ripples", bohachevsky1, (-100, 100), [0, 0]),
    "bf2": fixed("Bohachevsky 2: bowl with multiplied ripples", bohachevsky2, (-50, 50), [0, 0]),
    "bl": fixed("Becker and Lago: four equal minima", becker_lago, (-10, 10), [5, 5]),
    "branin": fixed("Branin: three equal minima", branin, [(-5, 10), (0, 15)], [pi, 2.275], 5 / (4 * pi)),
    "camel": fixed(
        "Six-hump camel", six_hump_camel, (-5, 5), [0.0898420131, -0.712656403], -1.03162845348988
    ),
    "cb3": fixed("Three-hump camel", three_hump_camel, (-5, 5), [0, 0]),
    "cm": fixed(
        "Cosine mixture", cosine_mixture, (-1, 1), [0] * 4, -0.4, {"amplitude": 0.1, "frequency": 5 * pi}
    ),
    "dejoung": fixed("De Jong: the sphere in three variables", sphere, (-5.12, 5.12), [0] * 3),
    "easom": fixed("Easom: one small hole in a plain", easom, (-100, 100), [pi, pi], -1),
    **{f"exp{n}": fixed("Gaussian well", exponential, (-1, 1), [0] * n, -1) for n in (2, 4, 8, 16, 32, 64)},
    "gkls250": lambda: gkls.instance(2),
    "gkls350": lambda: gkls.instance(3),
    "goldstein": fixed("Goldstein and Price: polynomial of degree 8", goldstein_price, (-2, 2), [0, -1], 3),
    "griewank2": fixed("Griewank with a steeper bowl", griewank, (-100, 100), [0, 0], 0, {"divisor": 200}),
    "hansen": fixed(
        "Hansen: nine equal minima", hansen, (-10, 10), [4.9764776036, 4.8580568789], -176.541793136746
    ),
    "hartman3": fixed(
        "Hartman: four Gaussian wells",
        hartman,
        (0, 1),
        [0.1146143386, 0.55564885, 0.8525469535],
        -3.86278214782075,
        HARTMAN3,
    ),
    "hartman6": fixed(
        "Hartman: four Gaussian wells",
        hartman,
        (0, 1),
        [0.201689511, 0.1500106918, 0.4768739742, 0.2753324305, 0.3116516166, 0.6573005341],
        -3.32236801141552,
        HARTMAN6,
    ),
    "tsoulos-rastrigin": fixed(
        "Rastrigin in the form x² - cos 18x",
        cosine_mixture,
        (-1, 1),
        [0, 0],
        -2,
        {"amplitude": 1, "frequency": 18},
    ),
    "rosenbrock2": fixed("Rosenbrock's valley in two variables", rosenbrock, (-30, 30), [1, 1]),
    "shekel5": _shekel(5, [4.0000371528, 4.0001332766, 4.0000371528, 4.0001332766], -10.1531996790582),
    "shekel7": _shekel(7, [4.0005729162, 4.0006893662, 3.9994897089, 3.9996061589], -10.4029405668187),
    "shekel10": _shekel(10, [4.0007465316, 4.0005929341, 3.999663398, 3.9995098006], -10.536409816692),
    "shubert": fixed("Shubert: nine equal minima", shubert, (-10, 10), [5.7917944709] * 2, -24.0624988843343),
    **{
        f"sinu{n}": fixed("Two products of sines", sinusoidal, (0, pi), [2 * pi / 3] * n, -3.5)
        for n in (2, 4, 8, 16, 32)
    },
    **{
        f"test2n{n}": fixed(
            f"Styblinski-Tang: {2**n} minima",
            styblinski_tang,
            (-5, 5),
            [STYBLINSKI_TANG_AT] * n,
            -STYBLINSKI_TANG_DEPTH * n,
        )
        for n in (4, 5, 6, 7)
    },
    **{
        f"test30n{n}": fixed("Ripples with a continuum of minima", thirty_n, (-10, 10), [1] * n)
        for n in (3, 4)
    },
    "potential3": _cluster(2 ** (1 / 6), [], -3),
    "potential5": _cluster(1.1240935739, [-0.9129385502, 0.9129385502], -9.10385241570756),
}
