"""The one place that calls the objective."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import random
from jaxga.core import ranking
from jaxga.core.function import Answer, DataSet, Function
from jaxga.core.gaps import Gaps
from jaxga.core.gauge import Gauge
from jaxga.core.lockstep import only_if
from jaxga.core.population import Scored, take
from jaxga.fusion import compute_once
from jaxga.pytree import Count, Module, Scalar, select, static
from jaxga.spaces import Space

S = TypeVar("S")


class Best(Module):
    """The best point evaluated. `value` is in the user's sign and units."""

    cost: Array
    genome: Array
    x: Any
    value: Array
    violation: Array
    constraints: Array | None = None
    terms: Array | None = None  # several objectives

    @classmethod
    def blank(cls, space: Space, sign: int, constraints: int | None, objectives: int) -> "Best":
        dtype = space.dtype
        genome, worst = jnp.zeros(space.size, dtype), jnp.asarray(jnp.inf, dtype)
        best = cls(worst, genome, space.decode(genome), sign * worst, jnp.zeros((), dtype))
        if constraints is not None:
            best = best.replace(violation=worst, constraints=jnp.full(constraints, jnp.nan, dtype))
        return best.replace(terms=jnp.full(objectives, worst)) if objectives else best

    def regauged(self, before: Gauge | None, now: Gauge | None) -> "Best":
        """With the cost that it has once a constraint has been measured."""
        if before is None or now is None or self.constraints is None:
            return self
        cost = ranking.ranked(self.cost, self.violation, now.violation(self.constraints))
        changed = jnp.any(now.sizes != before.sizes) & ~jnp.isnan(cost)
        return self.replace(cost=jnp.where(changed, cost, self.cost))


class Tally(Module):
    """What a run has spent and found. Every evaluation takes one tally and returns the next."""

    best: Best
    evaluations: Array
    gradients: Array
    active: Array  # False where `vmap` runs code that this run is not meant to run
    halted: Array  # a host function failed or was interrupted
    noise_seed: Array
    gauge: Gauge | None = dataclasses.field(default=None, kw_only=True)
    gaps: Gaps | None = dataclasses.field(default=None, kw_only=True)  # of a fit
    failures: Count = dataclasses.field(default=0, kw_only=True)  # evaluations that gave NaN
    lost: Any = dataclasses.field(default=False, kw_only=True)  # a call timed out, or its worker died

    def plain(self) -> "Tally":
        """Without what a subclass adds."""
        return Tally(**{name: getattr(self, name) for name in Tally.__annotations__})


class Outcome(Module):
    """All that evaluating a block has produced, with a row for each point. Rows not evaluated cost +inf."""

    costs: Array
    values: Array  # the objective's own, in the user's sign, also where the point is infeasible
    terms: Array | None  # what makes up each value: residuals, several objectives, or the value alone
    constraints: Array | None  # each one's value, ≤ 0 where it holds
    term_counts: Array | None = None  # see `Answer`
    points: Any = None  # with several objectives
    sums: Array | None = None  # see `Answer`


class Derivatives(Module):
    """Of the parts of one point's `Outcome`, with a last axis for the genes. Only real ones have any."""

    value: Array
    terms: Array
    constraints: Array | None


