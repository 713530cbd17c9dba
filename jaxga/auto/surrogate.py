"""The stage that opens an expensive search: a network through the values so far chooses the next points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.blocks import default_block
from jaxga.auto import candidates
from jaxga.auto.findings import WIDE, Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.core.request import Outcome, Request
from jaxga.fusion import compute_once
from jaxga.pytree import Module, static
from jaxga.smoother.growing import Network, Settings
from jaxga.spaces import Space
from jaxga.spaces.discrete import ranks
from jaxga.stop.converged import spread_of

MAX_GENES = 20  # in more, the points that it has room for say too little
_ROOM, _MOST_AT_ONCE = 128, 64
_CANDIDATES = 64  # for each point that is proposed
_LEADERS, _FEWEST_LEADERS = 10, 4
_OPTIMISM = np.array([1, 0.25, 2, 0.5])  # in standard deviations; the proposals take turns
_PENALTY, _CAUTION = 10, 0.1  # on a predicted violation, and the share of its doubt that counts as one
# Where a local search can follow, it takes over after so many calls for each gene, or once the network's
# misses are below this share of the values' spread.
_CALLS_PER_GENE, _ACCURATE = 6, 0.1
_PATIENCE = 48  # calls without a new best point


class SurrogateState(Module):
    seen: Population
    targets: Array  # each point's value as a cost, even if infeasible, and any constraint that is worst there
    count: Array
    idle: Array  # the points since the best one
    settings: Settings
    has_ended: Array
    done: Array


class Surrogate(Stage):
    """Runs in a search's first restart. It pauses after its first points, so that the noise can be measured.

    Attributes:
        workers: How many points can be evaluated at once.
    """

    workers: int = static(default=1)

    @property
    def _at_once(self) -> int:
        """Two points for each fit halve its cost, and lose next to nothing."""
        return min(max(self.workers, 2), _MOST_AT_ONCE)

    def block_size(self, space: Space) -> int:
        return max(default_block(space), self._at_once)

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> SurrogateState:
        seen = Population(jnp.zeros((_ROOM, space.size), space.dtype), jnp.zeros(_ROOM, space.dtype))
        settings, none, no = Settings(seen.costs[0], seen.genomes[0]), jnp.int32(0), jnp.bool_(False)
        return SurrogateState(seen, jnp.zeros((_ROOM, 2), space.dtype), none, none, settings, no, no)

    def is_due(self, state: SurrogateState, findings: Findings, evaluator: Evaluator) -> Array:
        # From a guess, a local search does better wherever it works.
        is_needed = (state.count > 0) | ~_can_descend(findings, evaluator)
        return findings.is_first & ~state.has_ended & is_needed

    def propose(
        self, state: SurrogateState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        space, rows, count = evaluator.space, self.block_size(evaluator.space), self._at_once
        present = jnp.arange(_ROOM) < state.count
        genes, _ = candidates.columns(space)
        network, settings = Network.of(
            candidates.embedded(state.seen.genomes, space),
            _scaled(state.targets, present, evaluator.constraints is not None),
            present,
            state.settings,
            (genes[:, None] == np.arange(space.size)).astype(space.dtype),
        )
        order = jnp.argsort(jnp.where(present, state.seen.costs, jnp.inf))[:_LEADERS]
        leading = jnp.clip(state.count // 3, _FEWEST_LEADERS, _LEADERS)
        weights = (jnp.arange(_LEADERS) < leading).astype(space.dtype) / leading.astype(space.dtype)
        leaders = take(state.seen.genomes, order)
        options = candidates.around(key, count * _CANDIDATES, leaders, weights, settings.widths, space)

        predicted, doubt, is_known = network.predict(candidates.embedded(options, space))
        turns = state.count + np.arange(count * _CANDIDATES, dtype=np.int32) // _CANDIDATES
        scores = predicted[:, 0] - jnp.asarray(_OPTIMISM, space.dtype)[turns % len(_OPTIMISM)] * doubt
        if evaluator.constraints is not None:
            scores += _PENALTY * jnp.maximum(predicted[:, 1] + _CAUTION * doubt, 0)
        lowest = jnp.argmin(jnp.where(is_known, jnp.inf, scores).reshape(count, -1), axis=1)
        chosen = take(options, lowest + _CANDIDATES * np.arange(count, dtype=np.int32))

        # While nothing finite is known, or all values are equal, only more of the box can tell anything.
        explores = ~(spread_of(jnp.where(present, state.seen.costs, jnp.inf), state.seen.costs[order[0]]) > 0)
        explores |= (state.count == 0) | (tally.best.cost == jnp.inf)
        design = _design(key, rows, space)
        if space.starts is not None:
            design = design.at[0].set(jnp.where(state.count == 0, tally.best.genome, design[0]))
        genomes = jnp.where(explores, design, jnp.pad(chosen, ((0, rows - count), (0, 0))))
        return Request(genomes, explores | (jnp.arange(rows) < count), notes=(settings, network.miss))

    def update(
        self,
        state: SurrogateState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[SurrogateState, Findings]:
        space, (settings, miss), valid = evaluator.space, request.notes, jnp.asarray(request.valid)
        added, new = jnp.sum(valid, dtype=np.int32), Population(request.genomes, outcome.costs)
        worst: Any = 0 * outcome.values
        if outcome.constraints is not None and tally.scales is not None:
            worst = jnp.max(tally.scales.relative(outcome.constraints), axis=1)
        targets = jnp.stack([evaluator.sign * outcome.values, worst], axis=1)
        targets = jnp.where(outcome.costs[:, None] < jnp.inf, targets, jnp.inf)
        places = jnp.where(valid, state.count + jnp.arange(len(valid), dtype=np.int32), _ROOM)
        seen, targets = jax.tree.map(
            lambda old, rows: old.at[places].set(rows, mode="drop"),
            (state.seen, state.targets),
            (new, targets),
        )
        count, is_first = state.count + added, state.count == 0
        idle = jnp.where(jnp.min(outcome.costs) < findings.cost, 0, state.idle + added)

        is_ripe = (count >= default_block(space) + _CALLS_PER_GENE * space.size) | (miss < _ACCURATE)
        is_ripe &= ~is_first & _can_descend(findings, evaluator) & findings.is_probed
        has_ended = is_ripe | (count >= _ROOM) | (idle >= max(_PATIENCE, 3 * self._at_once))
        # The noise cannot be measured on a plateau, so a new best point gives it another try.
        pauses = ~findings.is_probed & (idle == 0) & ("real" in space.kinds)
        state = SurrogateState(seen, targets, count, idle, settings, has_ended, has_ended | pauses)

        size = findings.members.size
        newest = new.join(findings.members).take(
            jnp.arange(size) + (jnp.arange(size) >= added) * (len(valid) - added)
        )
        spread = spread_of(outcome.costs, jnp.min(outcome.costs))
        scale = jnp.where((findings.scale == jnp.inf) & (spread > 0), spread, findings.scale)
        return state, findings.replace(members=newest, scale=scale).with_best(tally.best)

    def conclude(
        self, state: SurrogateState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[SurrogateState, Findings]:
        findings = findings.with_best(best).replace(centre=best.genome)
        return state, findings.with_start_point(
            best.genome, best.cost, WIDE, evaluator.space, state.has_ended
        )


def _can_descend(findings: Findings, evaluator: Evaluator) -> Array:
    return ~findings.hides_slopes & evaluator.space.is_real


def _design(key: Array, count: int, space: Space) -> Array:
    """A Latin hypercube, unless a `scale` or an infinite bound says how far from x0 to look."""
    if space.first_steps is not None:
        return candidates.canonical(space.replace(starts=None).sample(key, count), space)
    order, offsets = compute_once(
        jax.random.uniform(jax.random.fold_in(key, 1), (2, space.size, count), space.dtype)
    )
    return candidates.canonical(((ranks(order) + offsets) / count).T, space)


def _scaled(targets: Array, present: Array, constrained: bool) -> Array:
    """Without units or huge values, and with failed calls as the worst.

    The values are below zero for the most part, so that the network expects little far from its points.
    """
    costs, worst = targets.T
    usable = present & jnp.isfinite(costs)
    gaps = jnp.where(usable, costs - jnp.min(costs, where=usable, initial=jnp.inf), 0)
    above = gaps > 0
    unit = jnp.sort(jnp.where(above, gaps, jnp.inf))[jnp.sum(above) // 2]
    costs = jnp.log1p(jnp.minimum(gaps / unit, 1e30))
    costs = jnp.where(usable, costs, jnp.max(costs) + 0.5)
    costs -= jnp.mean(costs, where=present)
    costs = costs / jnp.maximum(jnp.sqrt(jnp.mean(costs**2, where=present)), 1e-6) - 1
    if not constrained:
        return compute_once(costs[:, None])
    return compute_once(
        jnp.stack([costs, jnp.where(usable & (worst < jnp.inf), jnp.arcsinh(worst), 1)], axis=1)
    )
