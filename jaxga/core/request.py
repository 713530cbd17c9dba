"""What passes between an algorithm and the evaluator: a request for evaluations, and its outcome."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxga.core.constraint_scales import ConstraintScales
from jaxga.core.derivatives import Derivatives, NormalEquations
from jaxga.core.function import Answer
from jaxga.core.population import Scored
from jaxga.core.tally import Best, Tally
from jaxga.pytree import Module, select, static


class Request(Module):
    """A block of genomes to be evaluated.

    Attributes:
        genomes: A row for each point, in the unit box.
        valid: Which rows are wanted; by default all.
        notes: Whatever `update` needs to know of how they were made.
        terms: Whether the outcome should have each residual. None if it never should.
        derive: What to differentiate at the first row, which is then the only one: "value", "constraints"
            (and the value) or "residuals". This needs autodiff, and counts as one gradient.
        derives_now: Whether to do so for this block. None means always.
        derived_rows: With more than one, derivatives are wanted at so many leading rows, along a first axis.
            Only a restart that runs beside others can ask for that.
        derive_at: Such restarts together name the genomes at which to differentiate, apart from the block.
            `derives_now` and the outcome's derivatives then have a row for each.
        ends_differences: How many gradients by finite differences these points complete. They are counted.
        slack: Where feasible points are scarce, the outcome's costs forgive this share of each constraint.
        weights: Of several objectives, whose weighted sum is then the outcome's value. Zeros mean none.
        examines: The residuals are wanted for a fit's errors; see `Function.examined`.
        recalls: Points tend to recur, so a host function's answers should be kept and paid for only once.
        widths: If many rows are often masked, the numbers of leading rows that a device may evaluate alone.
        sharing: Under shared noise, each so many consecutive rows get one key. With None or 0, all rows do.
        source: Gives the genomes of any rows by their numbers, so that a device can take them in chunks.
        place: For such a chunk, the run's count of evaluations before the whole request, and its rows.
    """

    genomes: Array
    valid: Array | None = None
    notes: Any = None
    terms: Any = None
    derive: str | None = static(default=None)
    derives_now: Array | None = None
    derived_rows: int = static(default=1)
    derive_at: Array | None = None
    ends_differences: Array | None = None
    slack: Array | None = None
    weights: Array | None = None
    examines: bool = static(default=False)
    recalls: bool = static(default=False)
    widths: tuple[int, ...] = static(default=())
    sharing: Array | None = None
    source: Callable[[Array], Array] | None = static(default=None)
    place: tuple[Array, Array] | None = None


class WorkOrder(NamedTuple):
    """A request as the functions get it: decoded, and cut down to what the cap allows."""

    points: Any
    valid: Array
    seeds: Array | None  # of a noisy objective, two words for each point


class Answers(NamedTuple):
    """What the functions have returned for an order."""

    objective: Answer
    constraints: Answer | None = None
    derivatives: Derivatives | NormalEquations | None = None


class Outcome(Module):
    """All that evaluating a block has produced, with a row for each point. Rows not evaluated cost +inf."""

    costs: Array
    values: Array  # the objective's own, in the user's sign, also where the point is infeasible
    terms: Array | None  # what makes up each value: residuals, several objectives, or the value alone
    constraints: Array | None  # each one's value, ≤ 0 where it holds
    term_counts: Array | None = None  # see `Answer`
    points: Any = None  # with several objectives

    # The rest concerns the block as a whole.
    sums: Array | None = None  # see `Answer`
    derivatives: Any = None  # those that the request named
    best: Best | None = None
    is_first: Any = None  # the block has the run's first evaluation
    spent: Any = None  # evaluations
    active: Any = None  # False if the request was not this run's, or a host function has broken off
    earlier_scales: ConstraintScales | None = None

    def leading(self, count: int) -> "Outcome":
        """Of the first rows alone."""
        return self.of_rows(lambda rows: rows[:count])

    def of_rows(self, choose: Callable[[Array], Array]) -> "Outcome":
        """With `choose` applied to each array that has a row for every point."""
        names = ("costs", "values", "terms", "constraints", "term_counts", "points")
        return self.replace(**{name: jax.tree.map(choose, getattr(self, name)) for name in names})

    def improved(self, best: Best, tally: Tally) -> Best:
        """The better of an earlier best point and the block's. `tally` is the one after the block."""
        assert self.best is not None
        best = best.rescaled(self.earlier_scales, tally.scales)
        return select((self.best.cost < best.cost) | self.is_first, self.best, best)

    def scored(self, genomes: Array) -> Scored:
        """The block as members with several objectives."""
        assert self.terms is not None
        return Scored(genomes, self.costs, self.points, self.terms)
