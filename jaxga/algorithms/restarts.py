"""Independent restarts of any algorithm, and the evidence that they give."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.evidence import Evidence
from jaxga.algorithms.growth import is_at_best_value, next_growth
from jaxga.algorithms.optima import AGREEING_RESOLUTIONS, KEPT, Optima, Places
from jaxga.algorithms.restart_loop import Keys, LoopState, Restart, RestartLoop
from jaxga.checks import check_count, check_instance, check_number, check_risk
from jaxga.core.algorithm import BETWEEN, Algorithm
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.lockstep import only_if
from jaxga.core.method import proposes
from jaxga.core.observation import rounding
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request
from jaxga.core.rule import initial_state
from jaxga.pytree import Count, Scalar, added_number, select
from jaxga.spaces import Space
from jaxga.spaces.discrete import ranks
from jaxga.stop import Agreement, Observation, Rule
from jaxga.stop.risk import estimated_risk

# With noise, restarts in the same basin can differ by up to this fraction of their total improvement. That
# holds even if the noise is only a fifth as large.
_NEAR_MISS = 0.05
# The luckiest of many draws lies about 3σ below the mean. Restarts agree within 3 resolutions, so this makes
# them agree within σ.
_LUCK_PER_RESOLUTION = 9
_STATED_RESOLUTIONS = 4


class WatchedRestart(Restart):
    """A restart with the rule that will end it, and what that rule is shown."""

    rule: Any
    best: Best
    generation: Array
    evaluations: Array
    typical: Array  # the median cost of the first population


class RestartsState(LoopState):
    restart: WatchedRestart
    optima: Optima
    completed: Array
    growth: Array  # how many times the algorithm has been asked for a larger population
    best_growth: Array  # that of the latest restart to reach the best value
    rugged: Array  # the algorithm has seen other basins, even if no restart has ended in one
    places: Places
    # Whether this step evaluates the restart's best point again. None if the algorithm measures noise itself.
    retesting: Array | None


class Restarts(RestartLoop):
    """Runs `algorithm` repeatedly from fresh populations, until `stop.Agreement` is satisfied.

    Attributes:
        until: The rule that ends each restart; by default the algorithm's own.
        confirmations: How many further restarts must end at the best value, under the default stopping rule.
        tolerance: Two restarts agree if their values differ by at most this fraction of their improvement on
            a typical initial point. It is not used if the algorithm reports the resolution of its value.
            After a near miss the best point is evaluated again, and restarts need only agree within any noise
            that this shows.
        risk: The accepted chance that a claim of success is false, under the default stopping rule.
    """

    until: Rule | None = None
    confirmations: Count = 1
    tolerance: Scalar = 1e-6
    risk: Scalar | None = added_number()

    def __post_init__(self) -> None:
        check_instance("algorithm", self.algorithm, Algorithm, "jaxga.algorithms.GA()")
        if self.until is not None:
            check_instance("until", self.until, Rule, "jaxga.stop.Stall(50)")
        check_count("confirmations", self.confirmations)
        check_number("tolerance", self.tolerance, low=0)
        check_risk(self.risk)

    def specialize(self, evaluator: Evaluator) -> Self:
        algorithm = self.algorithm.specialize(evaluator)
        until = algorithm.default_stop() if self.until is None else self.until
        return self.replace(algorithm=algorithm, until=until.specialize(algorithm))

    @property
    def _until(self) -> Rule:
        assert self.until is not None
        return self.until

    def default_stop(self) -> Rule:
        return Agreement(self.confirmations, risk=self.risk)

    def block_size(self, space: Space) -> int | None:
        return None if self._until.samples else self.algorithm.block_size(space)

    @property
    def _ends_between_tasks(self) -> bool:
        """False for nested `Restarts`. There a restart can end at any step, so steps are not split up."""
        return not isinstance(self.algorithm, Restarts)

    def pending_tasks(self, state: RestartsState) -> Array | None:
        return super().pending_tasks(state) if self._ends_between_tasks else None

    def late_tasks(self) -> frozenset[int]:
        return super().late_tasks() if self._ends_between_tasks else frozenset()

    def signals(self, state: RestartsState) -> dict[str, Array]:
        optima, leader = state.optima, state.optima.leader
        # A running restart that has beaten the earlier best overturns the agreement of the finished ones.
        own = self.algorithm.incumbent(state.restart.algorithm)
        standing = state.ended | ~optima.is_beaten_by(state.restart.best.cost if own is None else own.costs)
        reported = self.algorithm.signals(state.restart.algorithm)
        # The leader's own resolution may be coarser than that of the restart which happens to be the last.
        stated = jnp.where(optima.hits[leader] > 0, _STATED_RESOLUTIONS * optima.resolutions[leader], 0)
        measured = {name: jnp.maximum(reported[name], stated) for name in reported.keys() & {"unresolved"}}
        return {
            **measured,
            "restarts": state.completed,
            "agreeing": optima.descents[leader] * standing,
            "agreeing_nearby": optima.nearby[leader] * standing,
            "dissenting": state.completed - optima.hits[leader],
            "seen_once": state.completed - jnp.sum(jnp.where(optima.hits > 1, optima.hits, 0)),
            "rugged": state.rugged,
            # Under declared noise, the search is one population without any scan.
            "unscanned": reported.get("unscanned", jnp.bool_(bool(measured))),
            **{name: reported[name] for name in reported.keys() & {"exhausted"}},
            "on_plateau": standing & (2 * optima.descents[leader] < optima.hits[leader]),
        }

    def init(self, key: Array, space: Space) -> RestartsState:
        restart, none = self._new_restart(self.algorithm.init(key, space), space), jnp.int32(0)
        no = jnp.bool_(False)
        retesting = None if "resolution" in self.algorithm.signals(restart.algorithm) else no
        optima, places = Optima.empty(space), Places.empty(space)
        return RestartsState(restart, no, optima, none, none, none, no, places, retesting)

    @property
    def proposes(self) -> bool:
        plain = (type(self).step, type(self).finish) == (Restarts.step, Restarts.finish)
        return plain and self._evaluates_once

    @property
    def _evaluates_once(self) -> bool:
        """Whether each generation is one request, with no polish at the end and no rule that samples."""
        return (
            proposes(self.algorithm) and not isinstance(self.algorithm, Restarts) and not self._until.samples
        )

    def propose(self, state: RestartsState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        request = super().propose(state, tally, key, evaluator)
        if state.retesting is not None:
            first = jnp.arange(len(request.genomes)) == 0
            genomes = jnp.where(
                state.retesting & first[:, None], self._end_of(state.restart)[0], request.genomes
            )
            valid = jnp.where(state.retesting, first, True if request.valid is None else request.valid)
            request = request.replace(genomes=genomes, valid=valid)
        return request.replace(notes=(request.notes, self._shown(state.restart, tally).best.constraints))

    def update(
        self, state: RestartsState, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> RestartsState:
        # The state holds no constraints of the restart's best point, and this outcome may replace the run's.
        notes, constraints = request.notes
        restart = state.restart.replace(best=state.restart.best.replace(constraints=constraints))
        state, request = state.replace(restart=restart), request.replace(notes=notes)
        return super().update(state, request, outcome, tally, evaluator)

    def _shown(self, restart: WatchedRestart, tally: Tally, outcome: Outcome | None = None) -> Tally:
        """A restart is shown only its own best point, so that it is independent of the others."""
        if outcome is not None:
            return tally.replace(best=outcome.improved(restart.best, tally))
        is_shared = restart.best.cost == tally.best.cost
        constraints = jax.tree.map(lambda known: jnp.where(is_shared, known, jnp.nan), tally.best.constraints)
        return tally.replace(best=restart.best.replace(constraints=constraints))

    def _judged(
        self, state: RestartsState, inner: Any, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> RestartsState:
        restart = state.restart.replace(best=state.restart.best.replace(constraints=None))
        advanced, fired = self._advanced(restart, inner, tally, outcome.spent, evaluator)
        if state.retesting is not None:
            advanced, fired = select(state.retesting, restart, advanced), fired | state.retesting
        return self._concluded_if(fired, state.replace(restart=advanced), outcome.costs[0], tally, evaluator)

    def step(self, state: RestartsState, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        if self._evaluates_once:
            return super().step(state, tally, key, evaluator)
        # The same sequence, around an algorithm or a rule that calls the evaluator itself.
        state, keys = self._restarted(state, tally, key, evaluator), Keys.of(key)
        restart, retesting = state.restart, jnp.bool_(False) if state.retesting is None else state.retesting
        own = self._shown(restart, tally).replace(active=tally.active & ~retesting)
        inner, own = self.algorithm.step(restart.algorithm, own, keys.step, evaluator)
        rule = restart.rule
        if self._until.samples:
            rule, own = evaluator.when(
                restart.generation == 0, self._until.prepare, rule, own, keys.rule, evaluator
            )
        spent = own.evaluations - tally.evaluations
        advanced, fired = self._advanced(restart.replace(rule=rule), inner, own, spent, evaluator)

        def finish(_: None, own: Tally) -> tuple[None, Tally]:
            return None, self.algorithm.finish(inner, own, keys.finish, evaluator)

        _, own = evaluator.when(fired, finish, None, own, task=BETWEEN)
        restart = select(retesting, restart, advanced.replace(best=own.best.replace(constraints=None)))
        own = own.replace(active=own.active | (tally.active & retesting))
        again, own = evaluator.when(
            retesting, self._retest, jnp.full_like(own.best.cost, jnp.inf), own, restart, evaluator
        )
        state = self._concluded_if(fired | retesting, state.replace(restart=restart), again, own, evaluator)
        best = tally.best.rescaled(tally.scales, own.scales)
        improved = (own.best.cost < best.cost) | ((tally.evaluations == 0) & (own.evaluations > 0))
        return state, own.replace(best=select(improved, own.best, best))

    def _retest(
        self, _: Array, tally: Tally, restart: WatchedRestart, evaluator: Evaluator
    ) -> tuple[Array, Tally]:
        costs, tally = evaluator(tally, self._end_of(restart)[0][None])
        return costs[0], tally

    def _next_restart(self, state: RestartsState, key: Array, space: Space) -> WatchedRestart:
        inner = self.algorithm.restart(key, space, state.growth, jnp.min(state.optima.costs))
        return self._new_restart(self.algorithm.carry_over(inner, state.restart.algorithm), space)

    def _advanced(
        self, restart: WatchedRestart, inner: Any, tally: Tally, spent: Array, evaluator: Evaluator
    ) -> tuple[WatchedRestart, Array]:
        """The restart after a step of its algorithm, and whether its rule has fired."""
        evaluations = restart.evaluations + spent
        seen = self._observe(inner, tally.best, restart.generation, evaluations, evaluator.sign)
        rule, fired = self._until.update(restart.rule, seen)
        rule = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), rule, restart.rule)
        median = jnp.max(jnp.where(ranks(seen.costs) <= len(seen.costs) // 2, seen.costs, -jnp.inf))
        typical = jnp.where(restart.generation == 0, median, restart.typical)
        passed = (rule, restart.generation + 1, typical, jnp.asarray(fired, bool))
        if not evaluator.allows_all:
            passed = select(
                tally.active, passed, (restart.rule, restart.generation, restart.typical, jnp.bool_(False))
            )
        rule, generation, typical, fired = passed
        return WatchedRestart(
            inner, rule, tally.best.replace(constraints=None), generation, evaluations, typical
        ), fired

    def _concluded_if(
        self, fired: Array, state: RestartsState, again: Array, tally: Tally, evaluator: Evaluator
    ) -> RestartsState:
        """Add the restart to the evidence if its rule has fired. `again` is the cost from any retest."""
        restart, due = state.restart, evaluator.allows(BETWEEN, fired & tally.active & ~tally.halted)
        found = (state.optima, state.growth, state.best_growth, state.places, state.retesting)
        optima, growth, best_growth, places, retesting = only_if(
            due, lambda found: self._conclude(found, restart, again, evaluator), found
        )
        concluded = due if retesting is None else due & ~retesting
        rugged = state.rugged | self.algorithm.signals(restart.algorithm).get("rugged", False)
        restart = restart.replace(best=tally.best.replace(constraints=None))
        completed, ended = state.completed + concluded, state.ended | concluded
        return RestartsState(
            restart, ended, optima, completed, growth, best_growth, rugged, places, retesting
        )

    def _end_of(self, restart: WatchedRestart) -> tuple[Array, Array]:
        """The genome at which a restart has ended, and its cost."""
        signals = self.algorithm.signals(restart.algorithm)
        return signals.get("optimum", restart.best.genome), signals.get("cost", restart.best.cost)

    def incumbent(self, state: RestartsState) -> Population | None:
        if (own := self.algorithm.incumbent(state.restart.algorithm)) is None:
            return None
        earlier = Population(state.optima.genomes, state.optima.costs).take(state.optima.leader)
        return select(own.costs < earlier.costs, own, earlier)

    def refreshed(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        """The running restart goes on from the run's best point, and the evidence is void."""
        if type(state) is not RestartsState or self._until.samples:
            return Algorithm.refreshed(self, None, tally, key, evaluator)  # which refuses
        inner, tally = self.algorithm.refreshed(state.restart.algorithm, tally, key, evaluator)
        restart = self._new_restart(inner, evaluator.space).replace(best=tally.best.replace(constraints=None))
        return self.init(key, evaluator.space).replace(restart=restart), tally

    def finalists(self, state: RestartsState) -> Array:
        current = self.algorithm.finalists(state.restart.algorithm)[: KEPT - 1]
        order = jnp.argsort(state.optima.costs)
        found = jnp.where(state.optima.hits[order, None] > 0, state.optima.genomes[order], current[0])
        return jnp.concatenate([found, current])

    def report(self, state: RestartsState, evaluator: Evaluator) -> dict[str, Any]:
        by_value, own = state.optima.reported(evaluator), self.signals(state)
        own["agreeing"] *= by_value.hits[0] > 0  # or the best value is infeasible
        chance = estimated_risk(own).astype(evaluator.space.dtype)
        evidence = Evidence(state.completed, own["agreeing"], by_value.x, by_value.fun, by_value.hits, chance)
        signals = self.algorithm.signals(state.restart.algorithm)
        noise = {name: signals[name] for name in signals.keys() & {"noise"}}
        return {"evidence": evidence, "optima": state.places.reported(evaluator), **noise}

    def _observe(
        self, inner: Any, best: Best, generation: Array, evaluations: Array, sign: int
    ) -> Observation:
        members, signals = self.algorithm.members(inner), self.algorithm.signals(inner)
        feasible = best.violation == 0
        return Observation(
            generation, evaluations, best.cost, members.costs, members.genomes, sign, feasible, signals
        )

    def _new_restart(self, inner: Any, space: Space) -> WatchedRestart:
        genome, worst, none = (
            jnp.zeros(space.size, space.dtype),
            jnp.asarray(jnp.inf, space.dtype),
            jnp.int32(0),
        )
        best = Best(worst, genome, space.decode(genome), worst, jnp.zeros_like(worst))
        rule = initial_state(self._until, self._observe(inner, best, none, none, 1))
        return WatchedRestart(inner, rule, best, none, none, best.cost)

    def _conclude(
        self, found: Any, restart: WatchedRestart, again: Array | None, evaluator: Evaluator
    ) -> Any:
        before, growth, best_growth, places, retesting = found
        reported, (genome, cost) = self.algorithm.signals(restart.algorithm), self._end_of(restart)
        descent = jnp.where(evaluator.is_feasible(restart.typical), restart.typical - cost, 0)
        resolution, blur = reported.get("resolution", self.tolerance * descent), jnp.zeros_like(cost)
        if retesting is not None:
            # With noise, each restart's best value is a lucky draw, and no two such values would ever agree.
            assert again is not None
            luck = jnp.where(retesting & evaluator.is_feasible(again), jnp.abs(again - cost), 0)
            resolution = jnp.maximum(resolution, luck / _LUCK_PER_RESOLUTION)
            before, places = (
                each.replace(resolutions=jnp.maximum(each.resolutions, luck / _LUCK_PER_RESOLUTION))
                for each in (before, places)
            )
            blur = jnp.sqrt(jnp.where(descent > 0, luck / descent, 0))  # the part of a basin that noise hides
        descended = reported.get("descended", cost < restart.typical - rounding(restart.typical))
        space, confirms = evaluator.space, reported.get("confirms", False)
        optima = before.add(genome, cost, resolution, descended, space, blur, confirms)
        # A coarse resolution, as under noise, hides the position within a part of the basin too.
        blur = jnp.fmax(
            blur, jnp.sqrt(jnp.where(descent > 0, AGREEING_RESOLUTIONS * resolution / descent, 0))
        )
        grown = next_growth(growth, before, optima, genome, cost, descended, evaluator)
        if best_growth is not None and space.is_real and not evaluator.noisy:
            # Larger populations would only end in the same wide, worse basin again.
            at_best = is_at_best_value(before, optima, cost)
            is_trapped = ~at_best & jnp.any(places.matches(genome, cost, resolution, space, blur))
            grown = jnp.where(is_trapped, jnp.minimum(best_growth, grown), grown)
            best_growth = jnp.where(at_best, growth, best_growth)
        concluded = (optima, grown, best_growth, places.add(genome, cost, resolution, space, blur, confirms))
        if retesting is None:
            return *concluded, None
        missed = optima.hits[optima.leader] <= before.hits[before.leader]
        doubted = ~retesting & missed & (jnp.abs(cost - jnp.min(before.costs)) < _NEAR_MISS * descent)
        return *select(doubted, found[:-1], concluded), doubted
