"""One epoch of `Auto`: an engine explores, then hands over to the phases of `finisher`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.auto import finisher
from jaxga.algorithms.auto.finisher import DESCEND, DONE, EXPLORE, PROBE, RETRY, SCAN, ZOOM, Course, Ending
from jaxga.algorithms.cma import CMA
from jaxga.algorithms.ga import GA
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population
from jaxga.fusion import compute_once
from jaxga.local import LocalSearch
from jaxga.pytree import Count, Module, select, static
from jaxga.spaces import Space
from jaxga.stop import Converged, Observation, Rule
from jaxga.stop.converged import STALLED, ConvergedState, width

_FIRST_SCALE = 0.05  # of the box's width
_HANDOVER_WIDTH = 1e-2
_RETRY_STEPS = 300
_ALLOWANCE_GROWTH = 5.5  # from one round of the engines to the next


class RelayState(Module):
    course: Course
    engines: tuple[Any, ...]
    population: Population  # the last block of whichever engine ran
    watch: ConvergedState
    turn: Array  # which of `engines` explores, or -1 for CMA
    allowance: Array
    record: Array


class Finished(Rule):
    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        return state, seen.signals["finished"]


class Relay(Algorithm):
    """Epochs take turns among `cma` (if `cma_explores`) and `engines`. `local` and `cma` finish each one."""

    cma: CMA
    engines: tuple[Algorithm, ...]
    local: LocalSearch | None
    converged: Converged
    allowance: Count  # steps for which an engine explores in the first round, if it hands over
    cma_explores: bool = static(default=True)

    def default_stop(self) -> Rule:
        return Finished()

    def block_size(self, space: Space) -> int | None:
        sizes = [engine.block_size(space) or 0 for engine in (self.cma, *self.engines)]
        return max(sizes) if self.local is None else None

    def signals(self, state: RelayState) -> dict[str, Array]:
        course = state.course
        outcome = {"optimum": course.optimum, "cost": course.cost, "resolution": course.resolution}
        return {"finished": course.phase == DONE, "rugged": course.rugged, **outcome}

    def finalists(self, state: RelayState) -> Array:
        return jnp.concatenate([self.cma.centre(state.course.cma)[None], state.population.genomes])

    def init(self, key: Array, space: Space) -> RelayState:
        return self.restart(key, space, jnp.int32(0), jnp.asarray(jnp.inf, space.dtype))

    def restart(self, key: Array, space: Space, epoch: Array, record: Array) -> RelayState:
        rounds, turn = jnp.divmod(epoch, len(self.engines) + self.cma_explores)
        # The first epoch stays near its start. Wide ones all drift into the widest funnel, and agree there.
        scale = jnp.where(rounds == 0, _FIRST_SCALE, self.cma.scale)
        cma = self.cma.replace(scale=scale).restart(key, space, rounds, record)
        genome, unknown, none = self.cma.centre(cma), jnp.full_like(record, jnp.inf), jnp.int32(0)
        local = None if self.local is None else self.local.init(genome, unknown)
        phase, no = jnp.int32(EXPLORE), jnp.bool_(False)
        allowance = self.allowance * _ALLOWANCE_GROWTH ** jnp.minimum(rounds, 10)
        return RelayState(
            course=Course(phase, none, cma, local, none, none, none, no, no, no, genome, unknown, unknown),
            engines=tuple(engine.restart(key, space, rounds, record) for engine in self.engines),
            population=cma.population,
            watch=self._fresh_watch(cma.population),
            turn=turn - self.cma_explores,
            allowance=jnp.minimum(allowance, 2**30).astype(np.int32),
            record=record,
        )

    def step(self, state: RelayState, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        space, phase = evaluator.space, state.course.phase
        by_cma = jnp.where(phase == EXPLORE, state.turn < 0, ~_descends(phase) & (phase != SCAN))
        state, stride, tally = self._work(state, by_cma, tally, key, evaluator)
        course, members = state.course, state.population

        # Discrete genes drift within their levels, so only real ones tell how wide the population is.
        genomes = members.genomes * (space.levels == 0) if "real" in space.kinds else members.genomes
        # A sliver is searched as an epoch of its own would be, with this epoch's outcome as a record.
        own = (jnp.min(members.costs), jnp.minimum(course.cost, state.record))
        best, record = select(phase == ZOOM, own, (tally.best.cost, state.record))
        signals = {"stride": stride, "record": record}
        seen = Observation(course.steps, 0, best, members.costs, genomes, signals=signals)
        watch, fired = self.converged.update(state.watch, seen)
        # A large population is for choosing a valley. One block is enough to reach the bottom of a poor one.
        blocks = jnp.where((watch.shortfall > 50) & (course.cma.filled == 0), 1, course.cma.blocks)
        course = course.replace(cma=course.cma.replace(blocks=blocks), steps=course.steps + 1)

        # CMA hands over only to a gradient: without one, it is its own best finisher.
        hands_over = (phase == EXPLORE) & space.is_real & (~by_cma | (self.local is not None))
        focused = (width(genomes) < _HANDOVER_WIDTH) & (evaluator.constraints is None)
        # A GA goes on mutating after its members have become equal, so only a stall ends it.
        mutating = jnp.array([False, *(isinstance(engine, GA) for engine in self.engines)])[state.turn + 1]
        settled = jnp.where(mutating & (phase == EXPLORE), watch.waited >= self.converged.patience, fired > 0)
        over = settled | (phase == PROBE) | (hands_over & (focused | (course.steps >= state.allowance)))
        over = jnp.where(phase == SCAN, course.steps >= course.scans, over)
        if self.local is not None:
            tired = (phase == RETRY) & (course.steps >= _RETRY_STEPS)
            over = jnp.where(_descends(phase), course.local.done | tired, over | (phase == ZOOM))
        over = compute_once(over.astype(np.int32)) > 0

        # What a sliver resolves says nothing of the epoch's optimum.
        resolution = jnp.where(phase >= ZOOM, course.resolution, watch.resolution)
        ending = Ending(members, by_cma, fired == STALLED, state.record, resolution)
        course, tally = evaluator.when(
            over, finisher.next_phase, course, tally, ending, key, self.cma, self.local, evaluator
        )
        fresh = self._fresh_watch(members)._replace(scale=watch.scale, resolution=resolution)
        return state.replace(course=course, watch=select(over, fresh, watch)), tally

    def _work(
        self, state: RelayState, by_cma: Array, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[RelayState, Array, Tally]:
        """One step of whatever the phase runs. Also returns how many such steps make a generation."""
        course = state.course
        cma, tally = evaluator.when(by_cma, self.cma.step, course.cma, tally, key, evaluator)
        members, stride, engines = select(by_cma, cma.population, state.population), cma.blocks, []
        for turn, (engine, own) in enumerate(zip(self.engines, state.engines, strict=True)):
            running = (course.phase == EXPLORE) & (state.turn == turn)
            own, tally = evaluator.when(running, engine.step, own, tally, key, evaluator)
            shown = jax.tree.map(lambda rows: rows[: state.population.size], engine.members(own))
            members = select(running, shown, members)
            stride = jnp.where(running, engine.signals(own).get("stride", 1), stride)
            engines.append(own)
        local = course.local
        if self.local is not None:
            local, tally = evaluator.when(_descends(course.phase), self.local.step, local, tally, evaluator)

        course = course.replace(cma=cma, local=local)
        if "real" in evaluator.space.kinds and not evaluator.noisy:
            scanning = course.phase == SCAN
            course, tally = evaluator.when(
                scanning, finisher.scan, course, tally, key, members.size, evaluator
            )
        return state.replace(course=course, engines=tuple(engines), population=members), stride, tally

    def _fresh_watch(self, members: Population) -> ConvergedState:
        return self.converged.init(Observation(0, 0, members.costs[0], members.costs, members.genomes))


def _descends(phase: Array) -> Array:
    return (phase == DESCEND) | (phase == RETRY)
