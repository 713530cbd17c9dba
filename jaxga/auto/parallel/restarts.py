"""Several restarts that run at once. Each is added to the evidence when it ends."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import random
from jaxga.algorithms.blocks import default_block
from jaxga.algorithms.restarts import Restarts, RestartsState, WatchedRestart
from jaxga.auto.findings import Findings
from jaxga.auto.parallel.levels import LOCAL_ONLY, VACANT, LevelSchedule, earlier_copies, shares
from jaxga.auto.parallel.orders import Orders, round_of, with_answers
from jaxga.auto.restart import Stages
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.lockstep import Deferred, only_if
from jaxga.core.population import take
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module, select, static
from jaxga.spaces import Space

_MOST_RESTARTS = 64
_MOST_NUMBERS = 2**22  # the most entries in the matrices of all restarts together
_RESTARTS_PER_BLOCK = 3  # per block of workers; with line searches and screening, a restart uses a third
_RESTARTS_PER_MISS = 4  # the populations grow once one in this many of the running restarts has missed
# With this many parallel restarts, the shortest finish first and agree too easily. One more confirmation is
# then required.
_MANY_RESTARTS = 6
_SPARE_PASSES = 4  # for steps that evaluate nothing


class Job(Module):
    """One running restart. In `ParallelState`, each array has a row for every job."""

    restart: WatchedRestart
    orders: Orders
    seed: Array
    level: Array
    number: Array  # jobs are numbered in the order in which they start
    done: Array


class ParallelState(RestartsState):
    """`restart` is a copy of the oldest job's restart, which may have just ended."""

    jobs: Job
    schedule: LevelSchedule
    shared: Findings  # the facts that the finished restarts pass on
    gradients: Array  # the gradients that the restarts have taken; `finish` adds them to the tally


