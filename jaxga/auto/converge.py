"""The stage in which CMA refines a start point to a local minimum. CMA can get past kinks."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.blocks import MOST_TRIPLINGS
from jaxga.auto.explore import EngineState, Explore
from jaxga.auto.findings import CLOSE, WIDE, Findings
from jaxga.auto.stage import Stage
from jaxga.auto.wide_cma import WideCMA
from jaxga.core.evaluator import MANY_GENES, Best, Evaluator, Tally
from jaxga.core.observation import rounding
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Count, Module, select, static
from jaxga.spaces import Space
from jaxga.stop import Converged
from jaxga.stop.converged import confirming_width

# A population that is behind the earlier best by this many times its spread will not catch up.
_HOPELESS = 50
_STRONG_CORRELATION = 0.99
# The steps before the first restart hands over to a local search. With many variables, a population makes
# little headway in any short time, so it hands over at once.
_LONGEST_FIRST_ALLOWANCE = 60
# A population on a smooth slope that is narrower than this fraction of the box will stay in its basin.
_CHOSEN = 3e-3
# At a multimodal start point, CMA's population doubles with each round of the opening stages. It thus stays
# cheaper than the population that explored.
_MULTIMODAL_GROWTH = 2
# A population that has drifted away from its best point was too wide for the ripples. It starts again at that
# point with this radius. It is as large as an opening population, up to a size beyond which nothing more was
# gained.
_RECOVERY_SPAN, _MOST_RECOVERY_BLOCKS = 3e-3, 9


class ConvergeState(Module):
    run: EngineState
    growth: Array
    refining: Array  # CMA is refining a start point; otherwise it has opened the restart
    recovering: Array  # the start point is a better point from which CMA had drifted away
    confirms: Array

    @property
    def done(self) -> Array:
        return self.run.done


class Converge(Stage):
    """Is due while a start point is pending. It can also open a restart, so one compiled CMA does both.

    `converged` and `allowance` are as in `Explore`. `blocks` is the most blocks of a generation in one step.
    """

    cma: Any  # a `CMA` or a `LargeCMA`
    converged: Converged
    allowance: Count = 0
    blocks: int = static(default=1)

    @property
    def _runner(self) -> Explore:
        engine = self.cma if self.blocks == 1 else WideCMA(self.cma, self.blocks)
        return Explore(engine, self.converged, self.allowance, is_wide=self.blocks > 1)

    @property
    def key_count(self) -> int:
        return self.blocks

    def block_size(self, space: Space) -> int | None:
        return self._runner.block_size(space)

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> ConvergeState:
        engine = self.cma.replace(scale=jnp.where(growth == 0, WIDE, self.cma.scale))
        run = self._runner.replace(engine=engine).init(key, space, growth, earlier_best)
        first = jnp.minimum(run.allowance, _LONGEST_FIRST_ALLOWANCE if space.size <= MANY_GENES else 1)
        run, no = run.replace(allowance=jnp.where(growth == 0, first, run.allowance)), jnp.bool_(False)
        return ConvergeState(run, jnp.minimum(growth, MOST_TRIPLINGS), no, no, no)

    def is_due(self, state: ConvergeState, findings: Findings, evaluator: Evaluator) -> Array:
        return findings.start_point.pending

    def begin(self, state: ConvergeState, findings: Findings, evaluator: Evaluator) -> ConvergeState:
        start_point = findings.start_point
        engine = self.cma.near(start_point.genome, start_point.spans, evaluator.space)
        recovering = jnp.minimum(3**state.growth, _MOST_RECOVERY_BLOCKS)
        blocks = jnp.where(state.recovering, recovering, _MULTIMODAL_GROWTH**state.growth)
        engine = engine.replace(blocks=jnp.where(start_point.multimodal, blocks, 1))
        # A side search runs like a separate restart, and this restart's result counts towards its earlier
        # best.
        earlier_best = jnp.where(
            findings.is_side_search, jnp.minimum(findings.earlier_best, findings.cost), findings.earlier_best
        )
        run = self._runner.started(engine, start_point.cost, earlier_best, jnp.int32(0))
        resolution = jnp.where(findings.resolution > rounding(findings.cost), findings.resolution, jnp.inf)
        run = run.replace(convergence=run.convergence._replace(scale=findings.scale, resolution=resolution))
        return state.replace(run=run, refining=jnp.bool_(True), confirms=jnp.bool_(False))

    def resumed(
        self, state: ConvergeState, was_running: Array, tally: Tally, evaluator: Evaluator
    ) -> tuple[ConvergeState, Tally]:
        space, best, none = evaluator.space, tally.best, jnp.int32(0)
        spans = (WIDE if space.first_steps is None else space.first_steps) * space.free
        goes_on = was_running & (self.cma.longest_step(state.run.engine) > confirming_width(space.dtype))
        engine = select(
            goes_on, state.run.engine, self.cma.near(best.genome, spans.astype(space.dtype), space)
        )
        run, no = (
            self._runner.started(engine, best.cost, jnp.full_like(best.cost, jnp.inf), none),
            jnp.bool_(False),
        )
        return ConvergeState(run, none, no, no, no), tally

    def propose(
        self, state: ConvergeState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        return self._runner.propose(state.run, findings, tally, key, evaluator)

    def update(
        self,
        state: ConvergeState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[ConvergeState, Findings]:
        run, findings = self._runner.update(state.run, findings, request, outcome, tally, evaluator)
        cma, (genomes, costs) = run.engine, (findings.members.genomes, findings.members.costs)
        # A large population is needed to choose a basin. One block is enough to reach the basin's minimum.
        chosen = self.cma.signals(cma).get("smooth", False) & (self.cma.longest_step(cma) < _CHOSEN)
        blocks = jnp.where(
            (chosen | (run.convergence.shortfall > _HOPELESS)) & (cma.filled == 0), 1, cma.blocks
        )
        # The population confirms the earlier best if it is in the same basin, and is above that value by less
        # than its own spread.
        behind = jnp.min(costs) - findings.earlier_best
        confirms = findings.earlier_smooth & (jnp.max(jnp.abs(genomes - findings.earlier_optimum)) < _CHOSEN)
        confirms &= (behind > 0) & (behind < jnp.ptp(costs))
        state = state.replace(
            run=run.replace(engine=cma.replace(blocks=blocks), done=run.done | confirms), confirms=confirms
        )
        return state, findings.replace(centre=self.cma.centre(cma))

    def conclude(
        self, state: ConvergeState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[ConvergeState, Findings]:
        space, run = evaluator.space, state.run
        closed = findings.replace(start_point=findings.start_point.replace(pending=jnp.bool_(False)))
        reached = self._runner.outcome(run, closed, best, evaluator)
        reached = reached.replace(
            confirms=reached.confirms | (state.confirms & (best.cost >= findings.earlier_best)),
            correlated=findings.correlated
            | (self.cma.strongest_correlation(run.engine) > _STRONG_CORRELATION),
        )
        distance = jnp.max(jnp.abs(findings.centre - best.genome) * (space.levels == 0))
        lost = (
            (jnp.min(findings.members.costs) > best.cost + reached.resolution)
            & ~state.recovering
            & ~state.confirms
        )
        lost &= (distance > 10 * confirming_width(space.dtype)) & (not evaluator.noisy)
        span = jnp.where(findings.rugged, _RECOVERY_SPAN, CLOSE)
        reached = reached.with_start_point(
            best.genome, best.cost, span, space, when=lost, multimodal=findings.rugged
        )

        # If CMA has varied discrete genes too, the real genes still have to be refined on their own.
        hands_over = ~state.refining & ((run.allowance > 0) | (not space.is_real))
        failed = state.refining & findings.is_side_search & ~findings.is_beaten_by(best.cost)
        reached = select(hands_over, self._runner.conclude(run, findings, best, evaluator)[1], reached)
        return state.replace(recovering=lost & ~hands_over & ~failed), select(failed, closed, reached)
