"""The stage that measures an expensive objective's undeclared noise, or the height of its steps.

As in Moré and Wild's ECnoise, the points lie so close together on a line that a smooth function is straight
there. What a straight line leaves unexplained is noise. If the values are equal, the points move apart.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.auto.findings import Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module
from jaxga.spaces import Space

_SPACINGS = np.array([1e-8, 1e-5, 1e-3, 1.5e-2])  # in widths of the box
# Uneven, so that rounded values do not fall on a line. The best point is at 0.
_PLACES = np.array([1.0, 2.3, 3.9])
_LINE = np.stack([np.ones(4), np.append(0, _PLACES)], axis=1)
_UNEXPLAINED = (np.eye(4) - _LINE @ np.linalg.pinv(_LINE))[:, 1:] / 2**0.5  # two degrees of freedom are left
# Smaller noise is ordinary rounding: below this many roundings of the value, or beyond this share of the
# digits of the values' spread.
_ROUNDINGS, _DIGITS = 1e3, 0.64
_MOST_PLATEAUS = 2


class ProbeState(Module):
    spacing: Array  # its place among `_SPACINGS`
    origin: Array  # the genome at which it began
    value: Array
    plateaus: Array  # the times that it has found no change at any spacing
    noise: Array
    is_measured: Array
    done: Array


class Probe(Stage):
    """Is due in a search's first restart, once a value is known. A smooth function costs three calls."""

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> ProbeState:
        zero, none, no = jnp.zeros_like(earlier_best), jnp.int32(0), jnp.bool_(False)
        return ProbeState(none, jnp.zeros(space.size, space.dtype), zero, none, zero, no, no)

    def is_due(self, state: ProbeState, findings: Findings, evaluator: Evaluator) -> Array:
        has_moved = (state.plateaus == 0) | jnp.any(findings.optimum != state.origin)
        return findings.is_first & ~findings.is_probed & has_moved

    def begin(self, state: ProbeState, findings: Findings, evaluator: Evaluator) -> ProbeState:
        return state.replace(spacing=jnp.int32(0), origin=findings.optimum, done=jnp.bool_(False))

    def propose(
        self, state: ProbeState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        space = evaluator.space
        spacings = np.maximum(_SPACINGS, 100 * jnp.finfo(space.dtype).eps).astype(space.dtype)
        slant = 0.5 + np.arange(1, space.size + 1) * 0.618 % 0.5  # so that no two genes cancel
        direction = jnp.where(state.origin > 0.5, -1, 1) * (space.levels == 0) * slant.astype(space.dtype)
        moves = jnp.asarray(spacings)[state.spacing] * _PLACES.astype(space.dtype)[:, None] * direction
        # The origin is the restart's best point at first, and its value stays so while the values are equal.
        return Request(
            state.origin + moves, notes=jnp.where(state.spacing == 0, tally.best.value, state.value)
        )

    def update(
        self,
        state: ProbeState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[ProbeState, Findings]:
        value, eps = request.notes, float(jnp.finfo(outcome.values.dtype).eps)
        changes = outcome.values - value
        is_level, is_last = jnp.all(changes == 0), state.spacing == len(_SPACINGS) - 1
        noise = jnp.linalg.norm(jnp.sum(_UNEXPLAINED.astype(changes.dtype) * changes, axis=1))
        least = jnp.maximum(_ROUNDINGS * eps * jnp.abs(value), eps**_DIGITS * findings.size_of_values)
        noise = jnp.where((noise > least) & (noise < jnp.inf), noise, 0)
        plateaus = state.plateaus + (is_level & is_last)
        is_measured = ~is_level | (plateaus >= _MOST_PLATEAUS) | jnp.all(evaluator.space.levels > 0)
        done = is_measured | is_last
        return ProbeState(
            state.spacing + ~done, state.origin, value, plateaus, noise, is_measured, done
        ), findings

    def conclude(
        self, state: ProbeState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[ProbeState, Findings]:
        return state, findings.replace(noise=state.noise, is_probed=state.is_measured)
