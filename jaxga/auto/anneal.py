"""The stage that anneals the discrete genes of the best point, and then improves them until no move helps.

The initial temperature is tuned to give a set rate of uphill moves, so it needs no units. The walk may leave
the feasible region. A penalty keeps it near the boundary, where the optimum of a knapsack problem lies.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.auto.findings import CLOSE, Findings
from jaxga.auto.stage import Stage
from jaxga.core import ranking
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.observation import rounding
from jaxga.core.population import Population, take
from jaxga.core.request import Outcome, Request
from jaxga.moves import Repertoire
from jaxga.pytree import Count, Module, select, static
from jaxga.spaces import Space

_GROWTH, _LONGEST = 3.0, 2**30
# For this fraction of the walk, the temperature is tuned to accept this many uphill moves per block.
_WARMING, _FIRST_RATE = 0.15, 4.0
_SLOWEST_TUNING, _TUNINGS = 0.05, 10  # tuning can change the temperature by at least this many factors of e
_COOLING = 12.0  # the temperature then falls by this factor, below which a walk is frozen
# The penalty falls fast and rises slowly. It thus stays near the lowest value at which the walk returns to
# the feasible region, which is the constraint's multiplier. A higher penalty would block the way from one
# packing of a knapsack to another.
_PENALTY_FALL, _PENALTY_RISE = 0.2, 0.008


class Walker(Module):
    levels: Array
    cost: Array  # as the evaluator ranks it
    value: Array  # the objective's value, signed so that lower is better


class AnnealState(Module):
    walker: Walker
    repertoire: Repertoire
    temperature: Array  # 0 until a block has shown the typical change from a move
    penalty: Array  # per unit of violation; also 0 at first
    length: Array  # the number of steps in the walk
    steps: Array
    waited: Array  # steps without a gain since the walk ended
    done: Array


class Anneal(Stage):
    """Runs once per restart, and leaves real genes unchanged. An improved point becomes a start point.

    Attributes:
        length: The steps of the walk in the smallest restart. With 0 there is only the local search.
        patience: The steps without a gain that end the local search.
    """

    length: Count
    patience: Count
    block: int = static()

    def block_size(self, space: Space) -> int:
        return self.block

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> AnnealState:
        zero, none = jnp.zeros_like(earlier_best), jnp.int32(0)
        length = jnp.minimum(self.length * _GROWTH ** jnp.minimum(growth, 20), _LONGEST).astype(np.int32)
        walker = Walker(jnp.zeros(space.size, np.int32), zero, zero)
        return AnnealState(walker, Repertoire.blank(space), zero, zero, length, none, none, jnp.bool_(False))

    def is_due(self, state: AnnealState, findings: Findings, evaluator: Evaluator) -> Array:
        return (state.steps == 0) & ~findings.noisy

    def propose(
        self, state: AnnealState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        space, best, (move_key, luck_key) = evaluator.space, tally.best, jax.random.split(key)
        start = Walker(Repertoire.levels_of(best.genome, space), best.cost, evaluator.sign * best.value)
        walker = select((state.steps == 0) | (state.steps == state.length), start, state.walker)
        proposal = state.repertoire.propose(move_key, walker.levels, self.block, space)
        genomes = Repertoire.genomes_of(proposal.levels, best.genome, space)
        # The first point is always evaluated, so that ask/tell always has a point to ask for.
        moves = jnp.any(proposal.levels != walker.levels, axis=1) | (jnp.arange(self.block) == 0)
        luck = jax.random.exponential(luck_key, moves.shape, np.float32).astype(space.dtype)
        return Request(genomes, moves, notes=(walker, proposal, luck))

    def update(
        self,
        state: AnnealState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[AnnealState, Findings]:
        space, walking, (walker, proposal, luck) = evaluator.space, state.steps < state.length, request.notes
        moves = jnp.asarray(request.valid)
        tried = Walker(proposal.levels, outcome.costs, evaluator.sign * outcome.values)

        rises, penalty = _change(tried.value, walker.value), state.penalty
        if evaluator.constraints is not None:
            violation = ranking.violation_in(walker.cost)
            excesses = _change(ranking.violation_in(tried.cost), violation)
            penalty = _next_penalty(penalty, rises, excesses, moves, violation > 0)
            rises = jnp.where(walking, rises + penalty * excesses, _change(tried.cost, walker.cost))
        rises = jnp.where(moves & ~jnp.isnan(rises), rises, jnp.inf)
        level = jnp.abs(rises) <= rounding(walker.value)
        temperature = _next_temperature(state, jnp.where(level, 0, rises))
        heat = jnp.where(walking, temperature, 0)
        luck = heat * luck
        chosen = jnp.argmin(rises - luck)
        accepted = take(rises - luck, chosen) <= 0
        reached = select(accepted, jax.tree.map(lambda rows: take(rows, chosen), tried), walker)

        rewards = jnp.where(rises < 0, 1, jnp.exp(-rises / heat))
        rewards = jnp.where(level | ~(rises < jnp.inf), 0, rewards)
        repertoire = state.repertoire.after(walker.levels, proposal, rewards, reached.levels, space)
        waited = jnp.where(walking | jnp.any((rises < 0) & ~level), 0, state.waited + 1)
        done = waited >= self.patience
        state = AnnealState(
            reached, repertoire, temperature, penalty, state.length, state.steps + 1, waited, done
        )
        block = Population(request.genomes, outcome.costs)
        return state, findings.replace(
            members=jax.tree.map(lambda rows: rows[: findings.members.size], block)
        )

    def conclude(
        self, state: AnnealState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[AnnealState, Findings]:
        gained = findings.is_beaten_by(best.cost)
        return state, findings.with_best(best).with_start_point(
            best.genome, best.cost, CLOSE, evaluator.space, gained
        )


def _change(new: Array, old: Array) -> Array:
    return jnp.where(new == old, 0, new - old)  # also between infinities


def _typical(changes: Array, where: Array | bool = True) -> Array:
    """The mean size of the changes, or 0. Averaging square roots keeps one huge change from dominating."""
    usable = where & jnp.isfinite(changes) & (changes != 0)
    return jnp.nan_to_num(jnp.mean(jnp.sqrt(jnp.abs(changes)), where=usable) ** 2)


def _next_penalty(penalty: Array, rises: Array, excesses: Array, moves: Array, outside: Array) -> Array:
    """The penalty rises while the walk is outside the feasible region, and falls while it is just inside."""
    rise, excess = _typical(rises, moves), _typical(excesses, moves)
    first = jnp.where(excess > 0, jnp.where(rise > 0, rise, 1) / excess, 0)
    tuned = penalty * jnp.exp(jnp.where(outside, _PENALTY_RISE, jnp.where(excess > 0, -_PENALTY_FALL, 0)))
    limits = jnp.finfo(penalty.dtype)
    return jnp.where(penalty > 0, jnp.clip(tuned, limits.tiny**0.5, limits.max**0.5), first).astype(
        penalty.dtype
    )


def _next_temperature(state: AnnealState, rises: Array) -> Array:
    warming = jnp.maximum(_WARMING * state.length, _TUNINGS)
    uphill = (rises > 0) & (rises < jnp.inf)
    rate = jnp.sum(jnp.exp(-rises / state.temperature), where=uphill)
    # If few moves lead uphill, no temperature can give the target rate.
    wanted = jnp.minimum(_FIRST_RATE, jnp.sum(uphill) / 4)
    tuning = jnp.maximum(_SLOWEST_TUNING, _TUNINGS / warming) * jnp.clip(1 - rate / wanted, -1, 1)
    cooling = -jnp.log(_COOLING) / jnp.maximum(state.length - warming, _TUNINGS)
    change = jnp.where(state.steps < warming, jnp.where(jnp.any(uphill), tuning, 0), cooling)
    changed = state.temperature * jnp.exp(change * (state.steps < state.length))
    return jnp.where(state.temperature > 0, changed, _typical(rises) / 4).astype(rises.dtype)
