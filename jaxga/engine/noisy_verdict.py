"""Whether a search of a noisy objective may claim success, and at what resolution."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Evaluator
from jaxga.core.observation import rounding
from jaxga.engine import status
from jaxga.engine.estimate import Estimate
from jaxga.stop import Agreement, Converged, Stall

# A search that compares single draws stalls up to one standard deviation above the optimum for each variable.
# Only with this few is that close enough to be called a success.
_FEW_REALS, _FEW_GENES = 3, 12
_NEGLIGIBLE = 25  # roundings of the value; noise below this cannot have caused a stall


def noisy_verdict(
    code: Array, estimate: Estimate, algorithm: Algorithm, state: Any, evaluator: Evaluator
) -> tuple[Array, Array]:
    """The status, and the gain that a successful search may have left."""
    space, deviation = evaluator.space, estimate.stderr * estimate.samples**0.5
    reals = int(np.sum(space.kinds == "real"))
    stalls = [each.status for rule in (Stall(), Converged()) for each in rule.reasons if each.success]
    stalled, agreed = jnp.any(code == np.array(stalls)), code == Agreement().reasons[0].status
    resolution, doubted = max(reals, 1) * deviation, stalled & (reals > _FEW_REALS or space.size > _FEW_GENES)
    if algorithm.incumbent(state) is None:
        doubted |= agreed & (reals > _FEW_REALS)
    else:  # it has measured its own progress, unless a rule of the user's has cut that short
        resolution = jnp.where(stalled, resolution, algorithm.signals(state)["unresolved"])
    negligible = deviation <= _NEGLIGIBLE * rounding(estimate.best.cost)
    return jnp.where(doubted & ~negligible, status.STALLED_IN_NOISE, code), resolution
