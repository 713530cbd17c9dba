"""BFGS with finite differences, in the factored form of Powell (1987) and Coope (1987).

Differences are taken along the columns of a factor of the inverse Hessian. The basin is round in those
directions, so the differences stay accurate however badly the variables are scaled or correlated.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import check_count, check_size
from jaxga.core.evaluator import Evaluator
from jaxga.core.population import take
from jaxga.core.request import Outcome, Request
from jaxga.fusion import compute_once
from jaxga.local.line_search import LineSearch
from jaxga.local.local_search import LocalSearch, Outlook, width_under
from jaxga.local.secant import column_lengths, product, updated
from jaxga.pytree import Count, Module, select, static
from jaxga.spaces import Space
from jaxga.spaces.folding import MARGIN, fold, unfold

MAX_GENES = 2_000  # the state holds a square matrix of this size
_FIRST_REACH = 0.3  # as a fraction of the box's width; the line search soon shortens a step that is too long
# The fold into the box has no slope at a bound, so a step that overshoots a bound lands this far inside.
_BOUND_OFFSET = MARGIN / 10
# A line search continues while a further trial predicts this fraction of its gain so far, divided by the
# number of evaluations that a gradient costs.
_SLACK = 0.3
# The width of a difference, as a fraction of the last step. It is fine enough for a slope, and coarse enough
# for a simulator's noise.
_DIFFERENCE_SHARE = 1e-5
_DIGITS = 0.8  # the fraction of a gene's digits that BFGS resolves; differences are too coarse for the rest
_WIDEST_DIFFERENCE = 1e-3  # as a fraction of the box's width
# The smallest widths of differences. The first two are multiples of the width at which the cost rises by its
# noise. The third is a multiple of a gene's rounding error.
_FORWARD_WIDTH, _CENTRAL_WIDTH, _FINEST_DIFFERENCE = 2, 100, 1e3
# A final check of smoothness uses differences this much wider. At a kink, at a flat minimum or with noise,
# the cost then rises by less or more than these multiples of what the quadratic model predicts.
_CHECK_WIDENING, _LEAST_RISE, _MOST_RISE = 8, 0.3, 4

# What the next step evaluates.
_FORWARD, _CENTRAL, _CHECK, _LINE = range(4)


class BFGSState(Module):
    genome: Array  # the best point evaluated
    cost: Array
    position: Array  # the current iterate, before it is folded into the box
    value: Array
    reach: Array  # the length of the first step
    factor: Array
    gradient: Array  # `gradient`, `stride` and `widths` are measured along the factor's columns
    stride: Array  # the last step
    widths: Array  # the widths of the differences
    samples: Array  # the costs at the iterate, at a step along each column, and at a step against each
    filled: Array
    line: LineSearch
    task: Array
    central: Array  # forward differences have become too coarse
    smooth: Array
    noise: Array  # of the cost, beyond rounding
    iteration: Array
    done: Array


class BFGS(LocalSearch):
    """A quasi-Newton method for objectives without a gradient. It always uses finite differences.

    It ends when no step can gain more than rounding error, or after `iterations` steps.

    Attributes:
        block: The most points evaluated in one step; by default one for each variable.
        overtime: The limit on iterations is multiplied by this for as long as no line search has failed. BFGS
            then follows a long, curved basin to its minimum, but soon gives up at a kink.
    """

    iterations: Count = 200
    block: int | None = static(default=None)
    overtime: Count = 1

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations)
        check_count("overtime", self.overtime)
        if self.block is not None:
            check_size("block", self.block)

    def block_size(self, space: Space) -> int:
        return self.block or space.size

    def init(self, genome: Array, cost: Array) -> BFGSState:
        size, zeros, none, no = len(genome), jnp.zeros_like(genome), jnp.int32(0), jnp.bool_(False)
        if size > MAX_GENES:
            raise ValueError(f"BFGS takes up to {MAX_GENES:,} variables, got {size:,}; use LBFGS")
        return BFGSState(
            genome=genome,
            cost=cost,
            position=unfold(genome),
            value=cost,
            reach=jnp.full_like(cost, _FIRST_REACH),
            factor=jnp.diag(zeros),
            gradient=zeros,
            stride=zeros,
            widths=zeros + float(jnp.finfo(genome.dtype).eps) ** 0.45,
            samples=jnp.full(2 * size + 1, cost),
            filled=none - 1,
            line=LineSearch.start(zeros[0], zeros[0]),
            task=none + _FORWARD,
            central=no,
            smooth=no,
            noise=zeros[0],
            iteration=none,
            done=~jnp.isfinite(cost),
        )

    def init_within(self, genome: Array, cost: Array, reach: Array) -> BFGSState:
        return self.init(genome, cost).replace(reach=jnp.minimum(reach, _FIRST_REACH))

    def with_noise(self, state: BFGSState, noise: Array, relative: Array) -> BFGSState:
        return state.replace(noise=noise, widths=jnp.maximum(state.widths, width_under(relative)))

    def outlook(self, state: BFGSState) -> Outlook:
        modelled = (state.iteration > 1) & (state.task == _LINE) & (state.line.trials == 0)
        return Outlook(
            gain=jnp.where(modelled, jnp.sum(state.gradient**2) / 2, jnp.inf),
            # A search this long has met something that is not quadratic, even if the final check missed it.
            smooth=state.smooth & (2 * state.iteration < self.iterations),
            softest=jnp.max(column_lengths(state.factor)),
            bent=state.iteration > self.iterations + 1,
        )

    def propose(self, state: BFGSState, evaluator: Evaluator) -> Request:
        """One block of differences, or one trial of the line search."""
        movable, block = evaluator.space.levels == 0, self.block_size(evaluator.space)
        state, count = _prepared(state, movable), jnp.sum(movable, dtype=np.int32)
        size, searching = len(movable), state.task == _LINE

        # Sample 0 is the iterate itself. Then come the steps along the columns, and then those against them.
        number = state.filled + jnp.arange(block, dtype=np.int32)
        last = count * (1 + (state.task == _CENTRAL))
        backwards = number > count
        column = jnp.clip(number - 1 - count * backwards, 0, size - 1)
        reach = jnp.where(backwards, -1, jnp.sign(number)).astype(state.value.dtype) * take(
            state.widths, column
        )
        moves = reach[:, None] * take(state.factor.T, column)
        direction = -product(state.factor, state.gradient)
        positions = state.position + jnp.where(searching, state.line.trial * direction, moves)
        genomes = jnp.where(movable, fold(_reflected(positions)), state.genome)
        valid = jnp.where(searching, jnp.arange(block) == 0, number <= last)
        places = jnp.where(valid, number + (size - count) * backwards, 2 * size + 1)
        complete = ~searching & (state.filled + block > last)
        return Request(genomes, valid, notes=(places, direction), ends_differences=complete)

    def update(self, state: BFGSState, request: Request, outcome: Outcome, evaluator: Evaluator) -> BFGSState:
        movable, genomes, costs = evaluator.space.levels == 0, request.genomes, outcome.costs
        state, count = _prepared(state, movable), jnp.sum(movable, dtype=np.int32)
        places, direction = request.notes
        lowest = jnp.argmin(costs)
        genome, cost = select(
            costs[lowest] < state.cost, (genomes[lowest], costs[lowest]), (state.genome, state.cost)
        )
        costs = jnp.where(evaluator.is_feasible(costs), costs, jnp.inf)
        state = state.replace(genome=genome, cost=cost)
        samples = state.samples.at[places].set(costs, mode="drop")
        sampled, used = (
            state.replace(samples=samples, filled=state.filled + len(costs)),
            jnp.arange(len(movable)) < count,
        )
        sampled = select(request.ends_differences, _after_differences(sampled, used), sampled)
        state = select(state.task == _LINE, _after_trial(state, costs[0], direction, count), sampled)
        spent = (state.iteration - 1) // jnp.where(state.central, 1, self.overtime) >= self.iterations
        spent |= ~evaluator.is_feasible(state.cost) | (cost == -jnp.inf)
        return state.replace(done=state.done | spent)


def _prepared(state: BFGSState, movable: Array) -> BFGSState:
    """Before the first step, make the real genes' axes the columns, and move a start off any bound."""
    rank = jnp.cumsum(movable, dtype=np.int32) - 1
    factor = (movable[:, None] & (rank[:, None] == jnp.arange(len(movable)))).astype(state.value.dtype)
    position = jnp.clip(state.position, _BOUND_OFFSET - MARGIN, 1 + MARGIN - _BOUND_OFFSET)
    moved = jnp.any(movable & (position != state.position))
    prepared = state.replace(position=position, factor=factor, filled=(~moved).astype(np.int32))
    return select(state.filled < 0, prepared, state)


