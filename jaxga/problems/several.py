"""ZDT (Zitzler, Deb and Thiele 2000), DTLZ (Deb, Thiele, Laumanns and Zitzler 2002) and a truss."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import check_size
from jaxga.objectives.several import check_objectives
from jaxga.problems.front_problem import FrontProblem
from jaxga.problems.functions import Formula
from jaxga.problems.recipe import MAX_DIM
from jaxga.pytree import Module, static


def zdt1(x: Array) -> Array:
    g = 1 + 9 * jnp.mean(x[1:])
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def zdt2(x: Array) -> Array:
    g = 1 + 9 * jnp.mean(x[1:])
    return jnp.stack([x[0], g - x[0] ** 2 / g])


def zdt3(x: Array) -> Array:
    return zdt1(x).at[1].add(-x[0] * jnp.sin(10 * jnp.pi * x[0]))


def zdt4(x: Array) -> Array:
    g = 1 + jnp.sum(x[1:] ** 2 + 20 * jnp.sin(2 * jnp.pi * x[1:]) ** 2)
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def zdt5(x: Array) -> Array:
    first, ones = 1 + jnp.sum(x[:30]), jnp.sum(x[30:].reshape(-1, 5), axis=1)
    return jnp.stack([first, jnp.sum(jnp.where(ones < 5, 2 + ones, 1)) / first])


def zdt6(x: Array) -> Array:
    first, g = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * jnp.pi * x[0]) ** 6, 1 + 9 * jnp.mean(x[1:]) ** 0.25
    return jnp.stack([first, g - first**2 / g])


def _products(along: Array, across: Array) -> Array:
    """The shape of DTLZ's fronts. The last objective has `across` of the first position alone."""
    one = jnp.ones(1, along.dtype)
    return (jnp.cumprod(jnp.concatenate([one, along])) * jnp.concatenate([across, one]))[::-1]


def _sphere(positions: Array, g: Array) -> Array:
    # The cosine as a sine is exactly 0 at the bound.
    return (1 + g) * _products(jnp.sin(jnp.pi / 2 * (1 - positions)), jnp.sin(jnp.pi / 2 * positions))


def _curve(positions: Array, g: Array) -> Array:
    return _sphere(((1 + 2 * g * positions) / (2 + 2 * g)).at[0].set(positions[0]), g)


def _bowl(rest: Array) -> Array:
    return jnp.sum((rest - 0.5) ** 2)


def _ripples(rest: Array) -> Array:
    return 100 * (_bowl(rest) + 2 * jnp.sum(jnp.sin(10 * jnp.pi * (rest - 0.5)) ** 2))


def _patches(positions: Array, rest: Array) -> Array:
    level = (2 + 9 * jnp.mean(rest)) * (len(positions) + 1)
    return jnp.append(positions, level - jnp.sum(positions * (1 + jnp.sin(3 * jnp.pi * positions))))


# Of the positions and the rest: the formula, and the usual number of the rest and their best value.
_DTLZ: dict[int, tuple[str, Callable[[Array, Array], Array], int, float]] = {
    1: ("A plane behind many lesser ones", lambda p, r: (1 + _ripples(r)) / 2 * _products(p, 1 - p), 5, 0.5),
    2: ("Part of a sphere", lambda p, r: _sphere(p, _bowl(r)), 10, 0.5),
    3: ("Part of a sphere behind many lesser ones", lambda p, r: _sphere(p, _ripples(r)), 10, 0.5),
    4: ("Part of a sphere, mostly mapped to one corner", lambda p, r: _sphere(p**100, _bowl(r)), 10, 0.5),
    5: ("A curve", lambda p, r: _curve(p, _bowl(r)), 10, 0.5),
    6: ("A curve that is hard to approach", lambda p, r: _curve(p, jnp.sum(r**0.1)), 10, 0.0),
    7: ("Separate patches", _patches, 20, 0.0),
}


class _Dtlz(Module):
    number: int = static()
    positions: int = static()

    def __call__(self, x: Array) -> Array:
        return _DTLZ[self.number][1](x[: self.positions], x[self.positions :])


