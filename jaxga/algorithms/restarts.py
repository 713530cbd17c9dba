"""Independent epochs of any algorithm, and the evidence that they give."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.evidence import KEPT, Evidence, Optima
from jaxga.checks import check_count, check_instance, check_number
from jaxga.core.algorithm import BETWEEN, Algorithm
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.observation import rounding
from jaxga.core.population import Population
from jaxga.core.rule import initial_state
from jaxga.pytree import Count, Module, Scalar, select
from jaxga.spaces import Space
from jaxga.spaces.discrete import ranks
from jaxga.stop import Agreement, Observation, Rule

# Noise sets apart epochs in one valley by up to this share of their descent, even if it is a fifth of that.
_NEAR_MISS = 0.05
# The luckiest of many draws lies about 3σ below the mean, and epochs agree within 3 resolutions, so within σ.
_LUCK_PER_RESOLUTION = 9
FIRST_REPEATED_GROWTH = 2  # the first two epochs differ, so that a bias shows


class Epoch(Module):
    algorithm: Any
    rule: Any
    best: Best
    generation: Array
    evaluations: Array
    typical: Array  # the median cost of the first population


class RestartsState(Module):
    epoch: Epoch
    ended: Array  # the epoch is over; it is replaced in the next step, so that rules still see its members
    optima: Optima
    epochs: Array
    growth: Array  # how many times the algorithm has been asked for a larger population
    rugged: Array  # the algorithm has seen other valleys, though no epoch may have ended in one
    distant_rival: Array
    # This step evaluates the epoch's best point again. None if the algorithm measures noise itself.
    retesting: Array | None


class Restarts(Algorithm):
    """Runs `algorithm` again and again from fresh populations, until `stop.Agreement` is satisfied.

    Attributes:
        until: The rule that ends an epoch; by default the algorithm's own.
        confirmations: How many more epochs must end at the best value, in its own rule.
        tolerance: Two epochs agree if their values differ by at most this share of their descent from a
            typical first point. It is not used if the algorithm tells how finely it resolved its value.
            After a near miss the best point is evaluated again, and epochs need only agree within any noise.
    """

    algorithm: Algorithm
    until: Rule | None = None
    confirmations: Count = 1
    tolerance: Scalar = 1e-6

    def __post_init__(self) -> None:
        check_instance("algorithm", self.algorithm, Algorithm, "jaxga.algorithms.GA()")
        if self.until is not None:
            check_instance("until", self.until, Rule, "jaxga.stop.Stall(50)")
        check_count("confirmations", self.confirmations)
        check_number("tolerance", self.tolerance, low=0)

    def specialize(self, evaluator: Evaluator) -> Self:
        algorithm = self.algorithm.specialize(evaluator)
        until = algorithm.default_stop() if self.until is None else self.until
        return self.replace(algorithm=algorithm, until=until.specialize(algorithm))

    @property
    def _until(self) -> Rule:
        assert self.until is not None
        return self.until

    def default_stop(self) -> Rule:
        return Agreement(self.confirmations)

    def block_size(self, space: Space) -> int | None:
        return None if self._until.samples else self.algorithm.block_size(space)

    def rhythm(self) -> Count:
        return self.algorithm.rhythm()

    @property
    def _ends_between_tasks(self) -> bool:
        """Restarts around restarts can end an epoch at any step, so their steps stay whole."""
        return not isinstance(self.algorithm, Restarts)

    def pending_tasks(self, state: RestartsState) -> Array | None:
        return self.algorithm.pending_tasks(state.epoch.algorithm) if self._ends_between_tasks else None

    def late_tasks(self) -> frozenset[int]:
        return self.algorithm.late_tasks() if self._ends_between_tasks else frozenset()

    def members(self, state: RestartsState) -> Population:
        return self.algorithm.members(state.epoch.algorithm)

    def signals(self, state: RestartsState) -> dict[str, Array]:
        optima, leader = state.optima, state.optima.leader
        # An epoch under way that has passed the record overturns what the finished ones agreed on.
        standing = state.ended | ~optima.is_beaten_by(state.epoch.best.cost)
        told = self.algorithm.signals(state.epoch.algorithm)
        return {
            "agreeing": optima.descents[leader] * standing,
            "agreeing_nearby": optima.nearby[leader] * standing,
            "dissenting": state.epochs - optima.hits[leader],
            "seen_once": state.epochs - jnp.sum(jnp.where(optima.hits > 1, optima.hits, 0)),
            "rugged": state.rugged,
            **{name: told[name] for name in ("descents_pay", "pinned", "exhausted") if name in told},
            "distant_rival": state.distant_rival,
            "on_plateau": standing & (2 * optima.descents[leader] < optima.hits[leader]),
        }

    def init(self, key: Array, space: Space) -> RestartsState:
        epoch, none = self._epoch(self.algorithm.init(key, space), space), jnp.int32(0)
        no = jnp.bool_(False)
        retesting = None if "resolution" in self.algorithm.signals(epoch.algorithm) else no
        return RestartsState(epoch, no, Optima.empty(space), none, none, no, no, retesting)

    def step(self, state: RestartsState, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        restart_key, step_key, rule_key, finish_key = jax.random.split(key, 4)
        restarting = state.ended & tally.active & evaluator.allows(BETWEEN)
        epoch, tally = evaluator.when(
            restarting, self._restart, state.epoch, tally, restart_key, state, evaluator, task=BETWEEN
        )

        # The epoch is shown only its own best point, so that it is independent of the others.
        record, spent, active, gauge = tally.best, tally.evaluations, tally.active, tally.gauge
        same = epoch.best.cost == record.cost
        constraints = jax.tree.map(lambda values: jnp.where(same, values, jnp.nan), record.constraints)
        tally = tally.replace(best=epoch.best.replace(constraints=constraints))
        if state.retesting is None:
            epoch, fired, tally = self._advance(epoch, tally, step_key, rule_key, evaluator)
        else:
            tally = tally.replace(active=active & ~state.retesting)
            advanced, fired, tally = self._advance(epoch, tally, step_key, rule_key, evaluator)
            epoch, fired = select(state.retesting, epoch, advanced), fired | state.retesting
            tally = tally.replace(active=active)

        found = (state.optima, state.growth, state.distant_rival, state.retesting)
        (optima, growth, distant_rival, retesting), tally = evaluator.when(
            fired, self._conclude, found, tally, epoch, finish_key, evaluator, task=BETWEEN
        )
        concluded = fired if retesting is None else fired & ~retesting
        epoch = epoch.replace(best=tally.best.replace(constraints=None))
        record = record.regauged(gauge, tally.gauge)
        best = select(
            (tally.best.cost < record.cost) | ((spent == 0) & (tally.evaluations > 0)), tally.best, record
        )
        rugged = state.rugged | self.algorithm.signals(epoch.algorithm).get("rugged", False)
        epochs, ended = state.epochs + concluded, concluded | (state.ended & ~restarting)
        state = RestartsState(epoch, ended, optima, epochs, growth, rugged, distant_rival, retesting)
        return state, tally.replace(best=best)

    def _advance(
        self, epoch: Epoch, tally: Tally, step_key: Array, rule_key: Array, evaluator: Evaluator
    ) -> tuple[Epoch, Array, Tally]:
        """One generation of the epoch, and whether its rule fired."""
        spent, first = tally.evaluations, epoch.generation == 0
        inner, tally = self.algorithm.step(epoch.algorithm, tally, step_key, evaluator)
        rule = epoch.rule
        if self._until.samples:
            rule, tally = evaluator.when(first, self._until.prepare, rule, tally, rule_key, evaluator)
        evaluations = epoch.evaluations + tally.evaluations - spent
        seen = self._observe(inner, tally.best, epoch.generation, evaluations, evaluator.sign)
        rule, fired = self._until.update(rule, seen)
        rule = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), rule, epoch.rule)
        median = jnp.max(jnp.where(ranks(seen.costs) <= len(seen.costs) // 2, seen.costs, -jnp.inf))
        typical = jnp.where(first, median, epoch.typical)
        passed = (rule, epoch.generation + 1, typical, jnp.asarray(fired, bool))
        if not evaluator.allows_all:
            passed = select(
                tally.active, passed, (epoch.rule, epoch.generation, epoch.typical, jnp.bool_(False))
            )
        rule, generation, typical, fired = passed
        return Epoch(inner, rule, epoch.best, generation, evaluations, typical), fired, tally

    def finalists(self, state: RestartsState) -> Array:
        current = self.algorithm.finalists(state.epoch.algorithm)[: KEPT - 1]
        order = jnp.argsort(state.optima.costs)
        found = jnp.where(state.optima.hits[order, None] > 0, state.optima.genomes[order], current[0])
        return jnp.concatenate([found, current])

    def report(self, state: RestartsState, evaluator: Evaluator) -> dict[str, Any]:
        optima = state.optima
        optima = jax.tree.map(lambda rows: rows[jnp.argsort(optima.costs)], optima)
        feasible = evaluator.is_feasible(optima.costs)
        evidence = Evidence(
            epochs=state.epochs,
            agreeing=self.signals(state)["agreeing"] * feasible[0],
            x=jax.vmap(evaluator.space.decode)(optima.genomes),
            fun=evaluator.sign * jnp.where(feasible, optima.costs, jnp.inf),
            hits=optima.hits * feasible,
        )
        return {"evidence": evidence}

    def _observe(
        self, inner: Any, best: Best, generation: Array, evaluations: Array, sign: int
    ) -> Observation:
        members, signals = self.algorithm.members(inner), self.algorithm.signals(inner)
        feasible = best.violation == 0
        return Observation(
            generation, evaluations, best.cost, members.costs, members.genomes, sign, feasible, signals
        )

    def _epoch(self, inner: Any, space: Space) -> Epoch:
        genome, worst, none = (
            jnp.zeros(space.size, space.dtype),
            jnp.asarray(jnp.inf, space.dtype),
            jnp.int32(0),
        )
        best = Best(worst, genome, space.decode(genome), worst, jnp.zeros_like(worst))
        rule = initial_state(self._until, self._observe(inner, best, none, none, 1))
        return Epoch(inner, rule, best, none, none, best.cost)

    def _restart(
        self, ended: Epoch, tally: Tally, key: Array, state: RestartsState, evaluator: Evaluator
    ) -> tuple[Epoch, Tally]:
        # x0 belongs to the first epoch alone.
        space = evaluator.space.without_starts()
        inner = self.algorithm.restart(key, space, state.growth, jnp.min(state.optima.costs))
        return self._epoch(self.algorithm.carry_over(inner, ended.algorithm), space), tally

    def _conclude(
        self, found: Any, tally: Tally, epoch: Epoch, key: Array, evaluator: Evaluator
    ) -> tuple[Any, Tally]:
        before, growth, _, retesting = found
        active = tally.active
        tally = tally if retesting is None else tally.replace(active=active & ~retesting)
        tally = self.algorithm.finish(epoch.algorithm, tally, key, evaluator).replace(active=active)
        told = self.algorithm.signals(epoch.algorithm)
        genome, cost = told.get("optimum", tally.best.genome), told.get("cost", tally.best.cost)
        descent = jnp.where(evaluator.is_feasible(epoch.typical), epoch.typical - cost, 0)
        resolution, blur = told.get("resolution", self.tolerance * descent), jnp.zeros_like(cost)
        if retesting is not None:
            # Under noise each epoch's best value is a lucky draw, and no two of those would ever agree.
            again, tally = evaluator(tally, genome[None], retesting[None])
            luck = jnp.where(evaluator.is_feasible(again[0]), jnp.abs(again[0] - cost), 0)
            resolution = jnp.maximum(resolution, luck / _LUCK_PER_RESOLUTION)
            before = before.replace(resolutions=jnp.maximum(before.resolutions, luck / _LUCK_PER_RESOLUTION))
            blur = jnp.sqrt(jnp.where(descent > 0, luck / descent, 0))  # how much of a bowl lies within it
        descended = cost < epoch.typical - rounding(epoch.typical)
        optima = before.add(
            genome, cost, resolution, descended, evaluator.space, blur, told.get("confirms", False)
        )
        # A plateau is no reason for a larger population. Nor is a new record, or a hit at its very place:
        # what found it is the likeliest to find it again.
        new_record = (cost < jnp.min(before.costs)) & (optima.hits[optima.leader] == 1)
        at_record = new_record | (optima.nearby[optima.leader] > before.nearby[before.leader])
        if evaluator.constraints is not None:  # there descents do the finding, and populations cost most
            at_record |= optima.hits[optima.leader] > before.hits[before.leader]
        growth += descended & ~(at_record & (growth >= FIRST_REPEATED_GROWTH))
        concluded = (optima, growth, optima.has_distant_rival(evaluator.space))
        if retesting is None:
            return (*concluded, None), tally
        missed = optima.hits[optima.leader] <= before.hits[before.leader]
        doubted = ~retesting & missed & (jnp.abs(cost - jnp.min(before.costs)) < _NEAR_MISS * descent)
        return (*select(doubted, found[:3], concluded), doubted), tally
