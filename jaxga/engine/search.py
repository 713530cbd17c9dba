"""One run: its state, one generation, and the loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import random
from jaxga.algorithms.evidence import Evidence
from jaxga.checks import MAX_COUNT
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.lockstep import only_if
from jaxga.core.method import Method, has_stages
from jaxga.core.observation import FrontObservation, Observation
from jaxga.core.request import Answers, Request, WorkOrder
from jaxga.core.rule import Rule, initial_state
from jaxga.core.schedule import ALL_TASKS, Schedule
from jaxga.engine import covariance, estimate, status
from jaxga.engine.derivative import frozen, with_derivatives
from jaxga.engine.differences import Differences
from jaxga.engine.follow_up import FollowUp, completed
from jaxga.engine.front import Front
from jaxga.engine.history import Recorder, moments_of
from jaxga.engine.members import Members, members_of
from jaxga.engine.new_args import args_hash, with_args, with_best_measured_again
from jaxga.engine.noisy_verdict import noisy_verdict
from jaxga.engine.result import Result
from jaxga.fusion import compute_once
from jaxga.pytree import Module, select, static
from jaxga.spaces import Space
from jaxga.spaces.skeleton import Skeleton
from jaxga.stop.converged import confirming_width, width
from jaxga.tracing.programs import program

# Streams of a run that lie beyond those of its generations.
_INIT, _NOISE, _RULE, _FINISH = np.arange(2**31, 2**31 + 4, dtype=np.uint32)
_TRIES_PER_GENE = 64  # after which a fit gives up if some of its residuals have been NaN at every point
_SMALL_GENES, _SMALL_WORK = 20, 5_000


class State(Module):
    """All that one run carries from a generation to the next."""

    seed: Array
    steps: Array
    status: Array
    algorithm: Any
    rule: Any
    tally: Tally
    recorder: Recorder | None

    @property
    def running(self) -> Array:
        return self.status == status.RUNNING

    @property
    def x(self) -> Any:
        return self.tally.best.x

    @property
    def fun(self) -> Array:
        return self.tally.best.value

    @property
    def nfev(self) -> Array:
        return self.tally.evaluations

    @property
    def nit(self) -> Array:
        return jnp.maximum(self.steps - 1, 0)


class Search(Module):
    """A problem with its algorithm and rule, as pure functions of a state. Build one with `jaxga.search`."""

    evaluator: Evaluator
    algorithm: Algorithm
    stop: Rule
    history: int = static(default=0)
    reserve: int = static(default=0)  # evaluations kept back for the final estimate of a noisy objective
    skeleton: Skeleton | None = static(default=None)
    former: tuple[Algorithm, Rule] | None = None  # for a stored state; see `Evaluator.is_former`
    logarithmic_history: bool = static(default=False)

    def for_state(self, state: State | None = None) -> "Search":
        """What programs need of the search to go on from a state, which may be an earlier release's."""
        if self.former is None and self.skeleton is None:
            return self
        plain = self.replace(skeleton=None, former=None)
        return self.as_former() if state is not None and state.tally.is_former and self.former else plain

    def as_former(self) -> "Search":
        assert self.former is not None
        (algorithm, stop), evaluator = self.former, self.evaluator.replace(is_former=True)
        return self.replace(evaluator=evaluator, algorithm=algorithm, stop=stop, former=None)

    def init(self, key: Any, run: Any = 0) -> State:
        """The state of run number `run` under `key`. Nothing is evaluated until the first step."""
        return first_state(frozen(self.for_state()), random.seed_words(key), run)

    def step(self, state: State, *, args: Any = None) -> State:
        """One generation. A run that has ended stays as it is.

        With `args`, the generation sees these in place of the search's own. If their numbers differ from the
        last step's, the points that the search has kept are evaluated again, and a converged run goes on.
        """
        search = frozen(self.for_state(state))
        if args is None:
            return _step(search, state)
        evaluator = frozen(with_args(search.evaluator, args))
        word = args_hash(evaluator) ^ args_hash(search.evaluator)
        return _step_with_args(search.replace(evaluator=evaluator), state, word)

    def result(self, state: State, *, args: Any = None) -> Result:
        """The outcome so far. If the run has ended, this includes the algorithm's final polish.

        `args` should be those of the last step.
        """
        search = self.for_state(state)
        if args is not None:
            search = search.replace(evaluator=with_args(search.evaluator, args))
        return with_derivatives(search.evaluator, result_of(frozen(search), state)).completed(self.skeleton)

    def population(self, state: State) -> Members:
        """The present members, in the user's structure and units. The state may be a batch's."""
        search = frozen(self.for_state(state))
        members = _members(search, state)
        if self.skeleton is None:
            return members
        rows = members.fun.shape[: -1 if search.evaluator.objectives else None]
        return members._replace(x=self.skeleton.for_rows(members.x, rows))

    def advance(self, state: State, steps: Any = MAX_COUNT) -> State:
        """Step until the run ends, or at most `steps` times."""
        return _advance(frozen(self.for_state(state)), state, steps)


