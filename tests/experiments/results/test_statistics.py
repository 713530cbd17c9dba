import itertools

import numpy as np
import pytest
from scipy import stats

from jaxga.experiments.results import statistics
from jaxga.experiments.results.hypervolume import corners, hypervolume
from jaxga.experiments.results.runtimes import Runtimes


def scores(blocks, methods, ties):
    values = np.random.default_rng(blocks).normal(size=(blocks, methods)) + np.linspace(0, 1, methods)
    return values.round() if ties else values


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("blocks", [5, 13, 14, 24, 50, 51, 400])
def test_the_tests_agree_with_scipys(blocks, ties):
    for methods in (3, 4, 12):
        table = scores(blocks, methods, ties)
        np.testing.assert_array_equal(statistics.ranks(table), stats.rankdata(table, axis=1))
        assert statistics.friedman(table) == pytest.approx(stats.friedmanchisquare(*table.T).pvalue, 1e-9, 0)
    for column in table.T[[1, 6, 11]]:
        expected = stats.wilcoxon(table[:, 0], column).pvalue
        assert statistics.wilcoxon(table[:, 0] - column) == pytest.approx(expected, 1e-9, 0)


def test_few_large_losses_outweigh_more_small_wins():
    differences = np.r_[-np.linspace(0.1, 0.2, 51), np.linspace(1, 2, 49), 0]
    assert stats.wilcoxon(differences, alternative="greater").pvalue < 0.01
    assert statistics.signed_rank_sum(differences) == sum(range(52, 101)) - sum(range(52))


def test_equal_methods_do_not_differ():
    assert statistics.friedman(np.ones((9, 3))) == statistics.wilcoxon(np.zeros(9)) == 1


def test_holms_correction():
    np.testing.assert_allclose(statistics.holm(np.array([0.04, 0.01, 0.6, 0.03])), [0.09, 0.04, 0.6, 0.09])


@pytest.mark.parametrize("objectives", [2, 3, 5])
def test_hypervolume_is_that_of_the_union_of_boxes(objectives):
    points, reference = np.random.default_rng(objectives).random((9, objectives)), np.full(objectives, 0.95)
    subsets = (some for size in range(1, 10) for some in itertools.combinations(points, size))
    exact = sum(-((-1) ** len(s)) * np.prod(np.maximum(reference - np.max(s, axis=0), 0)) for s in subsets)
    assert hypervolume(points, reference) == pytest.approx(exact, abs=1e-12 if objectives < 4 else 0.01)


def test_corners_ignore_dominated_points():
    points = np.random.default_rng(0).normal(size=(300, 3))
    front = points[[not np.all(points < point, axis=1).any() for point in points]]
    np.testing.assert_array_equal(corners(points), [front.min(axis=0), front.max(axis=0)])


def test_an_expected_running_time_charges_the_runs_that_failed():
    runs = [(np.array([10, 50]), np.array([5.0, 1.0])), (np.array([10, 70]), np.array([9.0, 2.0]))]
    runtimes = Runtimes.of_improvements(np.array([100, 200]), runs, np.array([10, 2, 1, 0.1]))
    assert runtimes.expected().tolist() == [10, 60, 250, np.inf]
    assert runtimes.distribution(np.array([9, 10, 50, 1000])).tolist() == [0, 2 / 6, 4 / 6, 5 / 6]