def _after_differences(state: BFGSState, used: Array) -> BFGSState:
    """Compute the gradient, update the factor, and choose between a line search and central differences."""
    value, first, central = state.samples[0], state.iteration == 0, state.task == _CENTRAL
    above, below = jnp.split(state.samples[1:] - value, 2)
    slopes = jnp.where(central, (above - below) / 2, above) / state.widths
    slopes = jnp.where(used & jnp.isfinite(slopes), slopes, 0)
    factor, gradient = updated(state.factor, state.stride, state.gradient, slopes)

    # Central differences also give the curvature along each column, which is 1 if the factor is right.
    curvatures = (above + below) / state.widths**2
    remeasured = central & ~jnp.any(state.stride != 0)
    scales = jnp.where(remeasured & used & (curvatures > 0) & (curvatures < jnp.inf), curvatures**-0.5, 1)
    largest = jnp.max(jnp.abs(slopes))
    scales = jnp.where(first & (largest > 0), jnp.sqrt(state.reach / largest), scales)
    factor, gradient = factor * scales, gradient * scales

    noise, predicted = _noise(state, value, factor), jnp.sum(gradient**2) / 2
    direction = jnp.max(jnp.abs(product(factor, gradient)))
    exhausted = compute_once(~(predicted > 4 * noise) | _is_negligible(direction))
    ratios = 2 * above / state.widths**2
    checked = state.replace(
        smooth=jnp.all(~used | ((ratios > _LEAST_RISE) & (ratios < _MOST_RISE))), done=jnp.bool_(True)
    )
    state = state.replace(
        value=value, factor=factor, gradient=gradient, stride=0 * gradient, iteration=state.iteration + 1
    )
    line = LineSearch.start(-2 * predicted, jnp.minimum(1, 1 / direction))
    searching = state.replace(line=line, task=jnp.int32(_LINE))
    checking = _differencing(state, _CHECK, _CHECK_WIDENING * state.widths / scales)
    ending = select(remeasured, checking, _with_central_differences(state)).replace(done=first)
    return select(state.task == _CHECK, checked, select(exhausted, ending, searching))


