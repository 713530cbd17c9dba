"""Moves of bits, integers and categories. One gene up and one down follows a constraint's edge."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.population import take
from jaxga.moves.draws import below, weighted

_NONE, _UP, _DOWN, _EITHER = range(4)
# For each kind of move, the directions of up to four genes.
_DIRECTIONS = np.array(
    [
        (_EITHER, _NONE, _NONE, _NONE),
        (_EITHER, _EITHER, _NONE, _NONE),
        (_UP, _DOWN, _NONE, _NONE),
        (_UP, _DOWN, _EITHER, _NONE),
        (_UP, _DOWN, _UP, _DOWN),
        (_EITHER, _NONE, _NONE, _NONE),  # from here on an integer may take a long step
        (_UP, _DOWN, _NONE, _NONE),
        (_UP, _DOWN, _NONE, _NONE),  # and here the two trade their values
    ],
    np.int32,
)
_FIRST_LONG, _TRADE = 5, 7
KINDS, DRAWS = len(_DIRECTIONS), 9


def moved(
    levels: Array, counts: Array, ordered: np.ndarray, weights: Array, kinds: Array, draws: Array
) -> Array:
    """A row of levels for each of `kinds`. Both it and each of `draws` are columns.

    `weights` says how likely each gene is to be chosen, and `ordered` marks the integers.
    """
    directions = take(jnp.asarray(_DIRECTIONS), kinds[:, 0]).T[..., None]
    rooms = {_UP: counts - 1 - levels, _DOWN: levels}
    lifted, lowered = (weighted(draws[:4], weights * (room > 0)) for room in rooms.values())
    genes = jnp.select(
        [directions == _UP, directions == _DOWN], [lifted, lowered], weighted(draws[:4], weights)
    )

    own, count, above = (take(each, genes) for each in (levels, counts, rooms[_UP]))
    upward = jnp.where((own == 0) | (above == 0), own == 0, draws[4:8] < 0.5)
    upward = jnp.where(directions == _EITHER, upward, directions == _UP)
    room = jnp.where(upward, above, own)
    long = jnp.where(kinds >= _FIRST_LONG, (count.astype(np.float32) ** draws[8]).astype(np.int32), 1)
    steps = jnp.where(take(jnp.asarray(ordered), genes), long, 1 + below((2 * draws[4:8]) % 1, room))
    targets = own + jnp.where(upward, 1, -1) * jnp.minimum(steps, room)
    targets = jnp.where(kinds == _TRADE, jnp.minimum(own[np.array([1, 0, 2, 3])], count - 1), targets)

    rows = jnp.broadcast_to(levels, (len(kinds), len(levels)))
    for gene, target, direction in zip(genes, targets, directions, strict=True):
        rows = jnp.where((jnp.arange(len(levels)) == gene) & (direction != _NONE), target, rows)
    return rows
