"""The stage in which the discrete genes of the outcome are annealed, and then improved until no move helps.

The first temperature is the one that gives a certain rate of uphill moves, so it needs no units. The walk may
leave the feasible region, at a price that keeps it near the edge, where the optimum of a knapsack lies.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.auto.findings import CLOSE, Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.core import ranking
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.observation import rounding
from jaxga.core.population import Population, take
from jaxga.moves import Repertoire
from jaxga.pytree import Count, Module, select, static
from jaxga.spaces import Space

_GROWTH, _LONGEST = 3.0, 2**30
# For this share of the walk the temperature is tuned to accept so many uphill moves of a block.
_WARMING, _FIRST_RATE = 0.15, 4.0
_SLOWEST_TUNING, _TUNINGS = 0.05, 10  # meanwhile it can change by a factor of e at least this many times
_COOLING = 12.0  # then it falls by this factor, below which a walk is frozen
# The price falls fast and rises slowly, so that it stays near the least at which the walk returns: the
# constraint's multiplier. A higher one would be a wall between two packings.
_PRICE_FALL, _PRICE_RISE = 0.2, 0.008


class Walker(Module):
    levels: Array
    cost: Array  # as the evaluator ranks it
    value: Array  # the objective's, where lower is better


class AnnealState(Module):
    walker: Walker
    repertoire: Repertoire
    temperature: Array  # 0 until a block has shown the size of a move
    price: Array  # of a unit of violation; likewise
    length: Array  # of the walk, in steps
    steps: Array
    waited: Array  # steps without a gain since then
    done: Array


class Anneal(Stage):
    """It runs once in an epoch. Real genes stay as they are, and become a lead if it has gained.

    Attributes:
        length: The steps of the walk in the smallest epoch. With 0 there is only the local search.
        patience: The steps without a gain that end the local search.
    """

    length: Count
    patience: Count
    block: int = static()

    def block_size(self, space: Space) -> int:
        return self.block

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> AnnealState:
        zero, none = jnp.zeros_like(record), jnp.int32(0)
        length = jnp.minimum(self.length * _GROWTH ** jnp.minimum(growth, 20), _LONGEST).astype(np.int32)
        walker = Walker(jnp.zeros(space.size, np.int32), zero, zero)
        return AnnealState(walker, Repertoire.blank(space), zero, zero, length, none, none, jnp.bool_(False))

    def is_due(self, state: AnnealState, findings: Findings, evaluator: Evaluator) -> Array:
        return (state.steps == 0) & ~findings.noisy

    def step(
        self, state: AnnealState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[AnnealState, Findings, Tally]:
        space, best, (move_key, luck_key) = evaluator.space, tally.best, jax.random.split(key)
        walking = state.steps < state.length
        start = Walker(Repertoire.levels_of(best.genome, space), best.cost, evaluator.sign * best.value)
        walker = select((state.steps == 0) | (state.steps == state.length), start, state.walker)
        proposal = state.repertoire.propose(move_key, walker.levels, self.block, space)
        genomes = Repertoire.genomes_of(proposal.levels, best.genome, space)
        # The first is evaluated in any case, so that ask/tell always has something to ask.
        moves = jnp.any(proposal.levels != walker.levels, axis=1) | (jnp.arange(self.block) == 0)
        found, tally = evaluator.outcome(tally, genomes, moves)
        tried = Walker(proposal.levels, found.costs, evaluator.sign * found.values)

        rises, price = _change(tried.value, walker.value), state.price
        if evaluator.constraints is not None:
            violation = ranking.violation_in(walker.cost)
            excesses = _change(ranking.violation_in(tried.cost), violation)
            price = _next_price(price, rises, excesses, moves, violation > 0)
            rises = jnp.where(walking, rises + price * excesses, _change(tried.cost, walker.cost))
        rises = jnp.where(moves & ~jnp.isnan(rises), rises, jnp.inf)
        level = jnp.abs(rises) <= rounding(walker.value)
        temperature = _next_temperature(state, jnp.where(level, 0, rises))
        heat = jnp.where(walking, temperature, 0)
        luck = heat * jax.random.exponential(luck_key, rises.shape, np.float32).astype(heat.dtype)
        chosen = jnp.argmin(rises - luck)
        accepted = take(rises - luck, chosen) <= 0
        reached = select(accepted, jax.tree.map(lambda rows: take(rows, chosen), tried), walker)

        rewards = jnp.where(rises < 0, 1, jnp.exp(-rises / heat))
        rewards = jnp.where(level | ~(rises < jnp.inf), 0, rewards)
        repertoire = state.repertoire.after(walker.levels, proposal, rewards, reached.levels, space)
        waited = jnp.where(walking | jnp.any((rises < 0) & ~level), 0, state.waited + 1)
        done = waited >= self.patience
        state = AnnealState(
            reached, repertoire, temperature, price, state.length, state.steps + 1, waited, done
        )
        members = jax.tree.map(lambda rows: rows[: findings.members.size], Population(genomes, found.costs))
        return state, findings.replace(members=members), tally

    def conclude(
        self, state: AnnealState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[AnnealState, Findings]:
        gained = findings.is_beaten_by(best.cost)
        return state, findings.reaching(best).leading_to(
            best.genome, best.cost, CLOSE, evaluator.space, gained
        )


def _change(new: Array, old: Array) -> Array:
    return jnp.where(new == old, 0, new - old)  # also between infinities


def _typical(changes: Array, where: Array | bool = True) -> Array:
    """Their mean size, or 0. Roots keep one huge change from setting it."""
    usable = where & jnp.isfinite(changes) & (changes != 0)
    return jnp.nan_to_num(jnp.mean(jnp.sqrt(jnp.abs(changes)), where=usable) ** 2)


def _next_price(price: Array, rises: Array, excesses: Array, moves: Array, outside: Array) -> Array:
    """It rises while the walk is outside the feasible region, and falls while it is just inside."""
    rise, excess = _typical(rises, moves), _typical(excesses, moves)
    first = jnp.where(excess > 0, jnp.where(rise > 0, rise, 1) / excess, 0)
    tuned = price * jnp.exp(jnp.where(outside, _PRICE_RISE, jnp.where(excess > 0, -_PRICE_FALL, 0)))
    limits = jnp.finfo(price.dtype)
    return jnp.where(price > 0, jnp.clip(tuned, limits.tiny**0.5, limits.max**0.5), first).astype(price.dtype)


def _next_temperature(state: AnnealState, rises: Array) -> Array:
    warming = jnp.maximum(_WARMING * state.length, _TUNINGS)
    uphill = (rises > 0) & (rises < jnp.inf)
    rate = jnp.sum(jnp.exp(-rises / state.temperature), where=uphill)
    # Where few moves lead uphill, no temperature gives the rate that is wanted.
    wanted = jnp.minimum(_FIRST_RATE, jnp.sum(uphill) / 4)
    tuning = jnp.maximum(_SLOWEST_TUNING, _TUNINGS / warming) * jnp.clip(1 - rate / wanted, -1, 1)
    cooling = -jnp.log(_COOLING) / jnp.maximum(state.length - warming, _TUNINGS)
    change = jnp.where(state.steps < warming, jnp.where(jnp.any(uphill), tuning, 0), cooling)
    changed = state.temperature * jnp.exp(change * (state.steps < state.length))
    return jnp.where(state.temperature > 0, changed, _typical(rises) / 4).astype(rises.dtype)
