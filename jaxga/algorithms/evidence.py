"""What the restarts of a search suggest about its best value."""

from typing import Any

import numpy as np
from jax import Array

from jaxga.pytree import Module


class Evidence(Module):
    """Where the finished restarts of a search ended. The first start counts as a restart.

    Attributes:
        epochs: The number of finished restarts.
        agreeing: How many of them ended at the best value.
        x: A point for each of the best eight distinct values, best first, along a leading axis.
        fun: Those values. Unused entries are +inf, or -inf when maximising.
        hits: How many restarts ended at each value; 0 for an unused entry.
        risk: The estimated chance that a clearly better optimum exists. It is 1 until a restart has ended at
            the best value.
    """

    epochs: Array
    agreeing: Array
    x: Any
    fun: Array
    hits: Array
    risk: Any = np.nan

    def describe(self) -> str:
        others = np.asarray(self.fun)[1:][np.asarray(self.hits)[1:] > 0]
        text = f"{int(self.agreeing)} of {int(self.epochs)} restarts ended at the best value"
        return text + (
            "; others at " + ", ".join(f"{value:.6g}" for value in others[:4]) if len(others) else ""
        )

    def interpret(self, improving: bool) -> str:
        """What the evidence suggests about a search that was cut short.

        `improving` says that the best value so far comes from the unfinished restart.
        """
        epochs, agreeing, hits = int(self.epochs), int(self.agreeing), np.asarray(self.hits)
        if improving or not hits.any():
            return "No finished restart has reached the best value, so the search was still making progress."
        found = f"{max(agreeing, 1)} of {epochs} restarts ended at the best value"
        if agreeing > 1:
            return f"{found}, so it may well be the optimum, but the stopping rule needs more to agree."
        if epochs == 1:
            return "Only one restart has finished, so little is known about other local optima."
        if 2 * hits[hits > 1].sum() > epochs:
            return (
                f"{found}, and most others agreed on worse values. The best is a narrow optimum, and there "
                "may be more like it."
            )
        return f"{found}, and most values were seen only once, so better optima probably remain to be found."


def risk_in_words(risk: float) -> str:
    if risk == 0:
        return "none; no other point is left"
    if not risk < 1:
        return "high or unknown; no finished restart supports this point" if risk == 1 else "not stored"
    chance = f"about 1 in {float(f'{1 / risk:.2g}'):,.0f}" if risk < 0.3 else f"about {min(risk, 0.9):.0%}"
    return f"{chance} that a clearly better optimum exists"
