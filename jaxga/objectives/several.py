"""How many objectives a function has. A host function tells that only after its search has been compiled."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxga.checks import check_size
from jaxga.objectives.constraints import fill_slots

FEWEST, MOST = 2, 32
_SLOTS = 8  # for a host function whose number is not known


def check_objectives(count: Any) -> None:
    check_size("objectives", count, low=FEWEST, high=MOST)


@dataclasses.dataclass
class Objectives:
    """The first answer fixes `count`, unless the user has."""

    count: int | None
    names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.count is not None:
            check_objectives(self.count)
        self.slots = self.count or _SLOTS

    def require_count(self) -> None:
        if self.count is None:
            raise ValueError("under jit, say how many values a host function gives, as in objectives=2")

    def note(self, count: int) -> None:
        if self.count not in (None, count):
            raise ValueError(
                f"fun must return {self.count} objectives at every point, got {count}; "
                "return nan in place of one that fails"
            )
        if not FEWEST <= count <= MOST:
            remedy = "for one objective, use jaxga.minimize" if count < FEWEST else "combine some"
            raise ValueError(f"fun must return {FEWEST} to {MOST} objectives, got {count}; {remedy}")
        self.count = count

    def note_names(self, output: Any) -> None:
        """From one point's answer, if it is a dict or a named tuple of numbers."""
        if isinstance(output, dict) or hasattr(output, "_fields"):
            leaves = jax.tree.leaves_with_path(output)
            if len(leaves) == self.count:
                self.names = tuple(
                    jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves
                )

    def in_slots(self, values: np.ndarray) -> np.ndarray:
        """Along the last axis, their sum and then each. A lone NaN is a call that has failed as a whole."""
        if values.shape[-1] == 1 and np.isnan(values).all():
            values = np.repeat(values, self.count or self.slots, axis=-1)
        else:
            self.note(count := values.shape[-1])
            if count > self.slots:
                raise ValueError(
                    f"a host function with over {_SLOTS} values must say so: pass objectives={count}"
                )
        with np.errstate(invalid="ignore", over="ignore"):
            total = values.sum(axis=-1, keepdims=True)
        filled = values if values.shape[-1] == self.slots else fill_slots(values, self.slots)
        return np.concatenate([total, filled], axis=-1)
