"""Independent epochs of any algorithm, and the evidence that they give."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.algorithm import Algorithm
from jaxga.algorithms.evidence import KEPT, Evidence, Optima
from jaxga.checks import check_count, check_instance, check_number
from jaxga.engine.evaluator import Best, Evaluator, Tally
from jaxga.population import Population
from jaxga.pytree import Count, Module, Scalar, select
from jaxga.spaces import Space
from jaxga.spaces.discrete import ranks
from jaxga.stop import Agreement, Observation, Rule
from jaxga.stop.observation import rounding
from jaxga.stop.rule import initial_state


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


class Restarts(Algorithm):
    """Runs `algorithm` again and again from fresh populations, until `stop.Agreement` is satisfied.

    Attributes:
        until: The rule that ends an epoch; by default the algorithm's own.
        confirmations: How many more epochs must end at the best value, in its own rule.
        tolerance: Two epochs agree if their values differ by at most this share of their descent from a
            typical first point. It is not used if the algorithm tells how finely it resolved its value.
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

    def specialize(self, evaluator: Evaluator) -> "Restarts":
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

    def members(self, state: RestartsState) -> Population:
        return self.algorithm.members(state.epoch.algorithm)

    def signals(self, state: RestartsState) -> dict[str, Array]:
        optima, leader = state.optima, state.optima.leader
        # An epoch under way that has passed the record overturns what the finished ones agreed on.
        slack = jnp.maximum(3 * optima.resolutions[leader], 8 * rounding(optima.costs[leader]))
        standing = state.ended | ~(
            state.epoch.best.cost < optima.costs[leader] - jnp.nan_to_num(slack, posinf=0)
        )
        return {
            "agreeing": optima.descents[leader] * standing,
            "agreeing_nearby": optima.nearby[leader] * standing,
            "dissenting": state.epochs - optima.hits[leader],
            "rugged": state.rugged,
            "distant_rival": state.distant_rival,
            "on_plateau": standing & (2 * optima.descents[leader] < optima.hits[leader]),
        }

    def init(self, key: Array, space: Space) -> RestartsState:
        epoch, none = self._epoch(self.algorithm.init(key, space), space), jnp.int32(0)
        no = jnp.bool_(False)
        return RestartsState(epoch, no, Optima.empty(space), none, none, no, no)

    def step(self, state: RestartsState, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        restart_key, step_key, rule_key, finish_key = jax.random.split(key, 4)
        epoch, tally = evaluator.when(
            state.ended, self._restart, state.epoch, tally, restart_key, state, evaluator
        )

        # The epoch is shown only its own best point, so that it is independent of the others.
        record, spent, first = tally.best, tally.evaluations, epoch.generation == 0
        inner, tally = self.algorithm.step(
            epoch.algorithm, tally.replace(best=epoch.best), step_key, evaluator
        )
        rule = epoch.rule
        if self._until.samples:
            rule, tally = evaluator.when(first, self._until.prepare, rule, tally, rule_key, evaluator)
        evaluations = epoch.evaluations + tally.evaluations - spent
        seen = self._observe(inner, tally.best, epoch.generation, evaluations, evaluator.sign)
        rule, fired = self._until.update(rule, seen)
        rule = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), rule, epoch.rule)
        median = jnp.max(jnp.where(ranks(seen.costs) <= len(seen.costs) // 2, seen.costs, -jnp.inf))
        typical = jnp.where(first, median, epoch.typical)
        epoch = Epoch(inner, rule, tally.best, epoch.generation + 1, evaluations, typical)

        ended = jnp.asarray(fired, bool)
        found = (state.optima, state.growth, state.distant_rival)
        (optima, growth, distant_rival), tally = evaluator.when(
            ended, self._conclude, found, tally, epoch, finish_key, evaluator
        )
        epoch = epoch.replace(best=tally.best)
        best = select(
            (tally.best.cost < record.cost) | ((spent == 0) & (tally.evaluations > 0)), tally.best, record
        )
        rugged = state.rugged | seen.signals.get("rugged", False)
        state = RestartsState(epoch, ended, optima, state.epochs + ended, growth, rugged, distant_rival)
        return state, tally.replace(best=best)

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
        self, _: Epoch, tally: Tally, key: Array, state: RestartsState, evaluator: Evaluator
    ) -> tuple[Epoch, Tally]:
        # x0 belongs to the first epoch alone.
        space = evaluator.space.replace(start=None, start_values=None)
        inner = self.algorithm.restart(key, space, state.growth, jnp.min(state.optima.costs))
        return self._epoch(inner, space), tally

    def _conclude(
        self, found: tuple[Optima, Array, Array], tally: Tally, epoch: Epoch, key: Array, evaluator: Evaluator
    ) -> tuple[Any, Tally]:
        tally = self.algorithm.finish(epoch.algorithm, tally, key, evaluator)
        told = self.algorithm.signals(epoch.algorithm)
        genome, cost = told.get("optimum", tally.best.genome), told.get("cost", tally.best.cost)
        descent = jnp.where(evaluator.is_feasible(epoch.typical), epoch.typical - cost, 0)
        resolution = told.get("resolution", self.tolerance * descent)
        descended = cost < epoch.typical - rounding(epoch.typical)
        before, growth, _ = found
        optima = before.add(genome, cost, resolution, descended, evaluator.space)
        # A plateau is no reason for a larger population. Nor is a new record: what found it is the
        # likeliest to find it again. The first two epochs always differ, so that a bias shows.
        new_record = (cost < jnp.min(before.costs)) & (optima.hits[optima.leader] == 1)
        growth += descended & ~(new_record & (growth >= 2))
        return (optima, growth, optima.has_distant_rival(evaluator.space)), tally
