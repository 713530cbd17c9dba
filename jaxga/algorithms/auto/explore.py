"""The stage in which a population searches the whole box, and chooses a valley."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.auto.findings import WIDE, Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population
from jaxga.pytree import Count, Module, Scalar, static
from jaxga.spaces import Space
from jaxga.stop import Converged, Observation
from jaxga.stop.converged import STALLED, ConvergedState, width

# A population that has narrowed to this share of the box has chosen its valley.
_FOCUSED = 1e-2
# A population three times as large has three times the steps in a generation, and needs more generations too.
_ALLOWANCE_GROWTH = 5.5
_LONGEST_ALLOWANCE = 2**30
# What follows starts as wide as the population ended, but no narrower than this share of the box.
_NARROWEST_LEAD = 1e-5


class EngineState(Module):
    engine: Any
    watch: ConvergedState
    best: Array  # the lowest cost on this run of the engine
    record: Array  # the cost that it has to beat
    allowance: Array  # the steps after which it hands over, or 0 if it goes to the bottom itself
    steps: Array
    stalled: Array
    done: Array


class Explore(Stage):
    """Opens an epoch with `engine`.

    Attributes:
        converged: Ends the engine's run at the latest.
        allowance: The steps after which the smallest population hands over, if it has not chosen a valley
            sooner. With 0 it runs until it has converged.
        until_stall: Only a stall ends it, since the engine goes on mutating after its members are equal.
        growth: Of the allowance, from one round of the openers to the next.
        slack: Where feasible points are scarce, the engine is forgiven this share of each constraint's size,
            after Takahama and Sakai (2006). It needs a descent to follow, which repairs its lead.
    """

    engine: Algorithm
    converged: Converged
    allowance: Count = 0
    until_stall: bool = static(default=False)
    growth: Scalar = _ALLOWANCE_GROWTH
    slack: Scalar | None = None

    def block_size(self, space: Space) -> int | None:
        return self.engine.block_size(space)

    def is_foreseeable(self, state: EngineState) -> Any:
        return self.engine.is_foreseeable(state.engine)

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> EngineState:
        engine = self.engine.restart(key, space, growth, record)
        allowance = jnp.minimum(self.allowance * self.growth ** jnp.minimum(growth, 20), _LONGEST_ALLOWANCE)
        return self.started(engine, jnp.full_like(record, jnp.inf), record, allowance.astype(np.int32))

    def started(self, engine: Any, best: Array, record: Array, allowance: Array) -> EngineState:
        """The state before the engine's first step."""
        members, no = self.engine.members(engine), jnp.bool_(False)
        watch = self.converged.init(Observation(0, 0, best, members.costs, members.genomes))
        return EngineState(engine, watch, best, record, allowance, jnp.int32(0), no, no)

    def step(
        self, state: EngineState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[EngineState, Findings, Tally]:
        allowance = state.allowance
        if self.slack is not None:  # under noise no descent can take over, so the engine goes to the bottom
            evaluator = evaluator.replace(slack=self.slack * ~findings.met_noise)
            allowance *= ~findings.met_noise
        engine, tally = self.engine.step(state.engine, tally, key, evaluator)
        everyone = self.engine.members(engine)
        members = jax.tree.map(lambda rows: rows[: findings.members.size], everyone)
        best, steps = jnp.minimum(state.best, jnp.min(everyone.costs)), state.steps + 1
        genomes = _telling_genes(members, evaluator.space)
        signals: dict[str, Any] = {
            "stride": self.engine.signals(engine).get("stride", 1),
            "record": state.record,
        }
        seen = Observation(state.steps, 0, best, members.costs, genomes, signals=signals)
        watch, fired = self.converged.update(state.watch, seen)

        settled = watch.waited >= self.converged.patience if self.until_stall else fired > 0
        # Along a feasible edge a narrow population may still have far to go, unless a descent takes over.
        focused = (width(genomes) < _FOCUSED) & (evaluator.constraints is None or self.slack is not None)
        focused &= "real" in evaluator.space.kinds
        # No epoch may swallow the budget. One that has spent its funds gets as much again to finish with.
        settled |= findings.spent // (1 + findings.lead.open) >= findings.funds
        done = settled | ((allowance > 0) & (focused | (steps >= allowance)))
        state = state.replace(
            engine=engine, watch=watch, best=best, steps=steps, stalled=fired == STALLED, done=done
        )
        return state, findings.replace(members=members, centre=jnp.mean(members.genomes, axis=0)), tally

    def conclude(
        self, state: EngineState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[EngineState, Findings]:
        findings = self.outcome(state, findings, best, evaluator)
        spans = jnp.clip(jnp.std(findings.members.genomes, axis=0), _NARROWEST_LEAD, WIDE)
        rough = findings.rugged & (findings.width > _FOCUSED)
        genome, cost = findings.optimum, best.cost
        if self.slack is not None:  # a member that beats the best point does so by being forgiven
            leader = findings.members.take(jnp.argmin(findings.members.costs))
            forgiven = leader.costs < best.cost
            genome = jnp.where(forgiven, leader.genomes, genome)
            cost = jnp.where(forgiven & evaluator.is_feasible(cost), jnp.finfo(cost.dtype).max, cost)
        return state, findings.leading_to(genome, cost, spans, evaluator.space, rough=rough)

    def outcome(self, state: EngineState, findings: Findings, best: Best, evaluator: Evaluator) -> Findings:
        """The findings after the engine's last step."""
        real = evaluator.space.levels == 0
        findings = findings.replace(
            resolution=state.watch.resolution,
            scale=state.watch.scale,
            width=width(findings.members.genomes * real),
            stalled=state.stalled | evaluator.noisy,
        ).reaching(best)
        if evaluator.noisy:  # the best point is merely the luckiest
            return findings.replace(optimum=jnp.where(real, findings.centre, best.genome))
        return findings


def _telling_genes(members: Population, space: Space) -> Array:
    """Discrete genes drift within their levels, so only real ones tell how wide the population is."""
    return members.genomes * (space.levels == 0) if "real" in space.kinds else members.genomes