@program()
def _members(search: Search, state: State) -> Members:
    def of_run(algorithm_state: Any) -> Members:
        return members_of(search.algorithm, algorithm_state, search.evaluator)

    return functools.reduce(lambda each, _: jax.vmap(each), state.steps.shape, of_run)(state.algorithm)


def observe(search: Search, algorithm_state: Any, tally: Tally, generation: Array) -> Observation:
    population = search.algorithm.members(algorithm_state)
    return (FrontObservation if search.evaluator.objectives else Observation)(
        generation=generation,
        evaluations=tally.evaluations,
        best=tally.best.cost,
        costs=population.costs,
        genomes=population.genomes,
        sign=search.evaluator.sign,
        feasible=tally.best.violation == 0,
        signals=search.algorithm.signals(algorithm_state),
    )


def has_little_arithmetic(search: Search, *_: Any) -> bool:
    """Whether one run's steps have so little arithmetic that optimising their code would never pay."""
    evaluator = search.evaluator
    work = sum(function.work for function in (evaluator.objective, evaluator.constraints) if function)
    # Only an algorithm of many stages takes long to compile.
    return has_stages(search.algorithm) and work <= _SMALL_WORK and evaluator.space.size <= _SMALL_GENES


@program(main=True, unoptimized=has_little_arithmetic)
def first_state(search: Search, words: Array, run: Array) -> State:
    seed, space = jax.random.key_data(random.stream(words, run)), search.evaluator.space
    algorithm_state = _firmly_typed(search.algorithm.init(random.stream(seed, _INIT), space))
    tally = search.evaluator.init(jax.random.key_data(random.stream(seed, _NOISE)))
    blank = observe(search, algorithm_state, tally, jnp.int32(0))
    for name in search.stop.needs:
        if name not in blank.signals:
            raise ValueError(
                f"stop needs the signal {name!r}, which {type(search.algorithm).__name__} does not give; "
                "choose another rule, or an algorithm that can feed this one"
            )
    recorder = (
        Recorder.empty(search.history, space.dtype, search.logarithmic_history) if search.history else None
    )
    rule_state = initial_state(search.stop, blank)
    return State(seed, jnp.int32(0), jnp.int32(status.RUNNING), algorithm_state, rule_state, tally, recorder)


def generation(search: Search, state: State, schedule: Schedule = ALL_TASKS) -> State:
    """Advance a running run by one generation. Do only the tasks that the schedule allows."""
    evaluator, tally, key = _setting(search, state, schedule)
    return _observed(search, state, *search.algorithm.step(state.algorithm, tally, key, evaluator), evaluator)


class OpenGeneration(NamedTuple):
    """A generation that waits for the answers to its order."""

    state: State
    request: Request
    order: WorkOrder


def proposal(search: Search, state: State, schedule: Schedule = ALL_TASKS) -> OpenGeneration:
    """The first half of `generation`, for a driver that has the points evaluated elsewhere."""
    (evaluator, tally, key), method = _setting(search, state, schedule), search.algorithm
    assert isinstance(method, Method)
    prepared = method.prepare(state.algorithm, tally, key, evaluator)
    request = method.propose(prepared, tally, key, evaluator)
    return OpenGeneration(state.replace(algorithm=prepared), request, evaluator.order(tally, request))


