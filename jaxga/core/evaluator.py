"""The one place that calls the objective."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import random
from jaxga.core.function import Function
from jaxga.core.population import take
from jaxga.fusion import compute_once
from jaxga.pytree import Count, Module, select, static
from jaxga.spaces import Space

S = TypeVar("S")


class Best(Module):
    """The best point evaluated. `value` is in the user's sign and units."""

    cost: Array
    genome: Array
    x: Any
    value: Array
    violation: Array


class Tally(Module):
    """What a run has spent and found. Every evaluation takes one tally and returns the next."""

    best: Best
    evaluations: Array
    gradients: Array
    active: Array  # False where `vmap` runs code that this run is not meant to run
    halted: Array  # a host function failed or was interrupted
    noise_seed: Array


class Evaluator(Module):
    """Turns genomes into costs, where lower is better. It counts, enforces the cap and keeps the best point.

    NaN, and slots that are not evaluated, cost +inf. An infeasible point costs more than any feasible one,
    and more the larger its violation, so an algorithm that compares costs ranks by feasibility.
    """

    space: Space
    objective: Function
    constraints: Function | None
    limit: Count
    maximize: bool = static(default=False)
    noisy: bool = static(default=False)
    differentiable: bool = static(default=False)

    @property
    def sign(self) -> int:
        return -1 if self.maximize else 1

    def init(self, noise_seed: Array) -> Tally:
        dtype = self.space.dtype
        genome, worst = jnp.zeros(self.space.size, dtype), jnp.asarray(jnp.inf, dtype)
        violation = jnp.zeros((), dtype) if self.constraints is None else worst
        best = Best(worst, genome, self.space.decode(genome), self.sign * worst, violation)
        return Tally(best, jnp.int32(0), jnp.int32(0), jnp.bool_(True), jnp.bool_(False), noise_seed)

    def remaining(self, tally: Tally) -> Array:
        """How many more evaluations the cap allows. A space of one point needs only one."""
        return jnp.where(jnp.any(self.space.free) | self.noisy, self.limit, 1) - tally.evaluations

    def __call__(self, tally: Tally, genomes: Array, valid: Array | None = None) -> tuple[Array, Tally]:
        """The costs of a block of genomes, (n, d). Slots outside the mask `valid` are not evaluated."""
        count, masked = len(genomes), valid is not None
        allowed = jnp.where(tally.active & ~tally.halted, self.remaining(tally), 0)
        if valid is None:
            valid = jnp.arange(count) < allowed
        else:
            valid = valid & (jnp.cumsum(valid, dtype=np.int32) <= allowed)
        points = self._decode(genomes)
        values, violations, valid, tally = self.measure(tally, points, valid)
        values = jnp.where(jnp.isnan(values), self.sign * jnp.inf, values)
        costs = jnp.where(valid, self._costs(values, violations), jnp.inf)

        index = jnp.argmin(costs)
        if masked:  # with nothing finite, the best must still be a point that was evaluated
            index = jnp.where(take(valid, index), index, jnp.argmax(valid))
        violation = tally.best.violation if violations is None else take(violations, index)
        x = jax.tree.map(lambda rows: take(rows, index), points)
        found = Best(take(costs, index), take(genomes, index), x, take(values, index), violation)
        improved = (found.cost < tally.best.cost) | ((tally.evaluations == 0) & take(valid, index))
        return costs, tally.replace(
            best=select(improved, found, tally.best),
            evaluations=tally.evaluations + jnp.sum(valid, dtype=np.int32),
        )

    def _decode(self, genomes: Array) -> Any:
        if self.objective.on_device:
            return jax.vmap(self.space.decode)(genomes)
        # Copies of the arithmetic may round differently, but a point sent out must equal the one kept.
        points = jax.vmap(self.space.decode)(compute_once(genomes))
        return jax.tree.map(lambda rows: compute_once(rows) if rows.dtype == genomes.dtype else rows, points)

    def measure(self, tally: Tally, points: Any, valid: Array) -> tuple[Array, Array | None, Array, Tally]:
        """The points' values and violations, and which of them were really evaluated."""
        dtype, seeds = self.space.dtype, None
        if self.noisy:
            key = random.stream(tally.noise_seed, tally.evaluations)
            seeds = jax.random.bits(key, (len(valid), 2), np.uint32)
        values, valid, halted = self.objective(points, valid, seeds, dtype)
        violations = None
        if self.constraints is not None:
            violations, checked, also_halted = self.constraints(points, valid, None, dtype)
            violations = jnp.where(checked & ~jnp.isnan(violations), violations, jnp.inf)
            halted = halted | also_halted
        values, violations = lax.stop_gradient((values, violations))
        return values, violations, valid, tally.replace(halted=tally.halted | halted)

    def _costs(self, values: Array, violations: Array | None) -> Array:
        costs = -values if self.maximize else values
        if violations is None:
            return costs
        # The top of the float range holds the violations, squeezed in by an eighth root.
        exponent = jnp.finfo(values.dtype).maxexp
        ranked = 2.0 ** (0.83 * exponent) * jnp.sqrt(jnp.sqrt(jnp.sqrt(violations)))
        feasible = jnp.where(costs < jnp.inf, jnp.minimum(costs, 2.0 ** (0.7 * exponent)), jnp.inf)
        return jnp.where(violations > 0, ranked, feasible)

    def is_feasible(self, cost: Array) -> Array:
        """Whether a cost is finite and belongs to a feasible point."""
        if self.constraints is None:
            return cost < jnp.inf
        return cost <= 2.0 ** (0.7 * jnp.finfo(cost.dtype).maxexp)

    def gradient(self, tally: Tally, genome: Array, wanted: Any = True) -> tuple[Array, Tally]:
        """The cost's gradient in the real genes: by autodiff, or else by central differences.

        Autodiff counts as one gradient. Differences count as one gradient and as their evaluations.
        """
        movable = self.space.levels == 0
        wanted = wanted & tally.active & ~tally.halted & (self.remaining(tally) > 0)
        tally = tally.replace(gradients=tally.gradients + wanted)
        if self.differentiable:
            slope = jax.grad(lambda genes: self.sign * self.objective.at(self.space.decode(genes)))(genome)
            # One gene without a derivative, as at the tip of a norm, should not stop the others.
            return jnp.where(movable & jnp.isfinite(slope), lax.stop_gradient(slope), 0), tally
        steps = jnp.eye(len(genome), dtype=genome.dtype) * float(jnp.finfo(genome.dtype).eps) ** 0.4
        probes = jnp.clip(jnp.concatenate([genome + steps, genome - steps]), 0, 1)
        costs, tally = self(tally, probes, jnp.tile(movable & wanted, 2))
        (above, below), (upper, lower) = jnp.split(costs, 2), jnp.split(probes, 2)
        usable = self.is_feasible(above) & self.is_feasible(below)
        return jnp.where(usable, (above - below) / jnp.diagonal(upper - lower), 0), tally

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
        self, condition: Any, body: Callable[..., tuple[S, Tally]], state: S, tally: Tally, *more: Any
    ) -> tuple[S, Tally]:
        """`lax.cond` for such a body. Under `vmap` it costs nothing while no run needs it."""

        def once(carry: tuple[Array, S], tally: Tally) -> tuple[tuple[Array, S], Tally]:
            state, tally = body(carry[1], tally, *more)
            return (jnp.bool_(False), state), tally

        (_, state), tally = _loop(lambda carry, _: carry[0], once, (jnp.asarray(condition), state), tally)
        return state, tally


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
