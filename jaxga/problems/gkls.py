"""GKLS (Gaviano, Kvasov, Lera and Sergeyev 2003), once differentiable: a paraboloid with cubic dents."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.problems.recipe import Recipe
from jaxga.problems.scalable import safe_sqrt, sphere

MINIMA = 50  # the paraboloid's vertex included
BEST_VALUE, BEST_DISTANCE, BEST_RADIUS = -1.0, 2 / 3, 1 / 3


def gkls(x: Array, vertex: Array, centres: Array, radii: Array, values: Array) -> Array:
    r = safe_sqrt(jnp.sum((x - centres) ** 2, axis=1))
    q = jnp.sum((x - centres) * (vertex - centres), axis=1)
    depth = jnp.sum((vertex - centres) ** 2, axis=1) - values
    s = r / radii
    dents = values + r**2 + depth * s**2 * (3 - 2 * s) + 2 * q * s * (s - 2)
    inside = s < 1  # in one ball at most
    return jnp.where(jnp.any(inside), jnp.sum(jnp.where(inside, dents, 0)), sphere(x - vertex))


def instance(dim: int, seed: int = 0) -> Recipe:
    """A function on [-1, 1]^dim. Point 0 is the vertex and point 1 the global minimiser."""
    rng = np.random.default_rng(seed)
    points = _draw_points(dim, rng)
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    radii = _fit_radii(distances)
    rim = (distances[0] - radii) ** 2  # the paraboloid's lowest value on each ball
    u = rng.random(MINIMA)
    values = rim - np.minimum((1 + u) * radii, u * (rim - BEST_VALUE))
    values[1] = BEST_VALUE
    return Recipe(
        f"GKLS: a dented paraboloid with {MINIMA} minima",
        gkls,
        (-1, 1),
        points[1],
        BEST_VALUE,
        data={"vertex": points[0], "centres": points[1:], "radii": radii[1:], "values": values[1:]},
    )


def _draw_points(dim: int, rng: np.random.Generator) -> np.ndarray:
    vertex = rng.uniform(-1, 1, dim)
    step = rng.standard_normal(dim)
    step *= BEST_DISTANCE / np.linalg.norm(step)
    best = np.where(np.abs(vertex + step) <= 1, vertex + step, vertex - step)
    points = [vertex, best]
    while len(points) < MINIMA:
        point = rng.uniform(-1, 1, dim)
        if np.linalg.norm(point - best) >= 2 * BEST_RADIUS:
            points.append(point)
    return np.array(points)


def _fit_radii(distances: np.ndarray) -> np.ndarray:
    """Balls that do not overlap, each grown in turn until it nearly touches another."""
    gaps = np.where(np.eye(MINIMA, dtype=bool), np.inf, distances)
    others = np.flatnonzero(np.arange(MINIMA) != 1)
    radii = gaps.min(axis=1) / 2
    radii[1] = BEST_RADIUS
    for i in others:
        radii[i] = max(radii[i], np.min(gaps[i] - radii))
    radii[others] *= 0.99
    return radii
