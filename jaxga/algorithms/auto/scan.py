"""The stage that tries each gene across its range, for a way off a plateau or into a better valley."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.auto.findings import CLOSE, Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import take
from jaxga.pytree import Module, static
from jaxga.spaces import Space

# The passes over the genes, in order. A rate with too wide a range often acts only at one end of it.
_ACROSS, _NEARBY, _NEAR_LOW, _NEAR_HIGH = range(4)
_NEARBY_WIDTH = 0.3  # of the box's width: the neighbouring valleys of a rippled function
_DECADES = 6  # as many as float32 resolves at the upper bound
_MOST_SCANS = 8  # each success costs a new descent, and another epoch is then the better buy
_SHARE = 0.04  # of what the epoch has spent: among many valleys, a longer epoch earns a finer scan
_UNSHRUNK = 1e-4  # a population that ended wider than this share of the box may be on a plateau
_IDLE_SHARE = 4  # a gene is idle if one in so many of its values changes nothing


class ScanState(Module):
    steps: Array
    length: Array  # of this scan, in steps
    scans: Array
    cost: Array  # the outcome that was last scanned
    done: Array


class Scan(Stage):
    """A coordinate search through the best point. A better point becomes a lead.

    Attributes:
        sparing: Following a lead is costly, so scan only a new record, one of many valleys, or what may be a
            plateau, and only the last near the bounds.
    """

    sparing: bool = static(default=False)

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> ScanState:
        none = jnp.int32(0)
        return ScanState(none, none, none, jnp.zeros_like(record), jnp.bool_(False))

    def _is_thorough(self, findings: Findings) -> Array:
        return (findings.width > _UNSHRUNK) | (not self.sparing)

    def is_foreseeable(self, state: ScanState) -> Array:
        return state.steps > 0

    def is_due(self, state: ScanState, findings: Findings, evaluator: Evaluator) -> Array:
        unscanned = (state.scans == 0) | (findings.cost < state.cost - findings.resolution)
        worthwhile = (
            self._is_thorough(findings)
            | findings.has_rivals
            | (findings.cost < findings.record - findings.resolution)
        )
        return unscanned & worthwhile & (state.scans < _MOST_SCANS) & ~findings.noisy

    def begin(self, state: ScanState, findings: Findings, evaluator: Evaluator) -> ScanState:
        passes = jnp.where(self._is_thorough(findings), _NEAR_HIGH, _NEARBY).astype(np.int32) + 1
        length = passes * evaluator.space.size
        earned = jnp.maximum(length, (_SHARE * findings.spent / findings.members.size).astype(np.int32))
        length = jnp.where(findings.rugged, jnp.where(state.scans > 0, state.length, earned), length)
        return ScanState(jnp.int32(0), length, state.scans + 1, findings.cost, jnp.bool_(False))

    def step(
        self, state: ScanState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[ScanState, Findings, Tally]:
        space, count, genome = evaluator.space, findings.members.size, tally.best.genome
        which, gene = jnp.divmod(state.steps, space.size)
        which = jnp.where((which > _NEAR_HIGH) | ~self._is_thorough(findings), which % (_NEARBY + 1), which)
        even = (jnp.arange(count) + jax.random.uniform(key, (), np.float32)).astype(space.dtype) / count
        nearby = jnp.clip(genome[gene] + _NEARBY_WIDTH * (even - 0.5), 0, 1)
        near_bound = 10 ** (-_DECADES * even)
        values = jnp.stack([even, nearby, near_bound, 1 - near_bound])[which]
        costs, tally = evaluator(tally, jnp.where(jnp.arange(space.size) == gene, values[:, None], genome))

        beside = jnp.maximum(costs[:-2], costs[2:])
        ridged = jnp.any(evaluator.is_feasible(beside) & (costs[1:-1] > beside + findings.resolution))
        unmoved = jnp.sum(jnp.abs(costs - findings.cost) <= findings.resolution) >= count // _IDLE_SHARE
        findings = findings.replace(
            rugged=findings.rugged | ((which <= _NEARBY) & ridged),
            idle=findings.idle | ((which == _ACROSS) & take(space.free, gene) & unmoved),
        )
        return state.replace(steps=state.steps + 1, done=state.steps + 1 >= state.length), findings, tally

    def conclude(
        self, state: ScanState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[ScanState, Findings]:
        escaped = findings.is_beaten_by(best.cost)
        findings = findings.replace(calm=findings.calm & ~escaped)
        return state, findings.reaching(best).leading_to(
            best.genome, best.cost, CLOSE, evaluator.space, escaped
        )
