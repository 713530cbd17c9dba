"""Breeding points along a front. A point's best mates are its neighbours on the front."""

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

_CONTESTANTS = np.array([1, 4, 16], np.int32)  # tournament sizes; mates compete on their partner's line
_SHORTEST, _SHORTEST_ON_FRONT = 0.4, 0.05  # the smallest weights of a difference; the largest is 1
# Crossover rates. They are low because crossover makes genes alike, and differential steps need them to vary.
_CROSSED, _CROSSED_IF_DISCRETE = 0.15, 0.5
_KEEPING_EQUALITIES = 0.7  # the share of such children in a thin feasible region
_DECADES = 3.0  # the range of a mutation's step lengths; differential steps supply the shorter ones

# The strategies for making a child: a differential step in all genes, one in a few genes, or a GA's
# operators.
STRATEGIES = 3
_ALL_GENES, _FEW_GENES, _GENETIC = range(STRATEGIES)


def heights_of(members: Scored, lines: Array, frame: Frame, evaluator: Evaluator) -> Array:
    """Each member's height on its line. Infeasible points lie above all others, ordered by violation."""
    heights = frame.heights(frame.scaled(members.values), lines)
    return jnp.where(evaluator.is_feasible(members.costs), heights, members.costs)


def mates(key: Array, pool: Scored, count: Array, lines: Array, frame: Frame, evaluator: Evaluator) -> Array:
    """For each line, the genomes of a leader and two other mates, from the first `count` rows of `pool`."""
    row_key, size_key = jax.random.split(key)
    rows = random.integers(row_key, (3, len(lines), int(_CONTESTANTS[-1])), count)
    sizes = take(jnp.asarray(_CONTESTANTS), random.integers(size_key, (len(lines),), len(_CONTESTANTS)))
    sizes = jnp.stack([jnp.maximum(sizes, _CONTESTANTS[1]), sizes, sizes])
    heights = heights_of(pool.take(rows), lines[:, None], frame, evaluator)
    heights = jnp.where(jnp.arange(_CONTESTANTS[-1]) < sizes[..., None], heights, jnp.inf)
    winners = jnp.take_along_axis(rows, jnp.argmin(heights, axis=-1, keepdims=True), axis=-1)[..., 0]
    return take(pool.genomes, compute_once(winners))


def children(
    key: Array,
    own: Array,
    others: Array,
    strategies: Array,
    on_front: Array,
    context: Context,
    is_thin: Array | None,
) -> Array:
    """One child for each parent in `own`. Parents that are already `on_front` take shorter steps."""
    (count, size), (leader, one, other), kinds = own.shape, others, context.space.kinds
    draw_key, crossover_key, *mutation_keys = jax.random.split(key, 4)
    draws = jax.random.uniform(draw_key, (count, 4 + size + 2 * (is_thin is not None)), np.float32).astype(
        own.dtype
    )
    (coin, pull, length, gene), genes, strategies = (
        draws.T[:4, :, None],
        draws[:, 4 : 4 + size],
        strategies[:, None],
    )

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
    # An unscaled difference leads from one local minimum of a variable to another.
    moved = jnp.where((strategies == _FEW_GENES) & (coin < 0.5), own + one - other, moved)
    changed = (strategies == _ALL_GENES) | (genes < 1 / size) | (jnp.floor(gene * size) == jnp.arange(size))
    bred = jnp.where(strategies == _GENETIC, genetic, jnp.where(changed & ordered, moved, own))
    if is_thin is not None:
        # A sum of differences between feasible points keeps every linear equality, unless it is clipped. So
        # the step ends at the first bound in its way. One towards a mate meets none.
        step = jnp.where(draws[:, -1:] < 0.5, pull * (one - own), moved - own) * ordered
        room = jnp.where(step > 0, 1 - own, own) / jnp.abs(step)
        inside = own + step * jnp.min(room, axis=1, where=step != 0, initial=1, keepdims=True)
        bred = jnp.where(is_thin & (draws[:, -2:-1] < _KEEPING_EQUALITIES), inside, bred)
    return compute_once(jnp.clip(bred, 0, 1))
