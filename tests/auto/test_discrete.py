"""Discrete problems with exact answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

import jaxga


def test_a_small_space_is_tried_once_from_the_guesses_on_whatever_the_ties():
    space = {"order": jaxga.Permutation(4), "level": jaxga.Integer(2, 4), "size": jaxga.Categorical([8, 1])}
    guesses = [{"order": [2, 0, 3, 1], "level": 3, "size": 1}, {"order": [3, 2, 1, 0], "level": 4, "size": 8}]
    search, tried = jaxga.ask_tell(space, x0=guesses), []
    state = search.init(0)
    while state.running:
        points = [(*x["order"].tolist(), int(x["level"]), int(x["size"])) for x in search.ask(state)]
        state, tried = search.tell(state, [point[4] for point in points]), tried + points
    everything = itertools.product(itertools.permutations(range(4)), (2, 3, 4), (1, 8))
    assert sorted(tried) == [(*order, *rest) for order, *rest in everything]
    assert tried[:2] == [(2, 0, 3, 1, 3, 1), (3, 2, 1, 0, 4, 8)]
    result = search.result(state)
    assert (result.reason, result.success, result.fun, result.nfev) == ("exhausted", True, 2, 144)
    assert "proved" in result.message


def test_nothing_is_proved_of_a_larger_space_or_under_a_smaller_cap():
    def search(high, cap):
        return jaxga.minimize(lambda x: jnp.sum((x - 5) ** 2), jaxga.Integer(0, high, 2), max_evaluations=cap)

    assert [(each.reason, each.nfev) for each in (search(19, 400), search(19, 399))] == [
        ("exhausted", 400),
        ("max_evaluations", 399),
    ]
    assert search(19, 399).fun == 0
    assert search(999, 10**6).reason == "agreement"


def test_a_prize_that_nearly_fills_the_knapsack_is_found():
    rng = np.random.default_rng(4)
    weights, worths = np.r_[rng.integers(7, 75, 22), 4, 295], np.r_[rng.integers(10, 200, 22), 50, 4000]
    options = {"constraints": lambda take: take @ weights - 300, "runs": 4}
    result = jaxga.maximize(lambda take: take @ worths, jaxga.Binary(24), **options)
    assert result.fun.tolist() == [4050] * 4
    assert result.success.all()


def test_one_program_solves_an_assignment_a_tour_and_a_schedule():
    rng, places = np.random.default_rng(5), np.arange(14)
    costs, angles, (times, urgencies) = rng.random((14, 14)), rng.random(14) * 2 * np.pi, rng.random((2, 14))
    distances = np.abs(np.exp(1j * angles) - np.exp(1j * angles[:, None]))

    def cost(order, kind):
        assignment, tour = (
            jnp.asarray(costs)[places, order],
            jnp.asarray(distances)[order, jnp.roll(order, 1)],
        )
        schedule = jnp.asarray(urgencies)[order] * jnp.cumsum(jnp.asarray(times)[order])
        return jnp.sum(jax.lax.select_n(kind, assignment, tour, schedule))

    # Cities on a circle are visited in turn, and jobs go by Smith's rule.
    for kind, best in enumerate(
        [linear_sum_assignment(costs)[1], np.argsort(angles), np.argsort(times / urgencies)]
    ):
        result = jaxga.minimize(cost, jaxga.Permutation(14), args=(kind,))
        assert result.success
        np.testing.assert_allclose(result.fun, cost(best, kind), rtol=1e-6)
