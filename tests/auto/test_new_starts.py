"""The stages that propose start points: the user's guesses, random points, and kicks."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.auto.guess import Guess
from jaxga.auto.kick import Kick
from jaxga.auto.multistart import Multistart
from tests.auto.alone import arriving, is_due, problem, run

BOX = [(0, 1), (0, 1), (0.5, 0.5)]


def bowl(x):
    return jnp.sum((x - 0.4) ** 2)


def start_points(stage, evaluator, findings, tally, state=None, cost=50):
    """The stage's start points while it is due, if refining each spends `cost` and gains nothing."""
    found = []
    while is_due(stage, evaluator, findings, state):
        state, findings, tally = run(stage, evaluator, findings, tally, state, key=len(found))
        findings = findings.replace(spent=findings.spent + cost)
        found.append(findings.start_point.genome)
    return np.array(found)


def test_all_guesses_are_evaluated_and_then_offered_best_first():
    guesses = np.c_[np.linspace(0.95, 0.45, 11), np.full(11, 0.4), np.full(11, 0.5)]
    evaluator = problem(bowl, BOX, x0=guesses)
    state, findings, tally = run(Guess(11), evaluator, *arriving(evaluator, [1, 1, 0.5]), opens=True)
    assert tally.evaluations == 1 + 11
    offered = [findings.start_point.genome, *start_points(Guess(11), evaluator, findings, tally, state)]
    np.testing.assert_allclose(offered, guesses[::-1][:8], atol=1e-3)


@pytest.mark.parametrize(
    ("known", "count"),
    [
        ({}, 0),
        ({"unimodal": True, "smooth": True}, 2),
        ({"rugged": True}, 4),
        ({"rugged": True, "descents_pay": True}, 40),
        ({"earlier_best": 0.01}, 1),
        ({"rugged": True, "noisy": True}, 0),
    ],
    ids=str,
)
def test_random_starts_get_the_share_of_a_restart_that_they_have_earned(known, count):
    evaluator = problem(bowl, BOX)
    assert (
        len(start_points(Multistart(), evaluator, *arriving(evaluator, [0.4] * 3, spent=2000, **known)))
        == count
    )


def test_a_start_after_a_population_prefers_a_distant_basin_to_a_low_point():
    def pair(x):
        return jnp.minimum(0.01 + jnp.sum((x - 0.3) ** 2), 8 * jnp.sum((x - 0.85) ** 2))

    evaluator = problem(pair, [(0, 1)] * 4)
    findings, tally = arriving(evaluator, [0.3] * 4, spent=4000, rugged=True)
    starts = [run(Multistart(), evaluator, findings, tally, key=key)[1].start_point for key in range(8)]
    assert sum(start.cost < jnp.sum((start.genome - 0.3) ** 2) for start in starts) >= 7


def test_a_kick_moves_one_free_gene_out_of_its_basin_until_its_share_is_spent():
    evaluator = problem(bowl, BOX)
    assert not is_due(Kick(), evaluator, arriving(evaluator, [0.4] * 3, spent=5000)[0])
    moves = np.abs(
        start_points(Kick(), evaluator, *arriving(evaluator, [0.4] * 3, spent=5000, rugged=True)) - 0.4
    )
    assert len(moves) == 15
    assert np.all(np.sum(moves > 0.049, axis=1) == np.sum(moves > 1e-6, axis=1))
    assert np.all(np.sum(moves > 1e-6, axis=1) == 1)
    assert np.any(moves > 1e-6, axis=0).tolist() == [True, True, False]
