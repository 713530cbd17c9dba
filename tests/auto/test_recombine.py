"""Combining the local minima of several restarts, without letting the best one confirm itself."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.auto.recombine import Recombine
from tests.auto.alone import arriving, is_due, problem, run

BOTTOM = np.array([0.32, 0.61, 0.47])


def ripples(x):
    """Its local minima lie 0.1 apart, and each such step from the bottom costs 1."""
    steps = (x - BOTTOM) / 0.1
    return jnp.sum(steps**2 + 30 * jnp.sin(np.pi * steps) ** 2)


def ended_at(steps, misses=(), earlier=None, fun=ripples):
    evaluator, places = problem(fun, [(0, 1)] * 3), BOTTOM + 0.1 * np.resize(misses or [0], (4, 3))
    known = {"misses": places, "miss_count": len(misses), "rugged": True, "resolution": 1e-3}
    if earlier is not None:
        place = BOTTOM + 0.1 * np.array(earlier)
        known |= {"earlier_best": fun(place), "earlier_optimum": place}
    return evaluator, *arriving(evaluator, BOTTOM + 0.1 * np.array(steps), **known)


def test_each_gene_is_taken_from_a_minimum_that_has_it_right():
    _, findings, tally = run(Recombine(), *ended_at([1, -2, 0], misses=[[0, 3, 1], [2, 0, 1]]))
    np.testing.assert_allclose(findings.start_point.genome, BOTTOM, atol=1e-6)
    assert tally.evaluations <= 1 + 2 * 3 + 1


def test_where_no_gene_gains_the_mean_is_the_start_point():
    misses = [[-1, 1, -1], [1, -1, -1], [-1, -1, 2]]
    _, findings, _ = run(Recombine(), *ended_at([1, 1, 1], misses))
    np.testing.assert_allclose(findings.start_point.genome, BOTTOM + np.array([0, 0, 0.025]), atol=1e-6)
    assert findings.cost == pytest.approx(3, abs=1e-3)


def test_the_earlier_best_helps_only_a_restart_that_has_done_as_well():
    evaluator, behind, _ = ended_at([1, 1, 0], earlier=[0, 0, 1])
    assert not is_due(Recombine(), evaluator, behind)
    _, findings, _ = run(Recombine(), *ended_at([1, 0, 0], earlier=[0, 0, 1]))
    assert findings.cost == pytest.approx(0, abs=1e-3)


def test_misses_are_kept_once_each_and_dropped_when_they_have_given_a_confirmation():
    def passed_on(findings):
        after = findings.after(findings)
        return ((after.misses[: int(after.miss_count)] - BOTTOM) / 0.1).round().tolist()

    known = {"misses": [[0, 3, 0]], "earlier": [0, 0, 1]}
    assert passed_on(ended_at([2, 0, 0], **known)[1]) == [[2, 0, 0], [0, 3, 0]]
    assert passed_on(ended_at([0, 3, 0], **known)[1]) == [[0, 3, 0]]
    assert passed_on(ended_at([0, 0, 0], **known)[1]) == [[0, 0, 1], [0, 3, 0]]
    assert passed_on(run(Recombine(), *ended_at([2, 0, 0], **known))[1]) == []
