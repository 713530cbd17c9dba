"""The stage that fits a parabola along each of many genes, where no gradient has helped."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.blocks import default_block
from jaxga.auto.findings import Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.observation import rounding
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module, select
from jaxga.spaces import Space
from jaxga.stop.converged import confirming_width

_REACH = 20  # the longest move, in the distances between a parabola's points
_ACCURACY = 0.15  # of a predicted gain that counts as having come true
_TRUST_MEMORY, _LEAST_TRUST = 0.15, 0.4
_TRIAL_PASSES = 2
_MOST_PASSES = 40
# The stage ends after this many passes in a row that each gain over this share of the previous one's gain,
# since it then converges too slowly.
_SLOW_PASSES, _SLOW = 4, 0.9


class SweepState(Module):
    point: Population
    trial: Array  # the point with the moves of the last step, which have not been checked yet
    predicted: Array  # their gain
    spans: Array
    trust: Array  # the recent share of the predictions that came true
    steps: Array
    pass_start: Array  # the cost when this pass over the genes began
    pass_gain: Array  # that of the pass before
    slow: Array
    start_point: Array  # the number of the last start point that this stage refined
    done: Array


class Sweep(Stage):
    """Each step checks the last step's moves, and probes a few more genes on both sides.

    Random directions overlap, so a population needs several evaluations for each gene to halve the error.
    Two for each gene remove all of it in a round bowl. Where the parabolas fail, the stage soon gives up.
    """

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> SweepState:
        zeros = jnp.zeros(space.size, space.dtype)
        return self._from(Population(zeros, zeros[0]), zeros, jnp.int32(0))

    def _from(self, point: Population, spans: Array, number: Array) -> SweepState:
        zero, none = jnp.zeros_like(point.costs), jnp.int32(0)
        return SweepState(
            point,
            point.genomes,
            zero,
            spans,
            zero + 1,
            none,
            point.costs,
            zero + jnp.inf,
            none,
            number,
            jnp.bool_(False),
        )

    def is_due(self, state: SweepState, findings: Findings, evaluator: Evaluator) -> Array:
        start = findings.start_point
        is_new = (start.number != state.start_point) & ~start.multimodal & ~findings.is_side_search
        # A local search that has done its work leaves a start point with far shorter spans.
        return start.pending & is_new & (jnp.max(start.spans) > confirming_width(evaluator.space.dtype))

    def begin(self, state: SweepState, findings: Findings, evaluator: Evaluator) -> SweepState:
        start = findings.start_point
        return self._from(Population(start.genome, start.cost), start.spans, start.number)

    @staticmethod
    def _layout(space: Space) -> tuple[int, int]:
        """The genes in a step and the steps in a pass. A step's genes lie far apart, to interact less."""
        genes = (default_block(space) - 1) // 2
        return genes, -(-space.size // genes)

    def propose(
        self, state: SweepState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        space = evaluator.space
        count, stride = self._layout(space)
        genes = state.steps % stride + stride * np.arange(count, dtype=np.int32)
        here, spans = (each.at[genes].get(mode="fill", fill_value=0) for each in (state.trial, state.spans))
        first, second = spans, -spans
        if not space.is_open:  # near a bound, both points lie on the inner side
            first = jnp.where(here + spans > 1, -2 * spans, first)
            second = jnp.where(here - spans < 0, 2 * spans, second)
        values = space.clip(here + jnp.stack([first, second]))
        changed = np.arange(space.size, dtype=np.int32) == jnp.tile(genes, 2)[:, None]
        genomes = jnp.concatenate([state.trial[None], jnp.where(changed, values.reshape(-1, 1), state.trial)])
        valid = jnp.append(True, jnp.tile(spans > 0, 2))
        return Request(genomes, valid, notes=(genes, here, values - here))

    def update(
        self,
        state: SweepState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[SweepState, Findings]:
        space, (genes, here, offsets), cost = evaluator.space, request.notes, outcome.costs[0]
        error, gain = 2 * rounding(state.point.costs), state.point.costs - cost
        accepted = gain >= -error
        came_true = jnp.abs(gain - state.predicted) <= _ACCURACY * state.predicted + error
        moves, predicted, spans = _parabolas(offsets, outcome.costs[1:].reshape(2, -1) - cost, error)
        stride, steps = self._layout(space)[1], state.steps + 1
        moves = space.clip(here + moves) - here
        is_flat = jnp.all((outcome.costs == cost) | ~jnp.asarray(request.valid))
        point = select(accepted, Population(state.trial, cost), state.point)

        has_passed, pass_gain = steps % stride == 0, state.pass_start - point.costs
        slow = jnp.where(has_passed, (state.slow + 1) * (pass_gain > _SLOW * state.pass_gain), state.slow)
        trust = state.trust + _TRUST_MEMORY * ((came_true & ~is_flat) - state.trust)
        is_over = (slow >= _SLOW_PASSES) | (steps >= _MOST_PASSES * stride)
        is_over |= has_passed & (pass_gain <= error) & (steps > stride)
        return SweepState(
            point,
            point.genomes.at[genes].add(jnp.where(accepted, moves, 0), mode="drop"),
            jnp.where(accepted, jnp.sum(predicted(moves)), 0),
            state.spans.at[genes].set(spans if space.is_open else jnp.minimum(spans, 0.25), mode="drop"),
            # A step after a rejection has nothing to check.
            jnp.where((state.predicted > 0) | is_flat | ~accepted, trust, state.trust),
            steps,
            jnp.where(has_passed, point.costs, state.pass_start),
            jnp.where(has_passed, pass_gain, state.pass_gain),
            slow,
            state.start_point,
            is_over | (trust < _LEAST_TRUST),
        ), findings

    def conclude(
        self, state: SweepState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[SweepState, Findings]:
        start = findings.start_point
        # A population changes all genes at once, so its steps must be shorter than those along single genes.
        spans = state.spans / evaluator.space.size**0.5
        refined = start.replace(genome=best.genome, cost=best.cost, spans=spans)
        # Greedy moves on a rugged objective lead into traps, so they are not kept.
        has_failed = (state.trust < 2 * _LEAST_TRUST) & (
            state.steps <= _TRIAL_PASSES * self._layout(evaluator.space)[1]
        )
        start = select(has_failed, start.replace(multimodal=jnp.bool_(True)), refined)
        return state, findings.with_best(best).replace(start_point=start)


def _parabolas(offsets: Array, rises: Array, error: Array) -> tuple[Array, Callable[[Array], Array], Array]:
    """Each gene's move to its parabola's minimum, the gain predicted for any move, and its next span."""
    span = jnp.min(jnp.abs(offsets), axis=0)
    usable = (span > 0) & jnp.all(jnp.isfinite(rises), axis=0)
    secants = jnp.where(usable, rises / offsets, 0)
    bend = jnp.where(usable, (secants[0] - secants[1]) / (offsets[0] - offsets[1]), 0)
    slope = secants[0] - bend * offsets[0]
    is_curved, is_sloped = bend * span**2 > error, jnp.abs(slope) * span > error
    moves = jnp.where(is_curved, -slope / (2 * bend), -2 * span * jnp.sign(slope) * is_sloped)
    moves = jnp.clip(moves, -_REACH * span, _REACH * span)
    # The next points lie about as far apart as this move was long, but far enough for their costs to differ.
    is_resolved = jnp.abs(bend) * span**2 > 30 * error
    spans = jnp.where(is_resolved | ~usable, jnp.clip(jnp.abs(moves) / 4, span / 8, span), 2 * span)
    return moves, lambda moves: -moves * (slope + bend * moves), spans
