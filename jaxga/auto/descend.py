"""The stage in which a local search refines a start point."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.optima import AGREEING_RESOLUTIONS
from jaxga.auto.findings import APART, CLOSE, Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.observation import coarsest_resolution
from jaxga.core.request import Outcome, Request
from jaxga.local import LocalSearch, trial_block
from jaxga.pytree import Module, select, static
from jaxga.spaces import Space
from jaxga.stop.converged import confirming_width

# A side search that has not beaten the restart's result after this many steps is too slow, and is abandoned.
_SIDE_SEARCH_STEPS = 300
_REACH_IN_SPANS = 6  # a start point's spans are standard deviations, and the minimum may be several away
# After a local search, the next stage starts with a radius this many times smaller than the confirming width.
# It then costs little if the point is already the minimum.
_SPANS_IN_CONFIRMING_WIDTH = 30
# Among many basins, a local search is abandoned if its predicted gain is below these fractions of its gap to
# the best value, for this many iterations in a row. The restart's own result goes into the evidence, so it is
# refined further than a side search.
_FUTILE_SIDE_SEARCH, _FUTILE_RESULT, _FUTILE_ITERATIONS = 1e-2, 1e-3, 2
_TRIAL_STEPS, _LEAST_MOVE = 200, 0.05  # that move is in lengths of a random step of the start point's radius


class DescendState(Module):
    local: Any
    start_point: Array  # the number of the last start point that this stage refined
    steps: Array
    predicted: Array  # the gain that the local search last predicted
    futile: Array  # consecutive iterations with too small a predicted gain
    repeats: Array  # the local search was stopped because it was converging to this restart's result
    confirms: Array  # the local search was stopped because it was converging to the earlier best
    done: Array


class Descend(Stage):
    """Runs `local` once from each start point.

    A kink can stop a local search, so the start point stays pending unless `local` rules that out.

    Attributes:
        expensive: A local search is expensive, so leave multimodal start points to a population.
        is_wide: Each line search is evaluated as one block.
        on_trial: The gradient may mislead, as that of a chaotic simulation does. A search that hardly moves
            is dropped, and leaves its start point's radius to the next stage.
    """

    local: LocalSearch
    expensive: bool = static(default=False)
    is_wide: bool = static(default=False)
    on_trial: bool = static(default=False)

    def block_size(self, space: Space) -> int | None:
        return self.local.block_size(space)

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> DescendState:
        return self._from(
            jnp.zeros(space.size, space.dtype), earlier_best, jnp.zeros_like(earlier_best), jnp.int32(0)
        )

    def _from(self, genome: Array, cost: Array, reach: Array, start_point: Array) -> DescendState:
        none, no = jnp.int32(0), jnp.bool_(False)
        local = self.local.init_within(genome, cost, reach)
        return DescendState(local, start_point, none, jnp.zeros_like(cost), none, no, no, no)

    def is_due(self, state: DescendState, findings: Findings, evaluator: Evaluator) -> Array:
        start_point = findings.start_point
        return (
            start_point.pending
            & (start_point.number != state.start_point)
            & ~((start_point.multimodal | findings.hides_slopes) & self.expensive)
        )

    def begin(self, state: DescendState, findings: Findings, evaluator: Evaluator) -> DescendState:
        start_point = findings.start_point
        state = self._from(
            start_point.genome,
            start_point.cost,
            _REACH_IN_SPANS * jnp.max(start_point.spans),
            start_point.number,
        )
        local = self.local.with_noise(state.local, findings.noise, findings.relative_noise)
        return state.replace(local=self.local.walled(local, start_point.walls))

    def propose(
        self, state: DescendState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        if self.is_wide:
            return trial_block.propose(self.local, state.local, evaluator)
        return self.local.propose(state.local, evaluator)

    def update(
        self,
        state: DescendState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[DescendState, Findings]:
        if self.is_wide:
            local = trial_block.update(self.local, request, outcome, evaluator)
        else:
            local = self.local.update(state.local, request, outcome, evaluator)
        steps, gain = state.steps + 1, self.local.outlook(local).gain
        behind = findings.is_side_search & ~findings.is_beaten_by(local.cost)

        def is_converging_to(genome: Array, cost: Array) -> Array:
            """Whether the search is near a known optimum, and has reached or predicts that optimum's cost."""
            near = jnp.max(jnp.abs(local.genome - genome)) < CLOSE
            gap, level = local.cost - cost, jnp.nan_to_num(findings.resolution, posinf=0)
            return (
                near & (gain < jnp.inf) & ((jnp.abs(gap - gain) < gain / 2) | ((gap >= 0) & (gap <= level)))
            )

        confirms = findings.earlier_smooth & is_converging_to(findings.earlier_optimum, findings.earlier_best)
        repeats = behind & is_converging_to(findings.optimum, findings.cost)
        gap = local.cost - jnp.where(
            behind, jnp.minimum(findings.cost, findings.earlier_best), findings.earlier_best
        )
        futile = (
            findings.rugged
            & ~findings.unimodal
            & (gain < jnp.where(behind, _FUTILE_SIDE_SEARCH, _FUTILE_RESULT) * gap)
        )
        predicted, futile = select(
            gain < jnp.inf, (gain, (state.futile + 1) * futile), (state.predicted, state.futile)
        )
        done = (
            local.done
            | confirms
            | repeats
            | (futile >= _FUTILE_ITERATIONS)
            | (behind & (steps >= _SIDE_SEARCH_STEPS))
        )
        if self.on_trial:
            done |= (steps >= _TRIAL_STEPS) & ~_has_moved(local, findings)
        state = DescendState(local, state.start_point, steps, predicted, futile, repeats, confirms, done)
        return state, findings

    def conclude(
        self, state: DescendState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[DescendState, Findings]:
        space, local, start_point = evaluator.space, state.local, findings.start_point
        outlook, width = self.local.outlook(local), confirming_width(space.dtype)
        # Under noise, the descent may have stopped short of the minimum.
        outlook = outlook._replace(smooth=outlook.smooth & (findings.noise == 0))
        settled, given_up = outlook.smooth | state.confirms, state.futile >= _FUTILE_ITERATIONS
        failed = findings.is_side_search & ~findings.is_beaten_by(best.cost)

        # As for a population, the resolution is the variation of the cost within the confirming width.
        rise = jnp.minimum(space.size * (width / outlook.softest) ** 2, coarsest_resolution(findings.scale))
        resolution = jnp.where(outlook.smooth, jnp.maximum(rise, outlook.accuracy), findings.resolution)
        resolution = jnp.where(given_up, AGREEING_RESOLUTIONS * state.predicted, resolution)
        own = findings.replace(resolution=resolution, width=jnp.zeros_like(rise)).with_best(best)
        own = own.replace(smooth=settled, stalled=findings.stalled & ~settled)
        reached = select(failed, findings.with_best(best), own)

        # On a plateau the local search has not moved, so the next stage keeps the start point's radius.
        spans = jnp.where(
            (local.cost < start_point.cost) & (_has_moved(local, findings) if self.on_trial else True),
            width / _SPANS_IN_CONFIRMING_WIDTH * (space.levels == 0),
            start_point.spans,
        )
        # A start that reaches no feasible point says nothing, and another start costs less than a population.
        infeasible = findings.unimodal & ~evaluator.is_feasible(local.cost)
        still_pending = ~(failed | settled | given_up | infeasible)
        apart = jnp.max(jnp.abs(local.genome - findings.optimum)) > APART
        differs = jnp.abs(local.cost - findings.cost) > reached.margin
        other_basin = findings.is_side_search & outlook.smooth & apart & differs
        other_basin |= outlook.jagged
        minimum = jnp.where(state.repeats, findings.cost, local.cost)
        reached = reached.replace(
            start_point=start_point.replace(
                genome=best.genome, cost=best.cost, spans=spans.astype(space.dtype), pending=still_pending
            ),
            confirms=reached.confirms | (state.confirms & (best.cost >= findings.earlier_best)),
            reached_best=(findings.earlier_best < jnp.inf)
            & (state.confirms | (minimum < findings.earlier_best + reached.margin)),
            rugged=findings.rugged | other_basin,
            correlated=findings.correlated | outlook.bent,
            unimodal=findings.unimodal & ~other_basin & (settled | state.repeats | infeasible),
        )
        if evaluator.constraints is None:
            return state, reached
        # If the restart's first start point was feasible only under the relaxed constraints, the restart's
        # best point has not been refined yet.
        return state, reached.with_start_point(
            best.genome, best.cost, start_point.spans, space, failed & (start_point.number == 1)
        )


def _has_moved(local: Any, findings: Findings) -> Array:
    start = findings.start_point
    return jnp.linalg.norm(local.genome - start.genome) > _LEAST_MOVE * jnp.linalg.norm(start.spans)
