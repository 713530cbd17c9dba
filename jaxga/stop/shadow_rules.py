"""Shadow rules, which observe a run and record when they would have stopped it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.observation import rounding
from jaxga.core.rule import Observation, Reason, Rule
from jaxga.pytree import Scalar, added_option, select

MAX_WATCHED = 64


class Moment(NamedTuple):
    """A run's counts and best cost at one generation. `cost` is +inf until a feasible point is found."""

    nit: Array
    nfev: Array
    cost: Array


class Watcher(NamedTuple):
    state: Any
    fired: Array
    moment: Moment  # updated in each generation until the rule fires
    sampled: Array  # the evaluations of the rule's own sample
    sample_cost: Array


class ShadowRulesState(NamedTuple):
    until: Any
    watchers: tuple[Watcher, ...]
    last_gain: Moment
    now: Moment
    first: Array | None = None  # the first finite cost


class ShadowRules(Rule):
    """End the run as `until` does, and record when each of `rules` would have ended it.

    A rule that samples the objective counts those evaluations separately, so it never changes the run.
    An improvement counts as a gain if it exceeds `tolerance * max(1, |f|)`. Without `until`, the algorithm's
    default rule ends the run.
    """

    rules: tuple[Rule, ...]
    until: Any = None
    tolerance: Scalar = 1e-4
    own_scale: bool | None = added_option()  # the tolerance is a share of all that the run has gained

    def specialize(self, algorithm: Any) -> Rule:
        until = algorithm.default_stop() if self.until is None else self.until
        rules = tuple(rule.specialize(algorithm) for rule in self.rules)
        return self.replace(rules=rules, until=until.specialize(algorithm))

    def init(self, seen: Observation) -> ShadowRulesState:
        nothing = jnp.full_like(seen.best, jnp.inf)
        start = Moment(jnp.int32(0), jnp.int32(0), nothing)
        watchers = (Watcher(r.init(seen), jnp.bool_(False), start, jnp.int32(0), nothing) for r in self.rules)
        return ShadowRulesState(
            self.until.init(seen), tuple(watchers), start, start, nothing if self.own_scale else None
        )

    def prepare(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        watchers = []
        for rule, watcher in zip(self.rules, state.watchers, strict=True):
            if rule.samples:
                prepared, own = rule.prepare(watcher.state, tally, key, evaluator)
                watcher = watcher._replace(
                    state=prepared,
                    sampled=own.evaluations - tally.evaluations,
                    sample_cost=jnp.where(own.best.violation == 0, own.best.cost, jnp.inf),
                )
                tally = tally.replace(halted=own.halted)
            watchers.append(watcher)
        until, tally = self.until.prepare(state.until, tally, key, evaluator)
        return state._replace(until=until, watchers=tuple(watchers)), tally

    def update(self, state: ShadowRulesState, seen: Observation) -> tuple[ShadowRulesState, Any]:
        until, reason = self.until.update(state.until, seen)
        watchers = tuple(_follow(*pair, seen) for pair in zip(self.rules, state.watchers, strict=True))
        now = _moment(seen)
        first = None if state.first is None else jnp.where(state.first < jnp.inf, state.first, now.cost)
        last_gain = select(self._gained(state.last_gain.cost, now.cost, first), now, state.last_gain)
        return ShadowRulesState(until, watchers, last_gain, now, first), reason

    def report(self, state: ShadowRulesState) -> dict[str, Any]:
        """`details["watch"]` holds arrays with an entry for each rule."""
        stop = jax.tree.map(lambda *parts: jnp.stack(parts), *(watcher.moment for watcher in state.watchers))
        fired = jnp.stack([watcher.fired for watcher in state.watchers])
        watched = stop._asdict() | {
            "fired": fired,
            "early": fired & self._gained(stop.cost, state.now.cost, state.first),
            "wasted": jnp.maximum(stop.nfev - state.last_gain.nfev, 0),
        }
        return self.until.report(state.until) | {"watch": watched}

    def _gained(self, before: Array, after: Array, first: Array | None) -> Array:
        scale = jnp.maximum(jnp.abs(after), 1) if first is None else jnp.maximum(first - after, 0)
        return before - after > self.tolerance * scale + rounding(after)

    @property
    def reasons(self) -> tuple[Reason, ...]:
        return self.until.reasons

    @property
    def bounded(self) -> bool:
        return self.until.bounded

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(name for rule in (self.until, *self.rules) for name in rule.needs)

    @property
    def samples(self) -> bool:
        return any(rule.samples for rule in (self.until, *self.rules))


def _moment(seen: Observation) -> Moment:
    nit, nfev = (jnp.asarray(count, np.int32) for count in (seen.generation, seen.evaluations))
    return Moment(nit, nfev, jnp.where(seen.feasible, seen.best, jnp.inf))


def _follow(rule: Rule, watcher: Watcher, seen: Observation) -> Watcher:
    seen = seen.replace(
        evaluations=seen.evaluations + watcher.sampled,
        best=jnp.minimum(seen.best, watcher.sample_cost),
        feasible=seen.feasible | (watcher.sample_cost < jnp.inf),
    )
    state, reason = rule.update(watcher.state, seen)
    return watcher._replace(
        state=state,
        fired=watcher.fired | (jnp.asarray(reason, np.int32) > 0),
        moment=select(watcher.fired, watcher.moment, _moment(seen)),
    )
