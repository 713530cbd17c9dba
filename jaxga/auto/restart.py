"""One restart of `Auto`: its stages run one after another until none has work to do."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.blocks import default_block
from jaxga.auto.findings import Findings
from jaxga.auto.stage import Stage
from jaxga.core.algorithm import BETWEEN
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.lockstep import only_if
from jaxga.core.merging import merged
from jaxga.core.method import Method
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request
from jaxga.fusion import compute_once
from jaxga.packing import Packed, stacked
from jaxga.pytree import Count, Module, select, static
from jaxga.spaces import Space
from jaxga.stop import Observation, Rule

_MOST_BUDGET = 2**30
_BUDGET_GROWTH = 3.0  # for each round of the opening stages, like the population of CMA


class Slot(Module):
    state: Any
    running: Array


class StagesState(Module):
    """The scalars in this state are packed, because a program carries them through every stage's branch."""

    # Each entry is a `Slot`. They are keyed by name, so that a stored state does not depend on the list of
    # stages.
    slots: dict[str, Packed]
    findings: Packed

    @classmethod
    def of(cls, slots: dict[str, Slot], findings: Findings) -> "StagesState":
        return cls({name: Packed.of(slot) for name, slot in slots.items()}, Packed.of(findings))

    def with_findings(self, change: Callable[[Findings], Findings]) -> "StagesState":
        findings, repack = self.findings.opened()
        return self.replace(findings=repack(change(findings)))

    def flags(self, name: str) -> tuple[Array, Array]:
        """Whether a stage is running, and whether it is done."""
        return self.slots[name].part(lambda slot: (slot.running, slot.state.done))

    def is_working(self, name: str) -> Array:
        running, done = self.flags(name)
        return running & ~done

    @property
    def finished(self) -> Array:
        return ~_any(slot.part(lambda slot: slot.running) for slot in self.slots.values())


class Finished(Rule):
    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        return state, seen.signals["finished"]


