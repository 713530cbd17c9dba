"""What fresh epochs tell of a front."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator
from jaxga.core.population import take
from jaxga.fronts.archive import KEPT, Archive
from jaxga.fronts.frame import Frame
from jaxga.pytree import Module, select

# Both are mean heights, in shares of the front's range.
LEAST_GAIN = 1.2e-3
_REACH = 2e-2
_LINES = 128


class FrontEvidence(Module):
    """The outcome of a search's finished epochs. Distances are means, in shares of the front's range.

    Attributes:
        epochs: How many there were.
        agreeing: How many times in a row fresh epochs have reached the front and added next to nothing.
        gain: How far the last epoch advanced the front.
        shortfall: How far behind the front the fresh starts stayed.
    """

    epochs: Array
    agreeing: Array
    gain: Array
    shortfall: Array

    def describe(self) -> str:
        text = f"{int(self.agreeing)} of {int(self.epochs)} epochs confirmed the front"
        if self.epochs < 2:
            return text
        return f"{text}; the last came within {float(self.shortfall):.2%} and added {float(self.gain):.2%}"

    def interpret(self) -> str:
        """What it suggests of a search that was cut short."""
        if self.epochs < 2:
            return "No second epoch has ended, so the front has not been checked."
        if self.gain > LEAST_GAIN:
            return f"The last epoch advanced the front by {float(self.gain):.2%}, so it is not complete."
        if self.shortfall > _REACH:
            return (
                "Fresh epochs add nothing but do not reach the front, so other parts may be as hard to find."
            )
        return "The front may well be complete, but there is less evidence than the rule asks for."


class Verdict(Module):
    evidence: FrontEvidence
    known: Array  # the front's values when the last epoch ended
    fresh: Array  # the lowest point on each line that fresh starts have found, since they last had a say
    misses: Array  # later epochs that gained, or fell short

    @classmethod
    def blank(cls, archive: Archive) -> "Verdict":
        none, unknown = jnp.int32(0), jnp.full((), jnp.inf, archive.spread.dtype)
        return cls(FrontEvidence(none, none, unknown, unknown), archive.values, archive.values[:_LINES], none)

    def seeing(self, unmerged: Archive, frame: Frame, evaluator: Evaluator) -> "Verdict":
        """With the points in an archive's inbox, which come from fresh starts."""
        costs, values = unmerged.members.costs[KEPT:], unmerged.members.values[KEPT:]
        new = (jnp.arange(len(costs)) < unmerged.waiting) & evaluator.is_feasible(costs)
        values = jnp.concatenate([self.fresh, jnp.where(new[:, None], values, jnp.inf)])
        return self.replace(fresh=take(values, frame.owners(values, _LINES)))

    def closed(self, archive: Archive) -> "Verdict":
        """After an epoch. Epochs that fall short may reach the front together, each in its own part."""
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

    def signals(self, archive: Archive) -> dict[str, Array]:
        """For `stop.Agreement`."""
        return {
            "agreeing": self.evidence.agreeing,
            "agreeing_nearby": self.evidence.agreeing,
            "dissenting": jnp.maximum(self.misses - 1, 0),  # the first is the usual one of small populations
            "on_plateau": (archive.count > 0) & ~jnp.any(archive.frame.used),
        }
