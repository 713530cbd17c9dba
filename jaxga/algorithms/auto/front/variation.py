"""Children of points that lie along a front, whose best mates are those near them on it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.core.evaluator import Evaluator
from jaxga.core.population import Scored, take
from jaxga.fronts.frame import Frame
from jaxga.fusion import compute_once
from jaxga.operators import Context, MixedCrossover, MixedMutation, Multiscale

_CONTESTANTS = np.array([1, 4, 16], np.int32)  # a mate is the best of so many on its partner's line
_SHORTEST, _SHORTEST_ON_FRONT = 0.4, 0.05  # weights of a difference, up to 1
_CROSSED, _CROSSED_IF_DISCRETE = 0.15, 0.5  # crossover draws genes together, which differences need apart
_DECADES = 3.0  # of a mutation's lengths; differences make the shorter steps

# The ways to make a child: by a difference in all genes, by one in a few, and by a GA's operators.
WAYS = 3
_ALL_GENES, _FEW_GENES, _GENETIC = range(WAYS)


def heights_of(members: Scored, lines: Array, frame: Frame, evaluator: Evaluator) -> Array:
    """An infeasible point lies above all others, by its violation."""
    heights = frame.heights(frame.scaled(members.values), lines)
    return jnp.where(evaluator.is_feasible(members.costs), heights, members.costs)


def mates(key: Array, pool: Scored, count: Array, lines: Array, frame: Frame, evaluator: Evaluator) -> Array:
    """For each line the genomes of a leader and of two more, from among the first `count` of `pool`."""
    row_key, size_key = jax.random.split(key)
    rows = random.integers(row_key, (3, len(lines), _CONTESTANTS[-1]), count)
    sizes = take(jnp.asarray(_CONTESTANTS), random.integers(size_key, (len(lines),), len(_CONTESTANTS)))
    sizes = jnp.stack([jnp.maximum(sizes, _CONTESTANTS[1]), sizes, sizes])
    heights = heights_of(pool.take(rows), lines[:, None], frame, evaluator)
    heights = jnp.where(jnp.arange(_CONTESTANTS[-1]) < sizes[..., None], heights, jnp.inf)
    winners = jnp.take_along_axis(rows, jnp.argmin(heights, axis=-1, keepdims=True), axis=-1)[..., 0]
    return take(pool.genomes, compute_once(winners))


def children(key: Array, own: Array, others: Array, ways: Array, on_front: Array, context: Context) -> Array:
    """Parents that are `on_front` already take shorter steps."""
    (count, size), (leader, one, other), kinds = own.shape, others, context.space.kinds
    draw_key, crossover_key, *mutation_keys = jax.random.split(key, 4)
    draws = jax.random.uniform(draw_key, (count, 4 + size), np.float32).astype(own.dtype)
    (coin, pull, length, gene), genes, ways = draws.T[:4, :, None], draws[:, 4:], ways[:, None]

    mutation = MixedMutation(Multiscale(decades=_DECADES))
    crossed = _CROSSED if context.space.is_real else _CROSSED_IF_DISCRETE
    genetic = jnp.where(coin < crossed, MixedCrossover()(crossover_key, own, one, context), own)
    genetic = mutation(mutation_keys[0], genetic, context)
    if not context.space.is_real:  # an exchange takes two changes
        genetic = mutation.replace(rate=0.5)(mutation_keys[1], genetic, context)
    ordered = np.isin(kinds, ("real", "integer"))
    if not ordered.any():
        return compute_once(jnp.clip(genetic, 0, 1))

    stride = jnp.where(on_front, _SHORTEST_ON_FRONT, _SHORTEST).astype(own.dtype) ** length
    moved = own + stride * (pull * (leader - own) + one - other)
    # A whole difference leads from one valley of a variable to the bottom of another.
    moved = jnp.where((ways == _FEW_GENES) & (coin < 0.5), own + one - other, moved)
    changed = (ways == _ALL_GENES) | (genes < 1 / size) | (jnp.floor(gene * size) == jnp.arange(size))
    bred = jnp.where(ways == _GENETIC, genetic, jnp.where(changed & ordered, moved, own))
    return compute_once(jnp.clip(bred, 0, 1))
