"""Rugged and deceptive problems for `bbob.py --suite rugged`. The risk's model is not fitted on them.

Each family makes a problem on [-5, 5]^d from d and the number of an instance. Every minimum is 0.
"""

import numpy as np


class Problem:
    def __init__(self, fun):
        self._fun = fun

    def __call__(self, x):
        return self._fun(x)

    def best_value(self):
        return 0.0


def rotation(rng, dim):
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0]


def waves(dim, instance):
    """Plane waves in random directions, whose troughs all meet at one point. There is no funnel."""
    rng = np.random.default_rng([1, dim, instance])
    optimum, directions = rng.uniform(-4.5, 4.5, dim), rng.normal(size=(4 * dim, dim)) * 1.5 / np.sqrt(dim)
    return Problem(lambda x: np.sum(1 - np.cos(directions @ (x - optimum))))


def trigonometric(dim, instance):
    """Fletcher and Powell's system of equations, with minima scattered at random."""
    rng = np.random.default_rng([2, dim, instance])
    optimum, (sines, cosines) = rng.uniform(-4.5, 4.5, dim), rng.uniform(-3, 3, (2, dim, dim))

    def sides(x):
        return sines @ np.sin(x * np.pi / 5) + cosines @ np.cos(x * np.pi / 5)

    target = sides(optimum)
    return Problem(lambda x: np.sum((sides(x) - target) ** 2))


def craters(dim, instance):
    """The lowest of 30 tilted cones, whose depths have nothing to do with their widths."""
    rng = np.random.default_rng([3, dim, instance])
    centres, floors = rng.uniform(-4.5, 4.5, (30, dim)), np.r_[0, rng.uniform(0.1, 2, 29)]
    shapes = np.stack([rotation(rng, dim) * rng.uniform(0.5, 2, (dim, 1)) for _ in centres])
    return Problem(
        lambda x: np.min(floors + np.linalg.norm(np.einsum("nij,nj->ni", shapes, x - centres), axis=1))
    )


def traps(dim, instance):
    """In each variable, four fifths of the range slope down to a lesser minimum."""
    rng = np.random.default_rng([4, dim, instance])
    best = rng.choice([-1, 1], dim) * rng.uniform(3.6, 4.4, dim)
    lure = -best * rng.uniform(0.2, 0.8, dim)
    return Problem(lambda x: np.sum(np.minimum(0.3 + 0.03 * (x - lure) ** 2, (x - best) ** 2)))


def decoy(dim, instance):
    """Two rippled funnels. The one with the optimum is steeper, and so the narrower."""
    rng = np.random.default_rng([5, dim, instance])
    (best, lure), turn = rng.uniform(-4, 4, (2, dim)), rotation(rng, dim)

    def funnel(offset, slope):
        return slope * np.sum(offset**2) + 0.5 * np.sum(np.sin(2 * turn @ offset) ** 2)

    return Problem(lambda x: min(funnel(x - best, 0.6), 0.5 + funnel(x - lure, 0.2)))


FAMILIES = {family.__name__: family for family in (waves, trigonometric, craters, traps, decoy)}
