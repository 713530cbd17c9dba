"""The stage in which a local search follows a lead."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.auto.findings import CLOSE, Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.algorithms.evidence import AGREEING_RESOLUTIONS
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.observation import coarsest_resolution
from jaxga.local import LocalSearch
from jaxga.pytree import Module, select, static
from jaxga.spaces import Space
from jaxga.stop.converged import confirming_width

# A detour that has not passed the epoch's outcome after this many steps is crawling, and is given up.
_DETOUR_STEPS = 300
_REACH_IN_SPANS = 6  # a lead's spans are standard deviations, and the bottom may lie at the far end
# What follows looks only this closely at the end of a descent, so it costs little if that is the bottom.
_SPANS_IN_CONFIRMING_WIDTH = 30
_APART = 1e-2  # of the box's width: two ends of descents that are no closer lie in different valleys
# Among many valleys, a descent is given up if it promises only these shares of what it lacks to the best, in
# so many iterations running. The epoch's own outcome goes into the evidence, so it is followed further.
_FUTILE_DETOUR, _FUTILE_OUTCOME, _FUTILE_ITERATIONS = 1e-2, 1e-3, 2


class DescendState(Module):
    local: Any
    lead: Array  # the number of the last one that it followed
    steps: Array
    promise: Array  # the gain that the local search last expected
    futile: Array  # iterations running
    repeats: Array  # it was left on its way down to the epoch's outcome
    confirms: Array  # likewise, to the record
    done: Array


class Descend(Stage):
    """Runs `local` once from each lead. A kink may stop it, so the lead stays open unless it rules that out.

    Attributes:
        sparing: A descent is costly, so leave to a population the leads among ripples.
    """

    local: LocalSearch
    sparing: bool = static(default=False)

    def block_size(self, space: Space) -> int | None:
        return self.local.block_size(space)

    def is_foreseeable(self, state: DescendState) -> Any:
        return self.local.is_foreseeable(state.local)

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> DescendState:
        return self._from(jnp.zeros(space.size, space.dtype), record, jnp.zeros_like(record), jnp.int32(0))

    def _from(self, genome: Array, cost: Array, reach: Array, lead: Array) -> DescendState:
        none, no = jnp.int32(0), jnp.bool_(False)
        local = self.local.init_within(genome, cost, reach)
        return DescendState(local, lead, none, jnp.zeros_like(cost), none, no, no, no)

    def is_due(self, state: DescendState, findings: Findings, evaluator: Evaluator) -> Array:
        lead = findings.lead
        return lead.open & (lead.number != state.lead) & ~(lead.rough & self.sparing)

    def begin(self, state: DescendState, findings: Findings, evaluator: Evaluator) -> DescendState:
        lead = findings.lead
        state = self._from(lead.genome, lead.cost, _REACH_IN_SPANS * jnp.max(lead.spans), lead.number)
        return state.replace(local=self.local.walled(state.local, lead.walls))

    def step(
        self, state: DescendState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[DescendState, Findings, Tally]:
        local, tally = self.local.step(state.local, tally, evaluator)
        steps, gain = state.steps + 1, self.local.outlook(local).gain
        behind = findings.is_detour & ~findings.is_beaten_by(local.cost)

        def is_falling_to(genome: Array, cost: Array) -> Array:
            """It is close to a known optimum, and is as low, or its own model puts the bottom there."""
            near = jnp.max(jnp.abs(local.genome - genome)) < CLOSE
            lack, level = local.cost - cost, jnp.nan_to_num(findings.resolution, posinf=0)
            return (
                near
                & (gain < jnp.inf)
                & ((jnp.abs(lack - gain) < gain / 2) | ((lack >= 0) & (lack <= level)))
            )

        confirms = findings.record_smooth & is_falling_to(findings.record_at, findings.record)
        repeats = behind & is_falling_to(findings.optimum, findings.cost)
        lack = local.cost - jnp.where(behind, jnp.minimum(findings.cost, findings.record), findings.record)
        futile = (
            findings.rugged
            & ~findings.calm
            & (gain < jnp.where(behind, _FUTILE_DETOUR, _FUTILE_OUTCOME) * lack)
        )
        promise, futile = select(
            gain < jnp.inf, (gain, (state.futile + 1) * futile), (state.promise, state.futile)
        )
        done = (
            local.done
            | confirms
            | repeats
            | (futile >= _FUTILE_ITERATIONS)
            | (behind & (steps >= _DETOUR_STEPS))
        )
        return (
            DescendState(local, state.lead, steps, promise, futile, repeats, confirms, done),
            findings,
            tally,
        )

    def conclude(
        self, state: DescendState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[DescendState, Findings]:
        space, local, lead = evaluator.space, state.local, findings.lead
        outlook, width = self.local.outlook(local), confirming_width(space.dtype)
        settled, given_up = outlook.smooth | state.confirms, state.futile >= _FUTILE_ITERATIONS
        failed = findings.is_detour & ~findings.is_beaten_by(best.cost)

        # As for a population, the resolution is what the cost varies by within the confirming width.
        rise = jnp.minimum(space.size * (width / outlook.softest) ** 2, coarsest_resolution(findings.scale))
        resolution = jnp.where(outlook.smooth, jnp.maximum(rise, outlook.accuracy), findings.resolution)
        resolution = jnp.where(given_up, AGREEING_RESOLUTIONS * state.promise, resolution)
        own = findings.replace(resolution=resolution, width=jnp.zeros_like(rise)).reaching(best)
        own = own.replace(smooth=settled, stalled=findings.stalled & ~settled)
        reached = select(failed, findings.reaching(best), own)

        # On a plateau it has not moved, and what follows must look as far as it was to.
        spans = jnp.where(
            local.cost < lead.cost, width / _SPANS_IN_CONFIRMING_WIDTH * (space.levels == 0), lead.spans
        )
        # A start that leads to no feasible point tells nothing, and another costs less than a population.
        astray = findings.calm & ~evaluator.is_feasible(local.cost)
        still_open = ~(failed | settled | given_up | astray)
        apart = jnp.max(jnp.abs(local.genome - findings.optimum)) > _APART
        differs = jnp.abs(local.cost - findings.cost) > reached.margin
        rivalled = findings.is_detour & outlook.smooth & apart & differs
        rivalled |= outlook.jagged
        bottom = jnp.where(state.repeats, findings.cost, local.cost)
        reached = reached.replace(
            lead=lead.replace(
                genome=best.genome, cost=best.cost, spans=spans.astype(space.dtype), open=still_open
            ),
            confirms=reached.confirms | (state.confirms & (best.cost >= findings.record)),
            arrived=(findings.record < jnp.inf)
            & (state.confirms | (bottom < findings.record + reached.margin)),
            rugged=findings.rugged | rivalled,
            correlated=findings.correlated | outlook.bent,
            calm=findings.calm & ~rivalled & (settled | state.repeats | astray),
        )
        if evaluator.constraints is None:
            return state, reached
        # If the epoch's first lead was only forgiven, its best point is still to be followed.
        return state, reached.leading_to(
            best.genome, best.cost, lead.spans, space, failed & (lead.number == 1)
        )
