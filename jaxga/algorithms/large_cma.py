"""CMA whose cost grows linearly with the variables: with a diagonal covariance, or with a limited memory too.

The memory follows Loshchilov, Glasmachers and Beyer (2019), and the step size Hansen's two-point rule (2008).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.algorithms.blocks import MOST_TRIPLINGS, default_block, more_blocks
from jaxga.algorithms.noise import FollowsMean
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module, Scalar, select, static
from jaxga.settings import precise_matmul
from jaxga.spaces import Space
from jaxga.spaces.discrete import ranks
from jaxga.spaces.folding import MARGIN, folded, unfolded
from jaxga.stop import Converged, Rule

MEMORY = 10  # directions, each of which averages over four times as many generations as the one before
_TREND_MEMORY, _DAMPING = 0.3, 3.0  # of the two-point rule
_GENES_PER_STRIDE = 25  # progress is the slower the more genes there are, so rules wait longer in proportion


class LargeCMAState(Module):
    population: Population  # the last block
    centre: Array  # the genome at `mean`
    mean: Array
    steps: Array  # each gene's step size
    directions: Array
    last: Array  # the perturbation by which the mean last moved
    trend: Array  # positive while moving further that way has been better than moving back
    blocks: Array  # the number of blocks in a generation
    filled: Array
    sums: Array  # over this generation's blocks: of the selected perturbations, and of their squares
    lead: Array  # likewise, of the two-point rule's verdicts
    at_start: Array  # whether the next block begins with x0


class LargeCMA(FollowsMean):
    """Made by `CMA(covariance=...)`, which describes the other fields.

    Attributes:
        memory: The number of directions that it learns beside the step size of each gene.
    """

    block: int | None = static(default=None)
    scale: Scalar = 0.25
    memory: int = static(default=0)

    def needs_box(self, evaluator: Evaluator) -> bool:
        return False

    def block_size(self, space: Space) -> int:
        return max(self.block or default_block(space), 6)

    def default_stop(self) -> Rule:
        return Converged()

    def signals(self, state: LargeCMAState) -> dict[str, Array]:
        stride = state.blocks * -(-len(state.mean) // _GENES_PER_STRIDE)
        return {"stride": stride, "magnitude": jnp.minimum(jnp.max(jnp.abs(state.mean)), 1)}

    def init(self, key: Array, space: Space) -> LargeCMAState:
        steps = self.scale if space.first_steps is None else space.first_steps
        state = self.near(space.sample(key, 1)[0], steps * space.free, space)
        return state.replace(at_start=jnp.bool_(space.start is not None))

    def restart(self, key: Array, space: Space, epoch: Array, record: Array) -> LargeCMAState:
        return self.init(key, space).replace(blocks=jnp.int32(3) ** jnp.minimum(epoch, MOST_TRIPLINGS))

    def near(self, genome: Array, spans: Array, space: Space) -> LargeCMAState:
        """A state that samples around a genome, with these step sizes."""
        zeros = jnp.zeros_like(genome)
        return LargeCMAState(
            population=Population.unevaluated(jnp.broadcast_to(genome, (self.block_size(space), space.size))),
            centre=genome,
            mean=unfolded(genome, space),
            steps=spans.astype(space.dtype),
            directions=jnp.zeros((self.memory, space.size), space.dtype),
            last=zeros,
            trend=zeros[0],
            blocks=jnp.int32(1),
            filled=jnp.int32(0),
            sums=jnp.stack([zeros, zeros]),
            lead=zeros[0],
            at_start=jnp.bool_(False),
        )

    def centre(self, state: LargeCMAState) -> Array:
        return state.centre

    def longest_step(self, state: LargeCMAState) -> Array:
        return jnp.max(state.steps)

    def strongest_correlation(self, state: LargeCMAState) -> Any:
        return 0.0  # among so many genes, no pair tells of the basin

    def finalists(self, state: LargeCMAState) -> Array:
        return jnp.concatenate([state.centre[None], state.population.genomes])

    def with_more_samples(self, state: LargeCMAState) -> LargeCMAState:
        """Noise lets the steps shrink at random, so they are lengthened too."""
        return state.replace(blocks=more_blocks(state.blocks), steps=2 * state.steps)

    def refreshed(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        return state, tally

    def _perturbations(self, state: LargeCMAState, seed: Array, space: Space) -> Array:
        """Mirrored pairs. The first lies along the mean's last move, once there has been one."""
        rows = np.arange(state.population.size, dtype=np.int32)
        noise = random.perturbations(seed, jnp.asarray(rows // 2), space.size, space.dtype)
        length = jnp.sqrt(jnp.mean(state.last**2))
        noise = jnp.where((rows < 2)[:, None] & (length > 0), state.last / length, noise)
        return noise * (1 - 2 * (rows % 2)).astype(space.dtype)[:, None]

    def _shaped(self, state: LargeCMAState, noise: Array) -> Array:
        """The steps for some perturbations, which are stretched along each direction in turn."""
        if not self.memory:
            return state.steps * noise
        rates = 1 / (1.5 ** np.arange(self.memory) * max(noise.shape[1], 8))
        gains, directions = (rates / (1 - rates)).astype(noise.dtype), state.directions
        # Each stretch acts on the result of those before, which only their overlaps need to know.
        overlaps, along = precise_matmul(directions, directions.T), precise_matmul(directions, noise.T)
        shares: list[Array] = []
        for row in range(self.memory):
            earlier = sum(overlaps[row, column] * share for column, share in enumerate(shares))
            shares.append(gains[row] * (along[row] + earlier))
        return state.steps * (noise + precise_matmul(jnp.stack(shares).T, directions))

    def propose(self, state: LargeCMAState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        space, seed = evaluator.space, jax.random.key_data(key)
        genomes = folded(state.mean + self._shaped(state, self._perturbations(state, seed, space)), space)
        if space.start is not None:
            genomes = genomes.at[0].set(jnp.where(state.at_start, space.start, genomes[0]))
        return Request(genomes, notes=seed, sharing=evaluator.sharing(0))

    def update(
        self, state: LargeCMAState, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> LargeCMAState:
        space, costs = evaluator.space, outcome.costs
        noise = self._perturbations(state, request.notes, space)[2:]
        selection, shaping = (
            take(jnp.asarray(each, space.dtype), ranks(costs[2:])) for each in _weights(len(noise))
        )
        is_varied = jnp.any(costs[2:] != costs[2])
        sums = jnp.stack([precise_matmul(selection, noise), precise_matmul(shaping, noise**2)])
        lead = (costs[0] < costs[1]).astype(space.dtype) - (costs[0] > costs[1])
        state = state.replace(
            population=Population(request.genomes, costs),
            filled=state.filled + 1,
            sums=state.sums + is_varied * sums,
            lead=state.lead + jnp.where(is_varied, lead * jnp.any(state.last != 0), 1),
            at_start=jnp.bool_(False),
        )
        return select(state.filled >= state.blocks, self._next_generation(state, space), state)

    def _next_generation(self, state: LargeCMAState, space: Space) -> LargeCMAState:
        size, blocks, count = space.size, state.blocks.astype(space.dtype), state.population.size - 2
        (selected, squares), mass = state.sums / blocks, blocks / float(np.sum(_weights(count)[0] ** 2))
        mean = state.mean + self._shaped(state, selected[None])[0]
        trend = state.trend + _TREND_MEMORY * (state.lead / blocks - state.trend)
        shape_rate = jnp.minimum(mass / (2 * size**0.75 + mass), 0.3)  # after Akimoto and Hansen (2020)
        if self.memory:  # changing the genes' steps turns the directions, so it must be slow once they count
            shape_rate /= jnp.max(jnp.mean(state.directions**2, axis=1)).clip(1) ** 2
        steps = state.steps * jnp.exp(shape_rate * (squares - jnp.mean(squares)) + trend / _DAMPING)
        if not space.is_open:
            mean, steps = jnp.clip(mean, -MARGIN, 1 + MARGIN), jnp.minimum(steps, 0.5)
        rates = np.minimum(count / (4.0 ** np.arange(self.memory) * size), 0.3).astype(space.dtype)[:, None]
        directions = (1 - rates) * state.directions + jnp.sqrt(mass * rates * (2 - rates)) * selected
        return state.replace(
            centre=folded(mean, space),
            mean=mean,
            steps=steps,
            directions=directions,
            last=selected,
            trend=trend,
            filled=jnp.int32(0),
            sums=jnp.zeros_like(state.sums),
            lead=jnp.zeros_like(state.lead),
        )


def _weights(count: int) -> tuple[np.ndarray, np.ndarray]:
    """By rank: those that move the mean, and those that shape the steps, in which the worst count against."""
    merit = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    good, bad = np.maximum(merit, 0), np.maximum(-merit, 0)
    return good / good.sum(), good / good.sum() - bad / bad.sum()
