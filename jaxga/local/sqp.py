"""Sequential quadratic programming, after Han (1977), Powell (1978) and Kraft's SLSQP (1988).

An equality reaches it as `abs(h) - tolerance`. That shows itself when its gradient turns round, and is from
then on held from both sides, as a band. Each constraint is weighed by its own multiplier, so units cancel.
"""

import jax.numpy as jnp
from jax import Array

from jaxga.checks import check_count, check_size
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.local.local_search import LocalSearch, Outlook
from jaxga.local.secant import column_lengths, updated
from jaxga.local.sqp_plan import Model, Plan, planned
from jaxga.pytree import Count, Module, select, static
from jaxga.spaces import Space

MAX_GENES = 300  # an iteration costs their cube
_FIRST_REACH, _LONGEST_REACH = 0.3, 100  # of the box's width, for a step that no constraint would stop
_LEAST_CURVATURE = 0.2  # of the model's along a step, so that the model stays convex (Powell)
_MOST_WIDENING = 1.5  # a Lagrangian is often flat or concave across the constraints, which means nothing
_ENOUGH_GAIN = 0.1  # of what the slope promises
_MOST_TRIALS, _MOST_FAILURES = 8, 5  # in a line search, and of line searches running
_MOST_REPAIRS = 8  # steps that ignore the cost, at the end of a descent that is not yet feasible
_TURNED = -0.5  # the cosine between two gradients of a constraint, below which it is a band
_STUCK = 1e-3  # a step that removes no larger share of any violation leads to no feasible point
_STATIONARY = 1e-3  # the most that the constraints leave unbalanced of the gradient at a minimum
_JUMP = 100  # a short step that changes the cost by so many times what slopes can explain has met a jump
_ROUNDINGS = 16

# What the next step evaluates.
_START, _SLOPES, _TRIAL = range(3)


class SQPState(Module):
    genome: Array  # the best point evaluated
    cost: Array
    here: Model  # the iterate
    before: Model
    plan: Plan
    promise: Array  # the fall in merit that the plan expects
    share: Array  # of the move, in the next trial or the last step
    reach: Array
    box: Array  # the lowest and the highest value of each gene
    factor: Array  # of the inverse Hessian of the Lagrangian
    penalties: Array
    depths: Array  # how far below zero each constraint has been
    banded: Array
    margin: Array
    usual_slope: Array
    task: Array
    filled: Array  # differences taken, or trials made
    failures: Array
    repairs: Array
    accuracy: Array  # if it has ended at a smooth minimum, else 0
    jagged: Array
    iteration: Array
    done: Array


