"""Any algorithm of evosax as one of ours. evosax is imported only when one is made."""

import dataclasses
import functools
import inspect
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import check_number, check_size, nearest, plain
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.method import Method
from jaxga.core.population import Population
from jaxga.core.ranking import is_feasible
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module, select, static
from jaxga.spaces import Space
from jaxga.spaces.unbounded import FIRST_STEP
from jaxga.stop import Rule
from jaxga.stop.converged import Collapsed

_WIDTH = 10.0  # of the box as a strategy sees it, so that evosax's usual first step of 1 is a tenth of it
_OURS = ("population_size", "solution")


class EvosaxState(Module):
    population: Population  # the last generation
    strategy: Any
    generation: Array


class Evosax(Method):
    """An algorithm of evosax, with bounds, batches, restarts, stopping rules and checkpoints.

    The strategy sees every range as [-5, 5], and its points are mirrored at the bounds. Without bounds, or
    with a `scale`, its unit is that scale. Other keywords go to the class or to its `Params`.

    Attributes:
        cls: The class, such as `evosax.algorithms.SNES`, or its name.
        population: The points in a generation.
        options: Arguments of the class, such as `optimizer`. A number stands for a constant schedule.
        params: Fields of its `Params`, such as `std_init`. They are traced.
    """

    cls: Any = static()
    population: int = static(default=32)
    options: tuple[tuple[str, Any], ...] = static(default=())
    params: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __init__(
        self, cls: Any, population: int = 32, options: Any = (), params: Any = None, **keywords: Any
    ) -> None:
        cls = _class_of(cls)
        check_size("population", population, low=2)
        params = vars(params) if dataclasses.is_dataclass(params) else params or {}
        given, accepted = {**dict(options), **params, **keywords}, _arguments_of(cls)
        options = tuple(sorted((name, given.pop(name)) for name in accepted if name in given))
        vars(self).update(cls=cls, population=int(population), options=options, params=given)
        known = vars(_strategy(cls, self.population, options, 2, None)[1]) if given else {}
        for name, value in given.items():
            if name not in known:
                guess = nearest(name, [*known, *accepted])
                raise ValueError(f"{cls.__name__} has no setting {name!r}; did you mean {guess!r}?")
            if isinstance(value, numbers.Real | str) and not isinstance(value, bool):
                check_number(name, value, -np.inf, np.inf)

    def specialize(self, evaluator: Evaluator) -> "Evosax":
        evaluator.space.require_real("Evosax")
        self._built(evaluator.space)
        return self

    def needs_box(self, evaluator: Evaluator) -> bool:
        return False

    def block_size(self, space: Space) -> int:
        return self.population

    def default_stop(self) -> Rule:
        return Collapsed()

    def init(self, key: Array, space: Space) -> EvosaxState:
        strategy, params = self._built(space)
        sample_key, key = jax.random.split(key)
        members = Population.unevaluated(space.sample(sample_key, self.population))
        positions = _positions(members.genomes, space)
        if self._keeps_population:
            state = strategy.init(key, positions, members.costs, params)
        else:
            means = positions[: strategy.num_populations] if hasattr(strategy, "num_populations") else None
            state = strategy.init(key, positions[0] if means is None else means, params)
        return EvosaxState(members, _in_precision(state, space), jnp.int32(0))

    def propose(self, state: EvosaxState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        space, (strategy, params) = evaluator.space, self._built(evaluator.space)
        ask_key, tell_key, spare_key = jax.random.split(key, 3)
        positions, asked = strategy.ask(ask_key, state.strategy, params)
        genomes = _genomes(positions.astype(space.dtype), space)
        # A strategy that has diverged must still evaluate points of the space.
        genomes = jnp.where(jnp.isfinite(genomes), genomes, space.sample(spare_key, self.population))
        # The first generation is our own sample of the space, with any guesses. A mean starts at its best.
        genomes = jnp.where(state.generation == 0, state.population.genomes, genomes)
        notes = (positions, _in_precision(asked, space), jax.random.key_data(tell_key))
        return Request(genomes, notes=notes, sharing=evaluator.sharing(0))

    def update(
        self, state: EvosaxState, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> EvosaxState:
        space, (strategy, params) = evaluator.space, self._built(evaluator.space)
        (positions, asked, seed), costs = request.notes, outcome.costs
        key, first = jax.random.wrap_key_data(seed), _positions(request.genomes, space)
        if self._keeps_population:
            told = strategy.tell(key, positions, costs, asked, params)[0]
            begun = strategy.init(key, first, costs, params)
        else:
            told = strategy.tell(key, positions, _without_gaps(costs), asked, params)[0]
            told = select(jnp.all(jnp.isfinite(told.mean)) & jnp.any(costs < jnp.inf), told, state.strategy)
            means = asked.mean.size // space.size  # a strategy may have several
            best = first[jnp.argsort(costs)[:means]]
            begun = asked.replace(mean=best.reshape(asked.mean.shape))
        chosen = select(state.generation == 0, _in_precision(begun, space), _in_precision(told, space))
        return EvosaxState(Population(request.genomes, costs), chosen, state.generation + 1)

    @property
    def _keeps_population(self) -> bool:
        return "fitness" in inspect.signature(self.cls.init).parameters

    def _built(self, space: Space) -> tuple[Any, Any]:
        strategy, params = _strategy(self.cls, self.population, self.options, space.size, space.dtype)
        return strategy, _in_precision(params.replace(**self.params), space)


def _class_of(cls: Any) -> type:
    try:
        import evosax.algorithms
    except ImportError as error:
        raise ValueError(f"Evosax needs the package evosax ({error}); run pip install evosax") from error
    base = evosax.algorithms.base.EvolutionaryAlgorithm
    if isinstance(cls, str):
        known = {plain(each.__name__): each for each in evosax.algorithms.algorithms.values()}
        if plain(cls) not in known:
            guess = known[nearest(plain(cls)[:100], known)].__name__
            raise ValueError(f"evosax has no algorithm {cls!r}; did you mean {guess!r}?")
        return known[plain(cls)]
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise TypeError(f"cls must be an algorithm class, such as evosax.algorithms.SNES, got {cls!r}")
    return cls


def _arguments_of(cls: type) -> list[str]:
    """A subclass may pass keywords on to its base."""
    names = []
    for owner in cls.__mro__[:-1]:
        parameters = list(inspect.signature(owner).parameters.values())
        names += [
            each.name for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        ]
        if not any(each.kind is each.VAR_KEYWORD for each in parameters):
            break
    return [name for name in dict.fromkeys(names) if name not in _OURS]


def _strategy(cls: type, population: int, options: Any, size: int, dtype: Any) -> tuple[Any, Any]:
    """The object and its default parameters, which depend on JAX's precision."""
    return _cached_strategy(cls, population, options, size, dtype, jnp.result_type(float))


@functools.lru_cache(maxsize=64)  # evosax traces its methods again for each new object
def _cached_strategy(cls: Any, population: int, options: Any, size: int, dtype: Any, _: Any) -> Any:
    def sampled(key: Array) -> Array:
        return jax.random.uniform(key, (size,), dtype or float, -_WIDTH / 2, _WIDTH / 2)

    required: dict[str, Any] = {"sampling_fn": sampled, "num_populations": 2}
    given = {name: value for name, value in required.items() if name in _arguments_of(cls)} | dict(options)
    for name, value in options:
        if name.endswith("_schedule") and isinstance(value, numbers.Real):
            given[name] = lambda _, value=value: value
    members, left = divmod(population, given.get("num_populations", 1))
    try:
        assert not left, "it must be a multiple of num_populations"
        with jax.ensure_compile_time_eval():
            strategy = cls(population_size=members, solution=jnp.zeros(size, dtype), **given)
            return strategy, strategy.default_params
    except AssertionError as error:
        raise ValueError(f"{cls.__name__} refuses population={population} or a setting: {error}") from None


def _unit(space: Space) -> Any:
    """The genes that a step of 1 crosses."""
    if space.is_open or space.first_steps is None:
        return FIRST_STEP if space.is_open else 1 / _WIDTH
    return jnp.where(space.first_steps > 0, space.first_steps, 1 / _WIDTH)


def _positions(genomes: Array, space: Space) -> Array:
    return (genomes if space.is_open else genomes - 0.5) / _unit(space)


def _genomes(positions: Array, space: Space) -> Array:
    """Mirroring keeps the landscape beyond a bound from being flat, where a strategy would drift away."""
    if space.is_open:
        return positions * _unit(space)
    genes = jnp.abs(positions * _unit(space) + 0.5) % 2
    return jnp.minimum(genes, 2 - genes)


def _without_gaps(costs: Array) -> Array:
    """Failed and infeasible points rank last, at costs that a strategy can do arithmetic with."""
    usable = is_feasible(costs)
    low, high = jnp.min(costs), jnp.max(costs, where=usable, initial=-jnp.inf)
    ranks = jnp.searchsorted(jnp.sort(costs), costs).astype(costs.dtype) / len(costs)
    stand_ins = high + jnp.where(high > low, high - low, jnp.abs(high) + 1) * (1 + ranks)
    return jnp.where(usable | ~jnp.any(usable), costs, stand_ins)


def _in_precision(tree: Any, space: Space) -> Any:
    """A loop needs the same types in every generation, and evosax's follow JAX's setting."""

    def converted(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        if jnp.issubdtype(array.dtype, jnp.floating):
            return array.astype(space.dtype)
        return array.astype(np.int32) if jnp.issubdtype(array.dtype, jnp.signedinteger) else array

    return jax.tree.map(converted, tree)
