"""The stage that proposes random start points, to find basins that a population misses."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.auto.findings import WIDE, Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Count, Module, Scalar, select
from jaxga.spaces import Space
from jaxga.stop.converged import spread_of

# A restart without a population makes this many local searches, and more while it has spent fewer than this
# many evaluations. With few variables they are very cheap, and a small second basin would otherwise be
# missed.
_UNIMODAL_STARTS, _UNIMODAL_EVALUATIONS = 2, 130
_MOST_INFEASIBLE_STARTS = 10  # starts that reach no feasible point, before a population is tried
# This stage's budget, as a fraction of the restart's earlier evaluations. The larger fraction applies once
# random starts have succeeded on this problem.
_SHARE, _EARNED_SHARE = 0.1, 1.0
_QUOTA_GROWTH = 3.0  # the same as the growth of the populations


class MultistartState(Module):
    starts: Array
    growth: Array
    before: Array  # the restart's evaluation count at the first random start
    start_point: Array  # the number of this stage's last start point
    done: Array


class Multistart(Stage):
    """Chooses a start point from a block of random points. It can open a restart.

    Attributes:
        unimodal_starts: The number of local searches in a restart without a population.
        quota: For very cheap local searches. If it is given, each of the smallest restarts makes exactly this
            many instead.
        thrift: A factor on the evaluations that it may spend among many basins.
    """

    unimodal_starts: Count = _UNIMODAL_STARTS
    quota: Count | None = None
    thrift: Scalar = 1.0

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> MultistartState:
        return MultistartState(
            jnp.int32(0), growth.astype(np.int32), jnp.int32(0), jnp.int32(0), jnp.bool_(False)
        )

    def is_due(self, state: MultistartState, findings: Findings, evaluator: Evaluator) -> Array:
        if self.quota is not None:
            quota = self.quota * _QUOTA_GROWTH ** jnp.minimum(state.growth, 20)
            return (state.starts < quota) & ~findings.noisy
        before = jnp.where(state.starts > 0, state.before, findings.spent)
        share = self.thrift * jnp.where(_pays(state, findings), _EARNED_SHARE, _SHARE)
        affordable = findings.spent - before < share * before
        unopposed = (
            findings.unimodal
            & findings.smooth
            & ((state.starts < self.unimodal_starts) | (findings.spent < _UNIMODAL_EVALUATIONS))
        )
        seeking = (
            findings.unimodal
            & ~evaluator.is_feasible(findings.cost)
            & (state.starts < _MOST_INFEASIBLE_STARTS)
        )
        return (seeking | unopposed | (findings.suspects_other_basins & affordable)) & ~findings.noisy

    def begin(self, state: MultistartState, findings: Findings, evaluator: Evaluator) -> MultistartState:
        before = jnp.where(state.starts > 0, state.before, findings.spent)
        return state.replace(before=before, done=jnp.bool_(False))

    def propose(
        self, state: MultistartState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        return Request(jax.random.uniform(key, findings.members.genomes.shape, evaluator.space.dtype))

    def update(
        self,
        state: MultistartState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[MultistartState, Findings]:
        state = state.replace(starts=state.starts + 1, done=jnp.bool_(True))
        return state, findings.replace(members=Population(request.genomes, outcome.costs))

    def conclude(
        self, state: MultistartState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[MultistartState, Findings]:
        members, leading = findings.members, findings.cost < findings.earlier_best
        lowest, place = select(
            leading, (findings.cost, findings.optimum), (findings.earlier_best, findings.earlier_optimum)
        )
        # The lowest point usually leads to the widest basin again. A point that is low although it is far
        # from the best known point suggests another basin. So these two choices alternate.
        steepness = (members.costs - lowest) / jnp.sum((members.genomes - place) ** 2, axis=1)
        at_once = findings.unimodal & (evaluator.constraints is None)  # the first local search can end early
        seeking = (jnp.min(members.costs) > lowest) & (at_once | (state.starts % 2 == 0))
        start = members.take(jnp.argmin(jnp.where(seeking, steepness, members.costs)))

        spread = spread_of(members.costs, jnp.min(members.costs))
        scale = jnp.where((findings.scale == jnp.inf) & (spread > 0), spread, findings.scale)
        findings = findings.replace(
            scale=scale, descents_pay=_pays(state, findings), reached_best=jnp.bool_(False)
        )
        findings = findings.with_best(best).with_start_point(
            start.genomes, start.costs, WIDE, evaluator.space
        )
        return state.replace(start_point=findings.start_point.number), findings


def _pays(state: MultistartState, findings: Findings) -> Array:
    """Whether a random start, the last or an earlier one, has reached the earlier best among many basins."""
    own = (state.start_point > 0) & (findings.start_point.number == state.start_point)
    return findings.descents_pay | (own & findings.reached_best & findings.suspects_other_basins)
