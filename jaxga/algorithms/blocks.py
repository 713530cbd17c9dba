"""`CMA` and `DE` evaluate a population of any size in blocks of one fixed size.

Every step then costs the same, so an early restart with a small population does not pay for the largest.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxga.spaces import Space

MOST_TRIPLINGS = 7  # of the blocks in a generation of CMA, from restart to restart
_MANY_BLOCKS = 8


def default_block(space: Space) -> int:
    return 2 * int(3.5 + 1.3 * math.log(space.size))


def more_blocks(blocks: Array) -> Array:
    """For a round of twice the length. A large population grows less, to get more generations as well."""
    return blocks + jnp.where(blocks < _MANY_BLOCKS, blocks, blocks // 3)
