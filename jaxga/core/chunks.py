"""Evaluating a large request a few rows at a time, so that its points are never all in memory."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.core.request import Outcome, Request
from jaxga.core.tally import Best, Tally
from jaxga.process import platform_of
from jaxga.pytree import select

# A CPU is fastest if a chunk stays in its cache, and an accelerator needs a large one to be busy.
_NUMBERS_ON_CPU, _NUMBERS_ON_ACCELERATOR = 2**20, 2**26
_FEWEST_ROWS = 2


def rows_in_chunk(count: int, numbers: int, devices: int = 1) -> int:
    """For `count` points, each of which needs room for so many numbers. The chunks are of equal size."""
    room = _NUMBERS_ON_CPU if platform_of(None) == "cpu" else _NUMBERS_ON_ACCELERATOR
    chunks = -(-count // (devices * max(room // numbers, _FEWEST_ROWS)))
    return -(-count // chunks)


def answer_in_chunks(
    answer: Callable[[Tally, Request], tuple[Outcome, Tally]], tally: Tally, request: Request, rows: int
) -> tuple[Outcome, Tally]:
    """The outcome of `answer` for the whole request. Only `request.source` is read, and not its genomes."""
    count, source, before = len(request.genomes), request.source, tally
    assert source is not None
    numbers = jnp.arange(-(-count // rows) * rows, dtype=np.int32).reshape(-1, rows)
    wanted = jnp.ones(count, bool) if request.valid is None else request.valid

    def one_chunk(carry: tuple[Tally, Best], numbers: Array) -> tuple[tuple[Tally, Best], Outcome]:
        (tally, best), inside = carry, jnp.minimum(numbers, count - 1)
        part = Request(source(inside), wanted[inside] & (numbers < count), sharing=request.sharing)
        outcome, after = answer(tally, part.replace(place=(before.evaluations, numbers)))
        assert outcome.best is not None
        best = select((outcome.best.cost < best.cost) | (numbers[0] == 0), outcome.best, best)
        return (after, best), outcome.replace(best=None, earlier_scales=None)

    (tally, best), each = lax.scan(one_chunk, (tally, tally.best), numbers)
    whole = each.of_rows(lambda column: column.reshape(-1, *column.shape[2:])[:count])
    totals = {
        "is_first": each.is_first[0],
        "spent": jnp.sum(each.spent, dtype=np.int32),
        "active": each.active[-1],
    }
    return whole.replace(best=best, earlier_scales=before.scales, **totals), tally
