"""What `CMA` and `DE` share: a population of any size, fed to the evaluator in blocks of one size.

Every step then costs the same, so a small early epoch does not pay for the largest.
"""

import math

from jaxga.spaces import Space


def default_block(space: Space) -> int:
    return 2 * int(3.5 + 1.3 * math.log(space.size))
