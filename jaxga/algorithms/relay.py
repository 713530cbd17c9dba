"""One epoch of `Auto`: explore with one of several engines, then descend to the bottom of the best valley."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.algorithm import Algorithm
from jaxga.algorithms.cma import CMA, CMAState
from jaxga.engine.evaluator import Evaluator, Tally
from jaxga.local import LocalSearch
from jaxga.population import Population
from jaxga.pytree import Count, Module, Scalar, select, static
from jaxga.spaces import Space
from jaxga.stop import Converged, Observation, Rule
from jaxga.stop.converged import STALLED, ConvergedState, confirming_width, width
from jaxga.stop.observation import rounding

# EXPLORE runs an engine. DESCEND follows the gradient. FINISH, RESCUE and PROBE run CMA: from the best
# point so far, from a better point that FINISH lost sight of, and on the spot, to measure noise.
EXPLORE, DESCEND, FINISH, RESCUE, PROBE, DONE = range(6)


class RelayState(Module):
    cma: CMAState
    others: tuple[Any, ...]
    local: Any
    population: Population
    watch: ConvergedState
    phase: Array
    engine: Array  # 0 is CMA
    steps: Array
    allowance: Array  # steps for exploring
    record: Array
    optimum: Array
    cost: Array
    resolution: Array


class Finished(Rule):
    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        return state, seen.signals["finished"]


class Relay(Algorithm):
    """Epochs take turns among `cma` (if `cma_explores`) and `others`. Local search and `cma` finish each."""

    cma: CMA
    others: tuple[Algorithm, ...]
    local: LocalSearch | None
    converged: Converged
    cma_explores: bool = static(default=True)
    handover: Scalar = 1e-2
    generations: Count = 8
    growth: Scalar = 4.5

    def default_stop(self) -> Rule:
        return Finished()

    def block_size(self, space: Space) -> int | None:
        sizes = [engine.block_size(space) or 0 for engine in (self.cma, *self.others)]
        return max(sizes) if self.local is None else None

    def signals(self, state: RelayState) -> dict[str, Array]:
        return {
            "finished": state.phase == DONE,
            "optimum": state.optimum,
            "cost": state.cost,
            "resolution": state.resolution,
        }

    def finalists(self, state: RelayState) -> Array:
        return jnp.concatenate([state.optimum[None], state.population.genomes])

    def init(self, key: Array, space: Space) -> RelayState:
        return self.restart(key, space, jnp.int32(0), jnp.asarray(jnp.inf, space.dtype))

    def restart(self, key: Array, space: Space, epoch: Array, record: Array) -> RelayState:
        round_number, turn = jnp.divmod(epoch, len(self.others) + self.cma_explores)
        cma = self.cma.restart(key, space, round_number, record)
        genome, unknown = self.cma.centre(cma), jnp.full_like(record, jnp.inf)
        growth = self.growth ** jnp.minimum(round_number, 10)
        return RelayState(
            cma=cma,
            others=tuple(engine.restart(key, space, round_number, record) for engine in self.others),
            local=self.local and self.local.init(genome, unknown),
            population=cma.population,
            watch=self.converged.init(
                Observation(0, 0, unknown, cma.population.costs, cma.population.genomes)
            ),
            phase=jnp.int32(EXPLORE),
            engine=turn + (not self.cma_explores),
            steps=jnp.int32(0),
            allowance=jnp.minimum(self.generations * (space.size + 2) * growth, 2**30).astype(np.int32),
            record=record,
            optimum=genome,
            cost=unknown,
            resolution=unknown,
        )

    def step(self, state: RelayState, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        space, exploring = evaluator.space, state.phase == EXPLORE
        by_cma = jnp.where(exploring, state.engine == 0, state.phase != DESCEND)
        cma, tally = evaluator.when(by_cma, self.cma.step, state.cma, tally, key, evaluator)
        members, stride, others = select(by_cma, cma.population, state.population), cma.blocks, []
        for number, (engine, own) in enumerate(zip(self.others, state.others, strict=True), start=1):
            running = exploring & (state.engine == number)
            own, tally = evaluator.when(running, engine.step, own, tally, key, evaluator)
            shown = jax.tree.map(lambda rows: rows[: members.size], engine.members(own))
            members = select(running, shown, members)
            stride = jnp.where(running, engine.signals(own).get("stride", 1), stride)
            others.append(own)
        local = state.local
        if self.local is not None:
            local, tally = evaluator.when(state.phase == DESCEND, self.local.step, local, tally, evaluator)

        # Discrete genes drift within their levels, so only real ones tell how wide the population is.
        genomes = members.genomes * (space.levels == 0) if "real" in space.kinds else members.genomes
        signals = {"stride": stride, "record": state.record}
        seen = Observation(state.steps, 0, tally.best.cost, members.costs, genomes, signals=signals)
        watch, fired = self.converged.update(state.watch, seen)
        # A large population is for choosing a valley. One block is enough to reach the bottom of a poor one.
        cma = cma.replace(blocks=jnp.where(watch.outclassed & (cma.filled == 0), 1, cma.blocks))
        state = state.replace(
            cma=cma, others=tuple(others), local=local, population=members, watch=watch, steps=state.steps + 1
        )

        # CMA hands over only to a gradient; without one it is its own best finisher.
        hands_over = (state.engine != 0) | (self.local is not None)
        focused = (width(genomes) < self.handover) | (
            (state.steps >= state.allowance) & (self.local is not None or state.engine != 0)
        )
        over = (fired > 0) | (state.phase == PROBE) | (exploring & hands_over & focused & space.is_real)
        if self.local is not None:
            over = jnp.where(state.phase == DESCEND, local.done, over)
        others_kept = state.others
        state, tally = evaluator.when(
            over, self._next_phase, state.replace(others=()), tally, fired, evaluator
        )
        return state.replace(others=others_kept), tally

    def _next_phase(
        self, state: RelayState, tally: Tally, fired: Array, evaluator: Evaluator
    ) -> tuple[Any, Tally]:
        space, best, costs, phase = evaluator.space, tally.best, state.population.costs, state.phase
        real, has_reals = space.levels == 0, "real" in space.kinds
        resolution = jnp.maximum(jnp.nan_to_num(state.watch.resolution, posinf=0), rounding(best.cost))
        lost = (jnp.min(costs) > best.cost + resolution) & (not evaluator.noisy)
        settled = jnp.where(fired == STALLED, PROBE, DONE)
        finished = jnp.where(lost & has_reals, RESCUE, settled)
        explored = jnp.where((state.engine == 0) & space.is_real, finished, FINISH if has_reals else settled)
        if self.local is not None:
            explored = jnp.asarray(DESCEND)
        following = jnp.stack([explored, FINISH, finished, settled, DONE, DONE])[phase]
        following = jnp.where(best.cost < jnp.inf, following, DONE).astype(np.int32)

        # After another engine, CMA starts as wide as that population. Otherwise it starts close by.
        spans = jnp.std(state.population.genomes, axis=0)
        spans = jnp.where(phase == EXPLORE, jnp.clip(spans, 1e-7, 0.05), confirming_width(space.dtype) / 2)
        spans = jnp.where(following == RESCUE, 1e-3, jnp.where(following == PROBE, 0, spans))
        centre = best.genome
        if evaluator.noisy:  # the best point is merely the luckiest
            by_cma = (phase != EXPLORE) | (state.engine == 0)
            centre = jnp.where(
                by_cma,
                self.cma.centre(state.cma),
                jnp.where(real, jnp.mean(state.population.genomes, 0), centre),
            )
        cma = self.cma.around(centre, jnp.diag(jnp.where(real, spans, 0)).astype(space.dtype), space)

        # A probe's values differ only if the objective is noisy. Their mean then stands for the optimum.
        scatter = jnp.std(costs - costs[0])
        noisy = (phase == PROBE) & (scatter > 0) & jnp.all(evaluator.is_feasible(costs))
        fresh = self.converged.init(Observation(0, 0, best.cost, costs, state.population.genomes))
        return state.replace(
            cma=cma,
            local=self.local and self.local.init(best.genome, best.cost),
            watch=fresh._replace(scale=state.watch.scale, resolution=state.watch.resolution),
            phase=following,
            optimum=centre,
            cost=jnp.where(noisy, jnp.mean(costs), best.cost),
            resolution=jnp.where(noisy, scatter, resolution),
        ), tally
