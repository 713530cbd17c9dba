"""Turning the functions' answers into costs, counting them, and keeping the best point."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core import ranking
from jaxga.core.constraint_scales import ConstraintScales
from jaxga.core.population import take
from jaxga.core.request import Answers, Outcome, Request, WorkOrder
from jaxga.core.tally import Best, Tally


def account(
    tally: Tally, request: Request, order: WorkOrder, answers: Answers, sign: int, several: bool
) -> tuple[Outcome, Tally]:
    """`sign` is -1 to maximize. `several` says that the terms are objectives in their own right."""
    answer, checked, before = answers.objective, answers.constraints, tally
    for each in filter(None, (answer, checked)):
        tally = tally.replace(halted=tally.halted | each.halted, lost=tally.lost | each.lost)
    if tally.gaps is not None:
        gaps, answer = tally.gaps.after(answer)
        tally = tally.replace(gaps=gaps)
    done, violations, constraints = answer.done, None, None
    values = weighted(answer.values, answer.terms, request.weights)
    values = jnp.where(jnp.isnan(values), sign * jnp.inf, values)
    costs = reported = jnp.where(done, sign * values, jnp.inf)
    if checked is not None:
        both, constraints = done & checked.done, checked.terms
        violations = jnp.where(both & ~jnp.isnan(checked.values), checked.values, jnp.inf)
        assert tally.scales is not None
        assert constraints is not None
        tally = tally.replace(scales=(scales := tally.scales.after(request.genomes, constraints, both)))
        costs, reported = _ranked(costs, violations, constraints, scales, request.slack)

    index = jnp.argmin(costs)
    if request.valid is not None:  # with nothing finite, the best must still be a point that was evaluated
        index = jnp.where(take(done, index), index, jnp.argmax(done))
    terms, points = (answer.terms, order.points) if several else (None, None)
    best = jax.tree.map(
        lambda rows: take(rows, index),
        Best(costs, request.genomes, order.points, values, violations, constraints, terms),  # type: ignore[arg-type]
    )
    paid, active = done & ~jnp.asarray(answer.recalled), tally.active & ~tally.halted
    outcome = Outcome(
        *(reported, values, answer.terms, constraints, answer.term_counts, points),
        sums=answer.sums,
        derivatives=answers.derivatives,
        best=best.replace(violation=tally.best.violation) if violations is None else best,
        is_first=(tally.evaluations == 0) & take(done, index),
        spent=jnp.sum(paid, dtype=np.int32),
        active=active,
        earlier_scales=before.scales,
    )
    plain = outcome if request.weights is None else _unweighted(outcome, take(answer.values, index))
    tally = tally.replace(
        best=plain.improved(tally.best, tally),
        evaluations=tally.evaluations + outcome.spent,
        failures=tally.failures + jnp.sum(paid & jnp.isnan(answer.values), dtype=np.int32),
    )
    derived = request.derive is not None and (True if request.derives_now is None else request.derives_now)
    for flags in (derived, request.ends_differences):
        if flags is not None and flags is not False:
            tally = tally.replace(gradients=tally.gradients + active * jnp.sum(flags, dtype=np.int32))
    return outcome, tally


def weighted(values: Array, terms: Array | None, weights: Array | None) -> Array:
    if weights is None:
        return values
    assert terms is not None
    return jnp.where(jnp.isfinite(values) & jnp.any(weights != 0), jnp.sum(weights * terms, axis=1), values)


def _unweighted(outcome: Outcome, value: Array) -> Outcome:
    """With the plain sum of the objectives at its best point, by which the run's best point is chosen."""
    best = outcome.best
    assert best is not None
    counts = jnp.isfinite(best.cost) & (best.violation == 0)
    cost, value = jnp.where(counts, value, best.cost), jnp.where(jnp.isnan(value), best.value, value)
    return outcome.replace(best=best.replace(cost=cost, value=value))


def _ranked(
    costs: Array, violations: Array, constraints: Array, scales: ConstraintScales, slack: Array | None
) -> tuple[Array, Array]:
    """The true costs, and those that the algorithm is shown."""
    strict = ranking.ranked(costs, violations, scales.violation(constraints))
    if slack is None:
        return strict, strict
    loose = scales.violation(constraints, slack)
    relaxed = ranking.ranked(costs, jnp.where(violations < jnp.inf, loose, jnp.inf), loose)
    return strict, jnp.where(slack > 0, relaxed, strict)