class Evaluator(Module):
    """Turns genomes into costs, where lower is better. It counts, enforces the cap and keeps the best point.

    NaN, and slots that are not evaluated, cost +inf. An infeasible point costs more than any feasible one,
    and more the larger its gauged violation, so an algorithm that compares costs ranks by feasibility.
    """

    space: Space
    objective: Function
    constraints: Function | None
    limit: Count
    maximize: bool = static(default=False)
    noisy: bool = static(default=False)
    differentiable: bool = static(default=False)
    has_derivatives: bool = static(default=False)  # by autodiff, of the constraints too
    jacobian_mode: str | None = static(default=None)  # for residuals: "forward", "reverse", or by differences
    trusts_autodiff: bool = static(default=False)  # a fit's result has no code for a Jacobian that is NaN
    recalls: bool = static(default=False)  # a host function's answers are kept, and count only once
    # Where feasible points are scarce, the caller's costs forgive this share of each constraint's size.
    slack: Scalar | None = None
    weights: Array | None = None  # of several objectives, in the sum that is a point's value
    turn: Array | None = (
        None  # in a batch, the one task that is done in this pass; see `Algorithm.pending_tasks`
    )
    compiled: frozenset[int] | None = static(default=None)  # or the tasks that are in this program

    @property
    def sign(self) -> int:
        return -1 if self.maximize else 1

    @property
    def is_costly(self) -> bool:
        """Whether calls are dear enough that the search should think before it makes them."""
        return not self.objective.on_device

    @property
    def objectives(self) -> int:
        """How many there are if there are several, else 0."""
        return self.objective.objectives

    @property
    def constraint_count(self) -> int:
        return 0 if self.constraints is None else self.constraints.term_count(self.space)

    def allows(self, task: int) -> Any:
        if self.compiled is not None:
            return task in self.compiled
        return True if self.turn is None else self.turn == task

    @property
    def allows_all(self) -> bool:
        return self.turn is None and self.compiled is None

    def remembering(self) -> "Evaluator":
        """One that pays for no point twice, where points recur and their values stay the same."""
        return self.replace(recalls="real" not in self.space.kinds and not self.noisy)

    def reading(self, data_set: DataSet) -> "Evaluator":
        """As the search of one data set in a batch uses it."""
        constraints = self.constraints and self.constraints.reading(data_set)
        return self.replace(objective=self.objective.reading(data_set), constraints=constraints)

    def init(self, noise_seed: Array) -> Tally:
        count = None if self.constraints is None else self.constraint_count
        best = Best.blank(self.space, self.sign, count, self.objectives)
        tally = Tally(best, jnp.int32(0), jnp.int32(0), jnp.bool_(True), jnp.bool_(False), noise_seed)
        tally = tally.replace(failures=jnp.int32(0), lost=jnp.bool_(False))
        tally = tally.replace(gaps=Gaps.blank() if self.objective.has_residuals else None)
        return tally if count is None else tally.replace(gauge=Gauge.blank(count, self.space.dtype))

    def remaining(self, tally: Tally) -> Array:
        """How many more evaluations the cap allows. A space of one point needs only one."""
        return jnp.where(jnp.any(self.space.free) | self.noisy, self.limit, 1) - tally.evaluations

    def __call__(self, tally: Tally, genomes: Array, valid: Array | None = None) -> tuple[Array, Tally]:
        """The costs of a block of genomes, (n, d). Slots outside the mask `valid` are not evaluated."""
        outcome, tally = self._evaluate(tally, genomes, valid, whole=False)
        return outcome.costs, tally

    def outcome(self, tally: Tally, genomes: Array, valid: Array | None = None) -> tuple[Outcome, Tally]:
        """The same evaluation, for a caller that can use more than the costs."""
        return self._evaluate(tally, genomes, valid, whole=True)

    def scored(self, tally: Tally, genomes: Array, valid: Array | None = None) -> tuple[Scored, Tally]:
        """Likewise, as members with several objectives."""
        outcome, tally = self.outcome(tally, genomes, valid)
        assert outcome.terms is not None
        return Scored(genomes, outcome.costs, outcome.points, outcome.terms), tally

    def _evaluate(
        self, tally: Tally, genomes: Array, valid: Array | None, whole: bool
    ) -> tuple[Outcome, Tally]:
        count, masked = len(genomes), valid is not None
        allowed = jnp.where(tally.active & ~tally.halted, self.remaining(tally), 0)
        if valid is None:
            valid = jnp.arange(count) < allowed
        else:
            valid = valid & (jnp.cumsum(valid, dtype=np.int32) <= allowed)
        points = self.decode(genomes)
        answer, checked, tally = self.measure(tally, genomes, points, valid, whole or self.objectives > 0)
        if tally.gaps is not None:
            gaps, answer = tally.gaps.after(answer)
            tally = tally.replace(gaps=gaps)
        if self.weights is not None:
            assert answer.terms is not None
            weighed = jnp.sum(self.weights * answer.terms, axis=1)
            answer = answer._replace(values=jnp.where(jnp.isfinite(answer.values), weighed, answer.values))
        valid, violations, constraints = answer.done, None, None
        values = jnp.where(jnp.isnan(answer.values), self.sign * jnp.inf, answer.values)
        costs = told = jnp.where(valid, self.sign * values, jnp.inf)
        if checked is not None:
            valid_too, constraints = valid & checked.done, checked.terms
            violations = jnp.where(valid_too & ~jnp.isnan(checked.values), checked.values, jnp.inf)
            assert tally.gauge is not None
            assert constraints is not None
            gauge = tally.gauge.after(genomes, constraints, valid_too)
            tally = tally.replace(gauge=gauge, best=tally.best.regauged(tally.gauge, gauge))
            costs, told = self._ranked(costs, violations, constraints, gauge)

        index = jnp.argmin(costs)
        if masked:  # with nothing finite, the best must still be a point that was evaluated
            index = jnp.where(take(valid, index), index, jnp.argmax(valid))
        terms, kept = (answer.terms, points) if self.objectives else (None, None)
        found = jax.tree.map(
            lambda rows: take(rows, index),
            Best(costs, genomes, points, values, violations, constraints, terms),  # type: ignore[arg-type]
        )
        found = found.replace(violation=tally.best.violation) if violations is None else found
        outcome = Outcome(
            told, values, answer.terms, constraints if whole else None, answer.term_counts, kept, answer.sums
        )
        improved = (found.cost < tally.best.cost) | ((tally.evaluations == 0) & take(valid, index))
        paid = valid & ~jnp.asarray(answer.recalled)
        return outcome, tally.replace(
            best=select(improved, found, tally.best),
            evaluations=tally.evaluations + jnp.sum(paid, dtype=np.int32),
            failures=tally.failures + jnp.sum(paid & jnp.isnan(answer.values), dtype=np.int32),
        )

    def _ranked(
        self, costs: Array, violations: Array, constraints: Array, gauge: Gauge
    ) -> tuple[Array, Array]:
        """The true costs, and those that the caller is told."""
        strict = ranking.ranked(costs, violations, gauge.violation(constraints))
        if self.slack is None:
            return strict, strict
        loose = gauge.violation(constraints, self.slack)
        return strict, ranking.ranked(costs, jnp.where(violations < jnp.inf, loose, jnp.inf), loose)

    def decode(self, genomes: Array) -> Any:
        if self.objective.on_device:
            return jax.vmap(self.space.decode)(genomes)
        # Copies of the arithmetic may round differently, but a point sent out must equal the one kept.
        points = jax.vmap(self.space.decode)(compute_once(genomes))
        return jax.tree.map(lambda rows: compute_once(rows) if rows.dtype == genomes.dtype else rows, points)

    def measure(
        self, tally: Tally, genomes: Array, points: Any, valid: Array, whole: bool
    ) -> tuple[Answer, Answer | None, Tally]:
        """The answers of the objective and of the constraints."""
        dtype, seeds, checked = self.space.dtype, None, None
        if self.noisy:
            key = random.stream(tally.noise_seed, tally.evaluations)
            seeds = jax.random.bits(key, (len(valid), 2), np.uint32)
        objective, constraints = self.objective, self.constraints
        if self.recalls:
            objective = objective.recalling(tally.noise_seed, tally.evaluations)
            constraints = constraints and constraints.recalling(tally.noise_seed, tally.evaluations)
        answer = objective(points, valid, seeds, dtype, whole)
        halted, lost = tally.halted | answer.halted, tally.lost | answer.lost
        if constraints is not None:
            checked = constraints(points, answer.done, None, dtype, True)
            halted, lost = halted | checked.halted, lost | checked.lost
        return *lax.stop_gradient((answer, checked)), tally.replace(halted=halted, lost=lost)

    def is_feasible(self, cost: Array) -> Array:
        """Whether a cost is finite and belongs to a feasible point."""
        return cost < jnp.inf if self.constraints is None else ranking.is_feasible(cost)

    def gradient(self, tally: Tally, genome: Array, wanted: Any = True) -> tuple[Array, Tally]:
        """The cost's gradient in the real genes: by autodiff, or else by central differences.

        Autodiff counts as one gradient. Differences count as one gradient and as their evaluations.
        """
        wanted, tally = self._count_gradient(tally, wanted)
        if self.differentiable:
            return self._autodiff(lambda point: self.sign * self._value_at(point), genome), tally
        probes, valid = self._probes(genome, wanted)
        costs, tally = self(tally, probes, valid)
        return _differences(costs, probes, self.is_feasible(costs)), tally

    def derivatives(self, tally: Tally, genome: Array, wanted: Any = True) -> tuple[Derivatives, Tally]:
        """Of the whole outcome, at any point, feasible or not. They count as a gradient does."""
        wanted, tally = self._count_gradient(tally, wanted)
        objective, constraints = self.objective, self.constraints
        if self.has_derivatives:
            functions = (
                self._value_at,
                objective.terms_at,
                None if constraints is None else constraints.terms_at,
            )
            return Derivatives(*jax.tree.map(lambda each: self._autodiff(each, genome), functions)), tally
        probes, valid = self._probes(genome, wanted)
        found, tally = self.outcome(tally, probes, valid)
        parts = (found.values, found.terms, found.constraints)
        slopes = jax.tree.map(lambda rows: _differences(rows.T, probes, found.costs < jnp.inf), parts)
        return Derivatives(*slopes), tally

    def jacobian(self, genome: Array) -> Array:
        """Of the objective's terms, by autodiff. The caller counts it, and sees to entries that are NaN."""
        return self._slopes(self.objective.terms_at, genome, self.jacobian_mode == "forward")

    def _value_at(self, point: Any) -> Array:
        if self.weights is None:
            return self.objective.at(point)
        return jnp.sum(self.weights * self.objective.terms_at(point).astype(self.weights.dtype))

    def _count_gradient(self, tally: Tally, wanted: Any) -> tuple[Array, Tally]:
        wanted = wanted & tally.active & ~tally.halted & (self.remaining(tally) > 0)
        return wanted, tally.replace(gradients=tally.gradients + wanted)

    def _autodiff(self, function: Callable[[Any], Array], genome: Array) -> Array:
        # In reverse mode, a residual that is left out would still spread its NaN.
        slopes = self._slopes(function, genome, self.objective.omits and self.jacobian_mode == "forward")
        # One gene without a derivative, as at the tip of a norm, should not stop the others.
        return jnp.where(jnp.isfinite(slopes), slopes, 0)

    def _slopes(self, function: Callable[[Any], Array], genome: Array, forward: bool) -> Array:
        differentiate: Any = jax.jacfwd if forward else jax.jacrev
        slopes = differentiate(lambda genes: function(self.space.decode(genes)).astype(genes.dtype))(genome)
        return jnp.where(self.space.levels == 0, lax.stop_gradient(slopes), 0)

    def _probes(self, genome: Array, wanted: Array) -> tuple[Array, Array]:
        """A step up in each gene and then a step down, and which of these are needed."""
        steps = jnp.eye(len(genome), dtype=genome.dtype) * float(jnp.finfo(genome.dtype).eps) ** 0.4
        probes = jnp.clip(jnp.concatenate([genome + steps, genome - steps]), 0, 1)
        return probes, jnp.tile((self.space.levels == 0) & wanted, 2)

    def repeat(
        self,
        going: Callable[[S], Any],
        body: Callable[..., tuple[S, Tally]],
        state: S,
        tally: Tally,
        *more: Any,
    ) -> tuple[S, Tally]:
        """`lax.while_loop` for a `body(state, tally, *more)` that evaluates. It also ends at the cap."""

        def funded(state: S, tally: Tally) -> Array:
            return going(state) & (self.remaining(tally) > 0)

        return _loop(funded, lambda state, tally: body(state, tally, *more), state, tally)

    def when(
        self,
        condition: Any,
        body: Callable[..., tuple[S, Tally]],
        state: S,
        tally: Tally,
        *more: Any,
        task: int | None = None,
    ) -> tuple[S, Tally]:
        """`lax.cond` for such a body. Under `vmap` it costs nothing while no run needs it."""
        if task is not None and self.allows(task) is False:
            return state, tally

        active = tally.active & ~tally.halted & condition & (task is None or self.allows(task))
        state, after = only_if(active, lambda pair: body(*pair, *more), (state, tally.replace(active=active)))
        return state, after.replace(active=tally.active)


def _differences(values: Array, probes: Array, usable: Array) -> Array:
    """Central differences. The last axis of `values` runs over the probes."""
    (above, below), (upper, lower) = jnp.split(values, 2, axis=-1), jnp.split(probes, 2)
    slopes = (above - below) / jnp.diagonal(upper - lower)
    return jnp.where(jnp.logical_and(*jnp.split(usable, 2)) & jnp.isfinite(slopes), slopes, 0)


def _loop(
    going: Callable[[S, Tally], Any], body: Callable[[S, Tally], tuple[S, Tally]], state: S, tally: Tally
) -> tuple[S, Tally]:
    # Under `vmap` the body also runs for runs that have left the loop; `active` keeps them from evaluating.
    enclosing = tally.active

    def marked(state: S, tally: Tally) -> tuple[S, Tally]:
        return state, tally.replace(active=enclosing & ~tally.halted & going(state, tally))

    state, tally = lax.while_loop(
        lambda carry: carry[1].active, lambda carry: marked(*body(*carry)), marked(state, tally)
    )
    return state, tally.replace(active=enclosing)
