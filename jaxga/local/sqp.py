"""Sequential quadratic programming, after Han (1977), Powell (1978) and Kraft's SLSQP (1988).

An equality arrives as the inequality `abs(h) - tolerance`. SQP recognises it when its gradient reverses, and
from then on treats it as a *band* with a limit on each side. Each constraint is weighted by its own
multiplier, so units cancel.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.checks import check_count, check_size
from jaxga.core.derivatives import Derivatives
from jaxga.core.evaluator import Evaluator
from jaxga.core.lockstep import only_if
from jaxga.core.request import Outcome, Request
from jaxga.local.local_search import LocalSearch, Outlook, width_under
from jaxga.local.secant import column_lengths, updated
from jaxga.local.sqp_plan import Model, Plan, planned
from jaxga.pytree import Count, Module, select, static
from jaxga.spaces import Space

MAX_GENES = 300  # an iteration costs O(genes³)
_FIRST_REACH, _LONGEST_REACH = 0.3, 100  # lengths of an unconstrained step, in widths of the box
_LEAST_CURVATURE = 0.2  # relative to the model's curvature along a step; it keeps the model convex (Powell)
_MOST_WIDENING = 1.5  # small, since a Lagrangian is often flat or concave across the constraints, harmlessly
_ENOUGH_GAIN = 0.1  # the fraction of the predicted gain that a trial must achieve
_MOST_TRIALS, _MOST_FAILURES = 8, 5  # trials in one line search, and failed line searches in a row
_BLOCK_SHORTENING = 0.35  # from one trial to the next, if all are evaluated at once
_MOST_REPAIRS = 8  # steps that ignore the cost, to make the last point of a search feasible
_TURNED = -0.5  # a constraint is a band if the cosine between two of its gradients is below this
_STUCK = 1e-3  # a step that reduces no violation by more than this fraction leads to no feasible point
_STATIONARY = 1e-3  # at a minimum, the constraints balance all but this fraction of the gradient
_JUMP = 100  # a short step has met a jump if the cost changes by this many times what the slopes explain
_ROUNDINGS = 16

# What the next step evaluates.
_START, _SLOPES, _TRIAL = range(3)


class SQPState(Module):
    genome: Array  # the best point evaluated
    cost: Array
    here: Model  # the iterate
    before: Model
    plan: Plan
    predicted: Array  # the decrease in the merit function that the plan predicts
    share: Array  # the fraction of the planned move in the next trial, or in the last step
    reach: Array
    box: Array  # the lowest and the highest value of each gene
    factor: Array  # a factor of the inverse Hessian of the Lagrangian
    penalties: Array
    depths: Array  # how far below zero each constraint has been
    banded: Array
    margin: Array
    usual_slope: Array
    task: Array
    filled: Array  # differences taken, or trials made
    failures: Array
    repairs: Array
    accuracy: Array  # the accuracy of the cost if the search has ended at a smooth minimum, else 0
    jagged: Array
    iteration: Array
    done: Array
    least_width: Array  # of a difference


class SQP(LocalSearch):
    """A local search under constraints, from any point to a feasible one.

    It uses autodiff if possible, or else finite differences.

    Attributes:
        block: The most points evaluated in one step; by default one for each variable.
        constraints: The number of constraints, which is found from the problem.
    """

    iterations: Count = 200
    block: int | None = static(default=None)
    constraints: int = static(default=0)

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations)
        if self.block is not None:
            check_size("block", self.block)

    def specialize(self, evaluator: Evaluator) -> "SQP":
        if evaluator.space.size > MAX_GENES:
            raise ValueError(f"SQP takes up to {MAX_GENES} variables, got {evaluator.space.size:,}")
        return self.replace(constraints=evaluator.constraint_count)

    def block_size(self, space: Space) -> int:
        return self.block or space.size

    def init(self, genome: Array, cost: Array) -> SQPState:
        zeros, each = jnp.zeros_like(genome), jnp.zeros(self.constraints, genome.dtype)
        values, zero, none = jnp.append(each, zeros[0]), zeros[0], jnp.int32(0)
        model = Model(genome, values, jnp.outer(values, zeros))
        return SQPState(
            least_width=jnp.zeros_like(cost),
            **dict.fromkeys(["predicted", "share", "margin", "usual_slope", "accuracy"], zero),
            **dict.fromkeys(["filled", "failures", "repairs", "iteration"], none),
            genome=genome,
            cost=cost,
            here=model,
            before=model,
            plan=Plan(zeros, zeros, each, zero),
            reach=zero + _FIRST_REACH,
            box=jnp.stack([zeros, zeros + 1]),
            factor=jnp.diag(zeros),
            penalties=each,
            depths=each,
            banded=each > 0,
            task=none + _START,
            jagged=jnp.bool_(False),
            done=~jnp.isfinite(cost),
        )

    def init_within(self, genome: Array, cost: Array, reach: Array) -> SQPState:
        return self.init(genome, cost).replace(reach=jnp.clip(reach, _FIRST_REACH / 10, _FIRST_REACH))

    def with_noise(self, state: SQPState, noise: Array, relative: Array) -> SQPState:
        return state.replace(least_width=width_under(relative))

    def walled(self, state: SQPState, walls: Array) -> SQPState:
        return state.replace(box=jnp.stack([walls[0], 1 - walls[1]]))

    def nth_trial(self, state: SQPState, number: Array) -> SQPState:
        share = state.share * _BLOCK_SHORTENING ** number.astype(state.share.dtype)
        return state.replace(share=share, filled=state.filled + number)

    def preferred_trial(
        self, trials: SQPState, request: Request, outcome: Outcome, evaluator: Evaluator
    ) -> Array:
        """The longest step that is accepted."""
        values = _joined(evaluator.sign * outcome.values, outcome.constraints)
        accepted = jax.vmap(_after_trial)(trials, request.genomes, values).task == _SLOPES
        return jnp.argmax(accepted.at[-1].set(True))

    def outlook(self, state: SQPState) -> Outlook:
        # The best point evaluated may be better than the final iterate.
        smooth = (state.accuracy > 0) & (jnp.abs(state.here.values[0] - state.cost) <= state.accuracy)
        softest = jnp.max(column_lengths(state.factor))
        return Outlook(jnp.full_like(softest, jnp.inf), smooth, softest, state.accuracy, state.jagged)

    def propose(self, state: SQPState, evaluator: Evaluator) -> Request:
        """One trial, or without autodiff, one block of differences."""
        here, differencing, movable = state.here, state.task == _SLOPES, evaluator.space.levels == 0
        trial = _moved(here.position, state.share * state.plan.move, *state.box)
        if evaluator.has_derivatives:
            return Request(trial[None], derive="constraints")
        rows = jnp.arange(self.block_size(evaluator.space))
        perturbed = differencing & movable & (jnp.cumsum(movable) == 1 + state.filled + rows[:, None])
        genomes = jnp.where(
            differencing, here.position + jnp.where(perturbed, _difference_steps(state), 0), trial
        )
        complete = differencing & (state.filled + len(rows) >= jnp.sum(movable))
        valid = jnp.where(differencing, perturbed.any(axis=1), rows == 0)
        return Request(genomes, valid, notes=perturbed, ends_differences=complete)

    def update(self, state: SQPState, request: Request, outcome: Outcome, evaluator: Evaluator) -> SQPState:
        here, genomes, costs = state.here, request.genomes, outcome.costs
        values, lowest = _joined(evaluator.sign * outcome.values, outcome.constraints), jnp.argmin(costs)
        gained = (costs[lowest] < state.cost) | ((state.task == _START) & (costs[0] < jnp.inf))
        state = select(gained, state.replace(genome=genomes[lowest], cost=costs[lowest]), state)

        tried = _after_trial(state, genomes[0], values[0])
        if evaluator.has_derivatives:
            state, ready = tried, (tried.task == _SLOPES) & ~tried.done
        else:
            perturbed, ready = request.notes, jnp.asarray(request.ends_differences)
            rises = jnp.sum(jnp.where(perturbed[:, None], (values - here.values)[..., None], 0), axis=0)
            steps = jnp.sum(genomes - here.position, axis=0)
            slopes = jnp.where(perturbed.any(axis=0), rises / steps, here.slopes)
            measured = state.replace(here=here.replace(slopes=slopes), filled=state.filled + len(costs))
            state = select(state.task == _SLOPES, measured, tried)
        state = only_if(
            ready & outcome.active,
            lambda own: self._next_iteration(own, outcome.derivatives, evaluator),
            state,
        )
        return state.replace(
            done=state.done | (state.cost == -jnp.inf) | jnp.all(evaluator.space.levels != 0)
        )

    def _next_iteration(self, state: SQPState, exact: Derivatives, evaluator: Evaluator) -> SQPState:
        """Learn from the new slopes, and plan a step or end."""
        slopes, movable = state.here.slopes, evaluator.space.levels == 0
        if evaluator.has_derivatives:
            constraints = None if exact.constraints is None else exact.constraints.T
            slopes = _joined(evaluator.sign * exact.value, constraints).T
        here = state.here.replace(slopes=jnp.where(jnp.isfinite(slopes) & movable, slopes, 0))
        state = _learnt(state.replace(here=here), movable)
        aim = here.replace(slopes=here.slopes.at[0].multiply(state.repairs == 0))
        plan = planned(
            aim, state.factor, jnp.where(state.banded, state.depths, jnp.inf), state.margin, state.box
        )
        judged = _judged(state.replace(plan=plan), state.iteration >= self.iterations)
        return judged.replace(accuracy=jnp.where(jnp.all(jnp.isfinite(slopes[0])), judged.accuracy, 0))


def _joined(cost: Array, constraints: Array | None) -> Array:
    """A row for each entry of `cost`, with that entry followed by its constraints."""
    return cost[:, None] if constraints is None else jnp.concatenate([cost[:, None], constraints], axis=1)


def _moved(position: Array, move: Array, low: Array, high: Array) -> Array:
    """Move, and snap a gene within rounding error of a bound to it, since a constraint may require that."""
    there, noise = position + move, _ROUNDINGS * jnp.finfo(move.dtype).eps * jnp.max(jnp.abs(move))
    return jnp.where(there < low + noise, low, jnp.where(there > high - noise, high, there))


def _difference_steps(state: SQPState) -> Array:
    """Finite-difference steps that point into the box, and away from the kink in the middle of each band."""
    position, (low, high) = state.here.position, state.box
    width = float(jnp.finfo(position.dtype).eps) ** 0.5 / jnp.where(jnp.any(state.banded), 10, 1)
    width = jnp.maximum(width, state.least_width)
    outward = jnp.sum(jnp.where(state.banded[:, None], state.before.normals, 0), axis=0)
    upward = (position < low + width) | ((outward >= 0) & (position <= high - width))
    return jnp.where(upward, width, -width).astype(position.dtype)


def _after_trial(state: SQPState, trial: Array, values: Array) -> SQPState:
    """Accept the trial, or shorten the step. The last trial is taken anyway, to learn about a kink."""
    here, tolerance = state.here, _tolerance(state)
    there = here.replace(position=trial, values=values)
    predicted, starting = state.share * state.predicted, state.task == _START
    finite = jnp.isfinite(values[0]) & jnp.all(values[1:] < jnp.inf)
    rise = values[0] - here.values[0]
    loss = jnp.where(finite, rise + state.penalties @ (there.violations - here.violations), jnp.inf)
    gained = (loss <= -_ENOUGH_GAIN * predicted) | (predicted <= tolerance) | (state.repairs > 0) | starting
    last = (state.filled + 1 >= _MOST_TRIALS) | (predicted <= 10 * tolerance)

    # A start exactly at the minimum has no slope, but its first trial shows the typical slope nearby.
    chord = jnp.abs(rise) / jnp.max(jnp.abs(trial - here.position))
    informative = (state.iteration == 1) & (state.filled == 0) & jnp.isfinite(chord)
    jumps = last & finite & ~gained & (chord > _JUMP * (here.steepness[0] + state.usual_slope))
    state = state.replace(
        usual_slope=jnp.maximum(state.usual_slope, jnp.where(informative, chord, 0)),
        jagged=state.jagged | (jumps & (rise > _spread(tolerance))),
    )
    moved = state.replace(
        before=here,
        here=there,
        depths=jnp.fmax(state.depths, -values[1:]),
        task=jnp.int32(_SLOPES),
        filled=jnp.int32(0),
        failures=jnp.where(gained, 0, state.failures + 1),
    )
    shortening = jnp.clip(predicted / (2 * (predicted + loss)), 0.1, 0.5)
    shortening = jnp.where(jnp.isnan(shortening), 0.1, shortening)
    shorter = state.replace(share=state.share * shortening, filled=state.filled + 1, done=starting | last)
    return select(finite & (gained | last), moved, shorter)


def _learnt(state: SQPState, movable: Array) -> SQPState:
    """Update the bands and the curvature from the last step."""
    now, then, first = state.here.slopes, state.before.slopes, state.iteration == 0
    cosines = jnp.sum(state.here.normals * state.before.normals, axis=1)
    banded = state.banded | (cosines < _TURNED)
    aligned = jnp.where((banded & (cosines < 0))[:, None], -now[1:], now[1:])
    change = (now[0] - then[0] + state.plan.multipliers @ (aligned - then[1:])) @ state.factor
    stride = state.share * state.plan.stride
    curvature = stride @ change / (stride @ stride)
    trust = jnp.where(curvature < _LEAST_CURVATURE, (1 - _LEAST_CURVATURE) / (1 - curvature), 1)
    factor, _ = updated(
        state.factor, stride, 0 * stride, trust * change + (1 - trust) * stride, _MOST_WIDENING
    )
    informed = jnp.any(state.here.position != state.before.position) & (state.repairs == 0)
    factor = jnp.where(informed, factor, state.factor)

    slope = jnp.max(jnp.abs(now[0]))
    fresh = jnp.diag(movable.astype(slope.dtype)) * jnp.sqrt(state.reach / jnp.where(slope > 0, slope, 1))
    factor = jnp.where(first, fresh, factor)
    reach = jnp.max(jnp.abs(factor @ (now[0] @ factor)))
    factor *= jnp.minimum(1, jnp.sqrt(_LONGEST_REACH / reach))
    return state.replace(factor=factor, banded=banded, usual_slope=jnp.where(first, slope, state.usual_slope))


def _judged(state: SQPState, spent: Array) -> SQPState:
    """Prepare to try the plan, or end if it gains too little. A search that ends infeasible is repaired."""
    here, plan, tolerance = state.here, state.plan, _tolerance(state)
    eps, forces = float(jnp.finfo(tolerance.dtype).eps), jnp.abs(plan.multipliers)
    penalties = jnp.maximum(forces, (state.penalties + forces) / 2)
    reductions = here.violations - jnp.maximum(here.values[1:] + here.slopes[1:] @ plan.move, 0)
    predicted = penalties @ reductions - here.slopes[0] @ plan.move

    violated, length = here.violations > 0, jnp.max(jnp.abs(plan.move))
    feasible, repairing = ~jnp.any(violated), state.repairs > 0
    distance = jnp.max(here.violations / here.steepness[1:], initial=0, where=violated)
    stuck = (distance > eps**0.5) & ~(
        jnp.max(reductions / here.violations, initial=0, where=violated) > _STUCK
    )
    failures = state.failures + 2 * stuck
    hopeless = ~(length < jnp.inf) | (
        stuck & (repairing | (length < eps**0.5) | (failures >= _MOST_FAILURES))
    )

    # Along a curve of minima, rounding keeps predicting a small gain that no line search can achieve.
    stationary = plan.imbalance <= _STATIONARY * here.steepness[0] + 10 * eps**0.5 * state.usual_slope
    faint = stationary & (failures > 0) & (predicted <= eps**0.6 * (here.steepness[0] + state.usual_slope))
    settled = (~(predicted > tolerance) | faint) & (distance <= eps**0.5)
    ended = repairing | settled | spent | (failures >= _MOST_FAILURES)
    accuracy = (_spread(tolerance) + 10 * jnp.abs(predicted)) * (settled & stationary)
    # If the point is infeasible only by rounding error, aim further inside the feasible region.
    margin = jnp.maximum(4 * state.margin, eps / 4) * (ended & (distance <= eps**0.5))
    return state.replace(
        predicted=predicted,
        # A failed plan is dropped.
        share=(~ended | repairing | (predicted <= tolerance)).astype(predicted.dtype),
        penalties=penalties,
        margin=margin,
        task=jnp.int32(_TRIAL),
        filled=jnp.int32(0),
        failures=failures,
        repairs=state.repairs + ended,
        accuracy=jnp.where(repairing, state.accuracy, accuracy),
        iteration=state.iteration + 1,
        done=hopeless | (ended & feasible) | (state.repairs > _MOST_REPAIRS),
    )


def _spread(tolerance: Array) -> Array:
    """How far apart searches of one minimum end: 90 tolerances in float64, and 7 in float32."""
    return tolerance * float(jnp.finfo(tolerance.dtype).eps) ** -0.125


def _tolerance(state: SQPState) -> Array:
    """A gain that is not worth another step."""
    eps, here = float(jnp.finfo(state.cost.dtype).eps), state.here
    return 4 * eps * jnp.abs(here.values[0]) + eps**0.8 * here.steepness[0] + eps * state.usual_slope
