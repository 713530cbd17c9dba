"""`Auto(wide=True)`: restarts side by side, all of whose points are evaluated in every step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga.auto.parallel.jobs import Job, Jobs, JobsState, with_derivatives
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.lockstep import only_if
from jaxga.core.request import Outcome, Request
from jaxga.pytree import select
from jaxga.spaces import Space

RESTARTS = 16


class WideRestarts(Jobs):
    """For an accelerator, on which a step costs about the same however many points it has."""

    def specialize(self, evaluator: Evaluator) -> "WideRestarts":
        return Jobs.specialize(self._with_concurrent(RESTARTS, evaluator.space), evaluator)

    @property
    def has_stages(self) -> bool:
        return False  # its blocks are large, so its code is worth optimising

    def block_size(self, space: Space) -> int | None:
        rows = self.algorithm.block_size(space)
        return rows and self.concurrent * rows

    def _repeat(self, due: Callable[[Any], Array], change: Callable[[Any], Any], tree: Any) -> Any:
        """One job in each step. A loop would make the device wait for the host, and few end together."""
        return only_if(due(tree), change, tree)

    def init(self, key: Array, space: Space) -> JobsState:
        state = super().init(key, space)

        def begin(_: Array, jobs: Job) -> Job:
            return self._with_new_restart(state.replace(jobs=jobs), key, space)

        return state.replace(jobs=lax.fori_loop(1, self.concurrent, begin, state.jobs))

    def propose(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        working = tally.active & ~state.jobs.done & ~self._are_needless(state, evaluator)
        jobs, each = jax.vmap(
            lambda job, active: self._request_of(job, tally.replace(active=active), evaluator)
        )(state.jobs, working)
        genomes, valid = each.genomes.reshape(-1, evaluator.space.size), jnp.asarray(each.valid).ravel()
        terms = None if each.terms is None else True
        request = Request(genomes, valid, notes=(jobs, each, working), terms=terms, recalls=True)
        return with_derivatives(request, each, working)

    def update(
        self, state: Any, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> JobsState:
        jobs, each, working = request.notes
        found = Outcome(
            *(outcome.costs, outcome.values, outcome.terms, outcome.constraints, outcome.term_counts),
            derivatives=outcome.derivatives,
        )
        found = jax.tree.map(lambda rows: rows.reshape(self.concurrent, -1, *rows.shape[1:]), found)

        def learn(job: Job, request: Request, found: Outcome, active: Array) -> Job:
            return select(
                active, self._updated(job, request, found, tally.replace(active=active), evaluator), job
            )

        jobs = jax.vmap(learn)(jobs, each, found, working & outcome.active)
        return self._collect_finished(state.replace(jobs=jobs), evaluator)