def after_answers(
    search: Search, pending: OpenGeneration, answers: Answers, due: Any = True, schedule: Schedule = ALL_TASKS
) -> State:
    """The second half. A run that has ended, or is not `due`, stays as it is."""
    (state, request, order), method = pending, search.algorithm
    assert isinstance(method, Method)
    evaluator, tally, _ = _setting(search, state, schedule)
    outcome, tally = evaluator.account(tally.replace(active=tally.active & due), request, order, answers)
    updated = method.update(state.algorithm, request, outcome, tally, evaluator)
    tally = tally.replace(active=method.completes(state.algorithm, updated, tally, evaluator))
    passed = _observed(search, state, updated, tally, evaluator)
    # With only some tasks allowed, an inactive run has been left alone already.
    return select(state.running & due, passed, state) if evaluator.allows_all else passed


def _setting(search: Search, state: State, schedule: Schedule) -> tuple[Evaluator, Tally, Array]:
    evaluator = estimate.without_reserve(search.evaluator, search.reserve).replace(schedule=schedule)
    return evaluator, state.tally.replace(active=state.running), random.stream(state.seed, state.steps)


def _observed(
    search: Search, state: State, algorithm_state: Any, tally: Tally, evaluator: Evaluator
) -> State:
    """The state after a step of the algorithm, once the rule has seen it."""
    rule_state = state.rule
    if (incumbent := search.algorithm.incumbent(algorithm_state)) is not None:
        tally = estimate.with_incumbent(tally, incumbent, evaluator)
    if search.stop.samples:
        rule_key = random.stream(state.seed, _RULE)
        rule_state, tally = evaluator.when(
            state.steps == 0, search.stop.prepare, rule_state, tally, rule_key, evaluator
        )
    seen = observe(search, algorithm_state, tally, state.steps)
    rule_state, fired = search.stop.update(rule_state, seen)
    passed = (
        state.steps + 1,
        status_after(search.stop, fired, evaluator, tally, seen),
        jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), rule_state, state.rule),
        state.recorder and _recorded(search, state, algorithm_state, tally),
    )
    if not evaluator.allows_all:
        passed = select(tally.active, passed, (state.steps, state.status, state.rule, state.recorder))
    steps, code, rule_state, recorder = passed
    if not evaluator.allows_all:  # every task reads the status, and XLA would compute it again for each
        code = compute_once(code)
    tally = tally.replace(active=state.tally.active)
    state = State(state.seed, steps, code, _firmly_typed(algorithm_state), rule_state, tally, recorder)
    if tally.gaps is not None and evaluator.objective.omits:
        return only_if(tally.gaps.outdated, lambda state: _begun_again(search, state), state)
    return state


def _recorded(search: Search, state: State, algorithm_state: Any, tally: Tally) -> Recorder:
    assert state.recorder is not None
    moments = moments_of(search.algorithm.members(algorithm_state), search.evaluator)
    return state.recorder.record(state.steps, tally, moments, tally.best.cost != state.tally.best.cost)


def _begun_again(search: Search, state: State) -> State:
    """A fit whose earlier points all lacked residuals that the data has. It keeps only its counts."""
    fresh, tally = first_state(search, state.seed, state.steps), state.tally
    assert tally.gaps is not None
    spent = (state.status == status.CAPPED) | (state.status == status.INTERRUPTED)
    return state.replace(
        status=jnp.where(spent, state.status, status.RUNNING),
        algorithm=fresh.algorithm,
        rule=state.rule if search.stop.samples else fresh.rule,  # such a rule is prepared only once
        tally=tally.replace(best=fresh.tally.best, gaps=tally.gaps.replace(outdated=jnp.bool_(False))),
    )


