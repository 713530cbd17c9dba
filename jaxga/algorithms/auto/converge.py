"""The stage in which CMA follows a lead to the bottom of its valley. It can get past kinks."""

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.auto.explore import EngineState, Explore
from jaxga.algorithms.auto.findings import CLOSE, WIDE, Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.algorithms.cma import CMA, MOST_TRIPLINGS, strongest_correlation
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.observation import rounding
from jaxga.pytree import Count, Module, select
from jaxga.spaces import Space
from jaxga.stop import Converged
from jaxga.stop.converged import confirming_width

# A population this many spreads behind the record will not catch up.
_HOPELESS = 50
_STRONG_CORRELATION = 0.99
# Within this share of the box, a population on a smooth slope has chosen its valley for good.
_CHOSEN = 3e-3
# Among ripples, the population that takes over from an explorer doubles in each round, and stays the cheaper.
_ROUGH_GROWTH = 2
# One that has lost sight of its best point was too wide for the ripples. It starts again there, this close,
# and as large as an opening one, up to a size beyond which nothing more was gained.
_RECOVERY_SPAN, _MOST_RECOVERY_BLOCKS = 3e-3, 9


class ConvergeState(Module):
    run: EngineState
    growth: Array
    following: Array  # a lead; otherwise it has opened the epoch
    recovering: Array  # the lead is a better point of which it had lost sight
    confirms: Array

    @property
    def done(self) -> Array:
        return self.run.done | self.confirms


class Converge(Stage):
    """It is due while a lead is open. It can open an epoch too, so that one compiled CMA serves for both.

    `converged` and `allowance` are those of `Explore`.
    """

    cma: CMA
    converged: Converged
    allowance: Count = 0

    @property
    def _runner(self) -> Explore:
        return Explore(self.cma, self.converged, self.allowance)

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> ConvergeState:
        engine = self.cma.replace(scale=jnp.where(growth == 0, WIDE, self.cma.scale))
        run = self._runner.replace(engine=engine).init(key, space, growth, record)
        no = jnp.bool_(False)
        return ConvergeState(run, jnp.minimum(growth, MOST_TRIPLINGS), no, no, no)

    def is_foreseeable(self, state: ConvergeState) -> Array:
        return self.cma.is_foreseeable(state.run.engine)

    def is_due(self, state: ConvergeState, findings: Findings, evaluator: Evaluator) -> Array:
        return findings.lead.open

    def begin(self, state: ConvergeState, findings: Findings, evaluator: Evaluator) -> ConvergeState:
        lead = findings.lead
        engine = self.cma.around(lead.genome, jnp.diag(lead.spans), evaluator.space)
        recovering = jnp.minimum(3**state.growth, _MOST_RECOVERY_BLOCKS)
        blocks = jnp.where(state.recovering, recovering, _ROUGH_GROWTH**state.growth)
        engine = engine.replace(blocks=jnp.where(lead.rough, blocks, 1))
        # A detour is searched as an epoch of its own would be, with this epoch's outcome as a record.
        record = jnp.where(findings.is_detour, jnp.minimum(findings.record, findings.cost), findings.record)
        run = self._runner.started(engine, lead.cost, record, jnp.int32(0))
        resolution = jnp.where(findings.resolution > rounding(findings.cost), findings.resolution, jnp.inf)
        run = run.replace(watch=run.watch._replace(scale=findings.scale, resolution=resolution))
        return state.replace(run=run, following=jnp.bool_(True), confirms=jnp.bool_(False))

    def step(
        self, state: ConvergeState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[ConvergeState, Findings, Tally]:
        run, findings, tally = self._runner.step(state.run, findings, tally, key, evaluator)
        cma, (genomes, costs) = run.engine, (findings.members.genomes, findings.members.costs)
        # A large population is for choosing a valley. One block is enough to reach its bottom.
        chosen = self.cma.signals(cma).get("smooth", False) & (jnp.max(jnp.abs(cma.factor)) < _CHOSEN)
        blocks = jnp.where((chosen | (run.watch.shortfall > _HOPELESS)) & (cma.filled == 0), 1, cma.blocks)
        # It lies in the bowl of the record, and is above it by less than its own spread.
        behind = jnp.min(costs) - findings.record
        confirms = findings.record_smooth & (jnp.max(jnp.abs(genomes - findings.record_at)) < _CHOSEN)
        confirms &= (behind > 0) & (behind < jnp.ptp(costs))
        state = state.replace(run=run.replace(engine=cma.replace(blocks=blocks)), confirms=confirms)
        return state, findings.replace(centre=self.cma.centre(cma)), tally

    def conclude(
        self, state: ConvergeState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[ConvergeState, Findings]:
        space, run = evaluator.space, state.run
        closed = findings.replace(lead=findings.lead.replace(open=jnp.bool_(False)))
        reached = self._runner.outcome(run, closed, best, evaluator)
        reached = reached.replace(
            confirms=reached.confirms | (state.confirms & (best.cost >= findings.record)),
            correlated=findings.correlated | (strongest_correlation(run.engine) > _STRONG_CORRELATION),
        )
        astray = jnp.max(jnp.abs(findings.centre - best.genome) * (space.levels == 0))
        lost = (
            (jnp.min(findings.members.costs) > best.cost + reached.resolution)
            & ~state.recovering
            & ~state.confirms
        )
        lost &= (astray > 10 * confirming_width(space.dtype)) & (not evaluator.noisy)
        span = jnp.where(findings.rugged, _RECOVERY_SPAN, CLOSE)
        reached = reached.leading_to(best.genome, best.cost, span, space, when=lost, rough=findings.rugged)

        # With discrete genes in play, the real ones have not been converged on their own.
        hands_over = ~state.following & ((run.allowance > 0) | (not space.is_real))
        failed = state.following & findings.is_detour & ~findings.is_beaten_by(best.cost)
        reached = select(hands_over, self._runner.conclude(run, findings, best, evaluator)[1], reached)
        return state.replace(recovering=lost & ~hands_over & ~failed), select(failed, closed, reached)
