"""The calculus of a minimum under constraints, by its Karush-Kuhn-Tucker conditions.

Points are in shares of the box's width, and bounds count as constraints.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.engine.optimum import LEAST_CURVATURE, NEAR
from jaxga.local.quadratic import solve_quadratic
from jaxga.pytree import Module

Scalar = Callable[[Array], Array]


class Corner(Module):
    """Which constraints hold a minimum, and whether it moves smoothly with the problem."""

    members: Array  # as many constraints as there are variables, the active ones first
    weights: Array  # what gives each a normal of unit length; 0 for one that is not active
    feasible: Array
    regular: Array

    @classmethod
    def of(cls, cost: Scalar, limits: Scalar, x: Array, fixed: Array) -> "Corner":
        """`limits` ends with the upper bounds, which always hold the variables that are `fixed`."""
        slope, values, normals = jax.grad(cost)(x), limits(x), jnp.nan_to_num(jax.jacrev(limits)(x))
        lengths = jnp.linalg.norm(normals, axis=1)
        normals, distances = normals / jnp.where(lengths > 0, lengths, 1)[:, None], -values / lengths
        _, forces = solve_quadratic(slope * ~fixed, normals * ~fixed, jnp.where(distances < NEAR, 0, jnp.inf))
        # A constraint is active if the slope still leads to it, and would lead beyond it.
        curvatures = jnp.sum((normals @ jnp.nan_to_num(jax.hessian(cost)(x))) * normals, axis=1)
        active = (forces > 0) & (forces >= curvatures * distances) | jnp.pad(fixed, (len(values) - len(x), 0))
        members = jnp.argsort(~active)[: len(x)]
        # Another rounding of a constraint may put x just outside it.
        feasible = jnp.all((values <= 0) | (distances > -np.sqrt(jnp.finfo(x.dtype).eps)))
        corner = cls(members, jnp.where(active, 1 / lengths, 0)[members], feasible, feasible)

        def newton(x: Array) -> tuple[Array, Array]:
            system, scale = corner.system(cost, limits, x)
            residual = corner.residual(cost, limits, corner.multipliers(cost, limits, x), x, scale)
            hessian, held = system[: len(x), : len(x)], system[len(x) :, : len(x)]
            across = held.T @ jnp.linalg.solve(corner._gram(held), held)
            along = jnp.eye(len(x), dtype=x.dtype) - across
            least = jnp.linalg.eigvalsh(jnp.nan_to_num(along @ hessian @ along + across, posinf=0, neginf=0))[
                0
            ]
            return -jnp.linalg.solve(system, residual)[: len(x)], least

        # As within a box, a Newton step tells a regular minimum from a valley or a kink.
        step, least = newton(x)
        next_step, next_least = newton(x + step)
        eps, first, second = jnp.finfo(x.dtype).eps, jnp.max(jnp.abs(step)), jnp.max(jnp.abs(next_step))
        curved = (least > LEAST_CURVATURE * eps) & (jnp.abs(next_least - least) < least / 2)
        return corner.replace(
            regular=feasible & curved & (second <= jnp.maximum(first / 2, np.sqrt(eps) / 10))
        )

    def held(self, limits: Scalar) -> Scalar:
        """The active constraints, and zeros."""
        return lambda x: self.weights * jnp.where(self.weights > 0, limits(x)[self.members], 0)

    def multipliers(self, cost: Scalar, limits: Scalar, x: Array) -> Array:
        normals = jax.jacrev(self.held(limits))(x)
        return -jnp.linalg.solve(self._gram(normals), normals @ jax.grad(cost)(x))

    def lagrangian(self, cost: Scalar, limits: Scalar, multipliers: Array) -> Scalar:
        return lambda x: cost(x) + multipliers @ self.held(limits)(x)

    def residual(self, cost: Scalar, limits: Scalar, multipliers: Array, x: Array, scale: Array) -> Array:
        """What vanishes at the minimum. `system` is its derivative in x and the multipliers."""
        slope = jax.grad(self.lagrangian(cost, limits, multipliers))(x)
        return jnp.concatenate([slope / scale, self.held(limits)(x)])

    def system(self, cost: Scalar, limits: Scalar, x: Array) -> tuple[Array, Array]:
        """The matrix, and the scale of curvature by which the cost is divided in it."""
        hessian = jax.hessian(self.lagrangian(cost, limits, self.multipliers(cost, limits, x)))(x)
        normals, largest = jax.jacrev(self.held(limits))(x), lax.stop_gradient(jnp.max(jnp.abs(hessian)))
        scale = jnp.where(largest > 0, largest, 1)
        return jnp.block([[hessian / scale, normals.T], [normals, self._idle]]), scale

    @property
    def _idle(self) -> Array:
        return jnp.diag(self.weights == 0).astype(self.weights.dtype)

    def _gram(self, normals: Array) -> Array:
        return normals @ normals.T + self._idle
