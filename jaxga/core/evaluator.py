"""The one place that calls the objective."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxga import random
from jaxga.core import ranking
from jaxga.core.accounting import account, weighted
from jaxga.core.chunks import answer_in_chunks, rows_in_chunk
from jaxga.core.constraint_scales import ConstraintScales
from jaxga.core.derivatives import (
    Derivatives,
    NormalEquations,
    by_autodiff,
    central_differences,
    central_probes,
    finite,
)
from jaxga.core.function import Answer, DataSet, Function
from jaxga.core.gaps import Gaps
from jaxga.core.lockstep import Deferred, only_if
from jaxga.core.population import Scored
from jaxga.core.request import Answers, Outcome, Request, WorkOrder
from jaxga.core.schedule import ALL_TASKS, Schedule
from jaxga.core.splitting import split
from jaxga.core.tally import Best, Tally
from jaxga.fusion import compute_once
from jaxga.pytree import Count, Module, static
from jaxga.spaces import Space

S = TypeVar("S")
MANY_GENES = 128  # beyond this, learning a full covariance matrix takes too long to pay


class Evaluator(Module):
    """Turns genomes into costs, where lower is better. It counts, enforces the cap and keeps the best point.

    NaN, and rows that are not evaluated, cost +inf. An infeasible point costs more than any feasible one,
    and more the larger its violation, so an algorithm that compares costs ranks by feasibility.
    """

    space: Space
    objective: Function
    constraints: Function | None
    limit: Count
    maximize: bool = static(default=False)
    noisy: bool = static(default=False)
    differentiable: bool = static(default=False)
    has_derivatives: bool = static(default=False)  # by autodiff, of the constraints too
    jacobian_mode: str | None = static(default=None)  # for residuals: "forward", "reverse", or by differences
    trusts_autodiff: bool = static(default=False)  # a fit's result has no code for a Jacobian that is NaN
    schedule: Schedule = ALL_TASKS
    mesh: Mesh | None = static(default=None)  # of the devices that share each block of a JAX objective
    shares_noise: bool = static(default=False)
    args_layout: tuple[str, ...] = static(default=())  # of `args`, if a step can be given others
    # The run was stored by a release that searched noisy or large problems in another way, and keeps to that.
    is_former: bool = static(default=False)

    @property
    def sign(self) -> int:
        return -1 if self.maximize else 1

    @property
    def is_costly(self) -> bool:
        """Whether calls are so expensive that the search should spend time to save them."""
        return not self.objective.on_device

    @property
    def has_former(self) -> bool:
        """Whether earlier releases may have searched this problem in another way."""
        is_large = self.space.is_real and self.space.size > MANY_GENES
        return (self.noisy or is_large) and self.space.first_steps is None and not self.shares_noise

    @property
    def objectives(self) -> int:
        """How many there are if there are several, else 0."""
        return self.objective.objectives

    @property
    def constraint_count(self) -> int:
        return 0 if self.constraints is None else self.constraints.term_count(self.space)

    def allows(self, task: int, condition: Any = True) -> Any:
        """For an algorithm that has `pending_tasks`; see `Schedule.allows`."""
        return self.schedule.allows(task, condition)

    @property
    def allows_all(self) -> bool:
        return self.schedule.allows_all

    def reading(self, data_set: DataSet) -> "Evaluator":
        """As the search of one data set in a batch uses it."""
        constraints = self.constraints and self.constraints.reading(data_set)
        return self.replace(objective=self.objective.reading(data_set), constraints=constraints)

    def init(self, noise_seed: Array) -> Tally:
        count = None if self.constraints is None else self.constraint_count
        best = Best.blank(self.space, self.sign, count, self.objectives)
        tally = Tally(best, jnp.int32(0), jnp.int32(0), jnp.bool_(True), jnp.bool_(False), noise_seed)
        tally = tally.replace(failures=jnp.int32(0), lost=jnp.bool_(False), is_former=self.is_former)
        tally = tally.replace(args_hash=jnp.uint32(0) if self.args_layout else None)
        tally = tally.replace(gaps=Gaps.blank() if self.objective.has_residuals else None)
        return (
            tally if count is None else tally.replace(scales=ConstraintScales.blank(count, self.space.dtype))
        )

    def remaining(self, tally: Tally) -> Array:
        """How many more evaluations the cap allows. A space of one point needs only one."""
        return jnp.where(jnp.any(self.space.free) | self.noisy, self.limit, 1) - tally.evaluations

    def is_feasible(self, cost: Array) -> Array:
        """Whether a cost is finite and belongs to a feasible point."""
        return cost < jnp.inf if self.constraints is None else ranking.is_feasible(cost)

    def decode(self, genomes: Array) -> Any:
        if self.objective.on_device:
            return jax.vmap(self.space.decode)(genomes)
        # Copies of the arithmetic may round differently, but a point sent out must equal the one kept.
        points = jax.vmap(self.space.decode)(compute_once(genomes))
        return jax.tree.map(lambda rows: compute_once(rows) if rows.dtype == genomes.dtype else rows, points)

    def sharing(self, rows: Any) -> Array | None:
        """For `Request.sharing`."""
        return jnp.asarray(rows, np.int32) if self.shares_noise else None

    def rows_at_once(self, count: int) -> int:
        """How many points of a request that has a `source` are evaluated together."""
        if not self.objective.on_device:
            return count
        return rows_in_chunk(count, self.space.size, 1 if self.mesh is None else self.mesh.size)

    def request_from(self, source: Callable[[Array], Array], count: int, **options: Any) -> Request:
        """A request for `count` genomes, which need not all exist at once."""
        # If the source is used, nothing reads the whole block, and XLA leaves it out.
        genomes = source(jnp.arange(count, dtype=np.int32))
        return Request(genomes, source=source if self.rows_at_once(count) < count else None, **options)

    def answer(self, tally: Tally, request: Request) -> tuple[Outcome, Tally]:
        """Evaluate a request. A driver that gets the answers elsewhere calls `order` and `account` itself."""
        if request.source is not None:
            return answer_in_chunks(self.answer, tally, request, self.rows_at_once(len(request.genomes)))
        order = self.order(tally, request)
        return self.account(tally, request, order, self.measure(tally, request, order))

    def order(self, tally: Tally, request: Request) -> WorkOrder:
        count = len(request.genomes)
        allowed = jnp.where(tally.active & ~tally.halted, self.remaining(tally), 0)
        if self._recalls(request):  # only the function can tell which points are free, so it keeps the cap
            allowed = jnp.where(allowed > 0, count, 0)
        if request.valid is None:
            valid = jnp.arange(count) < allowed
        else:
            valid = request.valid & (jnp.cumsum(request.valid, dtype=np.int32) <= allowed)
        return WorkOrder(self.decode(request.genomes), valid, self._seeds(tally, request))

    def _seeds(self, tally: Tally, request: Request) -> Array | None:
        if not self.noisy:
            return None
        moment, rows = request.place or (tally.evaluations, jnp.arange(len(request.genomes), dtype=np.int32))
        if self.shares_noise:
            sharing = 0 if request.sharing is None else request.sharing
            rows = jnp.where(sharing > 0, rows // jnp.maximum(sharing, 1), 0)
        return random.words_at(
            random.stream(tally.noise_seed, moment), 2 * rows[:, None] + np.arange(2, dtype=np.int32)
        )

    def account(
        self, tally: Tally, request: Request, order: WorkOrder, answers: Answers
    ) -> tuple[Outcome, Tally]:
        return account(tally, request, order, answers, self.sign, self.objectives > 0)

    def functions(self, tally: Tally, request: Request) -> tuple[Function, Function | None]:
        """The objective and the constraints, as they are called for this request."""
        objective = self.objective.examined() if request.examines else self.objective
        if not self._recalls(request):
            return objective, self.constraints
        # A count of 0 makes the cache forget all of this run's answers.
        moment = tally.noise_seed, jnp.where(self.may_run_out_of_points, 0, tally.evaluations)
        constraints = self.constraints and self.constraints.recalling(
            *moment, jnp.int32(len(request.genomes))
        )
        return objective.recalling(*moment, self.remaining(tally)), constraints

    def _recalls(self, request: Request) -> bool:
        return request.recalls and self.objective.can_recall and not self.noisy

    @property
    def may_run_out_of_points(self) -> Any:
        """With every real variable fixed, a search that paid for no point twice might never end."""
        return ~jnp.any(self.space.levels == 0) if "real" in self.space.kinds else np.False_

    def wants_terms(self, request: Request) -> Any:
        return True if self.objectives else request.terms

    def measure(self, tally: Tally, request: Request, order: WorkOrder) -> Answers:
        """Call the functions. A masked row costs as much as any other on a device, so few are passed."""
        functions, dtype = self.functions(tally, request), self.space.dtype

        def answers_to(functions: Any, part: WorkOrder) -> Answers:
            (objective, constraints), terms = functions, self.wants_terms(request)
            if constraints is None:
                return lax.stop_gradient(Answers(objective(*part, dtype, terms)))
            return lax.stop_gradient(Answers(*objective.with_constraints(constraints, part, dtype, terms)))

        def call(rows: int) -> Answers:
            part = jax.tree.map(lambda column: column[:rows], order)
            if self.mesh is None or rows == 1 or request.examines:  # an examined block is read as a whole
                return answers_to(functions, part)
            return split(self.mesh, answers_to, functions, part)

        count, derived = len(order.valid), functools.partial(self._with_derivatives, request, order.valid)
        if request.derive_at is not None:
            return call(count)._replace(derivatives=self._derivatives_apart(request))
        if not request.widths:
            return call(count) if request.derive is None else derived()
        derives = False if request.derives_now is None else request.derives_now
        needed = jnp.max(jnp.arange(1, count + 1, dtype=np.int32) * (order.valid & ~jnp.asarray(derives)))
        widths = request.widths if self.objective.on_device else (count,)
        ways = [
            ((needed > narrower) & (needed <= rows), functools.partial(call, rows))
            for narrower, rows in zip((0, *widths), widths, strict=False)
        ]
        return _by_one_of(ways + [(derives, derived)] * (request.derive is not None), count)

    def _derivatives_apart(self, request: Request) -> Any:
        def at(genome: Array) -> Any:
            alone = Request(genome[None], derive=request.derive)
            return self._with_derivatives(alone, jnp.ones(1, bool)).derivatives

        each = Deferred(lambda: jax.vmap(at)(jnp.asarray(request.derive_at)))
        return only_if(jnp.any(jnp.asarray(request.derives_now)), each.ignoring, each.zeros())

    def _with_derivatives(self, request: Request, valid: Array) -> Answers:
        """The answers at the first point, from the same pass over the functions as their derivatives."""
        genome, valid, dtype = request.genomes[0], valid[:1], self.space.dtype

        def answer_at(function: Function, point: Any) -> Answer:
            return function(jax.tree.map(lambda leaf: leaf[None], point), valid, None, dtype, True)

        def value(point: Any) -> tuple[Array, Answer]:
            answer = answer_at(self.objective, point)
            return weighted(answer.values, answer.terms, request.weights)[0], answer

        def terms(function: Function, point: Any) -> tuple[Any, Answer]:
            answer: Any = answer_at(function, point)
            return answer.terms[0], answer

        found: Any
        checked = None
        if request.derive == "residuals":
            residuals, forward = functools.partial(terms, self.objective), self.jacobian_mode == "forward"
            jacobian, answer = by_autodiff(residuals, self.space, genome, forward)
            # `engine.covariance` makes up for entries that autodiff cannot give. Here that would be slow.
            found = NormalEquations.of(answer.terms[0], finite(jacobian))
        else:
            gradient, answer = self._autodiff(value, genome)
            found = Derivatives(gradient, None, None)
        if self.constraints is not None and request.derive == "constraints":
            normals, checked = self._autodiff(functools.partial(terms, self.constraints), genome)
            found = found.replace(constraints=normals)
        elif self.constraints is not None:
            checked = lax.stop_gradient(answer_at(self.constraints, self.space.decode(genome)))
        return Answers(
            answer._replace(terms=None) if self.wants_terms(request) is None else answer, checked, found
        )

    def _autodiff(self, function: Callable[[Any], tuple[Array, Any]], genome: Array) -> tuple[Array, Any]:
        # In reverse mode, a residual that is left out would still spread its NaN.
        forward = self.objective.omits and self.jacobian_mode == "forward"
        slopes, rest = by_autodiff(function, self.space, genome, forward)
        return finite(slopes), rest

    # The rest serves algorithms and local searches that evaluate from within their own `step`.

    def __call__(self, tally: Tally, genomes: Array, valid: Array | None = None) -> tuple[Array, Tally]:
        """The costs of a block of genomes, (n, d). Rows outside the mask `valid` are not evaluated."""
        outcome, tally = self.answer(tally, Request(genomes, valid))
        return outcome.costs, tally

    def outcome(self, tally: Tally, genomes: Array, valid: Array | None = None) -> tuple[Outcome, Tally]:
        """The same evaluation, for a caller that can use more than the costs."""
        return self.answer(tally, Request(genomes, valid, terms=True))

    def scored(self, tally: Tally, genomes: Array, valid: Array | None = None) -> tuple[Scored, Tally]:
        """Likewise, as members with several objectives."""
        outcome, tally = self.outcome(tally, genomes, valid)
        return outcome.scored(genomes), tally

    def gradient(self, tally: Tally, genome: Array, wanted: Any = True) -> tuple[Array, Tally]:
        """The cost's gradient in the real genes: by autodiff, or else by central differences.

        Autodiff counts as one gradient. Differences count as one gradient and as their evaluations.
        """
        wanted, tally = self._count_gradient(tally, wanted)
        if self.differentiable:
            return self.sign * self._slopes(self.objective.at, genome), tally
        probes, valid = central_probes(self.space, genome, wanted)
        costs, tally = self(tally, probes, valid)
        return central_differences(costs, probes, self.is_feasible(costs)), tally

    def derivatives(self, tally: Tally, genome: Array, wanted: Any = True) -> tuple[Derivatives, Tally]:
        """Of the whole outcome, at any point, feasible or not. They count as a gradient does."""
        wanted, tally = self._count_gradient(tally, wanted)
        if self.has_derivatives:
            functions = (
                self.objective.at,
                self.objective.terms_at,
                self.constraints and self.constraints.terms_at,
            )
            return Derivatives(*jax.tree.map(lambda each: self._slopes(each, genome), functions)), tally
        probes, valid = central_probes(self.space, genome, wanted)
        found, tally = self.outcome(tally, probes, valid)
        parts = (found.values, found.terms, found.constraints)
        slopes = jax.tree.map(lambda rows: central_differences(rows.T, probes, found.costs < jnp.inf), parts)
        return Derivatives(*slopes), tally

    def jacobian(self, genome: Array) -> Array:
        """Of the objective's terms, by autodiff. The caller counts it, and sees to entries that are NaN."""
        terms, forward = self.objective.terms_at, self.jacobian_mode == "forward"
        return by_autodiff(lambda point: (terms(point), None), self.space, genome, forward)[0]

    def _slopes(self, function: Callable[[Any], Array], genome: Array) -> Array:
        return self._autodiff(lambda point: (function(point), None), genome)[0]

    def _count_gradient(self, tally: Tally, wanted: Any) -> tuple[Array, Tally]:
        wanted = wanted & tally.active & ~tally.halted & (self.remaining(tally) > 0)
        return wanted, tally.replace(gradients=tally.gradients + wanted)

    def repeat(
        self,
        going: Callable[[S], Any],
        body: Callable[..., tuple[S, Tally]],
        state: S,
        tally: Tally,
        *more: Any,
    ) -> tuple[S, Tally]:
        """`lax.while_loop` for a `body(state, tally, *more)` that evaluates. It also ends at the cap."""
        enclosing = tally.active

        # Under `vmap` the body also runs for runs that have left the loop; `active` stops their evaluations.
        def marked(state: S, tally: Tally) -> tuple[S, Tally]:
            goes_on = going(state) & (self.remaining(tally) > 0)
            return state, tally.replace(active=enclosing & ~tally.halted & goes_on)

        state, tally = lax.while_loop(
            lambda carry: carry[1].active, lambda carry: marked(*body(*carry, *more)), marked(state, tally)
        )
        return state, tally.replace(active=enclosing)

    def when(
        self,
        condition: Any,
        body: Callable[..., tuple[S, Tally]],
        state: S,
        tally: Tally,
        *more: Any,
        task: int | None = None,
    ) -> tuple[S, Tally]:
        """`lax.cond` for such a body. Under `vmap` it costs nothing while no run needs it."""
        active = tally.active & ~tally.halted & condition
        if task is not None and (active := self.allows(task, active)) is False:
            return state, tally
        state, after = only_if(active, lambda pair: body(*pair, *more), (state, tally.replace(active=active)))
        return state, after.replace(active=tally.active)


def _by_one_of(ways: list[tuple[Any, Callable[[], Answers]]], rows: int) -> Answers:
    """The answers of the way whose flag is set, filled up to so many rows. Without one, no row is done."""

    def padded(way: Callable[[], Answers]) -> Answers:
        answer, checked, derivatives = way()
        return Answers(answer.padded(rows), checked and checked.padded(rows), derivatives)

    branches = [Deferred(functools.partial(padded, way)) for _, way in ways]
    answers = branches[-1].zeros()
    for (flag, _), branch in zip(ways, branches, strict=True):
        if branch is branches[-1]:
            answers = only_if(flag, branch.ignoring, answers)
        else:  # only the last way can have derivatives
            plain = only_if(flag, branch.ignoring, answers._replace(derivatives=None))
            answers = plain._replace(derivatives=answers.derivatives)
    return answers
