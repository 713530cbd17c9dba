"""Covariance matrix adaptation, in the matrix form of Beyer and Sendhoff (2017)."""

import math
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.blocks import MOST_TRIPLINGS, default_block, more_blocks
from jaxga.algorithms.large_cma import MEMORY, LargeCMA
from jaxga.algorithms.noise import FollowsMean
from jaxga.checks import check_number, check_size
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.core.request import Outcome, Request
from jaxga.fusion import compute_once
from jaxga.pytree import Module, Scalar, added_option, select, static
from jaxga.settings import precise_matmul
from jaxga.spaces import Space
from jaxga.spaces.discrete import ranks
from jaxga.spaces.folding import MARGIN, fold, unfold
from jaxga.stop import Converged, Rule

MAX_GENES = 2_000  # the state holds two square matrices of this size
_WIDENING = 5  # under noise, the distribution grows by this factor whenever it gets more samples


class CMAState(Module):
    population: Population  # the last block
    mean: Array
    factor: Array  # steps are `factor` times standard normals; it includes the step size
    path: Array
    blocks: Array  # the number of blocks in a generation
    filled: Array
    normal_sum: Array  # the sum of the selected normals over this generation's blocks
    shape_sum: Array  # the sum of those blocks' updates to `factor`
    at_start: Array  # whether the next block begins with x0


S = TypeVar("S", bound=CMAState)


class Offspring(NamedTuple):
    normals: Array
    steps: Array
    positions: Array
    genomes: Array

    def request(self, valid: Array | None = None) -> Request:
        return Request(self.genomes, valid, notes=(self.normals, self.steps, self.positions))

    @classmethod
    def of(cls, request: Request) -> "Offspring":
        normals, steps, positions = request.notes[:3]
        return cls(normals, steps, positions, request.genomes)


