"""Following the mean of a distribution through noise, and telling when further effort would not pay."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.method import Method
from jaxga.core.observation import Observation, rounding
from jaxga.core.population import Population
from jaxga.core.ranking import median
from jaxga.core.request import Outcome, Request
from jaxga.core.rule import Reason, Rule
from jaxga.pytree import Count, Module, select
from jaxga.spaces import Space
from jaxga.stop.converged import FLAT_LANDSCAPE

_FIRST_ROUND = 10  # generations
_GROWTH, _GROWTH_IF_STUCK = 1.15, 2.0  # of a round's length
_LONGEST_ROUND = 2.0**28
# Of a round's steps, at most. The larger share applies if the last comparison showed no clear gain.
_COMPARING_SHARE, _COMPARING_SHARE_IF_STUCK = 1 / 10, 1 / 5
_AVERAGED_SHARE = 1 / 5  # of a round, over which the centre is averaged
_SIGNIFICANT, _OBVIOUS = 2.0, 3.5  # in standard errors
# These are in standard deviations of the noise. If the error falls as 1/n or as 1/sqrt(n), then all that is
# left to gain is 1 or 2.4 times the gain from the last doubling of n.
_UNRESOLVED, _SMALL_GAIN = 0.5, 0.2
# A round that is shorter than this many evaluations for each pair of genes may gain little only because it
# crawls along a valley. Beyond some genes, each is counted with only so many others.
_EVALUATIONS_PER_PAIR, _PARTNERS = 200, 10


class FollowsMean(Method):
    """An algorithm that samples around a centre, and so need not trust any single value."""

    averages: ClassVar[bool] = False  # its centre is an average over time already

    def specialize(self, evaluator: Evaluator) -> Any:
        plain = evaluator.space.is_real and evaluator.constraints is None and not evaluator.is_former
        return UnderNoise(self) if evaluator.noisy and plain else self

    def centre(self, state: Any) -> Array:
        """The genome at the centre of the distribution."""
        raise NotImplementedError

    def with_more_samples(self, state: Any) -> Any:
        """The state that spends more on each move."""
        raise NotImplementedError


class Comparison(Module):
    """Running means over pairs of fresh costs, at a candidate and at the incumbent."""

    pairs: Array
    lead: Array  # wins less losses of the candidate
    finite: Array  # pairs, of which the rest are means
    costs: Array  # of the candidate and of the incumbent
    squared_gain: Array
    blocks: Array
    median: Array  # of the candidate's costs in a block
    deviation: Array  # of the noise there, from the median difference, which outliers do not inflate

    @classmethod
    def blank(cls, dtype: Any) -> "Comparison":
        zero = jnp.zeros((), dtype)
        return cls(zero, zero, zero, jnp.zeros(2, dtype), zero, zero, zero, zero)

    def after(self, costs: Array) -> "Comparison":
        pairs = costs[: len(costs) // 2 * 2].reshape(-1, 2)
        own, other = pairs.T
        usable = jnp.all(jnp.isfinite(pairs), axis=1)
        finite, blocks = self.finite + jnp.sum(usable), self.blocks + 1

        def mean(before: Array, values: Array) -> Array:
            return before + jnp.sum(jnp.where(usable, values - before, 0)) / jnp.maximum(finite, 1)

        def blended(before: Array, value: Array) -> Array:
            return jnp.where(jnp.isfinite(value), before + (value - before) / blocks, before)

        return Comparison(
            self.pairs + jnp.sum(own != other),
            self.lead + jnp.sum(own < other) - jnp.sum(own > other),
            finite.astype(costs.dtype),
            jnp.stack([mean(self.costs[0], own), mean(self.costs[1], other)]),
            mean(self.squared_gain, (other - own) ** 2),
            blocks,
            blended(self.median, median(own)),
            blended(self.deviation, median(jnp.abs(jnp.diff(own))) / 0.954),
        )

    @property
    def gain(self) -> Array:
        return self.costs[1] - self.costs[0]

    @property
    def error(self) -> Array:
        variance = jnp.maximum(self.squared_gain - self.gain**2, 0)
        return jnp.where(self.finite > 1, jnp.sqrt(variance / (self.finite - 1)), jnp.inf)

    @property
    def score(self) -> Array:
        """The evidence for the candidate, in standard errors: by signs, or if that is stronger by means."""
        by_signs = self.lead / jnp.sqrt(jnp.maximum(self.pairs, 1))
        by_means = jnp.nan_to_num(self.gain / (self.error + rounding(self.costs[0]))) * (self.finite >= 8)
        return jnp.where(jnp.abs(by_means) > jnp.abs(by_signs), by_means, by_signs)


class NoiseState(Module):
    engine: Any
    candidate: Array  # the engine's centre, averaged over the last part of this round
    incumbent: Population
    comparison: Comparison
    typical: Array  # the mean over this round of the median cost of the engine's points
    first: Array  # that of its first points
    steps: Array  # in this round, with those of the comparison at its end
    length: Array  # the engine's steps in this round
    quiet: Array  # rounds in a row that have gained next to nothing
    deviation: Array
    is_stuck: Array
    is_informative: Array  # some points have proved better than others
    has_differed: Array  # a comparison in this restart has been obvious, as a first one may be by chance

    @property
    def is_comparing(self) -> Array:
        return self.steps >= self.length


class UnderNoise(Method):
    """Runs `engine` in rounds. After each, fresh evaluations compare its centre with the incumbent.

    A round without a clear gain makes the next twice as long, with more samples for each move.
    """

    engine: FollowsMean

    def block_size(self, space: Space) -> int | None:
        return self.engine.block_size(space)

    def usual_block(self, evaluator: Evaluator) -> int:
        return self.engine.usual_block(evaluator)

    def default_stop(self) -> Rule:
        return Resolved()

    def members(self, state: NoiseState) -> Population:
        return self.engine.members(state.engine)

    def incumbent(self, state: NoiseState) -> Population:
        return state.incumbent

    def finalists(self, state: NoiseState) -> Array:
        return jnp.stack([state.candidate, state.incumbent.genomes, *self.engine.finalists(state.engine)[:1]])

    def signals(self, state: NoiseState) -> dict[str, Array]:
        unresolved = _UNRESOLVED * state.deviation + rounding(state.incumbent.costs)
        return self.engine.signals(state.engine) | {
            "optimum": state.incumbent.genomes,
            "cost": state.incumbent.costs,
            "unresolved": unresolved,
            "resolution": unresolved / 4,  # restarts agree within three of these
            "descended": state.is_informative,
            "quiet_rounds": state.quiet,
        }

    def init(self, key: Array, space: Space) -> NoiseState:
        return self._around(self.engine.init(key, space), 1)

    def restart(self, key: Array, space: Space, epoch: Array, record: Array) -> NoiseState:
        return self._around(self.engine.restart(key, space, epoch, record), 2.0 ** jnp.minimum(epoch, 10))

    def carry_over(self, fresh: NoiseState, ended: NoiseState) -> NoiseState:
        return fresh.replace(is_informative=ended.is_informative)

    def _around(self, engine: Any, generations: Any) -> NoiseState:
        centre = self.engine.centre(engine)
        zero = jnp.zeros((), centre.dtype)
        incumbent, length = (
            Population(centre, zero + jnp.inf),
            (zero + _FIRST_ROUND * generations).astype(np.int32),
        )
        none, blank = jnp.int32(0), Comparison.blank(centre.dtype)
        return NoiseState(
            engine,
            centre,
            incumbent,
            blank,
            zero,
            zero + jnp.inf,
            none,
            length,
            none,
            zero,
            *[jnp.bool_(False)] * 3,
        )

    def refreshed(
        self, state: NoiseState, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[Any, Tally]:
        """A comparison goes on, since both points of each of its pairs see the same objective."""
        incumbent = state.incumbent.replace(
            costs=jnp.where(state.incumbent.costs < jnp.inf, tally.best.cost, jnp.inf)
        )
        return state.replace(incumbent=incumbent, quiet=jnp.int32(0)), tally

    def propose(self, state: NoiseState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        request = self.engine.propose(state.engine, tally, key, evaluator)

        def chosen(rows: Array, own: Array) -> Array:
            compared = jnp.where((rows % 2 == 0)[:, None], state.candidate, state.incumbent.genomes)
            return jnp.where(state.is_comparing, compared, own)

        source = request.source
        return request.replace(
            genomes=chosen(jnp.arange(len(request.genomes)), request.genomes),
            source=source and (lambda rows: chosen(rows, source(rows))),
            sharing=evaluator.sharing(2 * state.is_comparing),
        )

    def update(
        self, state: NoiseState, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> NoiseState:
        engine, steps = self.engine.update(state.engine, request, outcome, tally, evaluator), state.steps + 1
        weight = jnp.minimum(1 / (_AVERAGED_SHARE * state.length), 1).astype(state.typical.dtype)
        typical, centre = median(outcome.costs[: len(outcome.costs) // 2 * 2 : 2]), self.engine.centre(engine)
        searched = state.replace(
            engine=engine,
            candidate=centre
            if self.engine.averages
            else state.candidate + weight * (centre - state.candidate),
            typical=jnp.where(
                jnp.isfinite(typical), state.typical + (typical - state.typical) / steps, state.typical
            ),
            first=jnp.where(jnp.isfinite(state.first), state.first, typical),
            steps=steps,
        )
        # A block that the cap has cut short would count its missing points as failures.
        is_whole = outcome.spent == len(outcome.costs)
        compared = state.replace(comparison=state.comparison.after(outcome.costs), steps=steps)
        share = jnp.where(state.is_stuck, _COMPARING_SHARE_IF_STUCK, _COMPARING_SHARE)
        is_over = (steps >= (1 + share) * state.length) | (compared.comparison.score > _OBVIOUS)
        compared = select(is_over, self._judged(compared, len(outcome.costs), evaluator), compared)
        return select(is_whole, select(state.is_comparing, compared, searched), state)

    def _judged(self, state: NoiseState, block: int, evaluator: Evaluator) -> NoiseState:
        """The state at the start of the next round."""
        seen, length = state.comparison, state.length.astype(state.typical.dtype)
        has_gained, has_lost = seen.score > _SIGNIFICANT, seen.score < -_SIGNIFICANT
        costs = jnp.where(seen.finite > 0, seen.costs, jnp.inf)
        # Noise that fades at the optimum leaves that of the rounded genes.
        descent, eps = jnp.nan_to_num(state.first - seen.median, posinf=0), float(jnp.finfo(costs.dtype).eps)
        deviation = jnp.maximum(seen.deviation, max(eps**1.5, 1e-14) * descent)
        is_small = jnp.abs(seen.gain) + seen.error <= _SMALL_GAIN * deviation + rounding(costs[0])
        size = evaluator.space.size
        is_quiet = (
            is_small
            & ~has_gained
            & (length * block >= float(_EVALUATIONS_PER_PAIR * size * min(size, _PARTNERS)))
        )
        excess = state.typical - seen.median  # how much worse the engine's points are than their centre
        # An incumbent that a quiet round has not clearly beaten stays, so that small gains add up.
        stays, is_obvious = has_lost | is_quiet, jnp.abs(seen.score) > _OBVIOUS
        return NoiseState(
            select(has_gained, state.engine, self.engine.with_more_samples(state.engine)),
            state.candidate,
            select(stays, state.incumbent.replace(costs=costs[1]), Population(state.candidate, costs[0])),
            Comparison.blank(costs.dtype),
            state.typical,
            state.first,
            jnp.int32(0),
            jnp.minimum(
                jnp.ceil(length * jnp.where(has_gained, _GROWTH, _GROWTH_IF_STUCK)), _LONGEST_ROUND
            ).astype(np.int32),
            (state.quiet + is_quiet) * is_small,
            deviation,
            ~has_gained,
            state.is_informative
            | (is_obvious & state.has_differed)
            | (is_quiet & (jnp.maximum(3 * excess, descent / 2) > deviation)),
            state.has_differed | is_obvious,
        )


class Resolved(Rule):
    """Stop when so many doublings of the effort have gained next to nothing, on fresh evaluations."""

    rounds: Count = 3

    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        return state, (seen.signals["quiet_rounds"] >= self.rounds) * jnp.where(
            seen.signals["descended"], 1, 2
        )

    @property
    def reasons(self) -> tuple[Reason, ...]:
        message = "Several times the effort gained less than the resolution, judged on fresh evaluations."
        return Reason("resolved", message, success=True, status=29), FLAT_LANDSCAPE
