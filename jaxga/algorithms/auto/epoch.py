"""One epoch of `Auto`: stages take over from one another until none is due."""

import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.auto.stage import Findings, Stage
from jaxga.algorithms.blocks import default_block
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population
from jaxga.fusion import compute_once
from jaxga.pytree import Module, select, static
from jaxga.spaces import Space
from jaxga.stop import Observation, Rule


class Slot(Module):
    state: Any
    running: Array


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
    """Epochs are opened by the stages named in `openers`, in turns. Then the first stage that is due runs."""

    stages: tuple[Stage, ...]
    names: tuple[str, ...] = static()
    openers: tuple[str, ...] = static()

    @classmethod
    def of(cls, stages: dict[str, Stage], openers: list[str]) -> "Stages":
        return cls(tuple(stages.values()), tuple(stages), tuple(name for name in openers if name in stages))

    def _named(self) -> Iterator[tuple[str, Stage]]:
        return zip(self.names, self.stages, strict=True)

    def default_stop(self) -> Rule:
        return Finished()

    def block_size(self, space: Space) -> int | None:
        sizes = [stage.block_size(space) for stage in self.stages]
        return None if None in sizes else max(default_block(space), *(size or 0 for size in sizes))

    def members(self, state: StagesState) -> Population:
        return state.findings.members

    def signals(self, state: StagesState) -> dict[str, Array]:
        told = ("optimum", "cost", "resolution", "rugged")
        return {"finished": state.finished, **{name: getattr(state.findings, name) for name in told}}

    def finalists(self, state: StagesState) -> Array:
        return jnp.concatenate([state.findings.centre[None], state.findings.members.genomes])

    def init(self, key: Array, space: Space) -> StagesState:
        return self.restart(key, space, jnp.int32(0), jnp.asarray(jnp.inf, space.dtype))

    def restart(self, key: Array, space: Space, epoch: Array, record: Array) -> StagesState:
        growth, turn = jnp.divmod(epoch, len(self.openers))
        slots = {
            name: Slot(
                stage.init(key, space, growth, record),
                turn == self.openers.index(name) if name in self.openers else jnp.bool_(False),
            )
            for name, stage in self._named()
        }
        return StagesState(slots, Findings.blank(space.sample(key, 1)[0], default_block(space), record))

    def step(self, state: StagesState, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        slots, findings, done = {}, state.findings, jnp.bool_(False)
        for name, stage in self._named():
            slot, work = state.slots[name], functools.partial(_step, stage)
            (own, findings), tally = evaluator.when(
                slot.running, work, (slot.state, findings), tally, key, evaluator
            )
            slots[name], done = Slot(own, slot.running), done | (slot.running & own.done)
        done = compute_once(done.astype(jnp.int32)) > 0
        return evaluator.when(done, self._hand_over, StagesState(slots, findings), tally, evaluator)

    def _hand_over(self, state: StagesState, tally: Tally, evaluator: Evaluator) -> tuple[StagesState, Tally]:
        states, findings = {}, state.findings
        for name, stage in self._named():
            slot = state.slots[name]
            concluded = stage.conclude(slot.state, state.findings, tally.best, evaluator)
            states[name], findings = select(slot.running, concluded, (slot.state, findings))

        slots, vacant = {}, findings.cost < jnp.inf  # without a finite value there is nothing to go on from
        for name, stage in self._named():
            chosen = vacant & stage.is_due(states[name], findings, evaluator)
            own = select(chosen, stage.begin(states[name], findings, evaluator), states[name])
            slots[name], vacant = Slot(own, chosen), vacant & ~chosen
        return StagesState(slots, findings), tally


def _step(
    stage: Stage, carry: tuple[Any, Findings], tally: Tally, key: Array, evaluator: Evaluator
) -> tuple[tuple[Any, Findings], Tally]:
    state, findings, tally = stage.step(*carry, tally, key, evaluator)
    return (state, findings), tally