class Stages(Method):
    """One stage opens a restart. After that, the first stage in the list that is due runs until it is done.

    Attributes:
        budget: The evaluations after which a restart with the smallest populations seeks no new start point.
        opening_stages: The stages that take turns to open a restart. Each round has larger populations.
        unimodal_opening: The stage that opens a restart instead, while the objective appears unimodal.
        first_opening: The stage that opens the first restart.
        late: The stages that one run compiles as a second program. An easy problem may never reach them.
        request_type: The structure and the array types of its requests, for a caller that stores them.
    """

    stages: tuple[Stage, ...]
    budget: Count
    names: tuple[str, ...] = static()
    opening_stages: tuple[str, ...] = static()
    unimodal_opening: str | None = static()
    first_opening: str | None = static()
    late: frozenset[str] = static()
    request_type: Any = static(default=None)

    follows_from_problem: ClassVar[bool] = True

    @classmethod
    def of(
        cls,
        stages: dict[str, Stage],
        opening_stages: Iterable[str],
        budget: Count = _MOST_BUDGET,
        unimodal_opening: str | None = None,
        first_opening: str | None = None,
        late: Iterable[str] = (),
    ) -> "Stages":
        """Names of opening stages that are not in `stages` are ignored."""
        unimodal, first = (name if name in stages else None for name in (unimodal_opening, first_opening))
        turns = tuple(name for name in opening_stages if name in stages)
        return cls(
            tuple(stages.values()), budget, tuple(stages), turns, unimodal, first or unimodal, frozenset(late)
        )

    def without(self, *names: str) -> "Stages":
        kept = {name: stage for name, stage in self._named() if name not in names}
        return self.of(
            kept, self.opening_stages, self.budget, self.unimodal_opening, self.first_opening, self.late
        )

    def _named(self) -> Iterator[tuple[str, Stage]]:
        return zip(self.names, self.stages, strict=True)

    @property
    def has_stages(self) -> bool:
        return True

    @property
    def key_count(self) -> int:
        """If this is more than one, `propose` needs so many keys."""
        return max(stage.key_count for stage in self.stages)

    def default_stop(self) -> Rule:
        return Finished()

    def block_size(self, space: Space) -> int | None:
        return None if None in [stage.block_size(space) for stage in self.stages] else self.widest(space)

    def widest(self, space: Space) -> int:
        """The most points in a step."""
        return max(default_block(space), *(stage.block_size(space) or 0 for stage in self.stages))

    def is_taken_over(self, state: StagesState, evaluator: Evaluator) -> Array:
        """Whether a single stage does the whole search, assuming that this is the first restart."""
        return _any(self._claims(state, evaluator).values())

    def _claims(self, state: StagesState, evaluator: Evaluator) -> dict[str, Array]:
        return {
            name: stage.takes_over(state.slots[name].unpacked().state, evaluator)
            for name, stage in self._named()
            if stage.may_take_over
        }

    def members(self, state: StagesState) -> Population:
        return state.findings.part(lambda findings: findings.members)

    def signals(self, state: StagesState) -> dict[str, Array]:
        shown: tuple[str, ...] = ("optimum", "cost", "resolution", "rugged", "confirms")
        findings = state.findings.unpacked()
        shown += ("noise",) * ("probe" in self.names)
        return {name: getattr(findings, name) for name in shown} | {
            "finished": state.finished,
            "exhausted": findings.proved,
            # "ga" means that there are discrete genes, which a scan does not cover.
            "unscanned": jnp.bool_("scan" not in self.names or "ga" in self.names),
        }

    def pending_tasks(self, state: StagesState) -> Array:
        working = [state.is_working(name) for name in self.names]
        return stacked([~_any(working), *working])

    def late_tasks(self) -> frozenset[int]:
        return frozenset(task for task, name in enumerate(self.names, BETWEEN + 1) if name in self.late)

    def finalists(self, state: StagesState) -> Array:
        centre, genomes = state.findings.part(lambda findings: (findings.centre, findings.members.genomes))
        return jnp.concatenate([centre[None], genomes])

    def init(self, key: Array, space: Space) -> StagesState:
        slots, findings = self._fresh(key, space, jnp.int32(0), jnp.asarray(jnp.inf, space.dtype))
        slots = slots if self.first_opening is None else _opened_by(self.first_opening, slots)
        unimodal = jnp.bool_(self.unimodal_opening is not None)
        return StagesState.of(slots, findings.replace(unimodal=unimodal, is_first=jnp.bool_(True)))

    def restart(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> StagesState:
        return StagesState.of(*self._fresh(key, space, growth, earlier_best))

    def refreshed(
        self, state: StagesState, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[Any, Tally]:
        """Only a population can follow an objective that may change in every step."""
        name, space = "ga" if "ga" in self.names else "converge", evaluator.space
        slots, findings = self._fresh(key, space, jnp.int32(0), jnp.asarray(jnp.inf, space.dtype))
        slot, stage = state.slots[name].unpacked(), self.stages[self.names.index(name)]
        own, tally = stage.resumed(slot.state, slot.running, tally, evaluator)
        return StagesState.of(_opened_by(name, slots | {name: Slot(own, slot.running)}), findings), tally

    def usual_block(self, evaluator: Evaluator) -> int:
        return default_block(evaluator.space)

    def carry_over(self, fresh: StagesState, ended: StagesState) -> StagesState:
        return self._opened_if_unimodal(fresh.with_findings(lambda own: own.after(ended.findings.unpacked())))

    def following(
        self, shared: Findings, unimodal: Array, key: Array, space: Space, growth: Array
    ) -> StagesState:
        """Like `restart` followed by `carry_over`, but the previous restart may still be running."""
        fresh = self.restart(key, space, growth, shared.earlier_best)
        return self._opened_if_unimodal(
            fresh.with_findings(lambda own: own.with_shared(shared).replace(unimodal=unimodal))
        )

    def _opened_if_unimodal(self, fresh: StagesState) -> StagesState:
        if self.unimodal_opening is None:
            return fresh
        return _opened_if(
            fresh.findings.part(lambda findings: findings.unimodal), self.unimodal_opening, fresh
        )

    def _fresh(
        self, key: Array, space: Space, growth: Array, earlier_best: Array
    ) -> tuple[dict[str, Slot], Findings]:
        growth, turn = jnp.divmod(growth, len(self.opening_stages))
        slots = {
            name: Slot(
                stage.init(key, space, growth, earlier_best),
                jnp.asarray(np.equal(self.opening_stages, name))[turn],
            )
            for name, stage in self._named()
        }
        budget = jnp.minimum(self.budget * _BUDGET_GROWTH**growth, _MOST_BUDGET).astype(np.int32)
        return slots, Findings.blank(space.sample(key, 1)[0], default_block(space), earlier_best, budget)

    def prepare(self, state: StagesState, tally: Tally, key: Array, evaluator: Evaluator) -> StagesState:
        for name, takes_over in self._claims(state, evaluator).items():
            state = _opened_if(takes_over & (tally.evaluations == 0), name, state)
        return state

    def propose(self, state: StagesState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        def of_stage(name: str, stage: Stage, working: Array) -> Request:
            own, findings = state.slots[name].unpacked().state, state.findings.unpacked()
            keys = key[: stage.key_count] if stage.key_count > 1 else key[0] if key.ndim else key
            return stage.propose(own, findings, tally.replace(active=working), keys, evaluator)

        parts, live = {}, tally.active & ~tally.halted
        for task, (name, stage) in enumerate(self._named(), start=BETWEEN + 1):
            working = evaluator.allows(task, state.is_working(name) & live)
            parts[name] = working, functools.partial(of_stage, name, stage, working)
        return merged(parts, default_block(evaluator.space)).replace(recalls=True)

    def update(
        self, state: StagesState, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> StagesState:
        def of_stage(name: str, stage: Stage, packed: tuple[Packed, Packed]) -> tuple[Packed, Packed]:
            (slot, repack_slot), (findings, repack_findings) = (each.opened() for each in packed)
            asked, found = request.notes[name].own(request, outcome)
            own, findings = stage.update(slot.state, findings, asked, found, tally, evaluator)
            return repack_slot(Slot(own, slot.running)), repack_findings(findings)

        slots, findings = dict(state.slots), state.findings
        for name, stage in self._named():
            if name in request.notes:
                learn = functools.partial(of_stage, name, stage)
                slots[name], findings = only_if(request.notes[name].working, learn, (slots[name], findings))
        state = StagesState(slots, findings).with_findings(
            lambda own: own.replace(spent=own.spent + outcome.spent)
        )
        done = _any(jnp.logical_and(*state.flags(name)) for name in self.names)
        handing = evaluator.allows(BETWEEN, compute_once(done & outcome.active))
        return only_if(handing, lambda state: self._hand_over(state, tally.best, evaluator), state)

    def _hand_over(self, state: StagesState, best: Best, evaluator: Evaluator) -> StagesState:
        """Conclude the stage that is done, and begin the first that is due."""
        before, repack_findings = state.findings.opened()
        states, repackers, findings = {}, {}, before
        for name, stage in self._named():
            slot, repackers[name] = state.slots[name].opened()
            own, concluded = stage.conclude(slot.state, before, best, evaluator)
            states[name] = select(slot.running, own, slot.state)
            findings = jax.tree.map(functools.partial(_if_changed, slot.running), before, concluded, findings)
        # Every stage reads the findings, and XLA would otherwise compute them again for each stage.
        packed = jax.tree.map(compute_once, repack_findings(findings))
        findings = packed.unpacked()

        goes_on = findings.cost < jnp.inf  # a restart without a finite value cannot continue
        goes_on &= findings.start_point.pending | findings.stalled | (findings.spent < findings.budget)
        slots, first_due = {}, jnp.int32(-1)
        for place, (name, stage) in reversed(list(enumerate(self._named()))):
            first_due = jnp.where(stage.is_due(states[name], findings, evaluator), place, first_due)
        first_due = compute_once(jnp.where(goes_on, first_due, -1))
        for place, (name, stage) in enumerate(self._named()):
            chosen = first_due == place
            own = select(chosen, stage.begin(states[name], findings, evaluator), states[name])
            slots[name] = repackers[name](Slot(own, chosen))
        return StagesState(slots, packed)


def _if_changed(running: Array, before: Array, concluded: Array, otherwise: Array) -> Array:
    return otherwise if concluded is before else jnp.where(running, concluded, otherwise)


def _any(flags: Iterable[Any]) -> Array:
    return functools.reduce(operator.or_, flags, jnp.bool_(False))


def _opened_by(opening: str, slots: dict[str, Slot]) -> dict[str, Slot]:
    return {name: slot.replace(running=jnp.bool_(name == opening)) for name, slot in slots.items()}


def _opened_if(condition: Array, opening: str, state: StagesState) -> StagesState:
    slots = {}
    for name, packed in state.slots.items():
        slot, repack = packed.opened()
        slots[name] = repack(slot.replace(running=jnp.where(condition, name == opening, slot.running)))
    return state.replace(slots=slots)
