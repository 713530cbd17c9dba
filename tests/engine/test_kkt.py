"""Derivatives through a constrained optimum, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga.algorithms import GA
from jaxga.local import SQP
from jaxga.stop import Generations

QUICK = {"algorithm": GA(4, polish=SQP()), "stop": Generations(0)}


def outcome(result):
    return jnp.append(result.x, result.fun)


def test_the_nearest_point_of_a_ball_moves_with_its_target_and_radius_unless_it_is_inside(x64):
    def searched(data):
        limits = [lambda x: x @ x - data[2] ** 2, lambda x: x[0] - 4]
        cost = lambda x: jnp.sum((x - data[:2]) ** 2)  # noqa: E731
        return outcome(jaxga.minimize(cost, [(-5, 5), (-4, 9)], constraints=limits, **QUICK))

    def exact(data):
        x = data[:2] * jnp.minimum(1, data[2] / jnp.linalg.norm(data[:2]))
        return jnp.append(x, jnp.sum((x - data[:2]) ** 2))

    cases = jnp.array([[3.0, 4, 2], [0.3, -0.4, 2], [0.3, -0.4, 0.51]])
    found, expected = (jax.jit(jax.vmap(jax.jacrev(each)))(cases) for each in (searched, exact))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_corner_of_a_linear_program_follows_its_equality_and_its_bound():
    def searched(data):
        total, most, price = data
        options = {"constraints": lambda x: jaxga.equality(x[0] + 2 * x[1] + x[2] - total), **QUICK}
        box = jaxga.Real(jnp.array([0.0, 0, 1]), jnp.array([most, 9, 1]))
        return outcome(jaxga.maximize(lambda x: price * x[0] + x[1], box, **options))

    # x = (most, (total - most - 1) / 2, 1)
    expected = [[0, 1, 0], [0.5, -0.5, 0], [0, 0, 0], [0.5, 2.5, 2]]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(searched))(jnp.array([7.0, 2, 3])), expected, atol=1e-3)
