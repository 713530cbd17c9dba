"""What the engine asks of an algorithm."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population, Scored
from jaxga.core.rule import Rule
from jaxga.pytree import Count, Module
from jaxga.spaces import Space

BETWEEN = 0  # the task of passing from one kind of work to the next, restarts included


class Algorithm(Module):
    """A pure `init` and `step`, which see the objective only through the evaluator."""

    keeps_front: ClassVar[bool] = False  # it serves several objectives, and has `front`
    # Its fields are no settings of the user's, so a later release may resume its checkpoint with others.
    follows_from_problem: ClassVar[bool] = False

    def init(self, key: Array, space: Space) -> Any:
        """A state with nothing evaluated yet."""
        raise NotImplementedError

    def step(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        """One generation. The first evaluates the first population."""
        raise NotImplementedError

    def default_stop(self) -> Rule:
        """The rule that ends a run when the user names none."""
        raise NotImplementedError

    def members(self, state: Any) -> Population:
        """The population that rules are shown."""
        return state.population

    def signals(self, state: Any) -> dict[str, Array]:
        """Whatever else rules are shown, by name."""
        return {}

    def specialize(self, evaluator: Evaluator) -> "Algorithm":
        """The algorithm as it runs on this problem. It settles defaults, or refuses the problem."""
        return self

    def needs_box(self, evaluator: Evaluator) -> bool:
        """Whether its genomes must lie in the unit box. If not, a space without bounds is opened for it."""
        return True

    def incumbent(self, state: Any) -> Population | None:
        """If it measures noise: the one genome that it stands by, and the mean of fresh costs there."""
        return None

    def refreshed(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        """The state without any cost of an objective that has changed. `tally.best` is up to date."""
        if type(getattr(state, "population", None)) is not Population:
            raise ValueError(
                f"{type(self).__name__} cannot be given new args; use GA, CMA, DE, ES or the default "
                "algorithm, with one objective and without workers"
            )
        costs, tally = evaluator(tally, state.population.genomes)
        return state.replace(population=state.population.replace(costs=costs)), tally

    def usual_block(self, evaluator: Evaluator) -> int:
        """How many points it evaluates together most of the time. A vectorized function gets such blocks."""
        blank = jax.eval_shape(lambda: self.members(self.init(jax.random.key(0), evaluator.space)))
        return self.block_size(evaluator.space) or blank.size

    def restart(self, key: Array, space: Space, epoch: Array, record: Array) -> Any:
        """A fresh state, given the best cost so far. A higher `epoch` asks for a larger population."""
        return self.init(key, space)

    def carry_over(self, fresh: Any, ended: Any) -> Any:
        """The state from `restart`, with what the restart before has learnt of the landscape."""
        return fresh

    def finish(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Tally:
        """Work after the rule has fired, such as a polish."""
        return tally

    def finalists(self, state: Any) -> Array:
        """Genomes among which the answer to a noisy objective is chosen, the most promising first."""
        members = self.members(state)
        leaders = members.best(min(members.size, 14)).genomes
        return jnp.concatenate([jnp.mean(leaders, axis=0, keepdims=True), leaders])

    def front(self, state: Any, evaluator: Evaluator) -> tuple[Scored, Array]:
        """A fixed number of members, and which of them are feasible and beaten by no other."""
        raise NotImplementedError

    def scored_members(self, state: Any, evaluator: Evaluator) -> tuple[Scored, Array]:
        """With several objectives: the members that `Search.population` shows, and which have values."""
        return self.front(state, evaluator)

    def report(self, state: Any, evaluator: Evaluator) -> dict[str, Any]:
        """Arrays to add to `Result.details`."""
        return {}

    def block_size(self, space: Space) -> int | None:
        """The most points in a step, if every step evaluates one block and no gradient. Ask/tell needs it."""
        return None

    def is_foreseeable(self, state: Any) -> Any:
        """Nothing asks this any more. It stays for programs that call it."""
        return False

    def pending_tasks(self, state: Any) -> Array | None:
        """If its steps do different work, a flag for each kind, of which the next is set.

        A program then need not hold them all. `step` does only the tasks that the evaluator allows, and
        clears `tally.active` unless they complete the generation.
        """
        return None

    def late_tasks(self) -> frozenset[int]:
        """Those that an easy problem never reaches, and that need not be compiled before one is due."""
        return frozenset()

    def rhythm(self) -> Count:
        """The period of any costly occasional work. A batch keeps its runs in phase, to share that cost."""
        return 1


class Generational(Algorithm):
    """An algorithm whose later generations differ from its first.

    Its state is a `Module` with a `population` and an int32 `generation`, which this class counts.
    """

    def populate(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        """Generation 0."""
        costs, tally = evaluator(tally, state.population.genomes)
        return state.replace(population=state.population.replace(costs=costs)), tally

    def breed(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        """Generation `state.generation`, from 1 on."""
        raise NotImplementedError

    def step(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        first = state.generation == 0
        state, tally = evaluator.when(first, self.populate, state, tally, key, evaluator)
        state, tally = evaluator.when(~first, self.breed, state, tally, key, evaluator)
        return state.replace(generation=state.generation + 1), tally
