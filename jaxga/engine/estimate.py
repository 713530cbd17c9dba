"""The honest estimate that ends the search of a noisy objective."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.core.request import Outcome, Request
from jaxga.core.tally import Best
from jaxga.engine.follow_up import FollowUp
from jaxga.pytree import select, static

# The reserve is spent in this many blocks: the last one estimates, and the others choose among finalists.
BLOCKS = 5


def without_reserve(evaluator: Evaluator, reserve: int) -> Evaluator:
    """The evaluator of the search itself, which leaves `reserve` evaluations, or half the cap, unspent."""
    if reserve == 0:
        return evaluator
    return evaluator.replace(limit=evaluator.limit - jnp.minimum(reserve, evaluator.limit // 2))


def with_incumbent(tally: Tally, incumbent: Population, evaluator: Evaluator) -> Tally:
    """With the algorithm's measured point as the best, in place of the luckiest draw."""
    genome, cost = incumbent.genomes, incumbent.costs
    x = jax.tree.map(lambda rows: rows[0], evaluator.decode(genome[None]))
    measured = tally.best.replace(cost=cost, genome=genome, x=x, value=evaluator.sign * cost)
    return tally.replace(best=select(jnp.isfinite(cost), measured, tally.best))


class Estimate(FollowUp):
    """Chooses among the finalists by successive halving, then measures the winner on draws of its own.

    The luckiest draw of a search is biased, and so are the draws that chose the winner.
    """

    finalists: Array
    racing: Array  # the draws in each block that chooses
    blocks: Array  # so far
    order: Array  # of the finalists, by their mean costs
    totals: Array
    draws: Array
    best: Best  # with the winner's mean, once that is known
    stderr: Array
    samples: int = static()

    @classmethod
    def start(cls, finalists: Array, tally: Tally, evaluator: Evaluator, reserve: int) -> "Estimate":
        samples, finalists = reserve // BLOCKS, jnp.concatenate([finalists, tally.best.genome[None]])
        if evaluator.space.start is not None and not evaluator.is_former:
            finalists = jnp.concatenate([finalists, evaluator.space.start[None]])
        # A tight cap shortens the race and keeps the estimate whole.
        racing = jnp.clip((evaluator.remaining(tally) - samples) // (BLOCKS - 1), 0, samples)
        order, blank = jnp.arange(len(finalists), dtype=jnp.int32), jnp.zeros(len(finalists), finalists.dtype)
        return cls(
            finalists, racing, jnp.int32(0), order, blank, blank, tally.best, jnp.nan * blank[0], samples
        )

    @property
    def going(self) -> Array:
        return self.blocks < BLOCKS

    def propose(self, tally: Tally, evaluator: Evaluator) -> Request:
        count, rows, last = len(self.finalists), jnp.arange(self.samples), self.blocks == BLOCKS - 1
        left = jnp.where(last, 1, jnp.maximum(count >> self.blocks, min(count, 2)))
        entrants, valid = take(self.order, rows % left), last | (rows < self.racing)
        if evaluator.shares_noise:  # each key must serve all entrants, or it would favour some
            valid &= last | (rows < self.racing // left * left) | (self.racing < left)
        return evaluator.request_from(
            lambda rows: take(self.finalists, take(entrants, rows)),
            self.samples,
            valid=valid,
            notes=entrants,
            sharing=evaluator.sharing(left),
        )

    def update(self, request: Request, outcome: Outcome, evaluator: Evaluator) -> "Estimate":
        # A scatter would add each entrant's costs in an order that a GPU does not fix.
        costs, own = (
            outcome.costs,
            (request.notes == jnp.arange(len(self.finalists))[:, None]) & request.valid,
        )
        scores = costs
        if evaluator.shares_noise:  # only those that are left have met this block's keys
            scores -= jnp.mean(costs, where=jnp.isfinite(costs))
        totals = self.totals + jnp.sum(jnp.where(own, scores / self.samples, 0), axis=1)
        draws = self.draws + jnp.sum(own, axis=1).astype(self.draws.dtype)
        entered = jnp.any(own, axis=1) if evaluator.shares_noise else draws > 0
        order = jnp.argsort(jnp.where(entered, totals / draws, jnp.inf)).astype(self.order.dtype)

        usable = evaluator.is_feasible(costs) & (self.blocks == BLOCKS - 1)
        drawn = jnp.sum(usable).astype(costs.dtype)
        mean = jnp.sum(jnp.where(usable, costs, 0)) / drawn
        variance = jnp.sum(jnp.where(usable, costs - mean, 0) ** 2) / (drawn - 1)
        assert outcome.best is not None
        best = select(drawn > 0, outcome.best.replace(cost=mean, value=evaluator.sign * mean), self.best)
        stderr = jnp.where(drawn > 1, jnp.sqrt(variance / drawn), jnp.nan)
        return self.replace(
            blocks=self.blocks + 1, order=order, totals=totals, draws=draws, best=best, stderr=stderr
        )

    def best_of(self, tally: Tally, evaluator: Evaluator) -> Best:
        """The measured winner, or without one, the run's best point."""
        return select(~self.going & evaluator.is_feasible(self.best.cost), self.best, tally.best)
