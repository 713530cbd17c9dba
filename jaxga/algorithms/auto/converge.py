"""The stage in which CMA follows a lead to the bottom of its valley. It can get past kinks."""

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.auto.explore import EngineState, Explore
from jaxga.algorithms.auto.stage import CLOSE, Findings, Stage
from jaxga.algorithms.cma import CMA, strongest_correlation
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.pytree import Count, Module, select
from jaxga.spaces import Space
from jaxga.stop import Converged
from jaxga.stop.converged import confirming_width

# The first epoch stays near its start. Wide ones all drift into the widest funnel, and would agree there.
_FIRST_SCALE = 0.05  # of the box's width
# A population this many spreads behind the record will not catch up.
_HOPELESS = 50
_STRONG_CORRELATION = 0.99


class ConvergeState(Module):
    run: EngineState
    following: Array  # a lead; otherwise it has opened the epoch
    recovering: Array  # the lead is a better point of which it had lost sight

    @property
    def done(self) -> Array:
        return self.run.done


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
        engine = self.cma.replace(scale=jnp.where(growth == 0, _FIRST_SCALE, self.cma.scale))
        run = self._runner.replace(engine=engine).init(key, space, growth, record)
        return ConvergeState(run, jnp.bool_(False), jnp.bool_(False))

    def is_due(self, state: ConvergeState, findings: Findings, evaluator: Evaluator) -> Array:
        return findings.lead.open

    def begin(self, state: ConvergeState, findings: Findings, evaluator: Evaluator) -> ConvergeState:
        lead = findings.lead
        engine = self.cma.around(lead.genome, jnp.diag(lead.spans), evaluator.space)
        # A detour is searched as an epoch of its own would be, with this epoch's outcome as a record.
        record = jnp.where(findings.is_detour, jnp.minimum(findings.record, findings.cost), findings.record)
        run = self._runner.started(engine, lead.cost, record, jnp.int32(0))
        watch = run.watch._replace(scale=findings.scale, resolution=findings.resolution)
        return state.replace(run=run.replace(watch=watch), following=jnp.bool_(True))

    def step(
        self, state: ConvergeState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[ConvergeState, Findings, Tally]:
        run, findings, tally = self._runner.step(state.run, findings, tally, key, evaluator)
        # A large population is for choosing a valley. One block is enough to reach the bottom of a poor one.
        cma = run.engine
        blocks = jnp.where((run.watch.shortfall > _HOPELESS) & (cma.filled == 0), 1, cma.blocks)
        state = state.replace(run=run.replace(engine=cma.replace(blocks=blocks)))
        return state, findings.replace(centre=self.cma.centre(cma)), tally

    def conclude(
        self, state: ConvergeState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[ConvergeState, Findings]:
        space, run = evaluator.space, state.run
        closed = findings.replace(lead=findings.lead.replace(open=jnp.bool_(False)))
        reached = self._runner.outcome(run, closed, best, evaluator)
        reached = reached.replace(
            correlated=findings.correlated | (strongest_correlation(run.engine) > _STRONG_CORRELATION)
        )
        astray = jnp.max(jnp.abs(findings.centre - best.genome) * (space.levels == 0))
        lost = (jnp.min(findings.members.costs) > best.cost + reached.resolution) & ~state.recovering
        lost &= (astray > 10 * confirming_width(space.dtype)) & (not evaluator.noisy)
        reached = reached.leading_to(best.genome, best.cost, CLOSE, space, when=lost)

        # With discrete genes in play, the real ones have not been converged on their own.
        hands_over = ~state.following & ((run.allowance > 0) | (not space.is_real))
        failed = state.following & findings.is_detour & ~findings.is_beaten_by(best.cost)
        reached = select(hands_over, self._runner.conclude(run, findings, best, evaluator)[1], reached)
        return state.replace(recovering=lost & ~hands_over & ~failed), select(failed, closed, reached)
