"""The points among which the surrogate chooses, and the form in which its network sees points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.fusion import compute_once
from jaxga.spaces import Categorical, Integer, Space
from jaxga.spaces.discrete import from_level, to_level

_SHORTEST, _LONGEST = 0.01, 0.3  # the range of the steps from the best point, in widths of the box
_MIRRORED = 0.9  # the share of the steps that a bound turns back; the rest end on it
_MOST_CHOICES = 16  # columns for one categorical gene; further choices share them
_CHOICE_SIZE = 0.35  # so that two choices are half a box apart


def around(key: Array, count: int, leaders: Array, weights: Array, widths: Array, space: Space) -> Array:
    """Half are steps from the best point in some of its genes. The others mix the `leaders`, best first.

    `weights` sum to 1, and `widths` are the logarithms of the network's.
    """
    size, best, levels = space.size, leaders[0], space.levels
    edges = np.cumsum([size] * 4 + [len(leaders)])
    draws = compute_once(jax.random.uniform(key, (count, int(edges[-1]) + 5), space.dtype))
    moves, picks, forced, choices, mix, own = jnp.split(draws, edges, axis=1)
    length, density, pull, spread, mirrors = (own[:, place, None] for place in range(5))

    radii = _SHORTEST * (_LONGEST / _SHORTEST) ** length * jnp.exp((widths - jnp.mean(widths)) / 2)
    moves = radii * _centred(moves)
    is_moved = (picks < (2 * density / 3 + 0.5 / size)) | (picks == jnp.min(picks, axis=1, keepdims=True))
    mean = weights @ leaders
    mixed = (
        pull * (mean - best) + spread * ((_centred(mix) * jnp.sqrt(weights)) @ (leaders - mean)) + 0.3 * moves
    )
    moves = jnp.where(np.arange(count)[:, None] % 2 == 0, moves * is_moved, mixed)
    if not space.is_real:  # a short step would seldom reach another level
        whole = jnp.where(choices < 0.5, -1, 1) * jnp.maximum(jnp.abs(moves), 1 / jnp.maximum(levels, 1))
        moves = jnp.where((levels > 0) & (forced < 0.5 / size), whole, moves)
    points = jnp.clip(
        jnp.where(mirrors < _MIRRORED, 1 - jnp.abs(1 - jnp.abs(best + moves)), best + moves), 0, 1
    )
    if np.any(unordered := space.kinds == "categorical"):
        points = jnp.where(unordered, jnp.where(forced < 1 / max(size, 2), choices, best), points)
    return compute_once(canonical(points, space).astype(space.dtype))


def _centred(uniform: Array) -> Array:
    """With mean 0 and variance 1."""
    return (uniform - 0.5) * 12**0.5


def canonical(genomes: Array, space: Space) -> Array:
    """The one genome that stands for each point."""
    levels = jnp.maximum(space.levels, 1)
    genomes = jnp.where(space.levels > 0, from_level(to_level(genomes, levels), levels), genomes).astype(
        space.dtype
    )
    for variable, place in space.layout():
        if isinstance(variable, Integer) and variable.log:
            genes = variable.encode(variable.decode(genomes[:, place].reshape(-1, *variable.gene_shape)))
            genomes = genomes.at[:, place].set(genes.reshape(len(genomes), -1).astype(space.dtype))
    return genomes


def columns(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The gene behind each of the network's columns, and the choice that it marks, or else -1."""
    pairs: list[Any] = []
    for variable, place in space.layout():
        choices = range(min(variable.levels(), _MOST_CHOICES)) if isinstance(variable, Categorical) else [-1]
        pairs += [(gene, choice) for gene in range(place.start, place.stop) for choice in choices]
    genes, marked = np.transpose(pairs)
    return genes, marked


def embedded(genomes: Array, space: Space) -> Array:
    genes, marked = columns(space)
    if np.all(marked < 0):
        return genomes
    chosen = to_level(genomes, space.levels)[:, genes] % _MOST_CHOICES == marked
    return jnp.where(marked < 0, genomes[:, genes], _CHOICE_SIZE * chosen.astype(genomes.dtype))
