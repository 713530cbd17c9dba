"""Several restarts that run at once. Each is added to the evidence when it ends."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import random
from jaxga.algorithms.restarts import Restarts, RestartsState, WatchedRestart
from jaxga.auto.findings import Findings
from jaxga.auto.parallel.levels import LOCAL_ONLY, VACANT, LevelSchedule
from jaxga.auto.restart import Stages
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.function import Answer
from jaxga.core.population import take
from jaxga.core.request import Answers, Outcome, Request
from jaxga.pytree import Module, static
from jaxga.spaces import Space

_MOST_NUMBERS = 2**22  # the most entries in the matrices of all restarts together
_RESTARTS_PER_MISS = 4  # the populations grow once one in this many of the running restarts has missed
# With this many parallel restarts, the shortest finish first and agree too easily. One more confirmation is
# then required.
_MANY_RESTARTS = 6


class Job(Module):
    """One running restart. In `JobsState`, each array has a row for every job."""

    restart: WatchedRestart
    seed: Array
    level: Array
    number: Array  # jobs are numbered in the order in which they start
    done: Array


class JobsState(RestartsState):
    """`restart` is a copy of the oldest job's restart, which may have just ended."""

    jobs: Job
    schedule: LevelSchedule
    shared: Findings  # the facts that the finished restarts pass on


class Jobs(Restarts):
    """Runs `concurrent` restarts at once. A subclass decides which of their points a step evaluates."""

    algorithm: Stages
    concurrent: int = static(default=0)

    def _with_concurrent(self, wanted: int, space: Space) -> Any:
        concurrent = min(wanted, max(_MOST_NUMBERS // space.size**2, 2))
        confirmations = self.confirmations + (concurrent >= _MANY_RESTARTS > self.concurrent)
        return self.replace(concurrent=concurrent, confirmations=confirmations)

    @property
    def proposes(self) -> bool:
        return True

    @property
    def _ends_between_tasks(self) -> bool:
        return False

    def _repeat(self, due: Callable[[Any], Array], change: Callable[[Any], Any], tree: Any) -> Any:
        """Deal with the jobs that are vacant or have ended, one by one."""
        return lax.while_loop(due, change, tree)

    def signals(self, state: JobsState) -> dict[str, Array]:  # type: ignore[override]
        # Any running restart can overturn the evidence.
        best = state.restart.best.replace(cost=jnp.min(lowest_costs(state)))
        return super().signals(state.replace(restart=state.restart.replace(best=best)))

    def init(self, key: Array, space: Space) -> JobsState:
        """Only the first restart, which has the guesses, has begun."""
        alone = super().init(key, space)
        shared, none = alone.restart.algorithm.findings.unpacked(), jnp.int32(0)
        seed = jax.random.bits(jax.random.fold_in(key, 1), (2,), np.uint32)
        first = Job(alone.restart, seed, jnp.where(shared.unimodal, LOCAL_ONLY, none), none, jnp.bool_(False))
        jobs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.concurrent, *jnp.shape(leaf))), first)
        jobs = jobs.replace(level=jobs.level.at[1:].set(VACANT))
        schedule = LevelSchedule(shared.unimodal.astype(np.int32), none, shared.unimodal)
        return JobsState(**vars(alone), jobs=jobs, schedule=schedule, shared=shared)

    def prepare(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Any:
        """Begin a restart in each vacant job."""
        jobs = self._repeat(
            lambda jobs: jnp.any(jobs.level == VACANT) & tally.active & ~tally.halted,
            lambda jobs: self._with_new_restart(state.replace(jobs=jobs), key, evaluator.space),
            state.jobs,
        )
        return state.replace(jobs=jobs)

    def _with_new_restart(self, state: JobsState, key: Array, space: Space) -> Job:
        jobs, number = state.jobs, jnp.max(state.jobs.number) + 1
        place, level = jnp.argmax(jobs.level == VACANT), state.schedule.choose(jobs.level)
        # These are the keys of earlier releases, whose checkpoints may have handed out the first points.
        start_key, seed_key = jax.random.split(jax.random.fold_in(jax.random.fold_in(key, 0), number - 1))
        inner = self.algorithm.following(
            state.shared, level == LOCAL_ONLY, start_key, space.without_starts(), jnp.maximum(level, 0)
        )
        seed = jax.random.bits(seed_key, (2,), np.uint32)
        fresh = Job(self._new_restart(inner, space), seed, level, number, jnp.bool_(False))
        return jax.tree.map(lambda rows, row: rows.at[place].set(row), jobs, fresh)

    def _are_needless(self, state: JobsState, evaluator: Evaluator) -> Array:
        """Which jobs need no evaluations, because the first one tries every point of the space."""
        jobs = state.jobs
        taken_over = self.algorithm.is_taken_over(_row(jobs.restart.algorithm, 0), evaluator)
        return taken_over & (jobs.number[0] == 0) & (jobs.number > 0)

    def _request_of(self, job: Job, tally: Tally, evaluator: Evaluator) -> tuple[Job, Request]:
        restart, own = job.restart, _own_tally(job, tally)
        keys = step_keys(self.algorithm, job.seed, restart.generation)
        inner = self.algorithm.prepare(restart.algorithm, own, keys[0], evaluator)
        job = job.replace(restart=restart.replace(algorithm=inner))
        return job, self.algorithm.propose(inner, own, keys, evaluator)

    def _updated(self, job: Job, request: Request, found: Outcome, tally: Tally, evaluator: Evaluator) -> Job:
        """The job after its step. `found` has the rows of its request, and it ranks them by its own rules."""
        own, valid = _own_tally(job, tally), jnp.asarray(request.valid)
        values = jnp.where(found.costs < jnp.inf, found.values, jnp.nan)  # the cap may have left some out
        answers = Answers(Answer(values, valid, terms=found.terms, term_counts=found.term_counts))
        if found.constraints is not None:
            violations = jnp.sum(jnp.maximum(found.constraints, 0), axis=1)
            violations = jnp.where(found.costs < jnp.inf, violations, jnp.inf)
            answers = answers._replace(constraints=Answer(violations, valid, terms=found.constraints))
        derivatives = jax.tree.map(lambda rows: rows if len(rows) > 1 else rows[0], found.derivatives)
        order = evaluator.order(own, request)
        outcome, own = evaluator.account(own, request, order, answers._replace(derivatives=derivatives))
        inner = self.algorithm.update(job.restart.algorithm, request, outcome, own, evaluator)
        restart, done = self._advanced(job.restart, inner, own, outcome.spent, evaluator)
        return job.replace(restart=restart, done=done)

    def _collect_finished(self, state: Any, evaluator: Evaluator) -> Any:
        """Add the finished restarts to the evidence, and share their findings with the running ones."""

        def add(state: JobsState) -> JobsState:
            place = jnp.argmax(state.jobs.done)
            job = _row(state.jobs, place)
            findings, level = job.restart.algorithm.findings.unpacked(), job.level
            found = (state.optima, level, None, state.places, None)
            optima, growth, _, places, _ = self._conclude(found, job.restart, None, evaluator)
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
                places=places,
            )

        rugged = state.rugged | jnp.any(
            state.jobs.restart.algorithm.findings.part(lambda findings: findings.rugged)
        )
        state = self._repeat(lambda state: jnp.any(state.jobs.done), add, state)
        noise = jnp.max(state.jobs.restart.algorithm.findings.part(lambda findings: findings.noise))
        jobs = _with_findings(
            state.jobs,
            lambda own: own.replace(
                rugged=own.rugged | rugged, noise=jnp.where(own.noise > 0, own.noise, noise)
            ),
        )
        return state.replace(jobs=jobs, rugged=rugged, restart=_row(jobs.restart, jnp.argmin(jobs.number)))


