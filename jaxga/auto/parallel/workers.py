"""`Auto(workers=n)`: restarts that share each round of at most n evaluations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.algorithms.blocks import default_block
from jaxga.auto.parallel.jobs import Job, Jobs, JobsState, lowest_costs, step_keys, with_derivatives
from jaxga.auto.parallel.levels import earlier_copies, shares
from jaxga.auto.parallel.orders import Orders, Round
from jaxga.auto.restart import Stages
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.lockstep import only_if
from jaxga.core.request import Outcome, Request
from jaxga.pytree import select, static, with_dtype
from jaxga.spaces import Space
from jaxga.tracing.programs import program

_MOST_RESTARTS = 64
_RESTARTS_PER_BLOCK = 3  # per block of workers; with line searches and screening, a restart uses a third


class ParallelState(JobsState):
    orders: Orders
    round: Round


class ParallelRestarts(Jobs):
    """Each step is one round. A restart takes its own next step once its whole request has been evaluated.

    Attributes:
        terms: The width of an outcome's terms. This and the later fields follow from the problem.
        whole: A request of up to this many points must be evaluated in a single round.
    """

    workers: int = static(default=1)
    terms: int = static(default=1)
    constraints: int | None = static(default=None)
    whole: int = static(default=0)

    def specialize(self, evaluator: Evaluator) -> "ParallelRestarts":
        space, objective = evaluator.space, evaluator.objective
        concurrent = 1 + -(-_RESTARTS_PER_BLOCK * self.workers // default_block(space))
        # A host function's residuals come in a different basis in each round, so all finite differences of a
        # Jacobian must be in the same round.
        whole = (space.size + 1) * (objective.has_residuals and not objective.on_device)
        terms = objective.term_count(space) if objective.has_residuals else 1
        stages = with_dtype(self.algorithm.replace(request_type=None), space.dtype)
        leaves, structure = jax.tree.flatten(_first_request.eval_shape(stages, evaluator))
        request_type = structure, tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
        fitted = self._with_concurrent(min(concurrent, _MOST_RESTARTS), space).replace(
            algorithm=self.algorithm.replace(request_type=request_type),
            terms=max(self.workers, whole) if whole else terms,
            constraints=None if evaluator.constraints is None else evaluator.constraint_count,
            whole=whole,
        )
        return Jobs.specialize(fitted, evaluator)

    def block_size(self, space: Space) -> int:
        return max(self.workers, self.whole)

    def init(self, key: Array, space: Space) -> ParallelState:
        (structure, types), size = self.algorithm.request_type, self.block_size(space)
        requests = structure.unflatten(jnp.zeros((self.concurrent, *shape), dtype) for shape, dtype in types)
        orders = Orders.empty(requests, self.terms, self.constraints)
        unplanned = Round(
            jnp.zeros((size, space.size), space.dtype), jnp.zeros(size, bool), jnp.zeros(size, np.int32)
        )
        return ParallelState(**vars(super().init(key, space)), orders=orders, round=unplanned)

    def prepare(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> ParallelState:
        """Have each restart that waits for nothing make its next request, and plan the round."""
        state, live = super().prepare(state, tally, key, evaluator), tally.active & ~tally.halted
        orders, due = state.orders, live & ~state.orders.is_open

        def ask(own: tuple[Array, Job, Request]) -> tuple[Job, Request]:
            return only_if(own[0], lambda pair: self._request_of(pair[0], tally, evaluator), own[1:])

        # Unlike `vmap`, this loop lets each restart compute only its own current stage.
        jobs, requests = lax.map(ask, (due, state.jobs, orders.requests))
        waiting = jnp.where(due[:, None], jnp.asarray(requests.valid), orders.waiting)
        orders = orders.replace(requests=requests, waiting=waiting, is_open=orders.is_open | due)
        state = state.replace(jobs=jobs, orders=orders)
        planned = orders.round_of(self._shares(state, evaluator), self.block_size(evaluator.space))
        return state.replace(round=select(live & ~jnp.any(state.round.valid), planned, state.round))

    def _shares(self, state: ParallelState, evaluator: Evaluator) -> Array:
        jobs = state.jobs
        waits = state.schedule.waits(jobs.level, earlier_copies(jobs.level, jobs.number))
        waits *= ~state.optima.is_beaten_by(lowest_costs(state)) | (state.completed == 0)
        if "surrogate" in self.algorithm.names:  # its points are worth more than any others
            waits = jnp.where(
                jax.vmap(lambda own: own.flags("surrogate")[0])(jobs.restart.algorithm), -1, waits
            )
        wanted = jnp.sum(state.orders.waiting, axis=1, dtype=np.int32) * ~self._are_needless(state, evaluator)
        return shares(wanted, jnp.lexsort((jobs.number, waits)), self.block_size(evaluator.space), self.whole)

    def propose(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        orders, planned = state.orders, state.round
        completes = orders.is_open & ~jnp.any(orders.waiting_after(planned.places), axis=1)
        request = Request(planned.genomes, planned.valid, notes=completes, terms=True, recalls=True)
        return with_derivatives(request, orders.requests, completes)

    def update(
        self, state: Any, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> ParallelState:
        orders, due = state.orders.with_outcome(state.round.places, outcome), request.notes & outcome.active
        derivatives = jax.tree.map(
            lambda rows: rows.reshape(self.concurrent, -1, *rows.shape[1:]), outcome.derivatives
        )

        def learn(own: tuple[Array, Job, Request, Outcome]) -> Job:
            return only_if(own[0], lambda job: self._updated(job, *own[2:], tally, evaluator), own[1])

        jobs = lax.map(
            learn, (due, state.jobs, orders.requests, orders.outcomes.replace(derivatives=derivatives))
        )
        state = state.replace(
            jobs=jobs,
            orders=orders.replace(is_open=orders.is_open & ~due),
            round=state.round.replace(valid=jnp.zeros_like(state.round.valid)),
        )
        return self._collect_finished(state, evaluator)


@program()
def _first_request(stages: Stages, evaluator: Evaluator) -> Request:
    keys = step_keys(stages, seed := jnp.zeros(2, np.uint32), 0)
    return stages.propose(stages.init(keys[0], evaluator.space), evaluator.init(seed), keys, evaluator)