class ParallelRestarts(Restarts):
    """Each step is one round of at most `workers` evaluations.

    Attributes:
        concurrent: How many restarts run at once. This and the later fields follow from the problem.
        terms: The width of an outcome's terms.
        whole: A step with up to this many points must be evaluated in a single round.
    """

    algorithm: Stages
    workers: int = static(default=1)
    concurrent: int = static(default=0)
    terms: int = static(default=1)
    constraints: int | None = static(default=None)
    whole: int = static(default=0)

    def specialize(self, evaluator: Evaluator) -> "ParallelRestarts":
        space, objective = evaluator.space, evaluator.objective
        concurrent = 1 + -(-_RESTARTS_PER_BLOCK * self.workers // default_block(space))
        concurrent = min(concurrent, _MOST_RESTARTS, max(_MOST_NUMBERS // space.size**2, 2))
        # A host function's residuals come in a different basis in each round, so all finite differences of a
        # Jacobian must be in the same round.
        whole = (space.size + 1) * (objective.has_residuals and not objective.on_device)
        terms = objective.term_count(space) if objective.has_residuals else 1
        fitted = self.replace(
            confirmations=self.confirmations + (concurrent >= _MANY_RESTARTS > self.concurrent),
            concurrent=concurrent,
            terms=max(self.workers, whole) if whole else terms,
            constraints=None if evaluator.constraints is None else evaluator.constraint_count,
            whole=whole,
        )
        return Restarts.specialize(fitted, evaluator)

    def block_size(self, space: Space) -> int:
        return max(self.workers, self.whole)

    @property
    def _ends_between_tasks(self) -> bool:
        return False

    def signals(self, state: ParallelState) -> dict[str, Array]:  # type: ignore[override]
        # Any running restart can overturn the evidence.
        best = state.restart.best.replace(cost=jnp.min(_lowest(state)))
        return super().signals(state.replace(restart=state.restart.replace(best=best)))

    def init(self, key: Array, space: Space) -> ParallelState:
        """Create the first restart, which has the guesses. The first step starts the others."""
        alone = super().init(key, space)
        room = self.block_size(space) + max(self.algorithm.widest(space), self.whole)
        shared, none = alone.restart.algorithm.findings.unpacked(), jnp.int32(0)
        orders = Orders.empty(room, shared.optimum, self.terms, self.constraints)
        seed = jax.random.bits(jax.random.fold_in(key, 1), (2,), np.uint32)
        first = Job(
            alone.restart, orders, seed, jnp.where(shared.unimodal, LOCAL_ONLY, none), none, jnp.bool_(False)
        )
        jobs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.concurrent, *jnp.shape(leaf))), first)
        jobs = jobs.replace(level=jobs.level.at[1:].set(VACANT))
        schedule = LevelSchedule(shared.unimodal.astype(np.int32), none, shared.unimodal)
        return ParallelState(**vars(alone), jobs=jobs, schedule=schedule, shared=shared, gradients=none)

    @property
    def proposes(self) -> bool:
        return True

    def finish(self, state: ParallelState, tally: Tally, key: Array, evaluator: Evaluator) -> Tally:
        return tally.replace(gradients=tally.gradients + state.gradients)

    def is_starting_up(self, state: ParallelState) -> Array:
        """No points have been ordered before the first round, or when all restarts have just ended."""
        vacant = state.jobs.level == VACANT
        return jnp.any(vacant) & jnp.all(vacant | (state.jobs.orders.awaited == 0))

    def prepare(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Any:
        return state

    def propose(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        request = round_of(
            state.jobs.orders, self._shares(state, evaluator), self.block_size(evaluator.space)
        )
        return request.replace(notes=(*request.notes, jax.random.key_data(key)))

    def update(
        self, state: Any, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> Any:
        counts, _, seed = request.notes
        jobs = state.jobs.replace(orders=with_answers(state.jobs.orders, request, outcome))
        state = self._begin(state.replace(jobs=jobs), random.as_key(seed), evaluator.space)
        # Unlike `vmap`, this loop lets each restart compute only its own current stage.
        jobs, gradients = lax.map(
            lambda own: self._work(own[0], own[1], tally, evaluator), (state.jobs, counts > 0)
        )
        gradients = state.gradients + jnp.sum(gradients, dtype=np.int32)
        state = self._collect_finished(state.replace(jobs=jobs, gradients=gradients), evaluator)
        return state.replace(restart=_row(state.jobs.restart, jnp.argmin(state.jobs.number)))

    def _shares(self, state: ParallelState, evaluator: Evaluator) -> Array:
        jobs = state.jobs
        waits = state.schedule.waits(jobs.level, earlier_copies(jobs.level, jobs.number))
        waits *= ~state.optima.is_beaten_by(_lowest(state)) | (state.completed == 0)
        taken_over = self.algorithm.is_taken_over(_row(jobs.restart.algorithm, 0), evaluator)
        needless = taken_over & (jobs.number[0] == 0) & (jobs.number > 0)
        wanted = jobs.orders.awaited * ~(needless | (jobs.level == VACANT))
        return shares(wanted, jnp.lexsort((jobs.number, waits)), self.block_size(evaluator.space), self.whole)

    def _begin(self, state: ParallelState, key: Array, space: Space) -> ParallelState:
        """Start a restart in each vacant job."""

        def start(jobs: Job) -> Job:
            place, (start_key, seed_key) = (
                jnp.argmax(jobs.level == VACANT),
                jax.random.split(jax.random.fold_in(key, jnp.max(jobs.number))),
            )
            level = state.schedule.choose(jobs.level)
            growth = jnp.maximum(level, 0)
            inner = self.algorithm.following(
                state.shared, level == LOCAL_ONLY, start_key, space.without_starts(), growth
            )
            orders = jax.tree.map(jnp.zeros_like, _row(jobs.orders, 0))
            seed, number = jax.random.bits(seed_key, (2,), np.uint32), jnp.max(jobs.number) + 1
            fresh = Job(self._new_restart(inner, space), orders, seed, level, number, jnp.bool_(False))
            return jax.tree.map(lambda rows, row: rows.at[place].set(row), jobs, fresh)

        return state.replace(
            jobs=lax.while_loop(lambda jobs: jnp.any(jobs.level == VACANT), start, state.jobs)
        )

    def _work(self, job: Job, served: Array, tally: Tally, evaluator: Evaluator) -> tuple[Job, Array]:
        """Take the steps whose answers have arrived. Then order the points of any foreseeable steps."""
        passes = 2 * self.workers // default_block(evaluator.space) + _SPARE_PASSES

        def one_pass(carry: Any) -> Any:
            job, gradients, ahead, place, is_real, _, number = carry
            ahead, fired, orders, place, own = self._step_of(job, ahead, place, tally, evaluator)
            is_real &= ~own.halted
            orders = orders.replace(used=jnp.where(is_real, place, orders.used))
            job = select(is_real, job.replace(restart=ahead, done=fired), job).replace(orders=orders)
            foreseen = self.algorithm.is_foreseeable(ahead.algorithm) & (orders.awaited < self.workers)
            going = jnp.where(is_real, ~fired, foreseen) & (number < passes)
            return job, gradients + is_real * own.gradients, ahead, place, is_real, going, number + 1

        due = (served | (job.orders.awaited == 0)) & tally.active & ~tally.halted
        start = (job, jnp.int32(0), job.restart, job.orders.used, due, due, jnp.int32(0))
        return lax.while_loop(lambda carry: carry[5], one_pass, start)[:2]

    def _step_of(
        self, job: Job, restart: WatchedRestart, place: Array, tally: Tally, evaluator: Evaluator
    ) -> tuple[WatchedRestart, Array, Orders, Array, Tally]:
        """One step of a restart, using the answers in its orders. Its tally halts if an answer is missing."""
        unknown = jax.tree.map(lambda values: jnp.full_like(values, jnp.nan), tally.best.constraints)
        # A stage can take over the search only if nothing has been evaluated yet.
        begun = ((job.number > 0) | (restart.generation > 0)).astype(np.int32)
        own = tally.replace(
            best=restart.best.replace(constraints=unknown), evaluations=begun, gradients=jnp.int32(0)
        )
        key, stages = random.stream(job.seed, restart.generation), self.algorithm
        inner = stages.prepare(restart.algorithm, own, key, evaluator)
        request = stages.propose(inner, own, key, evaluator)
        order = evaluator.order(own, request)
        orders, answers, place = job.orders.look_up(place, request.genomes, order.valid)
        if request.derive is not None:  # derivatives need no worker, since the objective runs on the device
            slopes = Deferred(lambda: evaluator.with_derivatives(request, order).derivatives)
            wanted = request.derives_now & ~answers.objective.halted
            answers = answers._replace(derivatives=only_if(wanted, slopes.ignoring, slopes.zeros()))
        outcome, own = evaluator.account(own, request, order, answers)
        inner = stages.update(inner, request, outcome, own, evaluator)
        return *self._advanced(restart, inner, own, outcome.spent, evaluator), orders, place, own

    def _collect_finished(self, state: ParallelState, evaluator: Evaluator) -> ParallelState:
        """Add the finished restarts to the evidence, and share their findings with the running ones."""

        def add(state: ParallelState) -> ParallelState:
            place = jnp.argmax(state.jobs.done)
            job = _row(state.jobs, place)
            findings, level = job.restart.algorithm.findings.unpacked(), job.level
            found = (state.optima, level, state.distant_rival, None)
            optima, growth, distant_rival, _ = self._conclude(found, job.restart, None, evaluator)
            shared = state.shared.after(findings).replace(earlier_best=jnp.min(optima.costs))
            patience = max(self.concurrent // _RESTARTS_PER_MISS, 1)
            schedule = state.schedule.after(level, growth > level, findings.improves, patience)
            jobs = _with_findings(state.jobs, lambda own: own.with_shared(shared, findings.improves))
            return state.replace(
                jobs=jobs.replace(
                    level=jobs.level.at[place].set(VACANT), done=jobs.done.at[place].set(False)
                ),
                schedule=schedule.replace(unimodal=schedule.unimodal & shared.unimodal),
                shared=shared,
                optima=optima,
                completed=state.completed + 1,
                distant_rival=distant_rival,
            )

        rugged = state.rugged | jnp.any(
            state.jobs.restart.algorithm.findings.part(lambda findings: findings.rugged)
        )
        state = lax.while_loop(lambda state: jnp.any(state.jobs.done), add, state)
        jobs = _with_findings(state.jobs, lambda own: own.replace(rugged=own.rugged | rugged))
        return state.replace(jobs=jobs, rugged=rugged)


def _row(tree: Any, place: Any) -> Any:
    return jax.tree.map(lambda rows: take(rows, place), tree)


def _lowest(state: ParallelState) -> Array:
    """Each running restart's best cost. With noise that is only a lucky draw, so it is ignored."""
    informative = (state.jobs.level != VACANT) & ~state.shared.met_noise
    return jnp.where(informative, state.jobs.restart.best.cost, jnp.inf)


def _with_findings(jobs: Job, change: Callable[[Findings], Findings]) -> Job:
    inner = jax.vmap(lambda own: own.with_findings(change))(jobs.restart.algorithm)
    return jobs.replace(restart=jobs.restart.replace(algorithm=inner))