def _after_trial(state: BFGSState, cost: Array, direction: Array, count: Array) -> BFGSState:
    """Try another step length, or move to the best one and measure the gradient there."""
    slack = _SLACK / count.astype(cost.dtype)
    line, ended = state.line.after_trial(cost - state.value, 1 / jnp.max(jnp.abs(direction)), slack)
    state = state.replace(line=(line := jax.tree.map(compute_once, line)))
    noise = _noise(state, state.value, state.factor)
    too_small = ~(-line.slope * line.trial > noise) | _is_negligible(line.trial * jnp.max(jnp.abs(direction)))
    ended = compute_once(ended | (too_small & (line.stride == 0)))

    aimed = state.position + line.stride * direction
    position = jnp.where(jnp.abs(aimed - 0.5) > 0.5 + MARGIN + _BOUND_OFFSET, _reflected(aimed), aimed)
    stride = -line.stride * state.gradient
    # If a bound has shortened the step, skip the update, which needs the step that was really taken.
    moved = state.replace(
        position=position,
        value=state.value - line.gain,
        stride=jnp.where(jnp.all(position == aimed), stride, 0),
    )
    moved = moved.replace(
        value=jnp.where(jnp.abs(state.cost - moved.value) <= noise, state.cost, moved.value)
    )
    noise = _noise(state, moved.value, state.factor)
    least = jnp.where(state.central, _CENTRAL_WIDTH, _FORWARD_WIDTH) * jnp.sqrt(noise)
    length = jnp.minimum(
        jnp.sqrt(2 * line.gain), line.stride * jnp.max(jnp.abs(direction)) / column_lengths(state.factor)
    )
    moved = _differencing(
        moved, jnp.where(state.central, _CENTRAL, _FORWARD), jnp.maximum(least, _DIFFERENCE_SHARE * length)
    )
    central = _with_central_differences(state)
    stuck = select(state.central, _differencing(state, _CHECK, _CHECK_WIDENING * central.widths), central)
    return select(ended, select(line.gain > noise, moved, stuck), state)


def _with_central_differences(state: BFGSState) -> BFGSState:
    noise = _noise(state, state.value, state.factor)
    return _differencing(state.replace(central=jnp.bool_(True)), _CENTRAL, _CENTRAL_WIDTH * jnp.sqrt(noise))


def _differencing(state: BFGSState, task: Array | int, widths: Array) -> BFGSState:
    lengths = jnp.maximum(column_lengths(state.factor), jnp.finfo(widths.dtype).tiny ** 0.5)
    eps = float(jnp.finfo(widths.dtype).eps)
    finest = jnp.where(task == _FORWARD, _FINEST_DIFFERENCE * eps, max(_FINEST_DIFFERENCE * eps, eps**0.5))
    widths = jnp.where(
        task == _CHECK, widths, jnp.clip(widths, finest / lengths, _WIDEST_DIFFERENCE / lengths)
    )
    samples = state.samples.at[0].set(state.value)
    return state.replace(
        widths=widths, samples=samples, filled=jnp.int32(1), task=jnp.asarray(task, np.int32)
    )


def _noise(state: BFGSState, value: Array, factor: Array) -> Array:
    """How much noise, or rounding of the value or of the genes, can change the cost near the minimum."""
    eps, lengths = jnp.finfo(value.dtype).eps, column_lengths(factor)
    return state.noise + eps * jnp.abs(value) + (eps / jnp.min(jnp.where(lengths > 0, lengths, jnp.inf))) ** 2


def _is_negligible(step: Array) -> Array:
    return step < float(jnp.finfo(step.dtype).eps) ** _DIGITS


def _reflected(position: Array) -> Array:
    """Reflect a position beyond a bound back inside, by at most `_BOUND_OFFSET`."""
    edge = jnp.clip(position, -MARGIN, 1 + MARGIN)
    return edge - jnp.clip(position - edge, -_BOUND_OFFSET, _BOUND_OFFSET)
