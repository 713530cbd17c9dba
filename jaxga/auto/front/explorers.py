"""The exploring population. Each member seeks the lowest point on its own reference line, as in MOEA/D."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.auto.front.variation import STRATEGIES, heights_of
from jaxga.core.evaluator import Evaluator
from jaxga.core.population import Scored, take
from jaxga.fronts.frame import FAR, Frame
from jaxga.operators.selection import spin
from jaxga.pytree import Module
from jaxga.spaces import Space

MOST_BLOCKS = 6
_LEARNING_RATE, _LEAST_MERIT = 0.03, 0.15


class Explorers(Module):
    members: Scored  # room for the largest population
    earlier: Scored  # the members when they last made progress, without genomes or points
    steps: Array
    growth: Array
    merits: Array  # each breeding strategy's recent share of the gain per evaluation

    @classmethod
    def fresh(cls, key: Array, space: Space, objectives: int, block: int, growth: Array) -> "Explorers":
        members = Scored.blank(space.sample(key, MOST_BLOCKS * block), space, objectives)
        return cls(
            members, _bare(members), jnp.int32(0), growth, jnp.full(STRATEGIES, 1 / STRATEGIES, space.dtype)
        )

    @property
    def block(self) -> int:
        return self.members.size // MOST_BLOCKS

    def blocks(self, frame: Frame) -> Array:
        """The number of blocks in use. A front with more dimensions needs more members."""
        return jnp.minimum(jnp.maximum(frame.count - 1, 1) + self.growth, MOST_BLOCKS)

    def lines(self, frame: Frame) -> Array:
        return frame.lines(self.members.size, self.blocks(frame) * self.block)

    def turn(self, frame: Frame) -> Array:
        """The members that breed in this step."""
        return self.steps % self.blocks(frame) * self.block + jnp.arange(self.block, dtype=np.int32)

    def strategies(self, key: Array) -> Array:
        return spin(key, self.merits + _LEAST_MERIT, self.block)

    def after(self, children: Scored, strategies: Array, frame: Frame, evaluator: Evaluator) -> "Explorers":
        """A child can replace only its parent. Otherwise one basin would take over all the lines."""
        turn = self.turn(frame)
        parents, lines = self.members.take(turn), take(self.lines(frame), turn)
        before, now = (heights_of(each, lines, frame, evaluator) for each in (parents, children))
        survivors = parents.overwrite(now <= before, children)
        members = jax.tree.map(
            lambda rows, new: lax.dynamic_update_slice_in_dim(rows, new, turn[0], 0), self.members, survivors
        )
        gains = jnp.sqrt(_falls(before, now))[:, None]  # the root keeps one large gain from dominating
        tried = (strategies[:, None] == jnp.arange(STRATEGIES)) & (self.steps >= self.blocks(frame))
        means = jnp.sum(tried * gains, axis=0) / jnp.maximum(jnp.sum(tried, axis=0), 1)
        change = jnp.where(jnp.any(means > 0), means / jnp.sum(means) - self.merits, 0)
        return self.replace(
            members=members, steps=self.steps + 1, merits=self.merits + _LEARNING_RATE * change
        )

    def progress(self, frame: Frame, evaluator: Evaluator) -> Array:
        """The mean decrease in the members' heights since `marked` was last called."""
        before, now = (
            heights_of(each, self.lines(frame), frame, evaluator) for each in (self.earlier, self.members)
        )
        total = jnp.sum(jnp.minimum(_falls(before, now), 1))
        return total / (self.blocks(frame) * self.block).astype(total.dtype)

    def marked(self) -> "Explorers":
        return self.replace(earlier=_bare(self.members))


def _falls(before: Array, now: Array) -> Array:
    """The decrease in height. For infeasible points, the relative decrease in cost."""
    falls = jnp.where(before < FAR, before - now, 1 - jnp.maximum(now, 0) / before)
    return jnp.where(now < before, falls, 0)


def _bare(members: Scored) -> Scored:
    return members.replace(genomes=None, points=None)
