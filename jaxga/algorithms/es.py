"""An evolution strategy for very many variables, after Salimans and others (2017)."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import random
from jaxga.algorithms.noise import FollowsMean
from jaxga.algorithms.step_size import Readings, StepSize
from jaxga.checks import check_size
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module, static
from jaxga.spaces import Space
from jaxga.spaces.folding import MARGIN, folded, unfolded
from jaxga.stop import Converged, Rule

_FIRST_STEP = 0.1  # of the box, unless the user has given a scale
_SHOWN_NUMBERS = 2**16  # rules are shown only as many members as have about this many genes together
_GENES_PER_STRIDE = 25  # progress is the slower the more genes there are, so rules wait longer in proportion
_WIDEST_SHAPE = 7.0  # the logarithm of the factor by which a gene's step size may differ from the typical one
_LONGEST_OPEN_STEP = 1e15  # so that the squares of the genes stay finite


class ESState(Module):
    population: Population  # the first rows of the last generation, which begins with `mean` and `average`
    mean: Array
    average: Array  # of the recent means, which has less of their jitter
    shape: Array  # the logarithm of each gene's share of the step size
    step_size: StepSize
    optimizer: Any
    generation: Array


class ES(FollowsMean):
    """Estimates a gradient from mirrored perturbations of a mean, and moves the mean along it.

    It finds its own step size, and adapts one for each gene. Perturbations are regenerated from a seed and
    evaluated in chunks, so memory does not grow with the population.

    Attributes:
        population: The points in a generation. Two or four of them evaluate the mean and its recent average.
        optimizer: An optax optimiser, which sees the point in its own structure and units. Its updates are
            shortened in step with the perturbations. By default the search chooses its own learning rate.
    """

    population: int = static(default=64)
    optimizer: Any = static(default=None)

    averages: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_size("population", self.population, low=6)
        if self.population % 2:
            raise ValueError(f"population must be even, for mirrored pairs, got {self.population}")
        if self.optimizer is not None and not all(
            hasattr(self.optimizer, each) for each in ("init", "update")
        ):
            raise TypeError(
                f"optimizer must be one of optax's, such as optax.adam(0.01), got {self.optimizer!r}"
            )

    def specialize(self, evaluator: Evaluator) -> Any:
        evaluator.space.require_real("ES")
        return super().specialize(evaluator)

    def needs_box(self, evaluator: Evaluator) -> bool:
        return False

    def block_size(self, space: Space) -> int:
        return self.population

    def usual_block(self, evaluator: Evaluator) -> int:
        return evaluator.rows_at_once(self.population)

    def default_stop(self) -> Rule:
        return Converged()

    def signals(self, state: ESState) -> dict[str, Array]:
        stride = jnp.int32(-(-len(state.mean) // _GENES_PER_STRIDE))
        return {"stride": stride, "magnitude": jnp.minimum(jnp.max(jnp.abs(state.mean)), 1)}

    def centre(self, state: ESState) -> Array:
        return state.population.genomes[1]

    def finalists(self, state: ESState) -> Array:
        return state.population.genomes[1::-1]

    def with_more_samples(self, state: ESState) -> ESState:
        return state.replace(step_size=state.step_size.after_stall())

    def refreshed(self, state: ESState, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        step_size = state.step_size.replace(record=jnp.full_like(state.step_size.record, jnp.inf))
        return state.replace(step_size=step_size), tally

    def init(self, key: Array, space: Space) -> ESState:
        steps = _FIRST_STEP if space.first_steps is None else space.first_steps
        return self.near(space.sample(key, 1)[0], steps, space).replace(generation=jnp.int32(0))

    def near(self, genome: Array, spans: Any, space: Space) -> ESState:
        """A state that samples around a genome, with these step sizes."""
        mean, shown = unfolded(genome, space), min(self.population, max(_SHOWN_NUMBERS // space.size, 4))
        first = jnp.broadcast_to(jnp.where(spans > 0, spans, jnp.max(jnp.asarray(spans))), mean.shape)
        logs = jnp.log(first).astype(space.dtype)
        return ESState(
            Population.unevaluated(jnp.broadcast_to(genome, (shown, space.size))),
            mean,
            mean,
            logs - jnp.mean(logs),
            StepSize.start(jnp.exp(jnp.mean(logs))),
            self.optimizer and self.optimizer.init(space.decode(genome)),
            jnp.int32(1),
        )

    def propose(self, state: ESState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        space, seed, steps = evaluator.space, jax.random.key_data(key), _steps(state, evaluator.space)
        probes, guesses = self._probes(evaluator), space.starts

        def genomes(rows: Array) -> Array:
            is_probe, is_mirror = rows < probes, rows % 2 == 1
            signs = jnp.where(is_probe, 0, jnp.where(is_mirror, -1, 1)).astype(space.dtype)[:, None]
            centres = jnp.where((is_probe & is_mirror)[:, None], state.average, state.mean)
            noise = random.perturbations(seed, rows // 2, space.size, space.dtype)
            points = folded(centres + signs * steps * noise, space)
            if guesses is None or (space.is_open and len(guesses) == 1):
                return points
            is_guess = (state.generation == 0) & (rows < len(guesses))
            return jnp.where(is_guess[:, None], take(jnp.asarray(guesses), rows % len(guesses)), points)

        shown = genomes(jnp.arange(state.population.size, dtype=np.int32))
        return evaluator.request_from(
            genomes, self.population, notes=(seed, shown), sharing=evaluator.sharing(0)
        )

    def update(
        self, state: ESState, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> ESState:
        space, (seed, shown), probes = evaluator.space, request.notes, self._probes(evaluator)
        readings = Readings.of(outcome.costs[:probes], outcome.costs[probes:])
        slope, bend = self._sums(seed, readings, probes // 2, evaluator)
        step_size, moves = state.step_size.after(
            readings, space.size, evaluator.noisy, _LONGEST_OPEN_STEP if space.is_open else 0.25
        )
        move, optimizer = self._move(state, slope, len(readings.slopes), space)
        mean = state.mean + jnp.where(moves, move, 0)
        mean = mean if space.is_open else jnp.clip(mean, -MARGIN, 1 + MARGIN)
        if not space.is_open:  # until a call succeeds, no place is better than any other
            elsewhere = jax.random.uniform(jax.random.wrap_key_data(seed), mean.shape, mean.dtype)
            mean = jnp.where(
                jnp.all(outcome.costs == jnp.inf) & (step_size.record == jnp.inf), elsewhere, mean
            )
        average = state.average + (mean - state.average) / step_size.window
        # The rate of SNES (Schaul and others, 2011), halved since only pairs are ranked.
        shape = state.shape - moves * (3 + math.log(space.size)) / (20 * space.size**0.5) * bend
        updated = ESState(
            Population(shown, outcome.costs[: len(shown)]),
            mean,
            average,
            jnp.clip(shape - jnp.mean(shape), -_WIDEST_SHAPE, _WIDEST_SHAPE),
            step_size,
            jax.tree.map(
                lambda new, old: jnp.where(moves, new, old).astype(old.dtype), optimizer, state.optimizer
            ),
            state.generation + 1,
        )
        if space.starts is None or len(space.starts) == 1:
            return updated
        # The first generation has only chosen among the guesses.
        best = unfolded(
            take(jnp.asarray(space.starts), jnp.argmin(outcome.costs[: len(space.starts)])), space
        )
        chosen = state.replace(
            population=updated.population, mean=best, average=best, generation=jnp.int32(1)
        )
        return jax.tree.map(
            lambda first, later: jnp.where(state.generation == 0, first, later), chosen, updated
        )

    @staticmethod
    def _probes(evaluator: Evaluator) -> int:
        """Independent noise is measured by evaluating the mean and the average twice."""
        return 4 if evaluator.noisy and not evaluator.shares_noise else 2

    def _sums(self, seed: Array, readings: Readings, first: int, evaluator: Evaluator) -> tuple[Array, Array]:
        """Estimates of the gradient and of each gene's curvature. Pure noise has a variance of about 1."""
        space, count = evaluator.space, len(readings.slopes)
        rows = min(evaluator.rows_at_once(self.population), count)
        weights = jnp.pad(jnp.stack([readings.slopes, readings.bends]), ((0, 0), (0, -count % rows)))

        def add(sums: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
            noise = random.perturbations(
                seed, first + start + np.arange(rows, dtype=np.int32), space.size, space.dtype
            )
            slopes, bends = lax.dynamic_slice_in_dim(weights, start, rows, axis=1)
            return (sums[0] + _weighted(slopes, noise), sums[1] + _weighted(bends, noise**2)), None

        zeros = jnp.zeros(space.size, space.dtype)
        if rows == count:
            return add((zeros, zeros), jnp.int32(0))[0]
        return lax.scan(add, (zeros, zeros), jnp.arange(0, count, rows, dtype=np.int32))[0]

    def _move(self, state: ESState, slope: Array, pairs: int, space: Space) -> tuple[Array, Any]:
        """The change of the mean, and the optimiser's next state."""
        steps = _steps(state, space)
        if self.optimizer is None:
            return -state.step_size.move(pairs, space.size) * steps * slope, None
        genome = folded(state.mean, space)
        units = space.units(genome)
        units = jnp.where(units == 0, 1, units)
        # As large as the gradient of ranks from -1/2 to 1/2, for which learning rates are usually given.
        gradient = slope / (2 * jnp.where(steps > 0, steps, 1) * units * (3 * self.population) ** 0.5)
        updates, optimizer = self.optimizer.update(
            space.shaped(gradient), state.optimizer, space.decode(genome)
        )
        pace = state.step_size.size / state.step_size.largest
        return pace * space.flat(updates) / units * space.free, optimizer


def _steps(state: ESState, space: Space) -> Array:
    steps = state.step_size.size * jnp.exp(state.shape)
    return steps if space.is_open else jnp.minimum(steps, 0.5) * space.free


def _weighted(weights: Array, rows: Array) -> Array:
    """A sum of rows. For a few, plain arithmetic lets XLA make each row as it is needed."""
    if len(weights) <= 16:
        return sum((weights[row] * rows[row] for row in range(1, len(weights))), weights[0] * rows[0])
    return weights @ rows
