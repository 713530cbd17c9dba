"""Objectives that take a key: how they are declared, and the honest estimate that ends their search."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.checks import check_size
from jaxga.engine.evaluator import Evaluator, Tally
from jaxga.population import take
from jaxga.pytree import select

# The reserve is spent in this many blocks: the last one estimates, and the others choose among finalists.
BLOCKS = 5


@dataclasses.dataclass(frozen=True, eq=False)
class Noisy:
    """An objective that takes a key. Build one with `jaxga.noisy`."""

    fun: Callable[..., Any]
    samples: int

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)


def noisy(fun: Callable[..., Any], samples: int = 64) -> Noisy:
    """Declare that `fun(x, key, *args)` is random, and that its mean is to be optimised.

    Each evaluation gets a fresh JAX key; a function wrapped in `jaxga.host` gets a `numpy.random.Generator`.
    The result's `fun` and `stderr` come from `samples` fresh evaluations at `x`.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    check_size("samples", samples, low=2, high=1_000_000)
    return Noisy(fun, samples)


def without_reserve(evaluator: Evaluator, reserve: int) -> Evaluator:
    """The evaluator of the search itself, which leaves `reserve` evaluations, or half the cap, unspent."""
    if reserve == 0:
        return evaluator
    return evaluator.replace(limit=evaluator.limit - jnp.minimum(reserve, evaluator.limit // 2))


def estimate(evaluator: Evaluator, tally: Tally, finalists: Array, reserve: int) -> tuple[Tally, Array]:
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
        totals = totals.at[entrant].add(jnp.where(valid, costs / samples, 0))
        draws = draws.at[entrant].add(valid.astype(draws.dtype))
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
    return fresh.replace(best=best), jnp.where(drawn > 1, jax.lax.sqrt(variance / drawn), jnp.nan)
