"""The GA with which Reynes and Sabatier cluster points: a genome holds each point's group."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.algorithms import RankGA
from jaxga.algorithms.ga import GAState
from jaxga.core.population import Population
from jaxga.operators import Context, Mutation
from jaxga.problems.markov import MAX_GROUPS
from jaxga.pytree import Scalar
from jaxga.spaces import Space
from jaxga.spaces.discrete import from_level, to_level
from jaxga.stop import Observation, Rule

_MERGES = _SPLITS = 0.1  # shares of the mutations; the paper gives none


class ClusteringGA(RankGA):
    """Starts each individual with its own number of groups, from 2 up."""

    def init(self, key: Array, space: Space) -> GAState:
        count_key, label_key = jax.random.split(key)
        groups = 2 + random.integers(count_key, (self.population, 1), MAX_GROUPS - 1)
        labels = random.integers(label_key, (self.population, space.size), groups)
        return GAState(
            Population.unevaluated(from_level(labels.astype(space.dtype), MAX_GROUPS)), jnp.int32(0)
        )


class Regroup(Mutation):
    """Merges two groups, splits one at random, or moves one point to another group."""

    def __call__(self, key: Array, genomes: Array, context: Context) -> Array:
        count, size = genomes.shape
        draw_key, coin_key = jax.random.split(key)
        kind, point, source, target = jax.random.uniform(draw_key, (4, count, 1), np.float32)
        labels, groups = to_level(genomes, MAX_GROUPS), jnp.arange(MAX_GROUPS)
        used = jnp.any(labels[:, None, :] == groups[:, None], axis=2)
        merges = (kind < _MERGES) & (jnp.sum(used, axis=1, keepdims=True) > 2)
        splits = (kind >= 1 - _SPLITS) & ~jnp.all(used, axis=1, keepdims=True)

        point = to_level(point, size)
        source = jnp.where(merges | splits, _pick(used, source), jnp.take_along_axis(labels, point, axis=1))
        target = _pick(jnp.where(splits, ~used, used & (groups != source)), target)
        leaving = jnp.where(
            splits, random.coins(coin_key, (count, size)), merges | (jnp.arange(size) == point)
        )
        labels = jnp.where(leaving & (labels == source), target, labels)
        return from_level(labels.astype(genomes.dtype), MAX_GROUPS)


class Discovery(Rule):
    """Never fires, but reports the first generation whose best cost is at most `cost`, or -1."""

    cost: Scalar

    def init(self, seen: Observation) -> Any:
        return jnp.int32(-1)

    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        return jnp.where((state < 0) & (seen.best <= self.cost), seen.generation, state), False

    def report(self, state: Any) -> dict[str, Any]:
        return {"discovery": state}


def _pick(allowed: Array, draw: Array) -> Array:
    """One of each row's allowed columns, chosen by a uniform draw."""
    rank = to_level(draw, jnp.sum(allowed, axis=1, keepdims=True))
    return jnp.argmax(jnp.cumsum(allowed, axis=1) > rank, axis=1, keepdims=True)