def _firmly_typed(tree: Any) -> Any:
    """A state whose weak types changed from one call to the next would compile the loop again."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jax.typeof(leaf).dtype) if jax.typeof(leaf).weak_type else leaf, tree
    )


def status_after(stop: Rule, fired: Any, evaluator: Evaluator, tally: Tally, seen: Observation) -> Array:
    # Generations count against the cap too, so that one which evaluates nothing cannot repeat for ever.
    spent = (evaluator.remaining(tally) <= 0) | (seen.generation >= evaluator.limit)
    code = jnp.where(spent, status.CAPPED, status.RUNNING)
    for index, reason in enumerate(status.rule_reasons(stop), start=1):
        code = jnp.where(jnp.asarray(fired, np.int32) == index, reason.status or 0, code)
    exhausted = jnp.where(tally.lost, status.INCOMPLETE, status.EXHAUSTED)
    code = jnp.where(seen.signals.get("exhausted", False), exhausted, code)
    code = jnp.where(jnp.any(evaluator.space.free), code, status.FIXED)
    code = jnp.where(tally.best.cost == -jnp.inf, status.UNBOUNDED, code)
    if tally.gaps is not None:
        tried = tally.evaluations >= _TRIES_PER_GENE * (evaluator.space.size + 1)
        hopeless = tried & (tally.failures == tally.evaluations) & (tally.gaps.first_nan >= 0)
        code = jnp.where(hopeless, status.NO_FINITE_VALUE, code)
    return jnp.where(tally.halted, status.INTERRUPTED, code).astype(np.int32)


@program()
def _step(search: Search, state: State) -> State:
    return select(state.running, generation(search, state), state)


@program()
def _step_with_args(search: Search, state: State, word: Array) -> State:
    before = state.tally.args_hash
    assert before is not None
    converged = _is_success(search, state.status) & (state.status != status.FIXED)
    changed = (word != before) & (state.running | converged)
    state = only_if(changed & (state.steps > 0), lambda state: _refreshed(search, state), state)
    tally = state.tally.replace(args_hash=jnp.where(changed, word, before))
    return _step(search, state.replace(tally=tally))


def _refreshed(search: Search, state: State) -> State:
    """The running state, with no value left that the objective gave under other args."""
    running = state.replace(status=jnp.int32(status.RUNNING))
    (evaluator, tally, key), algorithm = _setting(search, running, ALL_TASKS), search.algorithm
    tally, key = with_best_measured_again(tally, evaluator), jax.random.fold_in(key, _INIT)
    kept, tally = algorithm.refreshed(state.algorithm, tally, key, evaluator)
    # A population that has shrunk to a point could not follow the optimum, and would seem to have converged.
    space = evaluator.space
    fresh = algorithm.init(key, space.with_starts(_in_every_row(tally.best.genome, space), None))
    collapsed = width(algorithm.members(state.algorithm).genomes) < confirming_width(space.dtype)
    kept = select(~state.running | (collapsed & (not has_stages(algorithm))), fresh, kept)
    rule = initial_state(search.stop, observe(search, kept, tally, state.steps))
    return running.replace(
        algorithm=kept,
        rule=state.rule if search.stop.samples else rule,  # such a rule is prepared only once
        tally=tally.replace(active=state.tally.active),
    )


def _in_every_row(genome: Array, space: Space) -> Array:
    return jnp.broadcast_to(genome, (1 if space.starts is None else len(space.starts), space.size))


def _is_success(search: Search, code: Array) -> Array:
    return jnp.any(
        code == np.array([each.status for each in status.all_reasons(search.stop) if each.success])
    )


@program()
def _advance(search: Search, state: State, steps: Array) -> State:
    return advance_while(search, state, lambda state, clock: state.running & (clock < steps))[0]


def advance_while(
    search: Search,
    state: State,
    going: Callable[[State, Array], Any],
    schedule: Schedule = ALL_TASKS,
    clock: Any = 0,
    together: bool = False,
) -> tuple[State, Array]:
    """The compiled loop. It makes passes while `going(state, clock)`, and `clock` counts them.

    With `together`, the loop may go on after this run has ended, which then stays as it is.
    """

    def one_pass(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, clock = carry
        is_masked = together and schedule.allows_all
        return search.step(state) if is_masked else generation(search, state, schedule), clock + 1

    return lax.while_loop(lambda carry: going(*carry), one_pass, (state, jnp.asarray(clock, np.int32)))


def advance_together(
    search: Search, state: State, going: Callable[[State, Array], Any], clock: Any = 0
) -> tuple[State, Array]:
    """The loop of a batch as each run sees it under `vmap`. `going` must be the same for all runs."""
    # With its tasks named, an algorithm leaves an ended run alone, and the loop need not copy its state.
    pending = search.algorithm.pending_tasks(state.algorithm)
    schedule = ALL_TASKS if pending is None else Schedule(frozenset(range(len(pending))))
    return advance_while(search, state, going, schedule, clock, together=True)


def has_follow_up(search: Search) -> bool:
    """Whether evaluations follow the search."""
    evaluator = search.evaluator
    return evaluator.noisy or (evaluator.objective.has_residuals and not evaluator.jacobian_mode)


def follow_up_of(search: Search, state: State) -> tuple[FollowUp | None, Tally]:
    """The evaluations that are still to be made, and the tally after any polish."""
    evaluator, key = search.evaluator, random.stream(state.seed, _FINISH)
    ended = ~state.running & (state.status != status.INTERRUPTED) & jnp.isfinite(state.tally.best.cost)
    tally = state.tally.replace(active=ended)
    if evaluator.noisy:
        finalists = search.algorithm.finalists(state.algorithm)
        return estimate.Estimate.start(finalists, tally, evaluator, search.reserve), tally
    tally = search.algorithm.finish(state.algorithm, tally, key, evaluator)
    return Differences.start(tally.best.genome, evaluator) if has_follow_up(search) else None, tally


@program(main=True, unoptimized=has_little_arithmetic)
def result_of(search: Search, state: State) -> Result:
    follow_up, tally = follow_up_of(search, state)
    if follow_up is not None:
        follow_up, tally = completed(follow_up, tally, search.evaluator)
    return result_after(search, state, follow_up, tally)


def result_after(search: Search, state: State, follow_up: Any, tally: Tally) -> Result:
    """The result, given what `follow_up_of` gives, once those evaluations have been made."""
    evaluator, stderr = search.evaluator, None
    if evaluator.noisy:
        tally, stderr = tally.replace(best=follow_up.best_of(tally, evaluator)), follow_up.stderr
    details = search.algorithm.report(state.algorithm, evaluator) | search.stop.report(state.rule)
    if evaluator.objective.has_residuals:
        details["fit"], tally = covariance.examine(evaluator, tally, follow_up)
    best, code = tally.best, state.status
    if evaluator.noisy:
        code, details["resolution"] = noisy_verdict(
            code, follow_up, search.algorithm, state.algorithm, evaluator
        )
    if (ran_away := evaluator.space.has_run_away(best.x)) is not False:
        code = jnp.where(ran_away, status.RAN_AWAY, code)
    code = jnp.where(best.cost == -jnp.inf, status.UNBOUNDED, code)
    code = jnp.where(best.value == evaluator.sign * jnp.inf, status.NO_FINITE_VALUE, code)
    code = jnp.where(best.violation > 0, status.INFEASIBLE, code)
    code = jnp.where(tally.halted | (state.status == status.INTERRUPTED), status.INTERRUPTED, code)
    code = jnp.where(state.running, status.RUNNING, code).astype(np.int32)
    if isinstance(evidence := details.get("evidence"), Evidence):
        details["evidence"] = evidence.replace(risk=status.risk_after(code, evidence.risk))
    reasons, history = status.all_reasons(search.stop), None
    if state.recorder:
        moments = moments_of(search.algorithm.members(state.algorithm), evaluator)
        history = state.recorder.history(state.nit, tally.evaluations, best.value, moments)
    result = Result(
        x=best.x,
        fun=best.value,
        success=_is_success(search, code),
        status=code,
        nfev=tally.evaluations,
        njev=tally.gradients,
        nit=state.nit,
        violation=best.violation,
        stderr=stderr,
        history=history,
        details=details,
        reasons=reasons,
        maximize=evaluator.maximize,
        nfail=jnp.asarray(tally.failures),
        constraints=best.constraints,
        active=None
        if tally.scales is None or best.constraints is None
        else tally.scales.is_active(best.constraints),
    )
    if evaluator.objectives:
        result = Front.of(result, *search.algorithm.front(state.algorithm, evaluator), best)
    if not evaluator.objective.has_aux:
        return result
    aux_at = functools.partial(evaluator.objective.aux_at, seed=tally.noise_seed if evaluator.noisy else None)
    aux = (jax.vmap(aux_at) if evaluator.objectives else aux_at)(result.x)
    return result.replace(details=result.details | {"aux": aux})
