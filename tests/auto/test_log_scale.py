"""When and where a search that ended against a bound looks again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.auto.log_scale import draw, is_partly_at_bounds
from jaxga.auto.multistart import Multistart
from jaxga.spaces import as_space
from tests.auto.alone import arriving, is_due, problem, run

SPACE = as_space([(0, 1), (0, 1), (0, 1), (4, 4)])
STAGE = Multistart(has_log_scale=True)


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
    points = np.asarray(draw(jax.random.key(0), jnp.array([0.02, 0.98, 1, 0.4]), 2000, SPACE, False))
    np.testing.assert_allclose(np.mean(points < 0.5, axis=0), [0.98, 0.02, 0.5, 0.6], atol=0.04)
    depths = np.log10(np.minimum(points, 1 - points))
    np.testing.assert_allclose(np.quantile(depths, [0, 0.5, 1], axis=0).T, [[-3, -2, -1]] * 4, atol=0.08)
    np.testing.assert_allclose(np.corrcoef(np.c_[depths, points[:, 2:]].T), np.eye(6), atol=0.08)


def test_it_offers_a_few_side_searches_and_keeps_the_outcome():
    evaluator = problem(lambda x: jnp.sum((x - jnp.array([0.3, 1.2])) ** 2), [(0, 1)] * 2)
    findings, tally = arriving(evaluator, [0.3, 1])
    assert not is_due(STAGE.replace(expensive=True), evaluator, findings)
    assert not is_due(STAGE, evaluator, arriving(evaluator, [0.3, 0.9])[0])
    state, start_points = None, 0
    while is_due(STAGE, evaluator, findings, state):
        state, findings, tally = run(STAGE, evaluator, findings, tally, state, key=start_points)
        start_points += 1
        assert findings.start_point.pending
        assert findings.is_side_search
    assert start_points == findings.start_point.number == 8
    assert findings.cost == pytest.approx(0.04)


def test_a_variable_on_a_bound_that_switches_another_off_is_a_sign_of_other_basins():
    evaluator = problem(lambda x: 1 + x[0] * x[1], [(0, 1)] * 2)
    findings, tally = arriving(evaluator, [0.3, 0], idle=True, unimodal=True)
    _, findings, _ = run(STAGE.replace(expensive=True), evaluator, findings, tally)
    assert findings.suspects_other_basins
    assert not findings.unimodal


@pytest.mark.parametrize("key", [0, 1])
def test_a_range_around_zero_is_drawn_on_a_logarithmic_scale_from_zero(key):
    space = as_space([(-300, 700), (0, 50), (-900, -100), (-1, 0.01)])
    genomes = draw(jax.random.key(key), jnp.full(4, 0.5), 2000, space, True)
    points = np.asarray(jax.vmap(space.decode)(genomes))
    assert np.all((genomes >= 0) & (genomes <= 1))
    np.testing.assert_allclose(np.quantile(np.abs(points[:, 0]), [0, 0.5, 1]), [1, 10, 100], rtol=0.2)
    assert np.mean(points[:, 0] < 0) == pytest.approx(0.5, abs=0.04)
    np.testing.assert_array_equal(
        genomes[:, 1:3], draw(jax.random.key(key), jnp.full(4, 0.5), 2000, space, False)[:, 1:3]
    )


def test_a_sum_of_exponentials_is_fitted_in_a_box_that_is_too_wide_on_both_sides(x64):
    bounds = [(-90, 400), (-700, 60), (-35, 80), (-500, 900), (-150, 130), (-20, 300)]
    result = jaxga.minimize(jaxga.problems.get("biggs"), bounds, runs=8, max_evaluations=100_000)
    assert np.sum(result.fun < 1e-12) >= 7
