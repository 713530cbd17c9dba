"""The evidence from restarts that a Pareto front is complete."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator
from jaxga.core.population import take
from jaxga.fronts.archive import KEPT, FrontArchive
from jaxga.fronts.frame import Frame
from jaxga.pytree import Module, select

# The thresholds for gain and shortfall. Both are mean distances, as fractions of the front's range.
LEAST_GAIN = 1.2e-3
_REACH = 2e-2
_LINES = 128


class FrontEvidence(Module):
    """What the finished restarts found. Distances are means, as fractions of the front's range.

    Attributes:
        epochs: The number of finished restarts. The first start counts as one.
        agreeing: How many times restarts have reached the front since it last advanced.
        gain: How far the last restart advanced the front.
        shortfall: How far the points found from random starts stayed behind the front.
    """

    epochs: Array
    agreeing: Array
    gain: Array
    shortfall: Array

    def describe(self) -> str:
        text = f"{int(self.agreeing)} of {int(self.epochs)} restarts confirmed the front"
        if self.epochs < 2:
            return text
        return (
            f"{text}; the last came within {float(self.shortfall):.2%} of it "
            f"and advanced it by {float(self.gain):.2%}"
        )

    def interpret(self) -> str:
        """What the evidence suggests about a search that was cut short."""
        if self.epochs < 2:
            return "Fewer than two restarts have finished, so the front has not been checked."
        if self.gain > LEAST_GAIN:
            return f"The last restart advanced the front by {float(self.gain):.2%}, so it is not complete."
        if self.shortfall > _REACH:
            return (
                "The last restart neither advanced the front nor reached it. The front is hard to find, so "
                "parts of it may be missing."
            )
        return "The front may well be complete, but the stopping rule needs more restarts to confirm it."


class Verdict(Module):
    evidence: FrontEvidence
    known: Array  # the front's values when the last restart ended
    fresh: Array  # each reference line's best point from random starts, since the last gain or agreement
    misses: Array  # the restarts after the first that advanced the front or failed to reach it

    @classmethod
    def blank(cls, archive: FrontArchive) -> "Verdict":
        none, unknown = jnp.int32(0), jnp.full((), jnp.inf, archive.spread.dtype)
        return cls(FrontEvidence(none, none, unknown, unknown), archive.values, archive.values[:_LINES], none)

    def seeing(self, unmerged: FrontArchive, frame: Frame, evaluator: Evaluator) -> "Verdict":
        """Record the points that wait to be merged into the archive. They come from random starts."""
        costs, values = unmerged.members.costs[KEPT:], unmerged.members.values[KEPT:]
        new = (jnp.arange(len(costs)) < unmerged.waiting) & evaluator.is_feasible(costs)
        values = jnp.concatenate([self.fresh, jnp.where(new[:, None], values, jnp.inf)])
        return self.replace(fresh=take(values, frame.lowest_rows(values, _LINES)))

    def closed(self, archive: FrontArchive) -> "Verdict":
        """Judge a finished restart. Restarts that fall short are pooled, and may reach the front jointly."""
        frame, later = archive.frame, self.evidence.epochs > 0
        gain = jnp.maximum(frame.gain(self.known, archive.values, archive.lines), 0)
        shortfall = jnp.maximum(frame.gain(self.fresh, archive.values, _LINES), 0)
        gained = (gain > LEAST_GAIN) | ~later | (archive.count == 0) | ~jnp.any(frame.used)
        reached = shortfall <= _REACH
        agreeing = jnp.where(gained, 0, self.evidence.agreeing + reached).astype(np.int32)
        return Verdict(
            FrontEvidence(self.evidence.epochs + 1, agreeing, gain, shortfall),
            archive.values,
            select(gained | reached, jnp.full_like(self.fresh, jnp.inf), self.fresh),
            self.misses + (later & (gained | ~reached)),
        )

    def signals(self, archive: FrontArchive) -> dict[str, Array]:
        """The signals that `stop.Agreement` reads."""
        return {
            "agreeing": self.evidence.agreeing,
            "agreeing_nearby": self.evidence.agreeing,
            "dissenting": jnp.maximum(self.misses - 1, 0),  # one miss is normal for a small population
            "on_plateau": (archive.count > 0) & ~jnp.any(archive.frame.used),
        }