def _truss_stresses(x: Array) -> Array:
    return jnp.stack([20 * jnp.sqrt(16 + x[2] ** 2) / x[0], 80 * jnp.sqrt(1 + x[2] ** 2) / x[1]]) / x[2]


def truss(x: Array) -> Array:
    """The volume in m³ and the largest stress in kPa, of two cross-sections in m² and a height in m."""
    volume = x[0] * jnp.sqrt(16 + x[2] ** 2) + x[1] * jnp.sqrt(1 + x[2] ** 2)
    return jnp.stack([volume, jnp.max(_truss_stresses(x))])


def truss_constraints(x: Array) -> Array:
    return _truss_stresses(x) - 1e5


def _truss_candidates(shares: np.ndarray, dim: int) -> np.ndarray:
    """Both bars bear the same stress. The height is 2 until the thicker bar is at its bound, then grows."""
    height = 2 + np.maximum(10 * shares[:, 0] - 9, 0)
    least = 8000 * np.sqrt(1 + height**2) / height
    stress = least * (1e5 / least) ** np.maximum(1 - shares[:, 0] / 0.9, 0)
    loads = np.array([20 * np.sqrt(16 + height**2), 80 * np.sqrt(1 + height**2)]) / height
    return np.column_stack([*(loads / stress), height])


def _filled(shares: np.ndarray, dim: int, rest: float = 0.0, power: float = 1.0) -> np.ndarray:
    return np.pad(shares**power, ((0, 0), (0, dim - shares.shape[1])), constant_values=rest)


def _bits(shares: np.ndarray, dim: int) -> np.ndarray:
    return 1.0 * ((np.arange(dim) >= 30) | (np.arange(dim) < np.round(30 * shares)))


def _zdt(formula: Callable[[Array], Array], description: str, usual_dim: int, rest: Any = (0, 1)) -> Any:
    def build(dim: int = usual_dim) -> FrontProblem:
        check_size("dim", dim, 2, MAX_DIM)
        bounds = np.array([(0, 1), *[rest] * (dim - 1)], float)
        return FrontProblem(
            formula.__name__, description, Formula(formula, {}), bounds, 2, None, False, _filled
        )

    return build


def _dtlz(number: int) -> Any:
    description, _, usual_rest, best = _DTLZ[number]
    candidates = functools.partial(_filled, rest=best, power=0.01 if number == 4 else 1)

    def build(dim: int | None = None, objectives: int = 3) -> FrontProblem:
        check_objectives(objectives)
        dim = objectives - 1 + usual_rest if dim is None else dim
        check_size("dim", dim, objectives, MAX_DIM)
        function, bounds = _Dtlz(number, objectives - 1), np.full((dim, 2), (0.0, 1.0))
        return FrontProblem(
            f"dtlz{number}", description, function, bounds, objectives, None, False, candidates
        )

    return build


def _zdt5() -> FrontProblem:
    bounds = np.full((80, 2), (0.0, 1.0))
    return FrontProblem("zdt5", "Deceptive groups of bits", Formula(zdt5, {}), bounds, 2, None, True, _bits)


def _truss() -> FrontProblem:
    description = "The volume of two bars against their stress, under a limit on that (Deb 2001)"
    bounds, limits = np.array([(0, 0.01), (0, 0.01), (1, 3)]), Formula(truss_constraints, {})
    return FrontProblem(
        "two-bar-truss", description, Formula(truss, {}), bounds, 2, limits, False, _truss_candidates
    )


SUITE: dict[str, Any] = {
    "zdt1": _zdt(zdt1, "A convex front", 30),
    "zdt2": _zdt(zdt2, "A concave front", 30),
    "zdt3": _zdt(zdt3, "A front in five pieces", 30),
    "zdt4": _zdt(zdt4, "A convex front behind many lesser ones", 10, (-5, 5)),
    "zdt5": _zdt5,
    "zdt6": _zdt(zdt6, "A concave front, unevenly mapped", 10),
    **{f"dtlz{number}": _dtlz(number) for number in _DTLZ},
    "two-bar-truss": _truss,
}
