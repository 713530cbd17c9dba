"""The chance that a clearly better optimum exists, from what the restarts of a search have seen.

It is a logistic model on a few counts that have no units. `benchmarks/risk.py` fits and validates it.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.stop.risk_weights import BIAS, WEIGHTS

# Just above the risk of two agreeing restarts with no sign of other basins, so that easy problems end there.
DEFAULT_RISK = 0.05
_MOST_GENES = 20  # larger problems count as this size, since the calibration has few of them


def features(signals: Mapping[str, Any], genes: Any, withheld: Any = 0) -> dict[str, Any]:
    """What speaks against the best value. Each raises the risk, so no weight is negative."""
    agreeing = jnp.maximum(signals["agreeing"] - withheld, 1)
    dissent = signals["dissenting"] > 0
    # Without a scan, nothing has ruled out other basins.
    is_rugged = dissent | signals.get("rugged", False) | signals.get("unscanned", False)
    return {
        "few_agree": -jnp.log(agreeing),
        # With more variables, the volumes of basins differ by more orders of magnitude.
        "variables_among_basins": is_rugged * jnp.log(jnp.minimum(genes, _MOST_GENES)),
        # Local minima often come in symmetric sets.
        "scattered_among_basins": dissent & (signals["agreeing_nearby"] < signals["agreeing"]),
    }


def estimated_risk(signals: Mapping[str, Any], genes: int, withheld: Any = 0) -> Array:
    """It is 1 until a restart has ended at the best value. `withheld` agreeing restarts are not counted."""
    odds = BIAS + sum(WEIGHTS[name] * value for name, value in features(signals, genes, withheld).items())
    return jnp.where(signals["agreeing"] > withheld, jax.nn.sigmoid(odds), 1)
