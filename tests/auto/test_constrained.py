"""Constrained problems with exact answers."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxga


def test_a_convex_problem_with_equalities_stops_soon(x64):
    """The point of a simplex that is nearest to another has a closed form."""
    target = np.random.default_rng(0).normal(size=20)
    shifts = (np.cumsum(np.sort(target)[::-1]) - 3) / np.arange(1, 21)
    limits = [LinearConstraint(np.ones((1, 20)), 3, 3), NonlinearConstraint(lambda x: x @ x, 0, 50)]
    result = jaxga.minimize(lambda x: jnp.sum((x - target) ** 2), [(0, 4)] * 20, constraints=limits)
    np.testing.assert_allclose(result.x, np.maximum(target - shifts.max(), 0), atol=1e-5)
    assert result.success
    assert result.nfev < 3000


def islands(x):
    return 0.9 - np.cos(3 * x[0]) * np.cos(3 * x[1])


def test_ask_and_tell_finds_the_best_of_many_islands(x64):
    search = jaxga.ask_tell([(-1, 5), (-3, 3)], constrained=True)
    state, aim = search.init(0), np.array([2 * np.pi / 3 + 0.4, 0])
    while state.running:
        trials = list(search.ask(state))
        state = search.tell(state, [np.sum((x - aim) ** 2) for x in trials], [islands(x) for x in trials])
    result = search.result(state)
    assert result.success
    assert result.fun == pytest.approx((0.4 - np.arccos(0.9) / 3) ** 2, rel=1e-7)
    assert result.active.tolist() == [True]


def test_the_real_variables_follow_each_discrete_choice(x64):
    vessel = jaxga.problems.get("pressure-vessel")
    result = jaxga.minimize(**vessel.arguments(), runs=8)
    np.testing.assert_allclose(result.fun, vessel.optimum, rtol=1e-9)
    assert result.success.all()
    assert result.nfev.max() < 10_000
