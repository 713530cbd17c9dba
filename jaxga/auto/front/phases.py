"""One restart for several objectives. Its points are merged into the front that all restarts share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.algorithms.blocks import default_block
from jaxga.auto.exhaust import Exhaust, ExhaustState
from jaxga.auto.front import variation
from jaxga.auto.front.explorers import Explorers
from jaxga.auto.front.scalarised import INNER_SEARCHES, ScalarisedSearch
from jaxga.auto.front.verdict import LEAST_GAIN, Verdict
from jaxga.auto.restart import Stages
from jaxga.core.algorithm import BETWEEN
from jaxga.core.evaluator import MANY_GENES, Best, Evaluator, Tally
from jaxga.core.lockstep import only_if
from jaxga.core.merging import merged
from jaxga.core.method import Method
from jaxga.core.population import Population, Scored, take
from jaxga.core.request import Outcome, Request
from jaxga.fronts.archive import KEPT, FrontArchive
from jaxga.operators import Context
from jaxga.packing import stacked
from jaxga.pytree import Module, select, static
from jaxga.spaces import Space

_EXPLORING, _SCALARISING, _FILLING, _FINISHED = range(4)
_BREEDING, _SEARCHING = BETWEEN + 1, BETWEEN + 2  # the tasks; the first includes the merges
_SMALLEST_BLOCK = 32
# New points are merged into the archive whenever its inbox may be full. A phase ends after a wait without
# progress. For each group of this many genes, exploring waits for 16 generations, and filling for a number of
# merges. That number grows with the restarts that have missed the front, because a rugged front improves in
# bursts.
_GENES_PER_WAIT = 8
_FILLING_MERGES = np.array([2, 6, 10, 14], np.int32)
_LONGEST_PHASE, _LONGEST_THIN_EXPLORING = 20, 4  # in multiples of the wait
_EXPLORING_PROGRESS, _FILLING_PROGRESS = 4 * LEAST_GAIN, LEAST_GAIN / 2


class FrontState(Module):
    archive: FrontArchive
    explorers: Explorers
    scalarised: ScalarisedSearch
    enumeration: ExhaustState
    verdict: Verdict
    steps: Array
    phase: Array
    turn: Array  # the merges so far in this phase; for scalarised searches, the searches so far
    waited: Array  # merges without progress
    earlier: Array  # the front's values when filling last made progress
    exhausted: Array

    @property
    def finished(self) -> Array:
        return self.phase == _FINISHED

    @property
    def searching(self) -> Array:
        return (self.phase == _SCALARISING) & ~self.scalarised.done


class FrontPhases(Method):
    """A restart has three phases: exploring, scalarised searches and filling.

    A new population first explores the whole front. Scalarised searches then find single points of it. Last,
    the front's own points breed to fill its gaps.

    Attributes:
        stages: The stages of a scalarised search.
        constraints: The number of constraints.
    """

    stages: Stages
    block: int = static()
    objectives: int = static()
    constraints: int | None = static()

    @classmethod
    def of(cls, stages: Stages, workers: int, evaluator: Evaluator) -> "FrontPhases":
        block = min(workers * -(-_SMALLEST_BLOCK // workers), KEPT)
        constraints = None if evaluator.constraints is None else evaluator.constraint_count
        return cls(stages, block, evaluator.objectives, constraints)

    @property
    def has_stages(self) -> bool:
        return True

    def block_size(self, space: Space) -> int:
        return max(self.block, self.stages.widest(space))

    def rhythm(self) -> int:
        return KEPT // self.block

    def pending_tasks(self, state: FrontState) -> Array:
        return stacked([state.finished, ~state.finished & ~state.searching, state.searching])

    def late_tasks(self) -> frozenset[int]:
        return frozenset({_SEARCHING})

    def members(self, state: FrontState) -> Population:
        return Population(state.explorers.members.genomes, state.explorers.members.costs)

    def front(self, state: FrontState, evaluator: Evaluator) -> tuple[Scored, Array]:
        archive = self._with_scalarised(state).merged(evaluator)
        return jax.tree.map(lambda rows: rows[:KEPT], archive.members), archive.present

    def init(self, key: Array, space: Space) -> FrontState:
        none, no = jnp.int32(0), jnp.bool_(False)
        archive = FrontArchive.empty(space, self.objectives, self.rhythm() * self.block)
        best = Best.blank(space, 1, self.constraints, self.objectives)
        return FrontState(
            archive=archive,
            explorers=Explorers.fresh(key, space, self.objectives, self.block, none),
            scalarised=ScalarisedSearch.blank(self.stages, key, space, best),
            enumeration=Exhaust(self.block).init(key, space, none, best.cost),
            verdict=Verdict.blank(archive),
            steps=none,
            phase=none + _EXPLORING,
            turn=none,
            waited=none,
            earlier=archive.values,
            exhausted=no,
        )

    def following(self, ended: FrontState, key: Array, space: Space) -> FrontState:
        """The next restart. Its population is the larger, the more restarts have missed the front."""
        explorers = Explorers.fresh(key, space, self.objectives, self.block, ended.verdict.misses)
        return ended.replace(explorers=explorers, phase=jnp.int32(_EXPLORING))

    def propose(self, state: FrontState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        live, scalarising, (key, next_key) = (
            tally.active & ~tally.halted,
            state.phase == _SCALARISING,
            jax.random.split(key),
        )
        searching = evaluator.allows(_SEARCHING, live & state.searching)
        breeding = evaluator.allows(_BREEDING, live & ~scalarising)
        parts = {
            "breed": (breeding, lambda: self._children(state, tally, key, evaluator)),
            "scalarised": (
                searching,
                lambda: state.scalarised.propose(
                    self.stages, tally.replace(active=searching), key, evaluator
                ),
            ),
        }
        request = merged(parts, default_block(evaluator.space))
        return request.replace(notes=(request.notes, jax.random.key_data(next_key)), recalls=True)

    def update(
        self, state: FrontState, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> FrontState:
        (parts, seed), was_searching = request.notes, state.searching
        if "breed" in parts:
            children, scores = parts["breed"].own(request, outcome)
            state = self._with_children(state, children, scores, parts["breed"].working, evaluator)
        if "scalarised" in parts:
            trials, results = parts["scalarised"].own(request, outcome)
            scalarised = only_if(
                parts["scalarised"].working,
                lambda own: own.update(self.stages, trials, results, tally, evaluator),
                state.scalarised,
            )
            state = state.replace(scalarised=scalarised)
        # The archive is merged only every few steps, so that the runs of a batch merge together.
        due = (state.steps % self.rhythm() == 0) & ~was_searching & outcome.active
        state, due = (
            state.replace(steps=state.steps + outcome.active),
            evaluator.allows(_BREEDING, due),
        )
        return only_if(
            due, lambda own: self._merge(own, random.as_key(seed), self._is_thin(tally), evaluator), state
        )

    def _children(self, state: FrontState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        """A block of children of the explorers or, while filling, of the front's own points."""
        archive, explorers, frame, space = (
            state.archive,
            state.explorers,
            state.archive.frame,
            evaluator.space,
        )
        filling, (own_key, mate_key, strategy_key, child_key) = (
            state.phase == _FILLING,
            jax.random.split(key, 4),
        )
        rows, blocks = explorers.turn(frame), explorers.blocks(frame)
        lines = take(explorers.lines(frame), rows)
        explorer_mates = variation.mates(
            mate_key, explorers.members, blocks * self.block, lines, frame, evaluator
        )
        known = archive.members.take(random.integers(own_key, (self.block,), archive.count))
        lines = frame.scaled(known.values)
        neighbours = variation.mates(mate_key, archive.members, archive.count, lines, frame, evaluator)
        own, others = select(
            filling, (known.genomes, neighbours), (take(explorers.members.genomes, rows), explorer_mates)
        )
        strategies = explorers.strategies(strategy_key)
        bred = variation.children(
            child_key, own, others, strategies, filling, Context(explorers.steps, space), self._is_thin(tally)
        )
        genomes = jnp.where(filling | (explorers.steps >= blocks), bred, own)
        if "real" in space.kinds:
            return Request(genomes, notes=(strategies, None))
        exhaust = Exhaust(self.block)
        small = exhaust.takes_over(state.enumeration, evaluator)
        enumeration, enumerated, valid = exhaust.next_points(state.enumeration, tally, evaluator)
        genomes, valid = select(small, (enumerated, valid), (genomes, jnp.ones_like(valid)))
        progress = select(small, enumeration, state.enumeration), small & enumeration.done & enumeration.whole
        return Request(genomes, valid, notes=(strategies, progress))

    def _with_children(
        self, state: FrontState, request: Request, outcome: Outcome, working: Array, evaluator: Evaluator
    ) -> FrontState:
        block, (strategies, progress) = outcome.scored(request.genomes), request.notes
        if progress is not None:
            enumeration, exhausted = select(working, progress, (state.enumeration, state.exhausted))
            state = state.replace(enumeration=enumeration, exhausted=exhausted)
        explorers = only_if(
            working & (state.phase != _FILLING),
            lambda own: own.after(block, strategies, state.archive.frame, evaluator),
            state.explorers,
        )
        return state.replace(archive=state.archive.receive(block, working), explorers=explorers)

    def _with_scalarised(self, state: FrontState) -> FrontArchive:
        """The archive, with the best point of a running scalarised search added to its inbox."""
        best = state.scalarised.best
        assert best.terms is not None
        found = jax.tree.map(lambda leaf: leaf[None], Scored(best.genome, best.cost, best.x, best.terms))
        return state.archive.receive(found, state.phase == _SCALARISING)

    def _is_thin(self, tally: Tally) -> Array | None:
        """Whether the feasible region is too thin for a population to move in, as on an equality."""
        return tally.scales.scarce if tally.scales is not None and "sqp" in self.stages.names else None

    def _merge(
        self, state: FrontState, key: Array, is_thin: Array | None, evaluator: Evaluator
    ) -> FrontState:
        """Merge the new points into the archive, and move to the next phase if this one has finished."""
        space, phase, unmerged = evaluator.space, state.phase, self._with_scalarised(state)
        archive = unmerged.merged(evaluator)
        frame, explorers, filling = archive.frame, state.explorers, phase == _FILLING
        verdict = select(filling, state.verdict, state.verdict.seeing(unmerged, frame, evaluator))

        moving = jnp.where(
            filling,
            frame.gain(state.earlier, archive.values, archive.lines) > _FILLING_PROGRESS,
            explorers.progress(frame, evaluator) > _EXPLORING_PROGRESS,
        )
        merges = jnp.asarray(_FILLING_MERGES).at[verdict.misses].get(mode="clip")
        merges = jnp.where(filling, merges, explorers.blocks(frame) * round(self.block / _SMALLEST_BLOCK))
        is_large = "sweep" in self.stages.names
        patience = merges * -(-(MANY_GENES if is_large else space.size) // _GENES_PER_WAIT)
        turn, waited = state.turn + 1, jnp.where(moving, 0, state.waited + 1)
        over = (waited >= patience) | (turn >= _LONGEST_PHASE * patience)
        if is_large:  # a population makes little headway there, so the front's ends are sought at once
            over |= (phase == _EXPLORING) & (verdict.evidence.epochs == 0)
        searches = frame.count
        if is_thin is not None:  # local searches do the population's work
            over |= is_thin & (phase == _EXPLORING) & (turn >= _LONGEST_THIN_EXPLORING * patience)
            searches += is_thin * (frame.count > 1) * INNER_SEARCHES
        over = jnp.where(phase == _SCALARISING, turn >= searches, over)
        over &= (state.enumeration.tried == 0) | ~state.enumeration.whole
        ended = over & (filling | ((phase == _SCALARISING) & (archive.count == 0)))
        phase = jnp.where(ended, _FINISHED, phase + over).astype(np.int32)
        turn = turn * ~over
        return state.replace(
            archive=archive,
            explorers=select(moving, explorers.marked(), explorers),
            scalarised=ScalarisedSearch.begin(
                self.stages, key, verdict.evidence.epochs, turn, archive, evaluator
            ),
            verdict=verdict,
            phase=phase,
            turn=turn,
            waited=waited * ~over,
            earlier=jnp.where(moving | over, archive.values, state.earlier),
        )
