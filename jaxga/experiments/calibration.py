"""The slow way to find ANDI: run the block rule at every length, and see where the results settle."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxga
from jaxga.algorithms import GA, Algorithm
from jaxga.checks import MAX_COUNT, check_number, check_size
from jaxga.engine.search import Search
from jaxga.experiments.one_program import each_run
from jaxga.pytree import Scalar
from jaxga.random import seed_words
from jaxga.stop import Andi, Generations

SHORTEST = 2
STRETCH = 5
MAX_LONGEST = 10_000
_MOST_BLOCKS = 100  # a run that is still gaining by then is cut short


class Calibration(NamedTuple):
    """The best value of one run at each block length, and the length chosen, which is 0 if none settles."""

    andi: Array
    blocks: Array
    best: Array


def calibrate_andi(
    fun: Callable[..., Any],
    bounds: Any,
    tolerance: Scalar,
    *,
    key: Any = 0,
    args: Any = (),
    algorithm: Algorithm | None = None,
    longest: int = 100,
    maximize: bool = False,
) -> Calibration:
    """The first block length to end five in a row whose best values differ by less than `tolerance`.

    The lengths from 2 to `longest` get one independent run each, all in one compiled batch. The paper's
    tolerance is `jaxga.smoother.mae_y`. `algorithm` is `GA()` by default; the rest is as in `minimize`.
    """
    check_number("tolerance", tolerance, low=0)
    check_size("longest", longest, low=SHORTEST + STRETCH - 1, high=MAX_LONGEST)
    search = jaxga.search(
        fun,
        bounds,
        args=args,
        algorithm=GA() if algorithm is None else algorithm,
        stop=Andi(SHORTEST),
        max_evaluations=MAX_COUNT,
        maximize=maximize,
    )
    blocks = np.arange(SHORTEST, longest + 1, dtype=np.int32)
    best = _best_values(search, seed_words(key), blocks)
    return Calibration(settling_block(best, tolerance), jnp.asarray(blocks), best)


@jax.jit(static_argnums=2)
def settling_block(best: Array, tolerance: Scalar, stretch: int = STRETCH) -> Array:
    """The first length to end `stretch` in a row whose `best` values are within `tolerance`, or 0."""
    windows = best[np.arange(len(best) - stretch + 1)[:, None] + np.arange(stretch)]
    settled = jnp.ptp(windows, axis=1) < tolerance
    return jnp.where(jnp.any(settled), SHORTEST + stretch - 1 + jnp.argmax(settled), 0)


@jax.jit
def _best_values(search: Search, words: Array, blocks: Array) -> Array:
    def best(block: Array) -> Array:
        own = search.replace(stop=search.stop.replace(block=block) | Generations(_MOST_BLOCKS * block))
        return own.result(own.advance(own.init(words, block))).fun

    return each_run(best, blocks)
