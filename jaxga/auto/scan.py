"""The stage that varies each gene across its range, to leave a plateau or find a better basin."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.blocks import default_block
from jaxga.auto.findings import CLOSE, Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module, static
from jaxga.spaces import Space

# The passes over the genes, in order. A rate with too wide a range often has an effect only near one bound.
_ACROSS, _NEARBY, _NEAR_LOW, _NEAR_HIGH = range(4)
_NEARBY_WIDTH = 0.3  # this fraction of the box's width covers the neighbouring basins of a rippled function
_DECADES = 6  # as many as float32 resolves at the upper bound
_MOST_SCANS = 8  # each success costs another local search, so beyond this a new restart is better value
_SHARE = 0.04  # of the restart's evaluations so far; among many basins, a longer restart gets a finer scan
_UNSHRUNK = 1e-4  # a population that ended wider than this fraction of the box may be on a plateau
_IDLE_SHARE = 4  # a gene is idle if one in this many of its values leaves the cost unchanged


class ScanState(Module):
    steps: Array
    length: Array  # the number of steps in this scan
    scans: Array
    cost: Array  # the restart's result when the last scan began
    done: Array


class Scan(Stage):
    """A coordinate search through the best point. A better point becomes a start point.

    Attributes:
        expensive: Refining a start point is expensive. So scan only at a new best value, among many basins,
            or on a possible plateau. Scan near the bounds only on a possible plateau.
    """

    expensive: bool = static(default=False)

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> ScanState:
        none = jnp.int32(0)
        return ScanState(none, none, none, jnp.zeros_like(earlier_best), jnp.bool_(False))

    def _is_thorough(self, findings: Findings) -> Array:
        return (findings.width > _UNSHRUNK) | (not self.expensive)

    def is_due(self, state: ScanState, findings: Findings, evaluator: Evaluator) -> Array:
        unscanned = (state.scans == 0) | (findings.cost < state.cost - findings.resolution)
        worthwhile = (
            self._is_thorough(findings)
            | findings.suspects_other_basins
            | (findings.cost < findings.earlier_best - findings.resolution)
        )
        return unscanned & worthwhile & (state.scans < _MOST_SCANS) & ~findings.noisy

    def begin(self, state: ScanState, findings: Findings, evaluator: Evaluator) -> ScanState:
        passes = jnp.where(self._is_thorough(findings), _NEAR_HIGH, _NEARBY).astype(np.int32) + 1
        length = passes * evaluator.space.size
        earned = jnp.maximum(length, (_SHARE * findings.spent / findings.members.size).astype(np.int32))
        length = jnp.where(findings.rugged, jnp.where(state.scans > 0, state.length, earned), length)
        return state.replace(
            steps=jnp.int32(0),
            length=length,
            scans=state.scans + 1,
            cost=findings.cost,
            done=jnp.bool_(False),
        )

    def propose(
        self, state: ScanState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        return Request(self._line(state.steps, findings, tally.best.genome, key, evaluator.space))

    def _line(self, step: Array, findings: Findings, genome: Array, key: Array, space: Space) -> Array:
        """A block of points that differ from the genome in one gene."""
        count, (which, gene) = findings.members.size, self._place(step, findings, space)
        even = (jnp.arange(count) + jax.random.uniform(key, (), np.float32)).astype(space.dtype) / count
        nearby = jnp.clip(genome[gene] + _NEARBY_WIDTH * (even - 0.5), 0, 1)
        near_bound = 10 ** (-_DECADES * even)
        values = jnp.stack([even, nearby, near_bound, 1 - near_bound])[which]
        return jnp.where(jnp.arange(space.size) == gene, values[:, None], genome)

    def update(
        self,
        state: ScanState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[ScanState, Findings]:
        rugged, idle = self._signs(state.steps, outcome.costs, findings, evaluator)
        findings = findings.replace(rugged=findings.rugged | rugged, idle=findings.idle | idle)
        return state.replace(steps=state.steps + 1, done=state.steps + 1 >= state.length), findings

    def _signs(
        self, step: Array, costs: Array, findings: Findings, evaluator: Evaluator
    ) -> tuple[Array, Array]:
        """Whether the costs along a line show a ridge, and whether they show its gene to be idle."""
        space, count = evaluator.space, findings.members.size
        which, gene = self._place(step, findings, space)
        beside = jnp.maximum(costs[:-2], costs[2:])
        ridged = jnp.any(evaluator.is_feasible(beside) & (costs[1:-1] > beside + findings.resolution))
        unmoved = jnp.sum(jnp.abs(costs - findings.cost) <= findings.resolution) >= count // _IDLE_SHARE
        return (which <= _NEARBY) & ridged, (which == _ACROSS) & take(space.free, gene) & unmoved

    def _place(self, step: Array, findings: Findings, space: Space) -> tuple[Array, Array]:
        """The pass that a step belongs to, and its gene."""
        which, gene = jnp.divmod(step, space.size)
        repeats = (which > _NEAR_HIGH) | ~self._is_thorough(findings)
        return jnp.where(repeats, which % (_NEARBY + 1), which), gene

    def conclude(
        self, state: ScanState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[ScanState, Findings]:
        escaped = findings.is_beaten_by(best.cost)
        if evaluator.constraints is not None:
            # A line among islands has too few feasible points to show basins.
            is_other_basin = findings.smooth & (best.cost < findings.cost - findings.margin)
            findings = findings.replace(rugged=findings.rugged | is_other_basin)
        findings = findings.replace(unimodal=findings.unimodal & ~escaped)
        return state, findings.with_best(best).with_start_point(
            best.genome, best.cost, CLOSE, evaluator.space, escaped
        )


class WideScanState(ScanState):
    combined: Array  # the best point with each gene's best value from the last step
    combining: Array  # several genes have gained, so the next step evaluates that point alone


class WideScan(Scan):
    """Scans up to `lines` genes in a step. All their lines pass through one point, so gains are combined."""

    lines: int = static(default=2)

    @property
    def key_count(self) -> int:
        return self.lines

    def block_size(self, space: Space) -> int:
        return self.lines * default_block(space)

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> WideScanState:
        plain = super().init(key, space, growth, earlier_best)
        return WideScanState(**vars(plain), combined=jnp.zeros(space.size, space.dtype), combining=plain.done)

    def propose(
        self, state: Any, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        best, space, steps = tally.best, evaluator.space, state.steps + np.arange(self.lines, dtype=np.int32)
        lines = jax.vmap(lambda step, key: self._line(step, findings, best.genome, key, space))(steps, key)
        genomes = jnp.where(state.combining, state.combined, lines.reshape(-1, space.size))
        valid = jnp.repeat(steps < state.length, findings.members.size)
        valid = jnp.where(state.combining, np.arange(len(valid)) == 0, valid)
        return Request(genomes, valid, notes=Population(best.genome, best.cost))

    def update(
        self,
        state: Any,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[WideScanState, Findings]:
        origin, steps = request.notes, state.steps + np.arange(self.lines, dtype=np.int32)
        scanned = (steps < state.length) & ~state.combining
        rugged, idle = jax.vmap(lambda step, costs: self._signs(step, costs, findings, evaluator))(
            steps, outcome.costs.reshape(self.lines, -1)
        )
        findings = findings.replace(
            rugged=findings.rugged | jnp.any(scanned & rugged), idle=findings.idle | jnp.any(scanned & idle)
        )
        costs = jnp.where(request.genomes != origin.genomes, outcome.costs[:, None], jnp.inf)
        gained = jnp.min(costs, axis=0) < origin.costs
        best_values = jnp.take_along_axis(request.genomes, jnp.argmin(costs, axis=0)[None], axis=0)[0]
        combining = (jnp.sum(gained) > 1) & ~state.combining
        steps = state.steps + self.lines * ~state.combining
        return state.replace(
            combined=jnp.where(gained, best_values, origin.genomes),
            combining=combining,
            steps=steps,
            done=(steps >= state.length) & ~combining,
        ), findings