class SQP(LocalSearch):
    """A descent under constraints, from any point to a feasible one. It uses autodiff, or else differences.

    Attributes:
        block: The most points evaluated in one step; by default one for each variable.
        constraints: How many there are. It is found from the problem.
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
            **dict.fromkeys(["promise", "share", "margin", "usual_slope", "accuracy"], zero),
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

    def walled(self, state: SQPState, walls: Array) -> SQPState:
        return state.replace(box=jnp.stack([walls[0], 1 - walls[1]]))

    def is_foreseeable(self, state: SQPState) -> Array:
        return (state.task == _SLOPES) & (state.filled > 0)

    def outlook(self, state: SQPState) -> Outlook:
        # The iterate may have left a better point behind.
        smooth = (state.accuracy > 0) & (jnp.abs(state.here.values[0] - state.cost) <= state.accuracy)
        softest = jnp.max(column_lengths(state.factor))
        return Outlook(jnp.full_like(softest, jnp.inf), smooth, softest, state.accuracy, state.jagged)

    def step(self, state: SQPState, tally: Tally, evaluator: Evaluator) -> tuple[SQPState, Tally]:
        """One block of differences, or one trial."""
        here, probing = state.here, state.task == _SLOPES
        movable = evaluator.space.levels == 0
        rows = jnp.arange(1 if evaluator.has_derivatives else self.block_size(evaluator.space))
        probed = probing & movable & (jnp.cumsum(movable) == 1 + state.filled + rows[:, None])
        trial = _moved(here.position, state.share * state.plan.move, *state.box)
        genomes = jnp.where(probing, here.position + jnp.where(probed, _probe_steps(state), 0), trial)
        found, tally = evaluator.outcome(tally, genomes, jnp.where(probing, probed.any(axis=1), rows == 0))
        values, lowest = _joined(evaluator.sign * found.values, found.constraints), jnp.argmin(found.costs)
        gained = (found.costs[lowest] < state.cost) | ((state.task == _START) & (found.costs[0] < jnp.inf))
        state = select(gained, state.replace(genome=genomes[lowest], cost=found.costs[lowest]), state)

        tried = _after_trial(state, trial, values[0])
        if evaluator.has_derivatives:
            state, ready = tried, (tried.task == _SLOPES) & ~tried.done
        else:
            rises = jnp.sum(jnp.where(probed[:, None], (values - here.values)[..., None], 0), axis=0)
            steps = jnp.sum(genomes - here.position, axis=0)
            slopes = jnp.where(probed.any(axis=0), rises / steps, here.slopes)
            measured = state.replace(here=here.replace(slopes=slopes), filled=state.filled + len(rows))
            state, ready = select(probing, measured, tried), probing & (measured.filled >= jnp.sum(movable))
            tally = tally.replace(gradients=tally.gradients + (ready & tally.active & ~tally.halted))
        state, tally = evaluator.when(ready, self._next_iteration, state, tally, evaluator)
        return state.replace(done=state.done | (state.cost == -jnp.inf) | ~jnp.any(movable)), tally

    def _next_iteration(self, state: SQPState, tally: Tally, evaluator: Evaluator) -> tuple[SQPState, Tally]:
        """Learn from the new slopes, and plan a step or end."""
        slopes, movable = state.here.slopes, evaluator.space.levels == 0
        if evaluator.has_derivatives:
            exact, tally = evaluator.derivatives(tally, state.here.position)
            constraints = None if exact.constraints is None else exact.constraints.T
            slopes = _joined(evaluator.sign * exact.value, constraints).T
        here = state.here.replace(slopes=jnp.where(jnp.isfinite(slopes) & movable, slopes, 0))
        state = _learnt(state.replace(here=here), movable)
        aim = here.replace(slopes=here.slopes.at[0].multiply(state.repairs == 0))
        plan = planned(
            aim, state.factor, jnp.where(state.banded, state.depths, jnp.inf), state.margin, state.box
        )
        judged = _judged(state.replace(plan=plan), state.iteration >= self.iterations)
        return judged.replace(accuracy=jnp.where(jnp.all(jnp.isfinite(slopes[0])), judged.accuracy, 0)), tally


def _joined(cost: Array, constraints: Array | None) -> Array:
    """Each of `cost`, followed along a new second axis by its constraints."""
    return cost[:, None] if constraints is None else jnp.concatenate([cost[:, None], constraints], axis=1)


def _moved(position: Array, move: Array, low: Array, high: Array) -> Array:
    """A gene that comes within rounding of a bound lands on it, since a constraint may pin it there."""
    there, noise = position + move, _ROUNDINGS * jnp.finfo(move.dtype).eps * jnp.max(jnp.abs(move))
    return jnp.where(there < low + noise, low, jnp.where(there > high - noise, high, there))


def _probe_steps(state: SQPState) -> Array:
    """Into the box, and away from the crease along the middle of each band."""
    position, (low, high) = state.here.position, state.box
    width = float(jnp.finfo(position.dtype).eps) ** 0.5 / jnp.where(jnp.any(state.banded), 10, 1)
    outward = jnp.sum(jnp.where(state.banded[:, None], state.before.normals, 0), axis=0)
    upward = (position < low + width) | ((outward >= 0) & (position <= high - width))
    return jnp.where(upward, width, -width).astype(position.dtype)


def _after_trial(state: SQPState, trial: Array, values: Array) -> SQPState:
    """Move there, or try a shorter step. The last trial is taken anyway, to learn of the kink in the way."""
    here, tolerance = state.here, _tolerance(state)
    there = here.replace(position=trial, values=values)
    promise, starting = state.share * state.promise, state.task == _START
    finite = jnp.isfinite(values[0]) & jnp.all(values[1:] < jnp.inf)
    rise = values[0] - here.values[0]
    loss = jnp.where(finite, rise + state.penalties @ (there.violations - here.violations), jnp.inf)
    gained = (loss <= -_ENOUGH_GAIN * promise) | (promise <= tolerance) | (state.repairs > 0) | starting
    last = (state.filled + 1 >= _MOST_TRIALS) | (promise <= 10 * tolerance)

    # A start at the very bottom has no slope, but its first trial shows what is usual around it.
    chord = jnp.abs(rise) / jnp.max(jnp.abs(trial - here.position))
    telling = (state.iteration == 1) & (state.filled == 0) & jnp.isfinite(chord)
    jumps = last & finite & ~gained & (chord > _JUMP * (here.steepness[0] + state.usual_slope))
    state = state.replace(
        usual_slope=jnp.maximum(state.usual_slope, jnp.where(telling, chord, 0)),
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
    shortening = jnp.clip(promise / (2 * (promise + loss)), 0.1, 0.5)
    shortening = jnp.where(jnp.isnan(shortening), 0.1, shortening)
    shorter = state.replace(share=state.share * shortening, filled=state.filled + 1, done=starting | last)
    return select(finite & (gained | last), moved, shorter)


def _learnt(state: SQPState, movable: Array) -> SQPState:
    """With the bands and the curvature that the last step has shown."""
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
    """Ready to try its plan, unless that is not worth it. A descent that ends infeasible is repaired."""
    here, plan, tolerance = state.here, state.plan, _tolerance(state)
    eps, forces = float(jnp.finfo(tolerance.dtype).eps), jnp.abs(plan.multipliers)
    penalties = jnp.maximum(forces, (state.penalties + forces) / 2)
    mended = here.violations - jnp.maximum(here.values[1:] + here.slopes[1:] @ plan.move, 0)
    promise = penalties @ mended - here.slopes[0] @ plan.move

    violated, length = here.violations > 0, jnp.max(jnp.abs(plan.move))
    feasible, repairing = ~jnp.any(violated), state.repairs > 0
    distance = jnp.max(here.violations / here.steepness[1:], initial=0, where=violated)
    stuck = (distance > eps**0.5) & ~(jnp.max(mended / here.violations, initial=0, where=violated) > _STUCK)
    failures = state.failures + 2 * stuck
    hopeless = ~(length < jnp.inf) | (
        stuck & (repairing | (length < eps**0.5) | (failures >= _MOST_FAILURES))
    )

    # Along a curve of minima, rounding keeps a small promise alive that no line search can keep.
    stationary = plan.imbalance <= _STATIONARY * here.steepness[0] + 10 * eps**0.5 * state.usual_slope
    faint = stationary & (failures > 0) & (promise <= eps**0.6 * (here.steepness[0] + state.usual_slope))
    settled = (~(promise > tolerance) | faint) & (distance <= eps**0.5)
    ended = repairing | settled | spent | (failures >= _MOST_FAILURES)
    accuracy = (_spread(tolerance) + 10 * jnp.abs(promise)) * (settled & stationary)
    # If only rounding keeps it from the feasible region, it aims further inside.
    margin = jnp.maximum(4 * state.margin, eps / 4) * (ended & (distance <= eps**0.5))
    return state.replace(
        promise=promise,
        share=(~ended | repairing | (promise <= tolerance)).astype(promise.dtype),  # a failed plan is dropped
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
    """How far apart descents to one minimum end: 90 tolerances in float64, and 7 in float32."""
    return tolerance * float(jnp.finfo(tolerance.dtype).eps) ** -0.125


def _tolerance(state: SQPState) -> Array:
    """A gain that is not worth another step."""
    eps, here = float(jnp.finfo(state.cost.dtype).eps), state.here
    return 4 * eps * jnp.abs(here.values[0]) + eps**0.8 * here.steepness[0] + eps * state.usual_slope
