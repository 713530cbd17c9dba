"""CMA that evaluates several blocks of a generation in one step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.cma import CMA, CMAState
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.method import Method
from jaxga.core.request import Outcome, Request
from jaxga.pytree import static
from jaxga.spaces import Space


class WideCMA(Method):
    """Adds further blocks to the one that `cma` proposes. A generation's blocks are ranked separately anyway.

    Attributes:
        blocks: The most blocks in a step. `propose` takes a key for each.
    """

    cma: CMA
    blocks: int = static()

    def block_size(self, space: Space) -> int:
        return self.blocks * self.cma.block_size(space)

    def restart(self, key: Array, space: Space, epoch: Array, record: Array) -> CMAState:
        return self.cma.restart(key, space, epoch, record)

    def signals(self, state: CMAState) -> dict[str, Array]:
        steps = jnp.where(self.cma.wants_whole_blocks(state), -(-state.blocks // self.blocks), state.blocks)
        return self.cma.signals(state) | {"stride": steps}

    def propose(self, state: CMAState, tally: Tally, keys: Array, evaluator: Evaluator) -> Request:
        first, space, block = (
            self.cma.propose(state, tally, keys[0], evaluator),
            evaluator.space,
            state.population,
        )
        unseeded = state.replace(at_start=jnp.bool_(False))
        more = jax.vmap(lambda key: self.cma.offspring(unseeded, self.cma.draw(state, key, space), space))(
            keys[1:]
        )
        wanted = state.filled + np.arange(1, self.blocks, dtype=np.int32) < state.blocks
        wanted &= self.cma.wants_whole_blocks(state)
        valid = jnp.ones(block.size, bool) if first.valid is None else first.valid
        return Request(
            jnp.concatenate([first.genomes, more.genomes.reshape(-1, space.size)]),
            jnp.concatenate([valid, jnp.repeat(wanted, block.size)]),
            notes=(first.notes, more, wanted),
        )

    def update(
        self, state: Any, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> Any:
        (notes, more, wanted), block = request.notes, state.population.size
        weights = jax.vmap(lambda own, costs: self.cma.weights(state, own, costs, evaluator.space))(
            more, outcome.costs[block:].reshape(-1, block)
        )
        state = self.cma.with_ranked(
            state.replace(filled=state.filled + jnp.sum(wanted, dtype=np.int32)),
            jax.tree.map(lambda rows: rows.reshape(-1, evaluator.space.size), more),
            *(jnp.where(wanted[:, None], each, 0).ravel() for each in weights),
        )
        # The first block comes last, since it may complete the generation.
        first = Request(request.genomes[:block], jnp.asarray(request.valid)[:block], notes)
        return self.cma.update(state, first, outcome.leading(block), tally, evaluator)
