"""The calculus of a minimum within a box, on flat vectors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.pytree import Module

NEAR = 0.01  # of the box: a search without a polish ends near an active bound rather than on it
LEAST_CURVATURE = 100  # roundings, after scaling the Hessian to a unit diagonal


class Optimum(Module):
    """Which bounds hold a minimum, and whether it moves smoothly with the problem."""

    at_low: Array
    at_high: Array
    regular: Array

    @property
    def free(self) -> Array:
        return ~self.at_low & ~self.at_high

    @classmethod
    def of(cls, cost: Callable[[Array], Array], x: Array, low: Array, high: Array, genes: Array) -> "Optimum":
        slope, hessian = jax.grad(cost)(x), jax.hessian(cost)(x)
        curvature = jnp.maximum(jnp.nan_to_num(jnp.diagonal(hessian)), 0)
        # A bound is active if the slope still leads to it, and would lead beyond it.
        at_low = ((genes <= NEAR) | (low == high)) & (slope >= curvature * (x - low))
        at_high = ((genes >= 1 - NEAR) | (low == high)) & (-slope >= curvature * (high - x)) & ~at_low
        free, eps = ~at_low & ~at_high, jnp.finfo(x.dtype).eps

        def newton(x: Array, slope: Array, hessian: Array) -> tuple[Array, Array]:
            hessian = restricted(hessian, free)
            step = -solve(hessian, jnp.where(free, slope, 0))
            return hessian, step

        # x is only near the minimum, so a singular Hessian is merely small there. A Newton step tells: at
        # a regular minimum it shrinks the next step and keeps the curvature, unlike in a valley or at a kink.
        hessian, step = newton(x, slope, hessian)
        closer = jnp.clip(x + step, low, high)
        next_hessian, next_step = newton(closer, jax.grad(cost)(closer), jax.hessian(cost)(closer))
        scale = lax.rsqrt(jnp.diagonal(hessian))
        least, next_least = (
            jnp.linalg.eigvalsh(jnp.nan_to_num(scale * each * scale[:, None], posinf=0, neginf=0))[0]
            for each in (hessian, next_hessian)
        )
        curved = (least > LEAST_CURVATURE * eps) & (jnp.abs(next_least - least) < least / 2)
        rounding = 10 * eps * jnp.abs(x) / least
        first, second = (jnp.where(free, jnp.abs(each) / (high - low), 0) for each in (step, next_step))
        shrunk = (second <= jnp.maximum(jnp.max(first) / 2, np.sqrt(eps) / 10)) | (
            jnp.abs(next_step) <= rounding
        )
        return cls(at_low, at_high, curved & jnp.all(shrunk))


def restricted(hessian: Array, free: Array) -> Array:
    """The Hessian of the free variables, filled up with the identity."""
    return jnp.where(free & free[:, None], hessian, jnp.eye(len(free), dtype=hessian.dtype))


def solve(hessian: Array, vector: Array) -> Array:
    """Scaled to a unit diagonal first, because variables may differ in size by many decades."""
    scale = lax.rsqrt(jnp.diagonal(hessian))
    return scale * jnp.linalg.solve(scale * hessian * scale[:, None], scale * vector)
