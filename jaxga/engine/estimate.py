"""The honest estimate that ends the search of a noisy objective."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import take
from jaxga.pytree import select

# The reserve is spent in this many blocks: the last one estimates, and the others choose among finalists.
BLOCKS = 5


def without_reserve(evaluator: Evaluator, reserve: int) -> Evaluator:
    """The evaluator of the search itself, which leaves `reserve` evaluations, or half the cap, unspent."""
    if reserve == 0:
        return evaluator
    return evaluator.replace(limit=evaluator.limit - jnp.minimum(reserve, evaluator.limit // 2))


def final_estimate(evaluator: Evaluator, tally: Tally, finalists: Array, reserve: int) -> tuple[Tally, Array]:
    """Choose among the finalists by successive halving, then measure the winner on draws of its own.

    The luckiest draw of a search is biased, and so are the draws that chose the winner.
    """
    samples = reserve // BLOCKS
    finalists = jnp.concatenate([finalists, tally.best.genome[None]])
    count = len(finalists)
    # A tight cap shortens the race and keeps the estimate whole.
    racing = jnp.clip((evaluator.remaining(tally) - samples) // (BLOCKS - 1), 0, samples)

    def heat(carry: Any, tally: Tally) -> tuple[Any, Tally]:
        number, order, totals, draws = carry
        entrant = take(order, jnp.arange(samples) % jnp.maximum(count >> number, min(count, 2)))
        valid = jnp.arange(samples) < racing
        costs, tally = evaluator(tally, take(finalists, entrant), valid)
        # A scatter would add each entrant's costs in an order that a GPU does not fix.
        own = valid & (entrant == jnp.arange(count)[:, None])
        totals += jnp.sum(jnp.where(own, costs / samples, 0), axis=1)
        draws += jnp.sum(own, axis=1).astype(draws.dtype)
        order = jnp.argsort(jnp.where(draws > 0, totals / draws, jnp.inf)).astype(order.dtype)
        return (number + 1, order, totals, draws), tally

    blank = jnp.zeros(count, finalists.dtype)
    start = (jnp.int32(0), jnp.arange(count, dtype=jnp.int32), blank, blank)
    (_, order, _, _), tally = evaluator.repeat(lambda carry: carry[0] < BLOCKS - 1, heat, start, tally)

    winner = finalists[order[0]]
    fresh = tally.replace(best=evaluator.init(tally.noise_seed).best)
    costs, fresh = evaluator(fresh, jnp.broadcast_to(winner, (samples, len(winner))))
    usable = evaluator.is_feasible(costs)
    drawn = jnp.sum(usable).astype(costs.dtype)
    mean = jnp.sum(jnp.where(usable, costs, 0)) / drawn
    variance = jnp.sum(jnp.where(usable, costs - mean, 0) ** 2) / (drawn - 1)
    measured = fresh.best.replace(cost=mean, value=evaluator.sign * mean)
    best = select(drawn > 0, measured, tally.best)
    return fresh.replace(best=best), jnp.where(drawn > 1, jnp.sqrt(variance / drawn), jnp.nan)