def step_keys(stages: Stages, seed: Array, step: Any) -> Array:
    numbers = step * stages.key_count + jnp.arange(stages.key_count, dtype=np.int32)
    return jax.vmap(random.stream, (None, 0))(seed, numbers)


def with_derivatives(together: Request, each: Request, completes: Array) -> Request:
    """A step's request, with the derivatives of the jobs whose own requests it completes."""
    if each.ends_differences is not None:
        together = together.replace(ends_differences=each.ends_differences & completes)
    if each.derive is None:
        return together
    genomes = each.genomes[:, : each.derived_rows].reshape(-1, each.genomes.shape[-1])
    wanted = jnp.repeat(completes & jnp.asarray(each.derives_now), each.derived_rows)
    return together.replace(derive=each.derive, derive_at=genomes, derives_now=wanted)


def _own_tally(job: Job, tally: Tally) -> Tally:
    unknown = jax.tree.map(lambda values: jnp.full_like(values, jnp.nan), tally.best.constraints)
    # A stage can take over the search only if nothing has been evaluated yet.
    begun = ((job.number > 0) | (job.restart.generation > 0)).astype(np.int32)
    return tally.replace(best=job.restart.best.replace(constraints=unknown), evaluations=begun)


def _row(tree: Any, place: Any) -> Any:
    return jax.tree.map(lambda rows: take(rows, place), tree)


def lowest_costs(state: JobsState) -> Array:
    """Each running restart's best cost. With noise that is only a lucky draw, so it is ignored."""
    informative = (state.jobs.level != VACANT) & ~state.shared.met_noise
    return jnp.where(informative, state.jobs.restart.best.cost, jnp.inf)


def _with_findings(jobs: Job, change: Callable[[Findings], Findings]) -> Job:
    inner = jax.vmap(lambda own: own.with_findings(change))(jobs.restart.algorithm)
    return jobs.replace(restart=jobs.restart.replace(algorithm=inner))
