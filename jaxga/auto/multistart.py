"""The stage that proposes random start points, to find basins that a population misses."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.auto import log_scale
from jaxga.auto.findings import WIDE, Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Count, Module, Scalar, select, static
from jaxga.spaces import Space
from jaxga.stop.converged import spread_of

# A restart without a population makes this many local searches, and more while it has spent fewer than this
# many evaluations. With few variables they are very cheap, and a small second basin would otherwise be
# missed.
_UNIMODAL_STARTS, _UNIMODAL_EVALUATIONS = 2, 130
_CHECKS_AMONG_BASINS = 4  # the fewest random starts of a restart that agrees, if there are other basins
_MOST_INFEASIBLE_STARTS = 10  # starts that reach no feasible point, before a population is tried
# This stage's budget, as a fraction of the restart's earlier evaluations. The larger fraction applies once
# random starts have succeeded on this problem.
_SHARE, _EARNED_SHARE = 0.1, 1.0
_QUOTA_GROWTH = 3.0  # the same as the growth of the populations
# The points among which a distant start is chosen, as a fraction of the restart's earlier evaluations.
_SAMPLE_SHARE, _MOST_BLOCKS_PER_GENE = 0.05, 4
_MOST_GENES = 50  # in more, a larger sample would seldom reach another basin either
_FEW_LOG_STARTS, _MOST_LOG_STARTS = 3, 8


class MultistartState(Module):
    starts: Array
    log_starts: Array  # these are not counted among the `starts`
    is_logarithmic: Array
    growth: Array
    before: Array  # the restart's evaluation count at the first random start
    start_point: Array  # the number of this stage's last start point
    blocks: Array  # how many more are drawn after the next one
    chosen: Population
    score: Array  # of the chosen point; lower is better
    has_chosen: Array
    done: Array


class Multistart(Stage):
    """Chooses a start point among random points. It can open a restart.

    If a variable has run to a bound or has no effect, the box may be far too wide. The first points are then
    drawn on a logarithmic scale.

    Attributes:
        unimodal_starts: The number of local searches in a restart without a population.
        quota: For very cheap local searches. If it is given, each of the smallest restarts makes exactly this
            many instead.
        thrift: A factor on the evaluations that it may spend among many basins.
        only_checks: Populations do the searching, so only a restart that ends at a known minimum makes
            uniform starts.
        has_log_scale: Whether it may draw on that scale. Constraints often put the optimum at a bound.
        expensive: Refining a start point is expensive, so accept a minimum at a bound if its basin is simple.
    """

    unimodal_starts: Count = _UNIMODAL_STARTS
    quota: Count | None = None
    thrift: Scalar = 1.0
    only_checks: bool = static(default=False)
    has_log_scale: bool = static(default=False)
    expensive: bool = static(default=False)

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> MultistartState:
        none, no, zero = jnp.int32(0), jnp.bool_(False), jnp.zeros_like(earlier_best)
        chosen = Population(jnp.zeros(space.size, space.dtype), zero)
        return MultistartState(
            none, none, no, growth.astype(np.int32), none, none, none, chosen, zero, no, no
        )

    def is_due(self, state: MultistartState, findings: Findings, evaluator: Evaluator) -> Array:
        wanted = self._wants_log_scale(state, findings, evaluator) | self._wants_start(
            state, findings, evaluator
        )
        return wanted & ~findings.noisy

    def _wants_log_scale(self, state: MultistartState, findings: Findings, evaluator: Evaluator) -> Array:
        if not self.has_log_scale:
            return jnp.bool_(False)
        at_bounds = log_scale.is_partly_at_bounds(findings.optimum, evaluator.space)
        if not self.expensive:
            return (at_bounds | findings.idle) & (state.log_starts < _MOST_LOG_STARTS)
        doubted = findings.rugged | findings.differs | findings.idle
        allowed = jnp.where(doubted, _MOST_LOG_STARTS, _FEW_LOG_STARTS * findings.correlated)
        return at_bounds & (state.log_starts < allowed)

    def _wants_start(self, state: MultistartState, findings: Findings, evaluator: Evaluator) -> Array:
        if self.quota is not None:
            return state.starts < self.quota * _QUOTA_GROWTH ** jnp.minimum(state.growth, 20)
        before = _before(state, findings)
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
        # Populations all prefer the widest funnel, so ending there again says little about a narrower one.
        untested = findings.repeats & (state.starts == 0)
        if self.only_checks and self.expensive:
            return untested
        untested |= findings.agrees & findings.suspects_other_basins & (state.starts < _CHECKS_AMONG_BASINS)
        if self.only_checks:
            return untested | (findings.repeats & findings.rugged & affordable)
        return seeking | unopposed | untested | (findings.suspects_other_basins & affordable)

    def begin(self, state: MultistartState, findings: Findings, evaluator: Evaluator) -> MultistartState:
        before, no = _before(state, findings), jnp.bool_(False)
        genes = min(evaluator.space.size, _MOST_GENES)
        state = state.replace(is_logarithmic=self._wants_log_scale(state, findings, evaluator))
        blocks = jnp.minimum(_SAMPLE_SHARE * before / findings.members.size, _MOST_BLOCKS_PER_GENE * genes)
        if self.has_log_scale and self.quota is None:  # a short restart too must look before it confirms
            least = genes * (1 if self.expensive else _MOST_BLOCKS_PER_GENE)
            blocks = jnp.maximum(blocks, least * (findings.repeats & (state.starts < _UNIMODAL_STARTS)))
        blocks = (self.thrift * blocks).astype(np.int32)
        blocks *= _seeks_distance(state, findings, evaluator)
        return state.replace(before=before, blocks=blocks, has_chosen=no, done=no)

    def propose(
        self, state: MultistartState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        space = evaluator.space
        uniform = jax.random.uniform(key, findings.members.genomes.shape, space.dtype)
        if not self.has_log_scale:
            return Request(uniform)
        # Every fourth start ignores zero, in case the answer is near the bounds after all.
        drawn = log_scale.draw(key, findings.optimum, len(uniform), space, state.log_starts % 4 > 0)
        return Request(jnp.where(state.is_logarithmic, drawn, uniform))

    def update(
        self,
        state: MultistartState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[MultistartState, Findings]:
        members, lowest = Population(request.genomes, outcome.costs), findings.cost
        squares = jnp.sum((members.genomes - findings.optimum) ** 2, axis=1)
        squares = jnp.where(members.costs > lowest, squares, 1)
        seeks = _seeks_distance(state, findings, evaluator) & (lowest < jnp.inf)
        scores = jnp.where(seeks, (members.costs - lowest) / squares, members.costs)
        chosen, score = select(
            state.has_chosen & (state.score <= jnp.min(scores)),
            (state.chosen, state.score),
            (members.take(jnp.argmin(scores)), jnp.min(scores)),
        )
        state = state.replace(
            blocks=state.blocks - 1,
            chosen=chosen,
            score=score,
            has_chosen=jnp.bool_(True),
            done=state.blocks <= 0,
        )
        return state, findings.replace(members=members)

    def conclude(
        self, state: MultistartState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[MultistartState, Findings]:
        space, costs, start = evaluator.space, findings.members.costs, state.chosen
        spread = spread_of(costs, jnp.min(costs))
        scale = jnp.where((findings.scale == jnp.inf) & (spread > 0), spread, findings.scale)
        findings = findings.replace(
            scale=scale, descents_pay=_pays(state, findings), reached_best=jnp.bool_(False)
        )
        if self.expensive:  # a variable that has switched another off creates a wide, worse basin
            is_off = state.is_logarithmic & findings.idle
            findings = findings.replace(rugged=findings.rugged | is_off, unimodal=findings.unimodal & ~is_off)
        else:  # a variable that has run to its bound in a long, curved basin suggests a local minimum
            is_stopped = findings.correlated & log_scale.is_partly_at_bounds(findings.optimum, space)
            findings = findings.replace(rugged=findings.rugged | (state.is_logarithmic & is_stopped))
        spans = jnp.where(state.is_logarithmic, log_scale.spans(start.genomes, space), WIDE)
        findings = findings.with_best(best).with_start_point(start.genomes, start.costs, spans, space)
        return state.replace(
            starts=state.starts + ~state.is_logarithmic,
            log_starts=state.log_starts + state.is_logarithmic,
            start_point=findings.start_point.number * ~state.is_logarithmic,
        ), findings


def _before(state: MultistartState, findings: Findings) -> Array:
    return jnp.where(state.starts > 0, state.before, findings.spent)


def _seeks_distance(state: MultistartState, findings: Findings, evaluator: Evaluator) -> Array:
    """Whether to choose the point that is lowest for its distance from the restart's result.

    Such a point suggests another basin, whereas the lowest point of all usually leads to the widest basin
    again. The two choices alternate.
    """
    at_once = findings.unimodal & (evaluator.constraints is None)  # the first local search can end early
    is_after_population = _before(state, findings) > 0
    return (at_once | ((state.starts % 2 == 0) == is_after_population)) & ~state.is_logarithmic


def _pays(state: MultistartState, findings: Findings) -> Array:
    """Whether a random start, the last or an earlier one, has reached the earlier best among many basins."""
    own = (state.start_point > 0) & (findings.start_point.number == state.start_point)
    return findings.descents_pay | (own & findings.reached_best & findings.suspects_other_basins)
