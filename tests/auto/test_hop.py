"""When and where a search that ended against a bound looks again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.auto.hop import Hop, draw_near_bounds, is_partly_at_bounds
from jaxga.spaces import as_space
from jaxga.stop import Agreement, Observation
from tests.auto.alone import arriving, is_due, problem, run

SPACE = as_space([(0, 1), (0, 1), (0, 1), (4, 4)])


@pytest.mark.parametrize(
    ("genome", "expected"),
    [
        pytest.param([0.3, 0.6, 1, 0.5], True, id="at the upper bound"),
        pytest.param([0.3, 0.6, 1e-4, 0.5], True, id="near the lower bound"),
        pytest.param([0.3, 0.6, 0.01, 0], False, id="a fixed gene is at no bound"),
        pytest.param([0, 1, 1, 0.5], False, id="a corner does not count"),
    ],
)
def test_which_points_are_partly_at_bounds(genome, expected):
    assert is_partly_at_bounds(jnp.array(genome), SPACE) == expected


def test_genes_land_independently_and_alike_at_either_end_of_their_range():
    points = np.asarray(draw_near_bounds(jax.random.key(0), jnp.array([0.02, 0.98, 1, 0.4]), 2000))
    np.testing.assert_allclose(np.mean(points < 0.5, axis=0), [0.98, 0.02, 0.5, 0.6], atol=0.04)
    depths = np.log10(np.minimum(points, 1 - points))
    np.testing.assert_allclose(np.quantile(depths, [0, 0.5, 1], axis=0).T, [[-3, -2, -1]] * 4, atol=0.08)
    np.testing.assert_allclose(np.corrcoef(np.c_[depths, points[:, 2:]].T), np.eye(6), atol=0.08)


def test_it_offers_a_few_side_searches_and_keeps_the_outcome():
    evaluator = problem(lambda x: jnp.sum((x - jnp.array([0.3, 1.2])) ** 2), [(0, 1)] * 2)
    findings, tally = arriving(evaluator, [0.3, 1])
    assert not is_due(Hop(expensive=True), evaluator, findings)
    assert not is_due(Hop(), evaluator, arriving(evaluator, [0.3, 0.9])[0])
    state, start_points = None, 0
    while is_due(Hop(), evaluator, findings, state):
        state, findings, tally = run(Hop(), evaluator, findings, tally, state, key=start_points)
        start_points += 1
        assert findings.start_point.pending
        assert findings.is_side_search
    assert start_points == findings.start_point.number == 8
    assert findings.cost == pytest.approx(0.04)


def test_a_variable_on_a_bound_that_switches_another_off_is_a_sign_of_other_basins():
    evaluator = problem(lambda x: 1 + x[0] * x[1], [(0, 1)] * 2)
    findings, tally = arriving(evaluator, [0.3, 0], idle=True, unimodal=True)
    _, findings, _ = run(Hop(expensive=True), evaluator, findings, tally)
    assert findings.suspects_other_basins
    assert not findings.unimodal


@pytest.mark.parametrize("correlated", [False, True])
def test_a_bound_in_a_curved_basin_marks_the_best_until_it_is_beaten(correlated):
    evaluator = problem(lambda x: jnp.sum((x - jnp.array([0.3, 1.2])) ** 2), [(0, 1)] * 2)
    findings, tally = arriving(evaluator, [0.3, 1], correlated=correlated)
    blank, (_, findings, tally) = findings, run(Hop(), evaluator, findings, tally)
    assert findings.at_bound == correlated
    assert not findings.with_best(tally.best.replace(cost=findings.cost / 2)).at_bound
    later = blank.after(findings).replace(earlier_best=findings.cost)
    for factor, at_bound in [(2, correlated), (0.5, False)]:
        assert blank.after(later.replace(cost=factor * findings.cost)).earlier_at_bound == at_bound


def test_a_best_point_at_a_bound_needs_three_more_restarts():
    def fires(agreeing, at_bound):
        signals = {"agreeing": agreeing, "agreeing_nearby": agreeing, "dissenting": 0, "on_plateau": False}
        seen = Observation(0, 0, 0.0, jnp.zeros(1), jnp.zeros((1, 2)), signals=signals | {"pinned": at_bound})
        return bool(Agreement().update(None, seen)[1])

    assert [fires(2, False), fires(4, True), fires(5, True)] == [True, False, True]
