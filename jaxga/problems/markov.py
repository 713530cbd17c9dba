"""The problems of Reynes and Sabatier (2012). The least-squares ones are Moré, Garbow and Hillstrom's."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import check_number, check_size
from jaxga.problems.recipe import DEFAULT_DIM, Builder, Recipe, any_dim, fixed
from jaxga.problems.scalable import positions, rastrigin, sphere

MAX_GROUPS = 8
GROUP_COST = 0.02

# fmt: off
OSBORNE_Y = (
    0.844, 0.908, 0.932, 0.936, 0.925, 0.908, 0.881, 0.850, 0.818, 0.784, 0.751,
    0.718, 0.685, 0.658, 0.628, 0.603, 0.580, 0.558, 0.538, 0.522, 0.506, 0.490,
    0.478, 0.467, 0.457, 0.448, 0.438, 0.431, 0.424, 0.420, 0.414, 0.411, 0.406,
)
# fmt: on
BARD_Y = (0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39)
BIGGS_SOLUTION = (1, 10, 1, 5, 4, 3)


def osborne1_data() -> tuple[np.ndarray, np.ndarray]:
    """The 33 times t and measurements y to which Osborne fits x1 + x2 exp(-t x4) + x3 exp(-t x5)."""
    return 10.0 * np.arange(len(OSBORNE_Y)), np.array(OSBORNE_Y)


def osborne1(x: Array, t: Array, y: Array) -> Array:
    return sphere(y - (x[0] + x[1] * jnp.exp(-t * x[3]) + x[2] * jnp.exp(-t * x[4])))


def bard(x: Array, y: Array) -> Array:
    i = positions(y)
    return sphere(y - (x[0] + i / ((16 - i) * x[1] + jnp.minimum(i, 16 - i) * x[2])))


def biggs(x: Array, t: Array, truth: Array) -> Array:
    def model(p: Array) -> Array:
        return p[2] * jnp.exp(-t * p[0]) - p[3] * jnp.exp(-t * p[1]) + p[5] * jnp.exp(-t * p[4])

    return sphere(model(x) - model(truth))


def gulf(x: Array, t: Array, y: Array) -> Array:
    return sphere(jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - t)


def clustering(x: Array, points: Array) -> Array:
    """The share of the variance left within groups, plus a cost per group. One group alone is rejected."""
    members = jnp.round(x) == jnp.arange(MAX_GROUPS, dtype=x.dtype)[:, None]
    sizes = jnp.sum(members, axis=1, dtype=x.dtype)
    centred = points - points.mean(axis=0)
    sums = jnp.matmul(members.astype(x.dtype), centred, precision="highest")
    between = jnp.sum(sums**2 / jnp.maximum(sizes, 1)[:, None])
    groups = jnp.sum(sizes > 0, dtype=x.dtype)
    valid = (groups >= 2) & (sizes.sum() == x.size)
    return jnp.where(valid, 1 - between / sphere(centred) + GROUP_COST * groups, jnp.inf)


def _generalized_rastrigin(dim: int = DEFAULT_DIM, A: float = 8, L: float = 5) -> Recipe:
    for name, value in {"A": A, "L": L}.items():
        check_number(name, value, 0, 1e12)
        if np.ndim(value):
            raise ValueError(f"{name} must be one number, got {value!r}; build one problem for each value")
    description = "Rastrigin with ripples of height A and frequency L"
    return any_dim(description, rastrigin, 5.12, data={"amplitude": A, "frequency": L})(dim)


def _gulf(m: int = 10) -> Recipe:
    check_size("m", m, 3, 99)
    t = np.arange(1, m + 1) / 100
    return Recipe(
        "Gulf research and development: a fit with a wide plateau",
        gulf,
        [(0.1, 100), (0, 25.6), (0, 5)],
        [50, 25, 1.5],
        data={"t": t, "y": 25 + (-50 * np.log(t)) ** (2 / 3)},
        wall=1,
    )


def _clustering() -> Recipe:
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(4), 20)
    centres = np.array([(-2, -2), (-2, 2), (2, -2), (2, 2)])
    points = np.hstack([rng.normal(centres[labels], 0.5), rng.random((labels.size, 3))])
    within = np.mean([points[labels == group].var(axis=0).sum() for group in range(4)])
    return Recipe(
        "Label 80 points that lie in four groups",
        clustering,
        (0, MAX_GROUPS - 1),
        labels,
        within / points.var(axis=0).sum() + 4 * GROUP_COST,
        data={"points": points},
        integer=True,
        shiftable=False,
    )


SUITE: dict[str, Builder] = {
    "generalized-rastrigin": _generalized_rastrigin,
    "osborne1": fixed(
        "Osborne 1: fit two exponentials to 33 measurements",
        osborne1,
        [(0, 1), (0, 3), (-3, 0), (0, 0.1), (0, 0.1)],
        [0.37541005211, 1.9358469127, -1.4646871366, 0.01286753464, 0.022122699662],
        5.46489469748296e-5,
        data=dict(zip("ty", osborne1_data(), strict=True)),
    ),
    "bard": fixed(
        "Bard: fit a rational model to 15 measurements",
        bard,
        [(0, 1), (0.01, 5), (0.01, 5)],
        [0.08241055975, 1.133036092, 2.3436951786],
        8.21487730657899e-3,
        data={"y": BARD_Y},
        wall=100,
    ),
    "biggs": fixed(
        "Biggs EXP6: fit three exponentials to 13 exact values",
        biggs,
        (0, 20),
        BIGGS_SOLUTION,
        data={"t": np.arange(1, 14) / 10, "truth": BIGGS_SOLUTION},
    ),
    "gulf": _gulf,
    "clustering": _clustering,
}
