"""What the precise and the standard binary GA share."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.papers.binary.encoding import Encoding, check_precision
from jaxga.algorithms.papers.binary.memory import Memory
from jaxga.checks import check_number, check_size, is_traced
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population
from jaxga.fusion import compute_once
from jaxga.operators.selection import spin
from jaxga.pytree import Module, Scalar, static
from jaxga.spaces import Space
from jaxga.stop import Rule, Stall

MAX_MEMORY = 2**24


class BinaryState(Module):
    population: Population
    words: Array  # the population's chromosomes
    generation: Array
    memory: Memory | None


class BinaryGA(Algorithm):
    """Roulette selection, two-point crossover and bit flips. `PreciseGA` describes the fields."""

    population: int = static(default=50)
    crossover_rate: Scalar = 0.6
    mutation_rate: Scalar = 0.1
    precision: Scalar | None = None
    memory: int = static(default=0)

    def __post_init__(self) -> None:
        check_size("population", self.population, low=2)
        check_number("crossover_rate", self.crossover_rate, low=0, high=1)
        check_number("mutation_rate", self.mutation_rate, low=0, high=1)
        check_size("memory", self.memory, low=0, high=MAX_MEMORY)
        if isinstance(self.precision, list | tuple):
            vars(self)["precision"] = (jnp if is_traced(self.precision) else np).asarray(self.precision)
        if self.precision is not None and not is_traced(self.precision):
            check_number("precision", self.precision)
            if np.any(np.asarray(self.precision) <= 0):
                raise ValueError(f"precision must be a positive step, such as 1e-4, got {self.precision!r}")

    def specialize(self, evaluator: Evaluator) -> Self:
        if self.memory and evaluator.noisy:
            raise ValueError(
                f"memory={self.memory} would reuse one draw of a noisy objective for ever; leave it out"
            )
        if self.precision is not None:
            check_precision(evaluator.space, self.precision)
        return self

    def init(self, key: Array, space: Space) -> BinaryState:
        encoding = Encoding.build(space, self.precision)
        words = encoding.sample(key, self.population)
        memory = Memory.empty(self.memory, space) if self.memory else None
        return BinaryState(Population.unevaluated(encoding.decode(words)), words, jnp.int32(0), memory)

    def exchanges(self, key: Array, words: Array, encoding: Encoding) -> tuple[Array, Array]:
        """The two children of each pair, in their parents' rows, and the rows whose pair was crossed."""
        choice_key, cut_key = jax.random.split(key)
        pairs, odd = divmod(self.population, 2)
        crossed = jax.random.uniform(choice_key, (pairs,), np.float32) < self.crossover_rate
        differences = (words[:pairs] ^ words[pairs : 2 * pairs]) & encoding.segments(cut_key, pairs)
        changes = jnp.pad(jnp.tile(differences * crossed[:, None], (2, 1)), ((0, odd), (0, 0)))
        return words ^ changes, jnp.pad(jnp.tile(crossed, 2), (0, odd))

    def default_stop(self) -> Rule:
        return Stall(100)

    def report(self, state: BinaryState, evaluator: Evaluator) -> dict[str, Any]:
        saved = {} if state.memory is None else {"evaluations_saved": state.memory.saved}
        return {"bits": Encoding.build(evaluator.space, self.precision).bits} | saved


def evaluate(
    words: Array, valid: Array, memory: Memory | None, tally: Tally, encoding: Encoding, evaluator: Evaluator
) -> tuple[Population, Memory | None, Tally]:
    """The chromosomes with their costs, which are +inf outside `valid`."""
    genomes = encoding.decode(words)
    if memory is None:
        costs, tally = evaluator(tally, genomes, valid)
    else:
        costs, tally, memory = memory.evaluate(evaluator, tally, words, genomes, valid)
    return Population(words, costs), memory, tally


def next_state(
    state: BinaryState, coded: Population, memory: Memory | None, encoding: Encoding
) -> BinaryState:
    """The state after a generation that ends with the chromosomes `coded`."""
    population = Population(encoding.decode(coded.genomes), coded.costs)
    return BinaryState(population, coded.genomes, state.generation + 1, memory)


def roulette(key: Array, costs: Array, feasible: Array) -> Array:
    """As many indices as costs, with chances in proportion to fitness, which is minus the cost.

    If any fitness is negative, all are measured from the lowest. Infeasible members have a chance only
    while no member is feasible.
    """
    eligible = jnp.where(jnp.any(feasible), feasible, True) & jnp.isfinite(costs)
    floor = jnp.max(costs, where=eligible, initial=0)
    weights = jnp.where(eligible, floor / 2 - costs / 2, 0)  # halved, so that the difference cannot overflow
    return compute_once(spin(key, jnp.where(jnp.any(weights > 0), weights, eligible), len(costs)))
