"""The stage that offers random starts for descents. They find valleys that a population passes over."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.auto.findings import WIDE, Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population
from jaxga.pytree import Count, Module, select
from jaxga.spaces import Space
from jaxga.stop.converged import spread_of

# An epoch without a population makes this many descents, and more if they cost less than this. In a few
# variables they are so cheap that a small second valley would else go unseen.
_CALM_STARTS, _CALM_EVALUATIONS = 2, 130
_MOST_VAIN_STARTS = 10  # that lead to no feasible point, before a population has a try
# Of what the epoch has spent before. The larger is for a landscape on which descents have paid.
_SHARE, _EARNED_SHARE = 0.1, 1.0
_QUOTA_GROWTH = 3.0  # like that of the populations


class MultistartState(Module):
    starts: Array
    growth: Array
    before: Array  # the epoch's evaluations at the first
    lead: Array  # the number of the last
    done: Array


class Multistart(Stage):
    """One of a block of random points becomes a lead. It can open an epoch.

    Attributes:
        calm_starts: The descents in an epoch without a population.
        quota: Where descents cost next to nothing, each of the smallest epochs makes just this many instead.
    """

    calm_starts: Count = _CALM_STARTS
    quota: Count | None = None

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> MultistartState:
        return MultistartState(
            jnp.int32(0), growth.astype(np.int32), jnp.int32(0), jnp.int32(0), jnp.bool_(False)
        )

    def is_due(self, state: MultistartState, findings: Findings, evaluator: Evaluator) -> Array:
        if self.quota is not None:
            quota = self.quota * _QUOTA_GROWTH ** jnp.minimum(state.growth, 20)
            return (state.starts < quota) & ~findings.noisy
        before = jnp.where(state.starts > 0, state.before, findings.spent)
        funded = findings.spent - before < jnp.where(_pays(state, findings), _EARNED_SHARE, _SHARE) * before
        unopposed = (
            findings.calm
            & findings.smooth
            & ((state.starts < self.calm_starts) | (findings.spent < _CALM_EVALUATIONS))
        )
        seeking = findings.calm & ~evaluator.is_feasible(findings.cost) & (state.starts < _MOST_VAIN_STARTS)
        return (seeking | unopposed | (findings.has_rivals & funded)) & ~findings.noisy

    def begin(self, state: MultistartState, findings: Findings, evaluator: Evaluator) -> MultistartState:
        before = jnp.where(state.starts > 0, state.before, findings.spent)
        return state.replace(before=before, done=jnp.bool_(False))

    def step(
        self, state: MultistartState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[MultistartState, Findings, Tally]:
        genomes = jax.random.uniform(key, findings.members.genomes.shape, evaluator.space.dtype)
        costs, tally = evaluator(tally, genomes)
        state = state.replace(starts=state.starts + 1, done=jnp.bool_(True))
        return state, findings.replace(members=Population(genomes, costs)), tally

    def conclude(
        self, state: MultistartState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[MultistartState, Findings]:
        members, leading = findings.members, findings.cost < findings.record
        lowest, place = select(
            leading, (findings.cost, findings.optimum), (findings.record, findings.record_at)
        )
        # The lowest point mostly leads to the widest valley again. One that is low although it lies far from
        # the best known point tells of another valley, so these two take turns.
        steepness = (members.costs - lowest) / jnp.sum((members.genomes - place) ** 2, axis=1)
        at_once = findings.calm & (evaluator.constraints is None)  # where the first descent can end early
        seeking = (jnp.min(members.costs) > lowest) & (at_once | (state.starts % 2 == 0))
        start = members.take(jnp.argmin(jnp.where(seeking, steepness, members.costs)))

        spread = spread_of(members.costs, jnp.min(members.costs))
        scale = jnp.where((findings.scale == jnp.inf) & (spread > 0), spread, findings.scale)
        findings = findings.replace(
            scale=scale, descents_pay=_pays(state, findings), arrived=jnp.bool_(False)
        )
        findings = findings.reaching(best).leading_to(start.genomes, start.costs, WIDE, evaluator.space)
        return state.replace(lead=findings.lead.number), findings


def _pays(state: MultistartState, findings: Findings) -> Array:
    """Whether this stage's last lead, or an earlier one, has led to the record past other valleys."""
    own = (state.lead > 0) & (findings.lead.number == state.lead)
    return findings.descents_pay | (own & findings.arrived & findings.has_rivals)