class CMA(FollowsMean):
    """An evolution strategy that learns the shape of its basin, for rotated and badly scaled problems.

    It updates a factor of the covariance directly, so it needs no decomposition. Each step evaluates one
    block of points and ranks that block separately. Under `Restarts`, the population grows by tripling the
    number of blocks in a generation.

    Attributes:
        block: The points in a step; by default about 7 + 2.6·ln(genes).
        scale: The initial step size, as a fraction of the box's width.
        covariance: "full", or at a cost linear in the variables "diagonal" or "limited", which also learns a
            few directions. By default it is full up to 2,000 variables, and limited beyond.
    """

    block: int | None = static(default=None)
    scale: Scalar = 0.25
    covariance: str | None = added_option()

    _trust: ClassVar[float] = 1  # the covariance learns as if a generation had `blocks ** _trust` blocks

    def __post_init__(self) -> None:
        if self.block is not None:
            check_size("block", self.block, low=4)
        check_number("scale", self.scale, low=0, high=1)
        if self.covariance not in (None, "full", "limited", "diagonal"):
            raise ValueError(f'covariance must be "full", "limited" or "diagonal", got {self.covariance!r}')

    def _is_full(self, space: Space) -> bool:
        return self.covariance == "full" or (self.covariance is None and space.size <= MAX_GENES)

    def needs_box(self, evaluator: Evaluator) -> bool:
        return self._is_full(evaluator.space)

    def specialize(self, evaluator: Evaluator) -> Any:
        if not self._is_full(evaluator.space):
            return LargeCMA(self.block, self.scale, MEMORY * (self.covariance != "diagonal")).specialize(
                evaluator
            )
        if evaluator.space.size > MAX_GENES:
            raise ValueError(
                f"a full covariance takes at most {MAX_GENES:,} variables, got {evaluator.space.size:,}; "
                'use covariance="limited"'
            )
        chosen = super().specialize(evaluator)
        if chosen is not self and type(self) is CMA:
            return chosen.replace(engine=CautiousCMA(self.block, self.scale))
        return chosen

    def block_size(self, space: Space) -> int:
        return self.block or default_block(space)

    def default_stop(self) -> Rule:
        return Converged()

    def signals(self, state: CMAState) -> dict[str, Array]:
        return {"stride": state.blocks}

    def init(self, key: Array, space: Space) -> CMAState:
        centre = space.sample(key, 1)[0]
        steps = self.scale if space.first_steps is None or space.start is None else space.first_steps
        state = self.near(centre, (steps * space.free).astype(space.dtype), space)
        return state.replace(at_start=jnp.bool_(space.start is not None))

    def restart(self, key: Array, space: Space, epoch: Array, record: Array) -> CMAState:
        return self.init(key, space).replace(blocks=jnp.int32(3) ** jnp.minimum(epoch, MOST_TRIPLINGS))

    def near(self, genome: Array, spans: Array, space: Space) -> CMAState:
        """A state that samples around a genome, with these step sizes."""
        return self.around(genome, jnp.diag(spans), space)

    def around(self, genome: Array, factor: Array, space: Space) -> CMAState:
        """A state that samples near a genome."""
        blank = Population.unevaluated(jnp.broadcast_to(genome, (self.block_size(space), space.size)))
        zeros = jnp.zeros_like(genome)
        return CMAState(
            blank,
            unfold(genome),
            factor,
            zeros,
            jnp.int32(1),
            jnp.int32(0),
            zeros,
            0 * factor,
            jnp.bool_(False),
        )

    def centre(self, state: CMAState) -> Array:
        return fold(state.mean)

    def longest_step(self, state: CMAState) -> Array:
        return jnp.max(jnp.abs(state.factor))

    def strongest_correlation(self, state: CMAState) -> Array:
        """The largest absolute correlation between any two genes of the steps."""
        rows = jnp.nan_to_num(state.factor / _lengths(state.factor)[:, None], posinf=0, neginf=0)
        return jnp.max(jnp.abs(jnp.triu(precise_matmul(rows, rows.T), 1)))

    def with_more_samples(self, state: CMAState) -> CMAState:
        # Noise lets the distribution shrink at random in directions where it can no longer see any slope.
        # Those that were wide enough soon shrink back.
        factor = _WIDENING * state.factor
        factor /= jnp.maximum(2 * _lengths(factor), 1)[:, None]
        return state.replace(blocks=more_blocks(state.blocks), factor=factor)

    def refreshed(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        return state, tally

    def propose(self, state: CMAState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        return self.offspring(state, self.draw(state, key, evaluator.space), evaluator.space).request()

    def update(self, state: S, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator) -> S:
        return self.adapt(state, Offspring.of(request), outcome.costs, evaluator.space)

    def wants_whole_blocks(self, state: CMAState) -> Any:
        """Whether every point that it draws next is to be evaluated."""
        return True

    def draw(self, state: CMAState, key: Array, space: Space) -> Array:
        """Standard normals in mirrored pairs, which estimate the slope with less noise."""
        count = state.population.size
        half = jax.random.normal(key, ((count + 1) // 2, space.size), np.float32)
        half = compute_once(half).astype(space.dtype)
        return jnp.concatenate([half, -half])[:count]

    def offspring(self, state: CMAState, normals: Array, space: Space) -> Offspring:
        seeded = state.at_start & (jnp.arange(len(normals)) == 0)[:, None]
        if space.start is not None:
            normals = jnp.where(seeded, 0, normals)
        steps = precise_matmul(normals, state.factor.T)
        positions = compute_once(state.mean + steps)
        genomes = compute_once(fold(positions))
        if space.start is not None:
            genomes = jnp.where(seeded, space.start, genomes)
        return Offspring(normals, steps, positions, genomes)

    def adapt(self, state: S, offspring: Offspring, costs: Array, space: Space) -> S:
        """Learn from the ranks of a block."""
        state = self.with_ranked(state, offspring, *self.weights(state, offspring, costs, space)).replace(
            population=Population(offspring.genomes, costs),
            filled=state.filled + 1,
            at_start=jnp.bool_(False),
        )
        rates = _Rates(len(costs), space.size, state.blocks.astype(space.dtype), self._trust)
        return select(state.filled == state.blocks, _next_generation(state, rates), state)

    def weights(
        self, state: CMAState, offspring: Offspring, costs: Array, space: Space
    ) -> tuple[Array, Array]:
        """Of each point of a block, in the update of the mean and in that of the factor."""
        normals, _, positions, _ = offspring
        rates = _Rates(len(normals), space.size, state.blocks.astype(space.dtype), self._trust)
        # A point outside the box is ranked lower. Otherwise the population would drift onto the plateau
        # there.
        beyond = jnp.abs(positions - jnp.clip(positions, -MARGIN, 1 + MARGIN))
        strayed = jnp.sum(jnp.where(beyond > 0, beyond / _lengths(state.factor), 0) ** 2, axis=1)
        weights = take(rates.weights.astype(space.dtype), ranks(ranks(costs) + 0.1 * len(costs) * strayed))
        # Active update: the worst points reduce the variance in their directions, whatever their lengths.
        lengths = jnp.maximum(jnp.sum(normals**2, axis=1), 1e-9)
        pulls = jnp.where(weights > 0, weights, rates.repulsion * weights * space.size / lengths)
        return jnp.maximum(weights, 0), pulls

    def with_ranked(self, state: S, offspring: Offspring, weights: Array, pulls: Array) -> S:
        """Add points to their generation's sums, by their `weights`."""
        return state.replace(
            normal_sum=state.normal_sum + precise_matmul(weights, offspring.normals),
            shape_sum=state.shape_sum + precise_matmul(offspring.steps.T * pulls, offspring.normals),
        )

    def finalists(self, state: CMAState) -> Array:
        return jnp.concatenate([self.centre(state)[None], state.population.genomes])


class CautiousCMA(CMA):
    """Under noise, further blocks mostly average it out. Learning faster would ruin the covariance."""

    _trust: ClassVar[float] = 0.35


class _Rates:
    """The learning rates for a generation of `blocks` separately ranked blocks."""

    def __init__(self, block: int, size: int, blocks: Array, trust: float = 1) -> None:
        merit = math.log((block + 1) / 2) - np.log(np.arange(1, block + 1))
        good, bad = np.maximum(merit, 0), np.maximum(-merit, 0)
        good, bad = good / good.sum(), bad / bad.sum()
        self.weights: Any = jnp.asarray(good - bad)
        self.mass = mass = blocks / float(np.sum(good**2))
        # Mirrored steps partly cancel in the mean, so the path needs a larger factor to keep its usual
        # length.
        self.path_mass = blocks * (block - 1) / (block * float(np.sum(good**2)) - 1)
        self.path = (mass + 2) / (size + mass + 5)
        # A single block is used to converge within one basin, where faster learning does no harm.
        boost = 1 / blocks
        self.damping = 1 + self.path + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (size + 1)) - 1, 0)
        self.damping *= 1 - 0.3 * boost
        if trust != 1:
            mass, boost = mass * blocks ** (trust - 1), blocks**-trust
        self.rank_one = 2 / ((size + 1.3) ** 2 + mass)
        usual = 2 * (mass - 1.75 + 1 / mass) / ((size + 2) ** 2 + mass)
        self.rank_many = jnp.minimum((1 + boost) * usual, 1 - self.rank_one)
        safe = (1 - self.rank_one - self.rank_many) / (size * self.rank_many)
        self.repulsion = jnp.clip(safe, 0, 1 + self.rank_one / self.rank_many)


def _next_generation(state: S, rates: _Rates) -> S:
    size, blocks = len(state.mean), state.blocks.astype(state.mean.dtype)
    selected = state.normal_sum / blocks
    gain = jnp.sqrt(rates.path_mass * rates.path * (2 - rates.path))
    path = (1 - rates.path) * state.path + gain * selected
    # A large population makes the path long, so the covariance update uses it with a bounded length.
    length = jnp.sqrt(jnp.sum(path**2))
    bounded = path * jnp.minimum(1, 2 * math.sqrt(size) / jnp.maximum(length, 1e-9))
    moves = precise_matmul(jnp.stack([selected, bounded]), state.factor.T)
    decay = rates.rank_one + rates.rank_many * (1 - rates.repulsion)
    factor = (1 - decay / 2) * state.factor + rates.rank_many / (2 * blocks) * state.shape_sum
    factor += rates.rank_one / 2 * jnp.outer(moves[1], bounded)
    expected = math.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2))
    factor *= jnp.exp(jnp.minimum(rates.path / rates.damping * (length / expected - 1), 1))
    factor /= jnp.maximum(2 * _lengths(factor), 1)[:, None]  # longer steps would only leave the box
    return state.replace(
        mean=state.mean + moves[0],
        factor=factor,
        path=path,
        filled=jnp.int32(0),
        normal_sum=jnp.zeros_like(path),
        shape_sum=jnp.zeros_like(factor),
    )


def _lengths(factor: Array) -> Array:
    """The standard deviation of each gene."""
    return jnp.sqrt(jnp.sum(factor**2, axis=1))
