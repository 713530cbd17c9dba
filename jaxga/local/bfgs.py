"""BFGS from values alone, in the factored form of Powell (1987) and Coope (1987).

Differences are taken along the columns of a factor of the inverse Hessian. In those directions the valley is
round, so they stay accurate however badly the variables are scaled or correlated.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import check_count, check_size
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import take
from jaxga.local.line_search import Line
from jaxga.local.local_search import LocalSearch, Outlook
from jaxga.local.secant import column_lengths, product, updated
from jaxga.pytree import Count, Module, select, static
from jaxga.spaces import Space
from jaxga.spaces.folding import MARGIN, fold, unfold

MAX_GENES = 2_000  # the state has a matrix of this side
_FIRST_REACH = 0.3  # of the box's width; the line search soon shortens a step that is too long
_LEDGE = MARGIN / 10  # the fold has no slope at a bound, so a step that overshoots one lands this far inside
_SLACK = 0.3  # a line search goes on for this share of its gain, divided by the trials that a gradient costs
_PROBE_SHARE = 1e-5  # of the last step: fine enough for a slope, and coarse enough for a simulator's noise
_DIGITS = 0.8  # the share of a gene's digits that it settles; differences are too coarse for the rest
_WIDEST_PROBE = 1e-3  # of the box's width
# Widths of differences, in those at which the cost rises by its noise, and at least in a gene's roundings.
_FORWARD_WIDTH, _CENTRAL_WIDTH, _FINEST_PROBE = 2, 100, 1e3
# A last look is this much wider. A kink, a flat bottom or noise then rises outside these parabolas.
_CHECK_WIDENING, _LEAST_RISE, _MOST_RISE = 8, 0.3, 4

# What the next step evaluates.
_FORWARD, _CENTRAL, _CHECK, _LINE = range(4)


class BFGSState(Module):
    genome: Array  # the best point evaluated
    cost: Array
    position: Array  # of the iterate, unfolded
    value: Array
    reach: Array  # of the first step
    factor: Array
    gradient: Array  # this and the next two are along the factor's columns
    stride: Array  # the last step
    widths: Array  # of the differences
    probes: Array  # the costs at the iterate, a step along each column, and a step back
    filled: Array
    line: Line
    task: Array
    central: Array  # forward differences have become too coarse
    smooth: Array
    iteration: Array
    done: Array


class BFGS(LocalSearch):
    """A quasi-Newton descent for objectives without a gradient. It takes differences even where there is one.

    It ends when no step can gain more than rounding, or after `iterations` steps.

    Attributes:
        block: The most points evaluated in one step; by default one for each variable.
        overtime: It may take this many times the steps for as long as no line search has failed. A long,
            bent valley is then followed to its end, while a kink is soon given up.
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
            probes=jnp.full(2 * size + 1, cost),
            filled=none - 1,
            line=Line.start(zeros[0], zeros[0]),
            task=none + _FORWARD,
            central=no,
            smooth=no,
            iteration=none,
            done=~jnp.isfinite(cost),
        )

    def init_within(self, genome: Array, cost: Array, reach: Array) -> BFGSState:
        return self.init(genome, cost).replace(reach=jnp.minimum(reach, _FIRST_REACH))

    def is_foreseeable(self, state: BFGSState) -> Array:
        return (state.task != _LINE) & (state.filled > 1)

    def outlook(self, state: BFGSState) -> Outlook:
        modelled = (state.iteration > 1) & (state.task == _LINE) & (state.line.trials == 0)
        return Outlook(
            gain=jnp.where(modelled, jnp.sum(state.gradient**2) / 2, jnp.inf),
            # A descent this long has met something else than a bowl, which the last look may have missed.
            smooth=state.smooth & (2 * state.iteration < self.iterations),
            softest=jnp.max(column_lengths(state.factor)),
            bent=state.iteration > self.iterations + 1,
        )

    def step(self, state: BFGSState, tally: Tally, evaluator: Evaluator) -> tuple[BFGSState, Tally]:
        """One block of differences, or one trial of the line search."""
        movable, block = evaluator.space.levels == 0, self.block_size(evaluator.space)
        state, count = (
            select(state.filled < 0, _prepared(state, movable), state),
            jnp.sum(movable, dtype=np.int32),
        )
        size, searching = len(movable), state.task == _LINE

        # Probe 0 is the iterate itself. Then come the steps along the columns, and then those against them.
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
        costs, tally = evaluator(tally, genomes, valid)

        lowest = jnp.argmin(costs)
        genome, cost = select(
            costs[lowest] < state.cost, (genomes[lowest], costs[lowest]), (state.genome, state.cost)
        )
        costs = jnp.where(evaluator.is_feasible(costs), costs, jnp.inf)
        state = state.replace(genome=genome, cost=cost)
        places = jnp.where(valid, number + (size - count) * backwards, 2 * size + 1)
        probed = state.replace(
            probes=state.probes.at[places].set(costs, mode="drop"), filled=state.filled + block
        )
        complete = ~searching & (probed.filled > last)
        probed = select(complete, _after_probes(probed, jnp.arange(size) < count), probed)
        state = select(searching, _after_trial(state, costs[0], direction, count), probed)
        tally = tally.replace(gradients=tally.gradients + (complete & tally.active & ~tally.halted))
        spent = (state.iteration - 1) // jnp.where(state.central, 1, self.overtime) >= self.iterations
        spent |= ~evaluator.is_feasible(state.cost) | (cost == -jnp.inf)
        return state.replace(done=state.done | spent), tally


