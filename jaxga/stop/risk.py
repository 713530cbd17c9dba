"""The chance that a clearly better optimum exists, from what the restarts of a search have seen.

It is a logistic model on a few counts that have no units. `benchmarks/risk.py` fits and validates it.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.stop.risk_weights import BIAS, WEIGHTS

# Two agreeing restarts get below it only if there is no sign of other basins, so easy problems end there.
DEFAULT_RISK = 0.04


def features(signals: Mapping[str, Any], withheld: Any = 0) -> dict[str, Any]:
    """What speaks against the best value. Each raises the risk, so no weight is negative."""
    has_rivals = signals["dissenting"] > 0
    return {
        "few_agree": -jnp.log(jnp.maximum(signals["agreeing"] - withheld, 1)),
        # Without a scan, nothing has ruled them out.
        "other_basins": has_rivals | signals.get("rugged", False) | signals.get("unscanned", False),
        # Local minima often come in symmetric sets.
        "scattered_among_rivals": has_rivals & (signals["agreeing_nearby"] < signals["agreeing"]),
        # Good and Turing's estimate of the chance that the next restart ends at a new value.
        "share_seen_once": signals.get("seen_once", 0) / jnp.maximum(signals.get("restarts", 0), 1),
    }


def estimated_risk(signals: Mapping[str, Any], withheld: Any = 0) -> Array:
    """It is 1 until a restart has ended at the best value. `withheld` agreeing restarts are not counted."""
    odds = BIAS + sum(WEIGHTS[name] * value for name, value in features(signals, withheld).items())
    return jnp.where(signals["agreeing"] > withheld, jax.nn.sigmoid(odds), 1)
