"""Differential evolution with rates that adapt to their success, after Zhang and Sanderson (2009)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import random
from jaxga.algorithms.blocks import default_block
from jaxga.algorithms.elitist import KeepsMembers
from jaxga.checks import check_number, check_size
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.core.request import Outcome, Request
from jaxga.fusion import compute_once
from jaxga.operators import AgainstParent
from jaxga.pytree import Module, Scalar, static
from jaxga.spaces import Space
from jaxga.stop import Converged, Rule

_FIRST_BLOCKS, _MOST_BLOCKS = 2, 12
_LEARNING_RATE = 0.3  # for the mean rates, in a generation in which every child wins
_CONTESTANTS = 6  # the best of six approximates a member of the top 15%, and needs no sort


class DEState(Module):
    pool: Population  # room for the largest population; the first `blocks` blocks are in use
    population: Population  # the block that was last renewed
    blocks: Array
    steps: Array
    stride: Array  # the mean weight of a difference
    share: Array  # the mean fraction of genes that a child changes


class DE(KeepsMembers):
    """Differential evolution (current-to-pbest, binomial), for problems with many minima along the axes.

    Each step renews one block of the population. Under `Restarts`, the population grows.

    Attributes:
        block: The points in a step; by default about 7 + 2.6·ln(genes). The first population is two blocks.
        crossover_rate: The initial fraction of its genes that a child changes. The rate then adapts.
    """

    block: int | None = static(default=None)
    crossover_rate: Scalar = 0.3

    def __post_init__(self) -> None:
        if self.block is not None:
            check_size("block", self.block, low=4)
        check_number("crossover_rate", self.crossover_rate, low=0, high=1)

    def _block(self, space: Space) -> int:
        return self.block or default_block(space)

    def block_size(self, space: Space) -> int:
        return self._block(space)

    def default_stop(self) -> Rule:
        return Converged()

    def signals(self, state: DEState) -> dict[str, Array]:
        return {"stride": state.blocks}

    def init(self, key: Array, space: Space) -> DEState:
        block = self._block(space)
        pool = Population.unevaluated(space.sample(key, _MOST_BLOCKS * block))
        first = jax.tree.map(lambda rows: rows[:block], pool)
        stride, share = jnp.asarray([0.5, self.crossover_rate], space.dtype)
        return DEState(pool, first, jnp.int32(_FIRST_BLOCKS), jnp.int32(0), stride, share)

    def restart(self, key: Array, space: Space, epoch: Array, record: Array) -> DEState:
        epoch = jnp.minimum(epoch, _MOST_BLOCKS)
        blocks = jnp.minimum(_FIRST_BLOCKS + epoch * (epoch + 1) // 2, _MOST_BLOCKS)
        return self.init(key, space).replace(blocks=blocks)

    def propose(self, state: DEState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        parents, pool = self.rivals(state), state.pool
        count, size = parents.genomes.shape
        member_key, rate_key = jax.random.split(key)
        members = random.integers(member_key, (2 + _CONTESTANTS, count), _population_size(state))
        leaders = members[2]
        for rivals in members[3:]:
            leaders = jnp.where(take(pool.costs, rivals) < take(pool.costs, leaders), rivals, leaders)

        draws = jax.random.uniform(rate_key, (count, size + 3), np.float32).astype(pool.costs.dtype)
        stride = jnp.minimum(jnp.abs(state.stride + 0.1 * jnp.tan(jnp.pi * (draws[:, :1] - 0.5))), 1)
        share = jnp.clip(state.share + 0.4 * (draws[:, 1:2] - 0.5), 0, 1)
        changed = (draws[:, 3:] < share) | (jnp.floor(draws[:, 2:3] * size) == jnp.arange(size))
        own, (one, other) = parents.genomes, take(pool.genomes, members[:2])
        mutants = own + stride * (take(pool.genomes, leaders) - own + one - other)
        mutants = jnp.where(mutants < 0, own / 2, jnp.where(mutants > 1, (own + 1) / 2, mutants))
        genomes = compute_once(jnp.where((state.steps >= state.blocks) & changed, mutants, own))
        return self.beside_rivals(state, Request(genomes, notes=(stride, share)), evaluator)

    def update(
        self, state: DEState, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> DEState:
        state, children = self.apart_from_rivals(state, request, outcome, evaluator)
        costs, (stride, share) = children.costs, request.notes
        parents = self.rivals(state)
        won = ((state.steps >= state.blocks) & (costs < parents.costs))[:, None].astype(costs.dtype)
        learning_rate = _LEARNING_RATE * jnp.sum(won) / _population_size(state)
        winning_stride = jnp.sum(won * stride**2) / jnp.maximum(jnp.sum(won * stride), 1e-9)
        winning_share = jnp.sum(won * share) / jnp.maximum(jnp.sum(won), 1)
        return self._renewed(state, AgainstParent()(parents, children)).replace(
            stride=state.stride + learning_rate * (winning_stride - state.stride),
            share=state.share + learning_rate * (winning_share - state.share),
        )

    def with_rivals(self, state: DEState, rivals: Population) -> DEState:
        return self._renewed(state, rivals).replace(steps=state.steps)

    def refreshed(self, state: DEState, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        costs, tally = evaluator(
            tally, state.pool.genomes, jnp.arange(state.pool.size) < _population_size(state)
        )
        return state.replace(pool=state.pool.replace(costs=costs)), tally

    def rivals(self, state: DEState) -> Population:
        """The members whose turn it is to be renewed."""
        start, block = _block_start(state), state.population.size
        return jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, start, block), state.pool)

    def _renewed(self, state: DEState, survivors: Population) -> DEState:
        start = _block_start(state)
        pool = jax.tree.map(
            lambda rows, new: lax.dynamic_update_slice_in_dim(rows, new, start, 0), state.pool, survivors
        )
        return state.replace(pool=pool, population=survivors, steps=state.steps + 1)


class GenerationalDE(DE):
    """Renews the whole population in each step. Rules are shown its first block."""

    def block_size(self, space: Space) -> int:
        return _MOST_BLOCKS * self._block(space)

    def signals(self, state: DEState) -> dict[str, Array]:
        return {}

    def propose(self, state: DEState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        request = super().propose(state, tally, key, evaluator)
        return request.replace(valid=jnp.arange(state.pool.size) < _population_size(state))

    def rivals(self, state: DEState) -> Population:
        return state.pool

    def _renewed(self, state: DEState, survivors: Population) -> DEState:
        first = jax.tree.map(lambda rows: rows[: state.population.size], survivors)
        return state.replace(pool=survivors, population=first, steps=state.steps + state.blocks)


def _population_size(state: DEState) -> Array:
    return state.blocks * state.population.size


def _block_start(state: DEState) -> Array:
    return state.steps % state.blocks * state.population.size