def _prepared(state: BFGSState, movable: Array) -> BFGSState:
    """The first columns are the axes of the real genes. A start on a bound moves onto the ledge."""
    rank = jnp.cumsum(movable, dtype=np.int32) - 1
    factor = (movable[:, None] & (rank[:, None] == jnp.arange(len(movable)))).astype(state.value.dtype)
    position = jnp.clip(state.position, _LEDGE - MARGIN, 1 + MARGIN - _LEDGE)
    moved = jnp.any(movable & (position != state.position))
    return state.replace(position=position, factor=factor, filled=(~moved).astype(np.int32))


def _after_probes(state: BFGSState, used: Array) -> BFGSState:
    """Take the gradient, update the factor, and choose between a line search and a closer look."""
    value, first, central = state.probes[0], state.iteration == 0, state.task == _CENTRAL
    above, below = jnp.split(state.probes[1:] - value, 2)
    slopes = jnp.where(central, (above - below) / 2, above) / state.widths
    slopes = jnp.where(used & jnp.isfinite(slopes), slopes, 0)
    factor, gradient = updated(state.factor, state.stride, state.gradient, slopes)

    # Central differences tell the curvature along each column too, which is 1 if the factor is right.
    curvatures = (above + below) / state.widths**2
    looked_closer = central & ~jnp.any(state.stride != 0)
    scales = jnp.where(looked_closer & used & (curvatures > 0) & (curvatures < jnp.inf), curvatures**-0.5, 1)
    largest = jnp.max(jnp.abs(slopes))
    scales = jnp.where(first & (largest > 0), jnp.sqrt(state.reach / largest), scales)
    factor, gradient = factor * scales, gradient * scales

    noise, promise = _noise(value, state.position, factor), jnp.sum(gradient**2) / 2
    direction = jnp.max(jnp.abs(product(factor, gradient)))
    exhausted = ~(promise > 4 * noise) | _is_negligible(direction)
    ratios = 2 * above / state.widths**2
    checked = state.replace(
        smooth=jnp.all(~used | ((ratios > _LEAST_RISE) & (ratios < _MOST_RISE))), done=jnp.bool_(True)
    )
    state = state.replace(
        value=value, factor=factor, gradient=gradient, stride=0 * gradient, iteration=state.iteration + 1
    )
    line = Line.start(-2 * promise, jnp.minimum(1, 1 / direction))
    searching = state.replace(line=line, task=jnp.int32(_LINE))
    checking = _probing(state, _CHECK, _CHECK_WIDENING * state.widths / scales)
    ending = select(looked_closer, checking, _looking_closer(state)).replace(done=first)
    return select(state.task == _CHECK, checked, select(exhausted, ending, searching))


