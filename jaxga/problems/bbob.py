"""The BBOB suite: which formula each of its 24 functions has, and how an instance moves and turns it."""

import functools
from typing import Any

import numpy as np

from jaxga.checks import check_size
from jaxga.problems import bbob_formulas as formulas
from jaxga.problems import bbob_instances as draws
from jaxga.problems.recipe import DEFAULT_DIM, Recipe

MAX_DIM, MAX_INSTANCE = 640, 200_000  # a seed must stay below 2**31
_MOST_PEAKS = 101
# A formula, a description, and the inner and outer matrices as products. R and Q are the instance's two
# rotations, and a number is a diagonal matrix whose squares range from 1 to that number.
_FUNCTIONS: dict[int, tuple[Any, str, tuple[Any, ...], tuple[Any, ...]]] = {
    1: (formulas.sphere, "Sphere.", (), ()),
    2: (formulas.ellipsoid, "Separable ellipsoid.", (), ()),
    3: (formulas.rastrigin, "Separable Rastrigin.", (), (10,)),
    4: (formulas.skew_rastrigin, "Büche-Rastrigin, with asymmetric ripples.", (), ()),
    5: (formulas.slope, "Linear slope, lowest in a corner.", (), ()),
    6: (formulas.sector, "Attractive sector.", ("R", 10, "Q"), ()),
    7: (formulas.step_ellipsoid, "Step ellipsoid, with plateaus.", (10, "Q"), ("R",)),
    8: (formulas.rosenbrock, "Rosenbrock.", (), ()),
    9: (formulas.rosenbrock, "Rotated Rosenbrock.", ("Q",), ()),
    10: (formulas.ellipsoid, "Rotated ellipsoid.", ("R",), ()),
    11: (formulas.discus, "Discus.", ("R",), ()),
    12: (formulas.bent_cigar, "Bent cigar.", ("R",), ("R",)),
    13: (formulas.sharp_ridge, "Sharp ridge.", ("R", 10, "Q"), ()),
    14: (formulas.different_powers, "Different powers.", ("R",), ()),
    15: (formulas.rastrigin, "Rotated Rastrigin.", ("R",), ("R", 10, "Q")),
    16: (formulas.weierstrass, "Weierstrass.", ("R",), ("R", 0.01, "Q")),
    17: (formulas.schaffer, "Schaffer's F7.", ("R",), (10, "Q")),
    18: (formulas.schaffer, "Ill-conditioned Schaffer's F7.", ("R",), (1000, "Q")),
    19: (formulas.griewank_rosenbrock, "Griewank of Rosenbrock.", ("Q",), ()),
    20: (formulas.schwefel, "Schwefel.", (), ()),
    21: (formulas.gallagher, "Gallagher's 101 peaks.", ("Q",), ()),
    22: (formulas.gallagher, "Gallagher's 21 peaks.", ("Q",), ()),
    23: (formulas.katsuura, "Katsuura.", ("R", 100, "Q"), ()),
    24: (formulas.lunacek, "Lunacek's two funnels.", ("R", 100, "Q"), ()),
}
_SEEDED_LIKE = {4: 3, 18: 17}
_SECOND_SEED = 1_000_000
# Gallagher's peaks: their number, their reach from the origin, and the conditioning of the highest.
_PEAKS = {21: (101, 5.0, 1000**0.5), 22: (21, 4.9, 1000.0)}


def _build(number: int, dim: int = DEFAULT_DIM, instance: int = 1) -> Recipe:
    check_size("dim", dim, 2, MAX_DIM)
    check_size("instance", instance, 1, MAX_INSTANCE)
    formula, description, *products = _FUNCTIONS[number]
    seed = _SEEDED_LIKE.get(number, number) + 10_000 * int(instance)
    inner, outer = (_product(factors, dim, seed) for factors in products)
    if formula in (formulas.rosenbrock, formulas.griewank_rosenbrock):
        inner *= max(1, dim**0.5 / 8)
    solution, optimum = _solution(number, dim, seed, inner), draws.lowest_value(seed)
    data: dict[str, Any] = {
        "formula": formulas.FORMULAS.index(formula),
        "optimum": optimum,
        "solution": solution,
    }
    data |= {"inner": inner, "outer": outer, **_peaks(number, dim, seed, inner)}
    return Recipe(description, formulas.any_function, (-5, 5), solution, optimum, data)


def _product(factors: tuple[Any, ...], dim: int, seed: int) -> np.ndarray:
    matrix = np.eye(dim)
    for factor in factors:
        if isinstance(factor, str):
            matrix = matrix @ draws.rotation(dim, seed + _SECOND_SEED * (factor == "R"))
        else:
            matrix = matrix * factor ** (formulas.ramp(dim) / 2)
    return matrix


def _solution(number: int, dim: int, seed: int, inner: np.ndarray) -> np.ndarray:
    point = draws.location(dim, seed + _SECOND_SEED * (number == 12))
    match number:
        case 4:
            return np.where(np.arange(dim) % 2 == 0, np.abs(point), point)
        case 5:
            return 5 * np.sign(point)
        case 8:
            return 0.75 * point
        case 9 | 19:
            return np.linalg.solve(inner, np.full(dim, 0.5))
        case 20:
            return formulas.SCHWEFEL_PEAK / 2 * np.sign(draws.uniform(dim, seed) - 0.5)
        case 21 | 22:
            return 0.8 * _PEAKS[number][1] * (2 * draws.uniform(dim, seed) - 1)
        case 24:
            return 1.25 * np.sign(draws.normal(dim, seed))
    return point


def _peaks(number: int, dim: int, seed: int, rotation: np.ndarray) -> dict[str, np.ndarray]:
    """Every function has room for as many, so that all have data of one shape. The spare ones are flat."""
    peaks, curvatures = np.zeros((2, _MOST_PEAKS, dim))
    heights = np.zeros(_MOST_PEAKS)
    if number in _PEAKS:
        count, reach, conditioning = _PEAKS[number]
        peaks[:count] = reach * (2 * draws.uniform(count * dim, seed).reshape(count, dim) - 1) @ rotation.T
        peaks[0] *= 0.8
        heights[:count] = 10, *np.linspace(1.1, 9.1, count - 1)
        others = 1000 ** (np.argsort(draws.uniform(count - 1, seed)) / (count - 2))
        for peak, ratio in enumerate([conditioning, *others]):
            curvatures[peak] = ratio ** (np.argsort(draws.uniform(dim, seed + 1000 * peak)) / (dim - 1) - 0.5)
    return {"peaks": peaks, "curvatures": curvatures, "heights": heights}


SUITE = {f"bbob-f{number}": functools.partial(_build, number) for number in _FUNCTIONS}
