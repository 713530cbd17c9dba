"""Help with writing constraints, and the fixed room for those whose number a program cannot know."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checks import check_number

_FEWEST_SLOTS, _SLOTS_PER_GENE, _MOST_SLOTS = 32, 4, 1024
SPARE = -(2.0**100)  # in a slot that no constraint uses


def equality(residual: Any, tolerance: Any = 1e-4) -> Any:
    """The constraint `residual == 0` within `tolerance`, in the form that `constraints` returns."""
    check_number("tolerance", tolerance, low=0)
    return abs(residual) - tolerance


def slots_for(genes: int) -> int:
    """How many constraints that are computed on the host, or told, the search can tell apart."""
    return min(_FEWEST_SLOTS + _SLOTS_PER_GENE * genes, _MOST_SLOTS)


def without_spare(slots: Any) -> Any:
    """Along the last axis, up to the first slot that is spare in any row."""
    spare = np.any(np.asarray(slots).reshape(-1, slots.shape[-1] or 1) == SPARE, axis=0)
    return slots[..., : int(np.argmax(spare))] if spare.any() else slots


def fill_slots(constraints: Any, slots: int) -> Any:
    """Along the last axis. Spare slots always hold, and the last takes the worst of any that do not fit."""
    xp = jnp if isinstance(constraints, jax.Array) else np
    spare = xp.full(
        (*constraints.shape[:-1], max(slots - constraints.shape[-1], 0)), SPARE, constraints.dtype
    )
    filled = xp.concatenate([constraints, spare], axis=-1)
    return xp.concatenate(
        [filled[..., : slots - 1], filled[..., slots - 1 :].max(-1, keepdims=True)], axis=-1
    )