def _after_trial(state: BFGSState, cost: Array, direction: Array, count: Array) -> BFGSState:
    """Try another stride, or move to the best one and measure the gradient there."""
    slack = _SLACK / count.astype(cost.dtype)
    line, ended = state.line.told(cost - state.value, 1 / jnp.max(jnp.abs(direction)), slack)
    state = state.replace(line=line)
    noise = _noise(state.value, state.position, state.factor)
    vain = ~(-line.slope * line.trial > noise) | _is_negligible(line.trial * jnp.max(jnp.abs(direction)))
    ended |= vain & (line.stride == 0)

    aimed = state.position + line.stride * direction
    position = jnp.where(jnp.abs(aimed - 0.5) > 0.5 + MARGIN + _LEDGE, _reflected(aimed), aimed)
    stride = -line.stride * state.gradient
    # The update needs the step that was really taken, and a bound has cut this one short.
    moved = state.replace(
        position=position,
        value=state.value - line.gain,
        stride=jnp.where(jnp.all(position == aimed), stride, 0),
    )
    moved = moved.replace(
        value=jnp.where(jnp.abs(state.cost - moved.value) <= noise, state.cost, moved.value)
    )
    noise = _noise(moved.value, position, state.factor)
    least = jnp.where(state.central, _CENTRAL_WIDTH, _FORWARD_WIDTH) * jnp.sqrt(noise)
    length = jnp.minimum(
        jnp.sqrt(2 * line.gain), line.stride * jnp.max(jnp.abs(direction)) / column_lengths(state.factor)
    )
    moved = _probing(
        moved, jnp.where(state.central, _CENTRAL, _FORWARD), jnp.maximum(least, _PROBE_SHARE * length)
    )
    closer = _looking_closer(state)
    stuck = select(state.central, _probing(state, _CHECK, _CHECK_WIDENING * closer.widths), closer)
    return select(ended, select(line.gain > noise, moved, stuck), state)


def _looking_closer(state: BFGSState) -> BFGSState:
    noise = _noise(state.value, state.position, state.factor)
    return _probing(state.replace(central=jnp.bool_(True)), _CENTRAL, _CENTRAL_WIDTH * jnp.sqrt(noise))


def _probing(state: BFGSState, task: Array | int, widths: Array) -> BFGSState:
    lengths = jnp.maximum(column_lengths(state.factor), jnp.finfo(widths.dtype).tiny ** 0.5)
    eps = float(jnp.finfo(widths.dtype).eps)
    finest = jnp.where(task == _FORWARD, _FINEST_PROBE * eps, max(_FINEST_PROBE * eps, eps**0.5))
    widths = jnp.where(task == _CHECK, widths, jnp.clip(widths, finest / lengths, _WIDEST_PROBE / lengths))
    probes = state.probes.at[0].set(state.value)
    return state.replace(widths=widths, probes=probes, filled=jnp.int32(1), task=jnp.asarray(task, np.int32))


def _noise(value: Array, position: Array, factor: Array) -> Array:
    """What rounding of the value, or of the genes, can change in a cost near the bottom."""
    eps, lengths = jnp.finfo(value.dtype).eps, column_lengths(factor)
    return eps * jnp.abs(value) + (eps / jnp.min(jnp.where(lengths > 0, lengths, jnp.inf))) ** 2


def _is_negligible(step: Array) -> Array:
    return step < float(jnp.finfo(step.dtype).eps) ** _DIGITS


def _reflected(position: Array) -> Array:
    """A position beyond a bound comes back inside, as far as the ledge."""
    edge = jnp.clip(position, -MARGIN, 1 + MARGIN)
    return edge - jnp.clip(position - edge, -_LEDGE, _LEDGE)
