"""Epochs that are merged into one front, until fresh ones reach it and add next to nothing."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.algorithms.auto.epoch import Stages
from jaxga.algorithms.auto.exhaust import Exhaust, ExhaustState
from jaxga.algorithms.auto.front import variation
from jaxga.algorithms.auto.front.probe import Probe
from jaxga.algorithms.auto.front.scouts import Scouts
from jaxga.algorithms.auto.front.verdict import LEAST_GAIN, Verdict
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population, Scored, take
from jaxga.fronts.archive import KEPT, Archive
from jaxga.operators import Context
from jaxga.pytree import Count, Module, select, static
from jaxga.spaces import Space
from jaxga.stop import Agreement, Rule

_SCOUTING, _PROBING, _FILLING = range(3)
_SMALLEST_BLOCK = 32
# A look, which merges what is new, comes whenever the inbox may be full. A phase ends after a wait without
# progress, for every so many genes. Scouts wait for 16 generations, and filling for a number of looks, which
# grows with the epochs that have missed, since a rugged front gains by fits and starts.
_GENES_PER_WAIT = 8
_FILLING_LOOKS = np.array([2, 6, 10, 14], np.int32)
_LONGEST_PHASE = 20  # in such waits
_SCOUTS_PROGRESS, _FILLING_PROGRESS = 4 * LEAST_GAIN, LEAST_GAIN / 2


class FrontState(Module):
    archive: Archive
    scouts: Scouts
    probe: Probe
    listing: ExhaustState
    verdict: Verdict
    steps: Array
    phase: Array
    turn: Array  # looks in this phase, or probes
    waited: Array  # looks without progress
    earlier: Array  # the front's values when filling last made progress
    exhausted: Array


class FrontEpochs(Algorithm):
    """In an epoch, scouts seek the whole front afresh, probes seek single points, and the front then breeds.

    Attributes:
        stages: Those of a probe.
        constraints: How many there are.
    """

    stages: Stages
    confirmations: Count
    block: int = static()
    objectives: int = static()
    constraints: int | None = static()

    keeps_front: ClassVar[bool] = True

    @classmethod
    def of(cls, stages: Stages, confirmations: Count, workers: int, evaluator: Evaluator) -> "FrontEpochs":
        block = min(workers * -(-_SMALLEST_BLOCK // workers), KEPT)
        constraints = None if evaluator.constraints is None else evaluator.constraint_count
        return cls(stages, confirmations, block, evaluator.objectives, constraints)

    def default_stop(self) -> Rule:
        return Agreement(self.confirmations)

    def block_size(self, space: Space) -> int:
        return max(self.block, self.stages.widest(space))

    def rhythm(self) -> int:
        return KEPT // self.block

    def members(self, state: FrontState) -> Population:
        return Population(state.scouts.members.genomes, state.scouts.members.costs)

    def signals(self, state: FrontState) -> dict[str, Array]:
        return state.verdict.signals(state.archive) | {"exhausted": state.exhausted}

    def report(self, state: FrontState, evaluator: Evaluator) -> dict[str, Any]:
        return {"evidence": state.verdict.evidence}

    def front(self, state: FrontState, evaluator: Evaluator) -> tuple[Scored, Array]:
        archive = self._with_probe(state).merged(evaluator)
        return jax.tree.map(lambda rows: rows[:KEPT], archive.members), archive.present

    def init(self, key: Array, space: Space) -> FrontState:
        none, no = jnp.int32(0), jnp.bool_(False)
        archive = Archive.empty(space, self.objectives, self.rhythm() * self.block)
        best = Best.blank(space, 1, self.constraints, self.objectives)
        return FrontState(
            archive=archive,
            scouts=Scouts.fresh(key, space, self.objectives, self.block, none),
            probe=Probe.blank(self.stages, key, space, best),
            listing=Exhaust(self.block).init(key, space, none, best.cost),
            verdict=Verdict.blank(archive),
            steps=none,
            phase=none + _SCOUTING,
            turn=none,
            waited=none,
            earlier=archive.values,
            exhausted=no,
        )

    def step(self, state: FrontState, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        evaluator, probing = evaluator.remembering(), state.phase == _PROBING
        work_key, next_key = jax.random.split(key)
        state, tally = evaluator.when(~probing, self._breed, state, tally, work_key, evaluator)
        probe, tally = evaluator.when(
            probing & ~state.probe.done, Probe.step, state.probe, tally, self.stages, work_key, evaluator
        )
        # A probe that is done waits for the beat, or in a batch nearly every step would pay for a look.
        due = (state.steps % self.rhythm() == 0) & (~probing | probe.done)
        state = state.replace(probe=probe, steps=state.steps + 1)
        return evaluator.when(due, self._look, state, tally, next_key, evaluator)

    def _breed(
        self, state: FrontState, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[FrontState, Tally]:
        archive, scouts, frame, space = state.archive, state.scouts, state.archive.frame, evaluator.space
        filling, (own_key, mate_key, way_key, child_key) = state.phase == _FILLING, jax.random.split(key, 4)
        rows, blocks = scouts.turn(frame), scouts.blocks(frame)
        lines = take(scouts.lines(frame), rows)
        scouting = variation.mates(mate_key, scouts.members, blocks * self.block, lines, frame, evaluator)
        known = archive.members.take(random.integers(own_key, (self.block,), archive.count))
        lines = frame.scaled(known.values)
        neighbours = variation.mates(mate_key, archive.members, archive.count, lines, frame, evaluator)
        own, others = select(
            filling, (known.genomes, neighbours), (take(scouts.members.genomes, rows), scouting)
        )
        ways = scouts.ways(way_key)
        bred = variation.children(child_key, own, others, ways, filling, Context(scouts.steps, space))
        genomes, valid = jnp.where(filling | (scouts.steps >= blocks), bred, own), None
        if "real" not in space.kinds:
            exhaust = Exhaust(self.block)
            small = exhaust.takes_over(state.listing, evaluator)
            listing, listed, valid = exhaust.next_points(state.listing, tally, evaluator)
            genomes, valid = select(small, (listed, valid), (genomes, jnp.ones_like(valid)))
            state = state.replace(
                listing=select(small, listing, state.listing), exhausted=small & listing.done & listing.whole
            )
        block, tally = evaluator.scored(tally, genomes, valid)
        scouts = select(filling, scouts, scouts.after(block, ways, frame, evaluator))
        return state.replace(archive=archive.receive(block), scouts=scouts), tally

    def _with_probe(self, state: FrontState) -> Archive:
        """The archive with the best point of a probe that is under way."""
        best = state.probe.best
        assert best.terms is not None
        found = jax.tree.map(lambda leaf: leaf[None], Scored(best.genome, best.cost, best.x, best.terms))
        return select(state.phase == _PROBING, state.archive.receive(found), state.archive)

    def _look(
        self, state: FrontState, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[FrontState, Tally]:
        """Merge what is new, and go on to the next phase if this one has done its work."""
        space, phase, unmerged = evaluator.space, state.phase, self._with_probe(state)
        archive = unmerged.merged(evaluator)
        frame, scouts, filling = archive.frame, state.scouts, phase == _FILLING
        verdict = select(filling, state.verdict, state.verdict.seeing(unmerged, frame, evaluator))

        moving = jnp.where(
            filling,
            frame.gain(state.earlier, archive.values, archive.lines) > _FILLING_PROGRESS,
            scouts.progress(frame, evaluator) > _SCOUTS_PROGRESS,
        )
        looks = jnp.asarray(_FILLING_LOOKS).at[verdict.misses].get(mode="clip")
        looks = jnp.where(filling, looks, scouts.blocks(frame) * round(self.block / _SMALLEST_BLOCK))
        patience = looks * -(-space.size // _GENES_PER_WAIT)
        turn, waited = state.turn + 1, jnp.where(moving, 0, state.waited + 1)
        over = (waited >= patience) | (turn >= _LONGEST_PHASE * patience)
        over = jnp.where(phase == _PROBING, turn >= frame.count, over)
        over &= (state.listing.tried == 0) | ~state.listing.whole
        ended = over & (filling | ((phase == _PROBING) & (archive.count == 0)))
        phase = jnp.where(ended, _SCOUTING, phase + over).astype(np.int32)

        verdict = select(ended, verdict.closed(archive), verdict)
        fresh = Scouts.fresh(key, space.without_starts(), self.objectives, self.block, verdict.misses)
        turn = turn * ~over
        return state.replace(
            archive=archive,
            scouts=select(ended, fresh, select(moving, scouts.marked(), scouts)),
            probe=Probe.begin(self.stages, key, verdict.evidence.epochs, turn, archive, evaluator),
            verdict=verdict,
            phase=phase,
            turn=turn,
            waited=waited * ~over,
            earlier=jnp.where(moving | over, archive.values, state.earlier),
        ), tally
