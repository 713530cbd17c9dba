"""One epoch of `Auto`: stages take over from one another until none is due."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.auto.findings import Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.algorithms.blocks import default_block
from jaxga.core.algorithm import BETWEEN, Algorithm
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population
from jaxga.fusion import compute_once
from jaxga.pytree import Count, Module, select, static
from jaxga.spaces import Space
from jaxga.stop import Observation, Rule

_MOST_FUNDS = 2**30
_FUNDS_GROWTH = 3.0  # from one round of the openers to the next, like the population of CMA


class Slot(Module):
    state: Any
    running: Array

    @property
    def working(self) -> Array:
        return self.running & ~self.state.done


class StagesState(Module):
    slots: dict[str, Slot]  # by name, so that a stored state does not depend on the list
    findings: Findings

    @property
    def finished(self) -> Array:
        return ~jnp.any(jnp.stack([slot.running for slot in self.slots.values()]))


class Finished(Rule):
    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        return state, seen.signals["finished"]


class Stages(Algorithm):
    """One stage opens an epoch. From then on, the first in the list that is due runs until it is done.

    Attributes:
        funds: The evaluations after which an epoch of the smallest populations seeks no new lead.
        openers: The stages that take turns to open an epoch, with larger populations in each round.
        calm_opener: It opens instead, for as long as descents alone have served.
        first_opener: It opens the first epoch.
        late: The stages that a plain bowl does not reach.
    """

    stages: tuple[Stage, ...]
    funds: Count
    names: tuple[str, ...] = static()
    openers: tuple[str, ...] = static()
    calm_opener: str | None = static()
    first_opener: str | None = static()
    late: frozenset[str] = static()

    @classmethod
    def of(
        cls,
        stages: dict[str, Stage],
        openers: Iterable[str],
        funds: Count = _MOST_FUNDS,
        calm_opener: str | None = None,
        first_opener: str | None = None,
        late: Iterable[str] = (),
    ) -> "Stages":
        """Openers that are not among the stages are left out."""
        calm, first = (name if name in stages else None for name in (calm_opener, first_opener))
        turns = tuple(name for name in openers if name in stages)
        return cls(tuple(stages.values()), funds, tuple(stages), turns, calm, first or calm, frozenset(late))

    def without(self, *names: str) -> "Stages":
        kept = {name: stage for name, stage in self._named() if name not in names}
        return self.of(kept, self.openers, self.funds, self.calm_opener, self.first_opener, self.late)

    def _named(self) -> Iterator[tuple[str, Stage]]:
        return zip(self.names, self.stages, strict=True)

    def default_stop(self) -> Rule:
        return Finished()

    def block_size(self, space: Space) -> int | None:
        return None if None in [stage.block_size(space) for stage in self.stages] else self.widest(space)

    def widest(self, space: Space) -> int:
        """The most points in a step."""
        return max(default_block(space), *(stage.block_size(space) or 0 for stage in self.stages))

    def is_foreseeable(self, state: StagesState) -> Array:
        pairs = ((state.slots[name], stage) for name, stage in self._named())
        return jnp.any(jnp.stack([slot.working & stage.is_foreseeable(slot.state) for slot, stage in pairs]))

    def is_taken_over(self, state: StagesState, evaluator: Evaluator) -> Array:
        """Whether one stage makes the whole search, if this is its first epoch."""
        claims = (stage.takes_over(state.slots[name].state, evaluator) for name, stage in self._named())
        return jnp.any(jnp.array([claim for claim in claims if claim is not None], bool))

    def members(self, state: StagesState) -> Population:
        return state.findings.members

    def signals(self, state: StagesState) -> dict[str, Array]:
        told = ("optimum", "cost", "resolution", "rugged", "confirms", "descents_pay")
        findings = state.findings
        return {name: getattr(findings, name) for name in told} | {
            "finished": state.finished,
            "exhausted": findings.proved,
            "pinned": findings.of_the_best(findings.pinned, findings.record_pinned),
        }

    def pending_tasks(self, state: StagesState) -> Array:
        working = jnp.stack([state.slots[name].working for name in self.names])
        return jnp.append(~jnp.any(working), working)

    def late_tasks(self) -> frozenset[int]:
        return frozenset(task for task, name in enumerate(self.names, BETWEEN + 1) if name in self.late)

    def finalists(self, state: StagesState) -> Array:
        return jnp.concatenate([state.findings.centre[None], state.findings.members.genomes])

    def init(self, key: Array, space: Space) -> StagesState:
        state = self.restart(key, space, jnp.int32(0), jnp.asarray(jnp.inf, space.dtype))
        state = state.replace(findings=state.findings.replace(calm=jnp.bool_(self.calm_opener is not None)))
        return state if self.first_opener is None else _opened_by(self.first_opener, state)

    def carry_over(self, fresh: StagesState, ended: StagesState) -> StagesState:
        return self._opened_if_calm(fresh.replace(findings=fresh.findings.after(ended.findings)))

    def following(
        self, legacy: Findings, calm: Array, key: Array, space: Space, growth: Array
    ) -> StagesState:
        """Like `restart` and `carry_over`, while the epoch before may still be under way."""
        fresh = self.restart(key, space, growth, legacy.record)
        return self._opened_if_calm(fresh.replace(findings=fresh.findings.hearing(legacy).replace(calm=calm)))

    def _opened_if_calm(self, fresh: StagesState) -> StagesState:
        if self.calm_opener is None:
            return fresh
        return select(fresh.findings.calm, _opened_by(self.calm_opener, fresh), fresh)

    def restart(self, key: Array, space: Space, epoch: Array, record: Array) -> StagesState:
        growth, turn = jnp.divmod(epoch, len(self.openers))
        slots = {
            name: Slot(
                stage.init(key, space, growth, record), jnp.asarray(np.equal(self.openers, name))[turn]
            )
            for name, stage in self._named()
        }
        funds = jnp.minimum(self.funds * _FUNDS_GROWTH**growth, _MOST_FUNDS).astype(np.int32)
        return StagesState(
            slots, Findings.blank(space.sample(key, 1)[0], default_block(space), record, funds)
        )

    def step(self, state: StagesState, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        evaluator = evaluator.remembering()
        for name, stage in self._named():
            if (takes_over := stage.takes_over(state.slots[name].state, evaluator)) is not None:
                state = select(takes_over & (tally.evaluations == 0), _opened_by(name, state), state)
        slots, findings, before, stepped = {}, state.findings, tally.evaluations, jnp.bool_(False)
        for task, (name, stage) in enumerate(self._named(), start=BETWEEN + 1):
            slot, work = state.slots[name], functools.partial(_step, stage)
            (own, findings), tally = evaluator.when(
                slot.working, work, (slot.state, findings), tally, key, evaluator, task=task
            )
            slots[name], stepped = Slot(own, slot.running), stepped | (slot.working & evaluator.allows(task))
        findings = findings.replace(spent=findings.spent + tally.evaluations - before)
        done = jnp.any(jnp.stack([slot.running & slot.state.done for slot in slots.values()]))
        handing = compute_once((done & evaluator.allows(BETWEEN)).astype(np.int32)) > 0
        state, tally = evaluator.when(
            handing, self._hand_over, StagesState(slots, findings), tally, evaluator, task=BETWEEN
        )
        if evaluator.allows_all:
            return state, tally
        return state, tally.replace(active=tally.active & (handing | (stepped & ~done) | tally.halted))

    def _hand_over(self, state: StagesState, tally: Tally, evaluator: Evaluator) -> tuple[StagesState, Tally]:
        states, findings = {}, state.findings
        for name, stage in self._named():
            slot = state.slots[name]
            concluded = stage.conclude(slot.state, state.findings, tally.best, evaluator)
            states[name], findings = select(slot.running, concluded, (slot.state, findings))

        slots, vacant = {}, findings.cost < jnp.inf  # without a finite value there is nothing to go on from
        vacant &= findings.lead.open | findings.stalled | (findings.spent < findings.funds)
        for name, stage in self._named():
            chosen = vacant & stage.is_due(states[name], findings, evaluator)
            own = select(chosen, stage.begin(states[name], findings, evaluator), states[name])
            slots[name], vacant = Slot(own, chosen), vacant & ~chosen
        return StagesState(slots, findings), tally


def _opened_by(opener: str, state: StagesState) -> StagesState:
    slots = {name: slot.replace(running=jnp.bool_(name == opener)) for name, slot in state.slots.items()}
    return state.replace(slots=slots)


def _step(
    stage: Stage, carry: tuple[Any, Findings], tally: Tally, key: Array, evaluator: Evaluator
) -> tuple[tuple[Any, Findings], Tally]:
    state, findings, tally = stage.step(*carry, tally, key, evaluator)
    return (state, findings), tally
