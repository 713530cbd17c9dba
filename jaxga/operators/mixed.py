"""Operators that treat each kind of gene in the way that suits it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.checks import check_instance, check_number
from jaxga.operators.context import Context
from jaxga.operators.crossover import Crossover, Line, Uniform
from jaxga.operators.mutation import Multiscale, Mutation
from jaxga.operators.permutation import Order, Rearrange
from jaxga.pytree import Scalar
from jaxga.spaces import Space
from jaxga.spaces.discrete import from_level, to_level


class MixedCrossover(Crossover):
    """`real` for real and integer genes, `categorical` for binary ones too, and `permutation` for each."""

    real: Crossover = dataclasses.field(default_factory=Line)
    categorical: Crossover = dataclasses.field(default_factory=Uniform)
    permutation: Crossover = dataclasses.field(default_factory=Order)

    def __post_init__(self) -> None:
        for name in ("real", "categorical", "permutation"):
            check_instance(name, getattr(self, name), Crossover, "operators.Uniform()")

    def __call__(self, key: Array, first: Array, second: Array, context: Context) -> Array:
        groups = _groups(context.space, {"real": ["real", "integer"], "categorical": ["categorical"]})
        parts = [
            getattr(self, name)(jax.random.fold_in(key, index), first[:, genes], second[:, genes], context)
            for index, (name, genes) in enumerate(groups)
        ]
        return _assemble(parts, groups)


class MixedMutation(Mutation):
    """With probability `rate`, a genome mutates in one gene or permutation.

    A real gene goes to `real` and a permutation to `permutation`. An integer takes a step of log-uniform
    length, and a categorical or binary gene takes another of its values.
    """

    real: Mutation = dataclasses.field(default_factory=Multiscale)
    permutation: Mutation = dataclasses.field(default_factory=Rearrange)
    rate: Scalar = 1.0

    def __post_init__(self) -> None:
        check_instance("real", self.real, Mutation, "operators.Gaussian()")
        check_instance("permutation", self.permutation, Mutation, "operators.Rearrange()")
        check_number("rate", self.rate, low=0, high=1)

    def __call__(self, key: Array, genomes: Array, context: Context) -> Array:
        count, size = genomes.shape
        space = context.space
        gene_key, rate_key, key = jax.random.split(key, 3)
        # One change at a time: a child that also had to survive a discrete jump could never refine a real.
        chosen = random.integers(gene_key, (count, 1), size) == jnp.arange(size)
        chosen &= jax.random.uniform(rate_key, (count, 1), np.float32) < self.rate
        groups = _groups(space, {"real": ["real"], "discrete": ["integer", "categorical"]})
        parts = []
        for index, (name, genes) in enumerate(groups):
            group_key, own, picked = jax.random.fold_in(key, index), genomes[:, genes], chosen[:, genes]
            if name == "discrete":
                changed = _other_level(group_key, own, space.levels[genes], space.kinds[genes] == "integer")
            else:
                changed, picked = getattr(self, name)(group_key, own, context), picked.any(1, keepdims=True)
            parts.append(jnp.where(picked, changed, own))
        return _assemble(parts, groups)


def _other_level(key: Array, genes: Array, levels: Array, ordered: np.ndarray) -> Array:
    draw = 2 * jax.random.uniform(key, (len(genes), 1), genes.dtype) - 1
    level = to_level(genes, levels)
    step = (jnp.sign(draw) * jnp.floor(levels.astype(genes.dtype) ** (draw * draw))).astype(np.int32)
    step = jnp.where(level == 0, jnp.abs(step), jnp.where(level == levels - 1, -jnp.abs(step), step))
    stepped = level + jnp.clip(step, -level, levels - 1 - level)
    redrawn = (level + 1 + to_level(jnp.abs(draw), jnp.maximum(levels - 1, 1))) % levels
    return from_level(jnp.where(ordered, stepped, redrawn).astype(genes.dtype), levels)


def _groups(space: Space, kinds: dict[str, list[str]]) -> list[tuple[str, np.ndarray]]:
    """The genes that each operator gets. Every permutation is a group of its own."""
    groups = [(name, np.flatnonzero(np.isin(space.kinds, members))) for name, members in kinds.items()]
    for variable, place in space.layout():
        if variable.kind == "permutation":
            groups.append(("permutation", np.arange(place.start, place.stop)))
    return [(name, genes) for name, genes in groups if len(genes)]


def _assemble(parts: list[Any], groups: list[tuple[str, np.ndarray]]) -> Array:
    return jnp.concatenate(parts, axis=1)[:, np.argsort(np.concatenate([genes for _, genes in groups]))]
