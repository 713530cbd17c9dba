"""A bounded, evenly spread archive of the best trade-offs so far."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator
from jaxga.core.observation import coarsest_resolution, rounding
from jaxga.core.population import Scored
from jaxga.fronts.dominance import undominated
from jaxga.fronts.frame import MARGIN, Frame
from jaxga.pytree import Module, select
from jaxga.spaces import Space

KEPT = 512
# The smallest trade-off ratio that counts. With real variables, a point can always gain a tiny amount in one
# objective at a huge loss in the others.
_LEAST_TRADE = 1e-5
_REACH = 2.0  # a loss counts only up to this many frame widths; otherwise too small a frame could never grow
_SLACKEST = 0.9  # a front that has shrunk to this fraction of its frame gets a new frame
_ROUNDINGS = 8
_NEGLIGIBLE = 1e-14  # as a fraction of an objective's initial spread
_ONE_PLACE = 1e-7  # as a fraction of the box's width
_POINT_FRAME = 100  # the scale of a one-point front, in multiples of the difference that separates two optima


class FrontArchive(Module):
    """The front so far. New points wait in an inbox, because comparing many at once costs less.

    The frame changes only when the front no longer fits it. The reference lines, and the best point on each,
    thus stay the same for long.
    """

    members: Scored  # the first `count` are the front, and the inbox begins at `KEPT`
    count: Array
    waiting: Array
    frame: Frame
    spread: Array  # the spread of each objective's first values
    thinned: Array  # the front has at some time had more points than there is room for

    @classmethod
    def empty(cls, space: Space, objectives: int, inbox: int) -> "FrontArchive":
        members = Scored.blank(jnp.zeros((KEPT + inbox, space.size), space.dtype), space, objectives)
        zeros, none = jnp.zeros(objectives, space.dtype), jnp.int32(0)
        return cls(members, none, none, Frame(zeros, zeros + 1, zeros > 0), zeros, jnp.bool_(False))

    @property
    def lines(self) -> int:
        """The number of reference lines. It leaves room for the front's ends."""
        return KEPT - len(self.spread)

    @property
    def present(self) -> Array:
        return jnp.arange(KEPT) < self.count

    @property
    def values(self) -> Array:
        """The front's values, padded with +inf."""
        return jnp.where(self.present[:, None], self.members.values[:KEPT], jnp.inf)

    def receive(self, block: Scored, wanted: Any = True) -> "FrontArchive":
        """Only the block's own rows are touched. A branch around this would copy the whole archive."""
        rows = jnp.where(
            wanted, KEPT + self.waiting + jnp.arange(block.size, dtype=np.int32), self.members.size
        )
        members = jax.tree.map(lambda kept, new: kept.at[rows].set(new, mode="drop"), self.members, block)
        return self.replace(members=members, waiting=self.waiting + block.size * wanted)

    def merged(self, evaluator: Evaluator) -> "FrontArchive":
        """Merge the inbox into the front. If the front is too large, keep the lowest point on each line."""
        members, rows = self.members, jnp.arange(self.members.size, dtype=np.int32)
        known = ((rows < self.count) | ((rows >= KEPT) & (rows < KEPT + self.waiting))) & jnp.isfinite(
            members.costs
        )
        spread, frame = self._measured(known)
        least_trade = _LEAST_TRADE * ("real" in evaluator.space.kinds)
        scaled = frame.scaled(members.values, least_trade, _REACH)
        front = undominated(scaled, known & evaluator.is_feasible(members.costs))

        sums = jnp.where(front, jnp.sum(scaled, axis=1), jnp.inf)
        front &= ~_is_one_point(members, front, spread) | (rows == jnp.argmin(sums))
        frame = select(jnp.any(front), _refitted(frame, Frame.around(members.values, front), spread), frame)

        thinned = self.thinned | (jnp.sum(front) > KEPT)
        values = jnp.where(front[:, None], members.values, jnp.inf)
        chosen = jnp.concatenate([frame.lowest_rows(values, self.lines), jnp.argmin(values, axis=0)])
        front &= ~thinned | jnp.zeros_like(front).at[chosen].set(True)
        places = jnp.where(front, jnp.cumsum(front, dtype=np.int32) - 1, members.size)
        members = members.take(rows.at[places].set(rows, mode="drop"))
        return FrontArchive(members, jnp.sum(front, dtype=np.int32), jnp.int32(0), frame, spread, thinned)

    def _measured(self, known: Array) -> tuple[Array, Frame]:
        """The spread and the frame, extended to any objectives that have varied for the first time."""
        tight = Frame.around(self.members.values, known)
        gaps, new = self.members.values - tight.ideal, tight.used & ~self.frame.used
        # A geometric mean keeps a few huge values from setting the scale.
        spread = jnp.exp(jnp.mean(jnp.log(gaps / tight.scale), axis=0, where=known[:, None] & (gaps > 0)))
        spread = jnp.where(new, _invertible(spread * tight.scale), self.spread)
        return spread, select(new, tight.replace(scale=spread), self.frame)


def _is_one_point(members: Scored, front: Array, spread: Array) -> Array:
    """Whether the front's points differ only because none has quite reached their common optimum."""
    values, genes = Frame.around(members.values, front), Frame.around(members.genomes, front)
    alike = values.scale <= jnp.maximum(_ROUNDINGS * rounding(values.ideal), _NEGLIGIBLE * spread)
    together = jnp.all(genes.scale <= max(_ONE_PLACE, _ROUNDINGS * float(jnp.finfo(spread.dtype).eps)))
    return jnp.all(alike | (together & (values.scale <= coarsest_resolution(spread))))


def _refitted(frame: Frame, tight: Frame, spread: Array) -> Frame:
    noise = _ROUNDINGS * rounding(tight.ideal)
    scale = jnp.where(
        tight.scale > noise, tight.scale, _POINT_FRAME * jnp.maximum(coarsest_resolution(spread), noise)
    )
    low, high = ((end - frame.ideal) / frame.scale for end in (tight.ideal, tight.ideal + scale))
    unfit = frame.used & ((low < -MARGIN) | (high > 1 + MARGIN) | (high - low < _SLACKEST))
    return select(jnp.any(unfit) & frame.used, Frame(tight.ideal, _invertible(scale), frame.used), frame)


def _invertible(scale: Array) -> Array:
    return jnp.maximum(scale, 16 * jnp.finfo(scale.dtype).tiny)
