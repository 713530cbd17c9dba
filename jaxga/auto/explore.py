"""The stage in which a population searches the whole box and settles in a basin."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.auto.findings import WIDE, Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.method import Method
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Count, Module, Scalar, static
from jaxga.spaces import Space
from jaxga.stop import Converged, Observation
from jaxga.stop.converged import STALLED, ConvergedState, width

# A population that has narrowed to this fraction of the box has settled in a basin.
_FOCUSED = 1e-2
# A population three times as large has three times the steps in a generation, and needs more generations too.
_ALLOWANCE_GROWTH = 5.5
_LONGEST_ALLOWANCE = 2**30
# The next stage starts as wide as the population ended, but no narrower than this fraction of the box.
_NARROWEST_START = 1e-5


class EngineState(Module):
    engine: Any
    convergence: ConvergedState
    best: Array  # the lowest cost in this run of the engine
    earlier_best: Array  # the cost that the engine has to beat
    allowance: Array  # the steps after which the engine hands over, or 0 if it converges by itself
    steps: Array
    stalled: Array
    done: Array


class Explore(Stage):
    """Opens a restart by running the population algorithm `engine`.

    Attributes:
        converged: The rule that ends the engine's run, unless it has handed over before.
        allowance: The steps after which the smallest population hands over, unless it has settled in a basin
            before. With 0 the engine runs until it has converged.
        until_stall: Only a stall counts as convergence. This is for an engine that goes on mutating after its
            members have become equal.
        growth: The factor by which the allowance grows with each round of the opening stages.
        slack: Where feasible points are scarce, each constraint is relaxed by this fraction of its size,
            after Takahama and Sakai (2006). A local search must follow, to make the start point feasible.
        is_wide: The engine evaluates several blocks in a step. Each then counts against the allowance.
    """

    engine: Method
    converged: Converged
    allowance: Count = 0
    until_stall: bool = static(default=False)
    growth: Scalar = _ALLOWANCE_GROWTH
    slack: Scalar | None = None
    is_wide: bool = static(default=False)

    def block_size(self, space: Space) -> int | None:
        return self.engine.block_size(space)

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> EngineState:
        engine = self.engine.restart(key, space, growth, earlier_best)
        allowance = jnp.minimum(self.allowance * self.growth ** jnp.minimum(growth, 20), _LONGEST_ALLOWANCE)
        return self.started(
            engine, jnp.full_like(earlier_best, jnp.inf), earlier_best, allowance.astype(np.int32)
        )

    def started(self, engine: Any, best: Array, earlier_best: Array, allowance: Array) -> EngineState:
        """The state before the engine's first step."""
        members, no = self.engine.members(engine), jnp.bool_(False)
        convergence = self.converged.init(Observation(0, 0, best, members.costs, members.genomes))
        return EngineState(engine, convergence, best, earlier_best, allowance, jnp.int32(0), no, no)

    def resumed(
        self, state: EngineState, was_running: Array, tally: Tally, evaluator: Evaluator
    ) -> tuple[EngineState, Tally]:
        members = self.engine.members(state.engine)
        members = members.replace(
            genomes=members.genomes.at[jnp.argmax(members.costs)].set(tally.best.genome)
        )
        costs, tally = evaluator(tally, members.genomes)
        engine = state.engine.replace(population=members.replace(costs=costs), generation=jnp.int32(1))
        return self.started(
            engine, tally.best.cost, jnp.full_like(state.best, jnp.inf), state.allowance
        ), tally

    def propose(
        self, state: EngineState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        request = self.engine.propose(state.engine, tally, key, evaluator)
        return request if self.slack is None else request.replace(slack=self.slack * ~findings.met_noise)

    def update(
        self,
        state: EngineState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[EngineState, Findings]:
        # With noise no local search can take over, so a constrained engine must converge by itself.
        allowance = state.allowance if self.slack is None else state.allowance * ~findings.met_noise
        engine = self.engine.update(state.engine, request, outcome, tally, evaluator)
        everyone = self.engine.members(engine)
        members = jax.tree.map(lambda rows: rows[: findings.members.size], everyone)
        best, steps = jnp.minimum(state.best, jnp.min(everyone.costs)), state.steps + 1
        if self.is_wide:
            blocks = -(-outcome.spent // everyone.size)
            best, steps = jnp.minimum(best, jnp.min(outcome.costs)), state.steps + blocks
        genomes = _genes_for_width(members, evaluator.space)
        signals: dict[str, Any] = {
            "stride": self.engine.signals(engine).get("stride", 1),
            "record": state.earlier_best,
        }
        seen = Observation(state.steps, 0, best, members.costs, genomes, signals=signals)
        convergence, fired = self.converged.update(state.convergence, seen)

        settled = convergence.waited >= self.converged.patience if self.until_stall else fired > 0
        # On a constraint's boundary a narrow population may still have far to go. It counts as settled there
        # only if a local search takes over.
        focused = (width(genomes) < _FOCUSED) & (evaluator.constraints is None or self.slack is not None)
        focused &= "real" in evaluator.space.kinds
        # No restart may use up the whole search's budget. A restart that is refining a start point may spend
        # twice its own budget, so that it can finish.
        settled |= findings.spent // (1 + findings.start_point.pending) >= findings.budget
        done = settled | ((allowance > 0) & (focused | (steps >= allowance)))
        state = state.replace(
            engine=engine,
            convergence=convergence,
            best=best,
            steps=steps,
            stalled=fired == STALLED,
            done=done,
        )
        return state, findings.replace(members=members, centre=jnp.mean(members.genomes, axis=0))

    def conclude(
        self, state: EngineState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[EngineState, Findings]:
        findings = self.outcome(state, findings, best, evaluator)
        spans = jnp.clip(jnp.std(findings.members.genomes, axis=0), _NARROWEST_START, WIDE)
        multimodal = findings.rugged & (findings.width > _FOCUSED)
        genome, cost = findings.optimum, best.cost
        if self.slack is not None:  # a member can beat the best point only under the relaxed constraints
            leader = findings.members.take(jnp.argmin(findings.members.costs))
            relaxed = leader.costs < best.cost
            genome = jnp.where(relaxed, leader.genomes, genome)
            cost = jnp.where(relaxed & evaluator.is_feasible(cost), jnp.finfo(cost.dtype).max, cost)
        return state, findings.with_start_point(genome, cost, spans, evaluator.space, multimodal=multimodal)

    def outcome(self, state: EngineState, findings: Findings, best: Best, evaluator: Evaluator) -> Findings:
        """The findings after the engine's last step."""
        real = evaluator.space.levels == 0
        findings = findings.replace(
            resolution=state.convergence.resolution,
            scale=state.convergence.scale,
            width=width(findings.members.genomes * real),
            stalled=state.stalled | evaluator.noisy,
        ).with_best(best)
        if evaluator.noisy:  # the best point is only the luckiest draw
            return findings.replace(optimum=jnp.where(real, findings.centre, best.genome))
        return findings


def _genes_for_width(members: Population, space: Space) -> Array:
    """The genes that show a population's width: the real ones, as discrete genes drift within a level."""
    return members.genomes * (space.levels == 0) if "real" in space.kinds else members.genomes
