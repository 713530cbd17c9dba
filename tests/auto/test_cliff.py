"""The stage that finds jumps in the objective."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.auto.cliff import Cliff
from tests.auto.alone import arriving, is_due, problem, run

BOX = [(0, 1), (0.5, 0.5), (0, 1)]


def terraced(x, edges, heights):
    return jnp.sum((x - 0.5) ** 2) + jnp.abs(x[0] - 0.3) + jnp.sum(heights * (x[2] > edges))


def start_points(edges, heights):
    evaluator = problem(
        terraced, BOX, args=(np.array(edges), np.array(heights)), constraints=lambda x, *_: x[0] - 2
    )
    findings, tally = arriving(evaluator, [0.5] * 3, rugged=True)
    state, found = None, []
    while is_due(Cliff(), evaluator, findings, state):
        state, after, tally = run(Cliff(), evaluator, findings, tally, state)
        found += [after.start_point] * bool(state.found)
    return found, tally.evaluations


def test_bends_and_kinks_are_soon_told_from_jumps():
    found, spent = start_points([0.2, 0.7], [0.0, 0.0])
    assert not found
    assert spent < 80


@pytest.mark.parametrize("height", [1.0, -1.0])
def test_the_lower_side_of_each_jump_becomes_a_start_point_with_a_wall_at_the_edge(height):
    edges = [0.213, 0.77]
    found, _ = start_points(edges, [height] * 2)
    np.testing.assert_allclose(
        [start_point.genome for start_point in found], [[0.5, 0.5, edge] for edge in edges], atol=1e-5
    )
    for start_point, edge in zip(found, edges, strict=True):
        assert (start_point.genome[2] < edge) == (height > 0)
        wall = [0, 1 - edge] if height > 0 else [edge, 0]
        np.testing.assert_allclose(start_point.walls.T, [[0, 0], [0, 0], wall], atol=1e-5)


def test_orders_end_exactly_where_a_discount_begins(x64):
    """Two goods must make up an order. Each is cheaper from some amount on, and storing them costs."""
    rng = np.random.default_rng(0)
    for breaks in rng.uniform([55, 20], [90, 45], (3, 2)):

        def cost(x, breaks=breaks):
            return jnp.sum(jnp.where(x >= breaks, 9.0, 10.0) * x + 0.02 * x**2, axis=-1)

        firsts = np.r_[np.linspace(0, 100, 2001), breaks[0], 100 - breaks[1] - 1e-12]
        result = jaxga.minimize(cost, [(0, 100)] * 2, constraints=lambda x: 100 - jnp.sum(x))
        assert result.success
        assert result.fun <= np.min(cost(np.c_[firsts, 100 - firsts])) + 1e-8
